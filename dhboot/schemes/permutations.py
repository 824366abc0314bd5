"""Rearrangements of the rows: permutations within strata, and flips of sign."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from math import comb, prod
from typing import Any

import numpy as np

from dhboot.contracts.arrays import Array, Floats, Ints
from dhboot.contracts.draws import stream_key
from dhboot.contracts.permutations import Permutations
from dhboot.contracts.records import Note
from dhboot.contracts.tiles import Layout
from dhboot.errors import CalibrationWarning, InputError
from dhboot.kernels import draws
from dhboot.kernels.arrangements import random_arrangements, ranked_arrangements

#: Past this many units, nobody looks for equal ones that would make the arrangements few.
MAX_LABELLED = 4096


def _totals(labels: Ints, bounds: Ints, most: int) -> Ints | None:
    """The number of each stratum's distinct arrangements, or None if together they pass `most`."""
    totals, product = np.ones(len(bounds) - 1, np.int64), 1
    for stratum in np.flatnonzero(np.diff(bounds) > 1):
        _, sizes = np.unique(labels[bounds[stratum] : bounds[stratum + 1]], return_counts=True)
        placed, *others = sorted(sizes.tolist(), reverse=True)
        for size in others:
            placed += size
            # 2^size is a lower bound, and spares a huge binomial coefficient.
            if size > 62 or (product := product * (ways := comb(placed, size))) > most:
                return None
            totals[stratum] *= ways
    return totals


@dataclass(frozen=True)
class Arrangements:
    """Permutations of units that are numbered stratum by stratum: random, or every distinct one."""

    bounds: Ints
    key: np.uint64
    count: int
    #: If every arrangement is taken: which units are alike, and each stratum's arrangements.
    labels: Ints | None = None
    totals: Ints | None = None
    #: True if the labels are those of what stays in place, not of what moves.
    inverse: bool = False

    @classmethod
    def of(
        cls, bounds: Ints, wanted: Permutations, moved: Ints, fixed: Ints | None = None
    ) -> "Arrangements":
        """Units that share a label in `moved`, or in `fixed`, can swap with no effect."""
        best = cls(bounds, stream_key(wanted.seed, "permute"), wanted.count)
        for labels, inverse in (moved, False), (fixed, True):
            if labels is not None and (totals := _totals(labels, bounds, best.count)) is not None:
                best = cls(bounds, best.key, prod(totals.tolist()), labels, totals, inverse)
        return best

    @property
    def exact(self) -> bool:
        return self.labels is not None

    def sources(self, units: Ints, batch: Ints) -> Array:
        """The unit whose value each takes, of shape (units, batch). Sorted units are quickest."""
        if self.labels is None or self.totals is None:
            return random_arrangements(self.key, batch, units, self.bounds)
        ranked = np.lexsort((self.labels, np.repeat(self.bounds[:-1], np.diff(self.bounds))))
        table = ranked_arrangements(batch, self.labels, ranked, self.bounds, self.totals)
        return (table.argsort(axis=0) if self.inverse else table)[units]


class Rearrangement(ABC):
    """What a replicate does to values that are held whole, a row for each row of the data."""

    count: int
    exact: bool
    notes: Sequence[Note] = ()
    keeps_constants = False

    @abstractmethod
    def apply(self, values: Array, rows: slice, batch: Ints, dtype: Any) -> Array:
        """These rows of the rearranged columns of `values`, of shape (rows, columns, batch)."""

    @abstractmethod
    def undo(self, values: Array, batch: Ints) -> Array:
        """All rows under the inverse: `undo(a)` times b is a times `apply(b)`."""


@dataclass(frozen=True)
class Flips(Rearrangement):
    key: np.uint64
    count: int
    exact: bool
    #: Each row's unit, unless it is the row's own number.
    units: Ints | None

    @classmethod
    def of(cls, layout: Layout, wanted: Permutations, units: Ints | None) -> "Flips":
        exact = layout.n_units < 62 and 2**layout.n_units <= wanted.count
        count = 2**layout.n_units if exact else wanted.count
        key = stream_key(wanted.seed, "sign-flip")
        return cls(key, count, exact, units if layout.clustered else None)

    def signs(self, rows: slice, batch: Ints) -> Floats:
        """Of shape (rows, batch)."""
        units = np.arange(rows.start, rows.stop) if self.units is None else self.units[rows]
        if self.exact:
            return 1.0 - 2 * (batch >> units[:, None] & 1)
        return draws.signs(self.key, batch, units).T

    def apply(self, values: Array, rows: slice, batch: Ints, dtype: Any) -> Array:
        signs = np.ascontiguousarray(self.signs(rows, batch), dtype)
        return values[rows, :, None].astype(dtype) * signs[:, None]

    def undo(self, values: Array, batch: Ints) -> Array:
        return self.apply(values, slice(0, len(values)), batch, values.dtype)


@dataclass(frozen=True)
class _Members:
    """The rows of positive weight, unit by unit."""

    rows: Ints
    #: Where each unit's rows begin.
    starts: Ints
    #: Each row's unit, or −1 if it has no weight, and its place among the unit's rows.
    units: Ints
    places: Ints

    @classmethod
    def of(cls, units: Ints, count: int) -> "_Members":
        rows = np.argsort(units, kind="stable")[np.count_nonzero(units < 0) :]
        starts, places = np.searchsorted(units[rows], np.arange(count + 1)), np.zeros_like(units)
        places[rows] = np.arange(len(rows)) - starts[units[rows]]
        return cls(rows, starts, units, places)

    def labels(self, values: Array | None, first_only: bool = False) -> Ints:
        """Equal for units whose rows are equal."""
        count, seen = len(self.starts) - 1, dict[bytes, int]()
        if values is None or count > MAX_LABELLED:
            return np.arange(count)
        if len(self.rows) == count:
            rows = np.ascontiguousarray(values[self.rows])
            return np.unique(rows.view(f"V{rows[0].nbytes}").ravel(), return_inverse=True)[1]
        units = np.split(self.rows, self.starts[1:-1])
        contents = (values[rows[:1] if first_only else rows].tobytes() for rows in units)
        return np.array([seen.setdefault(content, len(seen)) for content in contents])


@dataclass(frozen=True)
class Shuffles(Rearrangement):
    arrangements: Arrangements
    #: None if the rows are the units, in order.
    members: _Members | None
    #: True if a group takes another's one value, so that groups of any sizes can swap.
    repeats: bool
    notes: Sequence[Note] = ()
    keeps_constants = True

    @classmethod
    def of(
        cls,
        layout: Layout,
        wanted: Permutations,
        units: Ints | None,
        weights: Floats | None,
        moved: Array | None,
        fixed: Array | None = None,
    ) -> "Shuffles":
        """`moved` are the values that move, and `fixed` all that stays, where those are known."""
        n = layout.n_rows
        if units is None and weights is None and n > MAX_LABELLED:
            return cls(Arrangements.of(layout.bounds, wanted, np.arange(n)), None, False)
        own = np.arange(n) if units is None else units
        own = own if weights is None else np.where(weights > 0, own, -1)
        members = _Members.of(own, layout.n_units)
        sizes, notes = np.diff(members.starts), []
        repeats = moved is not None and sizes[sizes > 0].min() < sizes.max()
        if repeats and moved is not None:
            first = members.rows[members.starts[own[members.rows]]]
            repeats = bool((moved[members.rows] == moved[first]).all())
        # Units swap within a stratum, and only with units of their own size.
        strata = np.repeat(np.arange(len(layout.bounds) - 1), np.diff(layout.bounds))
        kinds = strata * (sizes.max() + 1) + (sizes > 0 if repeats else sizes)
        order = np.argsort(kinds, kind="stable")
        order = order[sizes[order] > 0]
        bounds = np.r_[0, np.flatnonzero(np.diff(kinds[order])) + 1, len(order)]
        if len(bounds) - 1 > len(np.unique(strata[order])):
            notes.append(_unequal_groups(np.diff(bounds)))
        numbers = np.full(layout.n_units + 1, -1)
        numbers[order] = np.arange(len(order))
        members = _Members.of(numbers[own], len(order))
        staying = None if fixed is None else members.labels(fixed)
        arrangements = Arrangements.of(bounds, wanted, members.labels(moved, repeats), staying)
        if arrangements.count == 1 and arrangements.exact:
            raise InputError(
                "No permutation changes the data: within each stratum, all that could swap are "
                "alike, or are groups of different sizes. Use fewer strata, scheme='sign-flip', "
                "or dh.Compare, which reassigns groups of any sizes to arms."
            )
        return cls(arrangements, members, repeats, notes)

    @property
    def count(self) -> int:  # type: ignore[override]
        return self.arrangements.count

    @property
    def exact(self) -> bool:  # type: ignore[override]
        return self.arrangements.exact

    def sources(self, rows: slice, batch: Ints) -> Array:
        """The row whose value each takes, of shape (rows, batch)."""
        if (members := self.members) is None:
            return self.arrangements.sources(np.arange(rows.start, rows.stop), batch)
        units, slots = np.unique(members.units[rows], return_inverse=True)
        places = members.starts.take(self.arrangements.sources(np.maximum(units, 0), batch))[slots]
        if not self.repeats:
            places += members.places[rows, None]
        sources, still = members.rows.take(places), np.flatnonzero(members.units[rows] < 0)
        sources[still] = rows.start + still[:, None]
        return sources

    def apply(self, values: Array, rows: slice, batch: Ints, dtype: Any) -> Array:
        sources = self.sources(rows, batch)
        if len(values) <= sources.size:
            values = values.astype(dtype, copy=False)
        if values.shape[1] == 1:
            return values[:, 0].take(sources)[:, None].astype(dtype, copy=False)
        return np.ascontiguousarray(values.take(sources, axis=0).transpose(0, 2, 1), dtype)

    def undo(self, values: Array, batch: Ints) -> Array:
        n, inverse = len(values), np.empty((len(values), len(batch)), np.int32)
        inverse[self.sources(slice(0, n), batch), np.arange(len(batch))] = np.arange(n)[:, None]
        return np.ascontiguousarray(values.take(inverse, axis=0).transpose(0, 2, 1))


def _unequal_groups(alike: Ints) -> Note:
    text = "Groups differ in size, so each swaps only with those of its own size"
    if 10 * (alone := int(np.count_nonzero(alike == 1))) <= alike.sum():
        return f"{text}."
    return CalibrationWarning(
        f"{text}, and {alone:,} of {alike.sum():,} never move. The test holds, but has little "
        "power. scheme='sign-flip' takes groups of any sizes."
    )
