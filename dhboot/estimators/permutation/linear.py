"""What the permutation tests of linear models share: t statistics, their ties, and held rows."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from dhboot.contracts.arrays import Array, Floats, Ints
from dhboot.contracts.passes import Cost, Passes, stack
from dhboot.contracts.permutations import BlockedNull, ObservedTests
from dhboot.contracts.records import Block
from dhboot.contracts.tiles import Layout, Selection, Tile
from dhboot.errors import InputError
from dhboot.schemes.permutations import Rearrangement

T = TypeVar("T")
#: The most that is held whole on each worker.
MAX_HELD_BYTES = 2**31
#: With more rows × parameters than this, null statistics are computed in single precision.
MAX_IN_DOUBLE = 2**24
#: With more responses than this, and than columns, the design moves and the responses stay.
MAX_MOVED_RESPONSES = 16
MAX_BATCH = 1024
#: With more parameters than this, they go a block at a time.
MAX_AT_ONCE = 2048


def precision(n_rows: int, n_parameters: int) -> type:
    return np.float32 if n_rows * n_parameters > MAX_IN_DOUBLE else np.float64


def least_share(dtype: Any) -> float:
    """Of a sum of squares that a fit leaves. Less is rounding, and would make t infinite."""
    return 4 * float(np.finfo(dtype).eps)


def student(r: Array, df: float) -> Array:
    """The t statistics of partial correlations."""
    return r * np.sqrt(df / np.maximum(1 - r * r, least_share(r.dtype)))


def check_held(layout: Layout, width: int, what: str, remedy: str) -> None:
    if (size := 8 * layout.n_rows * width) > MAX_HELD_BYTES:
        raise InputError(
            f"A permutation test holds {what} whole on each worker. Here that is "
            f"{size / 2**30:.1f} GiB, and {MAX_HELD_BYTES / 2**30:g} GiB is the most. {remedy}, "
            "or use dh.bootstrap."
        )


def summed(data: Passes, step: Callable[..., T], *args: Any) -> T:
    """As `data.reduce`, but in one tile where that fits: longer products are quicker."""
    return step(data.load(), *args) if data.fits_in_task else data.reduce(step, *args)


def linear_cost(layout: Layout, products: float, n_parameters: int) -> Cost:
    """`products` is the number of inner products over the rows that a replicate takes."""
    # Drawing a row's place takes as long as some 400 operations of a product.
    return Cost(layout.n_rows * (2.0 * products + 400), 32 * n_parameters + 2**14, fit_passes=1)


class HeldRows(NamedTuple):
    """All rows of a few columns."""

    X: Floats
    y: Floats | None
    weights: Floats | None
    units: Ints | None

    @classmethod
    def read(cls, data: Passes, columns: Ints, responses: bool = True) -> "HeldRows":
        """The side columns named covariates come before `columns`."""
        chosen = Selection(
            columns if len(columns) else slice(0, 1), slice(None if responses else 1)
        )
        few = data.select(chosen)
        return few.reduce(_rows, len(columns), responses, merge=stack, label="Reading")

    @property
    def roots(self) -> Floats:
        return np.ones((len(self.X), 1)) if self.weights is None else self.weights[:, None] ** 0.5

    def beside(self, *arrays: Floats) -> Floats:
        """The arrays and the weights: rows that agree in all of these are interchangeable."""
        return np.column_stack([*arrays, *([] if self.weights is None else [self.weights])])


def _rows(tile: Tile, width: int, responses: bool) -> HeldRows:
    covariates = tile.side.get("covariates", tile.X[:, :0])
    X = np.hstack([covariates, tile.X[:, :width]], dtype=np.float64)
    y = np.array(tile.responses, np.float64) if responses and tile.y is not None else None
    return HeldRows(X, y, tile.weights, tile.units)


@dataclass(frozen=True, kw_only=True, eq=False)
class LinearNull(BlockedNull):
    """Parameters are `width` for each of `n_responses`, response by response."""

    moves: Rearrangement
    df: float
    dtype: type
    width: int
    n_responses: int = 1

    untested = "Columns or responses that are constant, given the covariates, get NaN"

    def observed(self, estimate: Floats, r: Floats, condition: Any = 1.0) -> ObservedTests:
        """`condition` is how many times longer the columns multiplied are than what counts."""
        if self.dtype == np.float32:
            slack = min(1e-6, 1e-4 / self.df**0.5) * condition + 1e-5 * np.abs(r)
        else:
            slack = 1e-13 * condition + 1e-11 * np.abs(r)
        statistic = student(r, self.df)
        tolerance = np.abs(statistic) - student(np.abs(r) - slack, self.df)
        return ObservedTests(estimate.ravel(), statistic.ravel(), tolerance.ravel())

    def column_blocks(
        self, data: Passes, positions: Ints | None, wanted: Ints | None
    ) -> list[Block]:
        """`positions` are the reported columns, unless all are."""
        own = np.arange(self.width) if wanted is None else np.unique(wanted % self.width)
        fits = data.budget // (16 * data.layout.n_rows) >= 4200
        size = max((4096 if fits else 2048) >> (self.n_responses - 1).bit_length(), 512)
        size = min(size, max(1 << (len(own) // 8).bit_length(), 256))
        firsts, blocks = self.width * np.arange(self.n_responses)[:, None], []
        for part in np.split(own, range(size, len(own), size)):
            columns = part if positions is None else positions[part]
            blocks.append(Block(as_slice((firsts + part).ravel()), as_slice(columns)))
        return blocks


def as_slice(positions: Ints) -> slice | Ints:
    consecutive = (np.diff(positions) == 1).all()
    return slice(int(positions[0]), int(positions[-1]) + 1) if consecutive else positions
