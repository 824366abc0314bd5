"""What statistics see of the data: its layout, and its rows a tile at a time."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dhboot.contracts.arrays import Array, Floats, Ints


@dataclass(frozen=True)
class Layout:
    """The data's shape. A unit is what gets resampled: a cluster with `groups`, else a row."""

    n_rows: int
    n_columns: int
    n_units: int
    has_response: bool = False
    clustered: bool = False
    weighted: bool = False
    #: Units are numbered stratum by stratum: stratum s holds strata[s] <= unit < strata[s + 1].
    strata: Ints | None = None
    itemsize: int = 8

    @property
    def bounds(self) -> Ints:
        return np.array([0, self.n_units]) if self.strata is None else self.strata

    @property
    def nbytes(self) -> int:
        return self.n_rows * self.n_columns * self.itemsize

    def fits_in(self, budget: int) -> bool:
        """Whether a task can hold all of it in double precision, with as much room for work."""
        return 8 * self.n_rows * (self.n_columns + 2) <= budget // 2


@dataclass(frozen=True)
class Tile:
    """Consecutive rows, checked to be finite. The arrays may be shared: never write to them."""

    start: int
    #: Dense and 2-D, in the type and order that it is stored in.
    X: Array
    y: Floats | None = None
    weights: Floats | None = None
    #: Each row's unit, or None where that is the row's own number.
    units: Ints | None = None

    def __len__(self) -> int:
        return len(self.X)

    @property
    def rows(self) -> slice:
        return slice(self.start, self.start + len(self))

    @property
    def response(self) -> Floats:
        assert self.y is not None, "the verbs refuse a regression without a response"
        return self.y

    @property
    def root_weights(self) -> Floats:
        return np.ones(len(self)) if self.weights is None else np.sqrt(self.weights)

    def unit_numbers(self) -> Ints:
        return np.arange(self.start, self.start + len(self)) if self.units is None else self.units

    def cut(self, first: int, last: int) -> "Tile":
        """Rows first to last, counted from the start of this tile."""
        rows = slice(first, last)
        y, weights = (v if v is None else v[rows] for v in (self.y, self.weights))
        units = None if self.units is None else self.units[rows]
        return Tile(self.start + first, self.X[rows], y, weights, units)

    def blocks(self, size: int) -> Iterator["Tile"]:
        """Pieces that end on multiples of `size` in the whole data, as the draws' blocks do."""
        for edge in range(-(self.start % size), len(self), size):
            yield self.cut(max(edge, 0), edge + size)
