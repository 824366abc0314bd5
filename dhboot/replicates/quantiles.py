"""Quantiles of each column of replicates, leaving out NaN."""

import numpy as np

from dhboot.contracts.arrays import Floats


class Quantiles:
    """Equally likely replicates are sorted once, and interpolated linearly as in scipy.

    With probabilities in `mass` the distribution is exact, and so are its quantiles.
    """

    def __init__(self, values: Floats, mass: Floats | None = None) -> None:
        self._columns, self._mass = values.T, mass
        if mass is None:
            self._columns = np.array(values.T, order="C")
            self._columns.sort(axis=1)

    def at(self, levels: Floats) -> Floats:
        """`levels` has a row for each quantile wanted, and a column for each column."""
        levels, ordered = np.clip(np.nan_to_num(levels, nan=0.5), 0, 1), self._columns
        if self._mass is not None:
            columns = zip(ordered, levels.T, strict=True)
            return np.array([_weighted(column, self._mass, at) for column, at in columns]).T
        last = np.full(len(ordered), ordered.shape[1] - 1)
        gaps = np.isnan(ordered[:, -1])
        last[gaps] = np.maximum(last[gaps] - np.isnan(ordered[gaps]).sum(axis=1), 0)
        place = levels * last
        below, each = place.astype(np.int64), np.arange(len(ordered))
        low, high = ordered[each, below], ordered[each, np.minimum(below + 1, last)]
        return low + (place - below) * (high - low)


def _weighted(values: Floats, mass: Floats, levels: Floats) -> Floats:
    if np.isnan(values).any():
        values, mass = values[~np.isnan(values)], mass[~np.isnan(values)]
    if not len(values):
        return np.full(len(levels), np.nan)
    # A histogram finds each quantile's bin, so that only that bin is sorted.
    low, span = values.min(), max(np.ptp(values), 1e-300)
    bins = ((values - low) * (4095 / span)).astype(np.uint16)
    reached = np.cumsum(np.bincount(bins, mass))
    targets = np.clip(levels * (1 - 1e-12), 1e-300, None) * reached[-1]
    found = {}
    for target in np.unique(targets):
        place = np.searchsorted(reached, target)
        members = np.flatnonzero(bins == place)
        members = members[np.argsort(values[members])]
        within = np.cumsum(mass[members]) + (reached[place - 1] if place else 0)
        found[target] = values[members[min(int(np.searchsorted(within, target)), len(members) - 1)]]
    return np.array([found[target] for target in targets])


def critical_value(statistics: Floats, level: float, mass: Floats | None = None) -> float:
    """What a statistic must pass for its p-value, (1 + count)/(B + 1), to be 1 − level at most."""
    usable = np.isfinite(statistics)
    if not usable.any():
        return np.nan
    if mass is not None:
        return float(_weighted(statistics[usable], mass[usable], np.array([level]))[0])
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
