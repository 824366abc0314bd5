"""Quantiles of each column of replicates, leaving out NaN."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import numpy as np

from dhboot.contracts.arrays import Floats, Ints

#: The sign, the exponent and five bits more: a bin is 3% wide at most.
_BIN_BITS = 17


class Quantiles:
    """Equally likely replicates are sorted once, and interpolated linearly as in scipy.

    With probabilities in `mass` the distribution is exact, and so are its quantiles.
    """

    def __init__(self, values: Floats, mass: Floats | None = None) -> None:
        self._columns, self._mass = values.T, mass
        if mass is None:
            self._columns = np.empty(values.shape[::-1])
            step = max(16, 2**14 // max(values.shape[1], 1))
            for first in range(0, len(values), step):
                self._columns[:, first : first + step] = values[first : first + step].T  # in cache
            self._columns.sort(axis=1)

    @cached_property
    def _last(self) -> Ints:
        """The place of each column's greatest value."""
        ordered = self._columns
        last, gaps = np.full(len(ordered), ordered.shape[1] - 1), np.isnan(ordered[:, -1])
        last[gaps] = np.maximum(last[gaps] - np.isnan(ordered[gaps]).sum(axis=1), 0)
        return last

    def at(self, levels: Floats) -> Floats:
        """`levels` has a row for each quantile wanted, and a column for each column."""
        if (mass := self._mass) is not None:
            return weighted(lambda: [(self._columns.T, mass)], levels)
        each = np.arange(len(self._columns))
        return _interpolated(levels, self._last, lambda places: self._columns[each, places])

    def outer(self, count: int) -> Floats:
        """A row for each column: its least `count` values, its greatest, and `_last`."""
        ordered, last = self._columns, self._last
        outer = np.column_stack([ordered[:, :count], ordered[:, -count:], last])
        gaps = np.flatnonzero(last < ordered.shape[1] - 1)
        places = np.maximum(last[gaps, None] - np.arange(count)[::-1], 0)
        outer[gaps, count:-1] = ordered[gaps[:, None], places]
        return outer


class NotKept(LookupError):
    """A quantile that lies between the outer values."""


def from_outer(blocks: Iterable[tuple[Ints, Floats]], levels: Floats) -> Floats:
    """As `Quantiles.at`, from each block's parameters and `Quantiles.outer`."""
    found = np.empty(levels.shape)
    for parameters, outer in blocks:
        found[:, parameters] = _from_outer(outer, levels[:, parameters])
    return found


def _from_outer(outer: Floats, levels: Floats) -> Floats:
    count, last, each = outer.shape[1] // 2, outer[:, -1].astype(np.int64), np.arange(len(outer))

    def values(places: Ints) -> Floats:
        if ((places >= count) & (places <= last - count)).any():
            raise NotKept
        return outer[each, np.where(places < count, places, places - last + 2 * count - 1)]

    return _interpolated(levels, last, values)


def _interpolated(levels: Floats, last: Ints, values: Callable[[Ints], Floats]) -> Floats:
    place = np.clip(np.nan_to_num(levels, nan=0.5), 0, 1) * last
    below = place.astype(np.int64)
    low, high = values(below), values(np.minimum(below + 1, last))
    return low + (place - below) * (high - low)


def _bins(values: Floats) -> Ints:
    """Ordered bins at any scale, from the leading bits. The last takes what is not finite."""
    bits = (values + 0.0).view(np.int64) >> (64 - _BIN_BITS)
    half = 2 ** (_BIN_BITS - 1)
    return np.where(np.isfinite(values), np.where(bits < 0, ~bits, bits + half), 2 * half)


def weighted(runs: Callable[[], Iterable[tuple[Floats, Floats]]], levels: Floats) -> Floats:
    """Exact quantiles of the columns of values with probabilities, which `runs()` gives in pieces.

    One visit finds each quantile's bin, so that the next keeps and sorts only that bin.
    """
    k = levels.shape[1]
    totals: list[Any] = [(np.empty(0, np.int64), np.empty(0))] * k
    for values, mass in runs():
        for j in range(k):
            sums = np.bincount(_bins(values[:, j]), mass)[: 2**_BIN_BITS]
            present = np.flatnonzero(sums)
            totals[j] = _summed(totals[j], (present, np.asarray(sums[present], float)))
    wanted, rests = np.full(levels.shape, -1), np.zeros(levels.shape)
    for j, (bins, sums) in enumerate(totals):
        if len(bins):
            reached = np.append(0, np.cumsum(sums))
            shares = np.clip(np.nan_to_num(levels[:, j], nan=0.5) * (1 - 1e-12), 1e-300, 1)
            targets = shares * reached[-1]
            places = np.searchsorted(reached, targets) - 1
            wanted[:, j], rests[:, j] = bins[places], targets - reached[places]
    pieces: list[list[Any]] = [[] for _ in range(k)]
    for values, mass in runs():
        for j in range(k):
            inside = np.isin(_bins(values[:, j]), wanted[:, j], kind="table")
            pieces[j].append(_summed((values[inside, j], mass[inside])))
    found = np.full(levels.shape, np.nan)
    for j in range(k):
        members, mass = _summed(*pieces[j])
        for i in np.flatnonzero(wanted[:, j] >= 0):
            own = _bins(members) == wanted[i, j]
            place = np.searchsorted(np.cumsum(mass[own]), rests[i, j])
            found[i, j] = members[own][min(place, own.sum() - 1)]
    return found


def _summed(*pieces: tuple[Any, Floats]) -> tuple[Any, Floats]:
    """The distinct keys in order, and the sum for each."""
    keys, sums = map(np.concatenate, zip(*pieces, strict=True))
    distinct, places = np.unique(keys, return_inverse=True)
    return distinct, np.asarray(np.bincount(places, sums), float)


def critical_value(statistics: Floats, level: float, mass: Floats | None = None) -> float:
    """What a statistic must pass for its p-value, (1 + count)/(B + 1), to be 1 − level at most."""
    usable = np.isfinite(statistics)
    if not usable.any():
        return np.nan
    if mass is not None:
        return weighted(lambda: [(statistics[:, None], mass)], np.array([[level]])).item()
    ordered = np.sort(statistics[usable])
    return float(ordered[min(int(np.ceil((len(ordered) + 1) * level - 1e-9)), len(ordered)) - 1])


def mass_at_least(values: Floats, bounds: Floats, mass: Floats | None = None) -> Floats:
    """The number, or the probability, of the finite values at or above each bound."""
    order = np.flatnonzero(np.isfinite(values))
    order = order[np.argsort(values[order])]
    first = np.searchsorted(values[order], bounds)
    if mass is None:
        return (len(order) - first).astype(np.float64)
    return np.append(np.cumsum(mass[order][::-1])[::-1], 0)[first]


def step_down_counts(ranges: Floats, observed: Floats, mass: Floats | None = None) -> Floats:
    """What counts against each statistic, from the kernel `step_down_ranges`."""
    numbers, low, high = np.nan_to_num(ranges.T)
    own = None if mass is None else mass[numbers.astype(np.int64)]
    counts = mass_at_least(high, observed, own)
    counts -= mass_at_least(low, np.nextafter(observed, np.inf), own)
    order = np.argsort(-observed)
    counts[order] = np.maximum.accumulate(counts[order])
    return counts
