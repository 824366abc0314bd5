"""What statistics see of the data: its layout, and its rows a tile at a time."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from dhboot.contracts.arrays import Array, Floats, Ints

#: The roles of one value a row, and their types in a tile.
VECTORS = {"y": np.float64, "weights": np.float64, "units": np.int64}
#: With two-way clusters, the side column of the dimension that has more. The other is the units.
CROSSED = "groups2"


@dataclass(frozen=True)
class Selection:
    """Some columns of X and some of y."""

    columns: slice | Ints
    responses: slice | Ints


#: Columns of X with all of y, unless it is a `Selection`.
Chosen = slice | Ints | Selection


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
    #: The width of each of the tiles' side columns.
    side: Mapping[str, int] = field(default_factory=dict)
    #: How many levels each side column of codes has.
    levels: Mapping[str, int] = field(default_factory=dict)
    #: With more than one, a tile's y has two axes.
    n_responses: int = 1

    @property
    def bounds(self) -> Ints:
        return np.array([0, self.n_units]) if self.strata is None else self.strata

    @property
    def two_way(self) -> bool:
        return CROSSED in self.levels

    @property
    def kappa(self) -> float:
        """p/n."""
        return self.n_columns / self.n_rows

    @property
    def nbytes(self) -> int:
        return self.n_rows * self.n_columns * self.itemsize

    def fits_in(self, budget: int) -> bool:
        """Whether a task can hold all of it in double precision, with as much room for work."""
        width = self.n_columns + sum(self.side.values()) + self.n_responses + 1
        return 8 * self.n_rows * width <= budget // 2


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
    #: Further 2-D arrays that an estimator asked for, such as covariates, by name.
    side: Mapping[str, Array] = field(default_factory=dict)

    @classmethod
    def of(cls, start: int, arrays: Mapping[str, Array]) -> "Tile":
        side = dict(arrays)
        X, y, weights, units = side.pop("X"), *(side.pop(role, None) for role in VECTORS)
        return cls(start, X, y, weights, units, side)

    @property
    def arrays(self) -> dict[str, Array]:
        found = {"X": self.X, "y": self.y, "weights": self.weights, "units": self.units}
        return {**{role: a for role, a in found.items() if a is not None}, **self.side}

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
    def responses(self) -> Floats:
        """y with a column for each response, even if there is just one."""
        return self.response.reshape(len(self), -1)

    @property
    def row_weights(self) -> Floats:
        return np.ones(len(self)) if self.weights is None else self.weights

    @property
    def root_weights(self) -> Floats:
        return np.ones(len(self)) if self.weights is None else np.sqrt(self.weights)

    def unit_numbers(self) -> Ints:
        return np.arange(self.start, self.start + len(self)) if self.units is None else self.units

    def cut(self, first: int, last: int) -> "Tile":
        """Rows first to last, counted from the start of this tile."""
        return Tile.of(self.start + first, {k: a[first:last] for k, a in self.arrays.items()})

    def blocks(self, size: int) -> Iterator["Tile"]:
        """Pieces that end on multiples of `size` in the whole data, as the draws' blocks do."""
        for edge in range(-(self.start % size), len(self), size):
            yield self.cut(max(edge, 0), edge + size)

    def strips(self) -> Iterator["Tile"]:
        """Blocks that stay in the cache, yet are long enough to repay Python's overhead."""
        return self.blocks(1024 * max(110 // (self.X.shape[1] + 1), 1))

    def by_strips(self, rows_of: Callable[["Tile"], Floats]) -> Floats:
        """`rows_of(self)`, with temporaries that stay in the cache."""
        return np.concatenate([rows_of(strip) for strip in self.strips()])
