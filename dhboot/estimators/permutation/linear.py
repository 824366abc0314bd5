"""What the permutation tests of linear models share: t statistics, their ties, and held rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from dhboot.contracts.arrays import Array, Floats, Ints, pieces
from dhboot.contracts.passes import Cost, Passes, stack
from dhboot.contracts.permutations import BlockedNull, ObservedTests, Permutations
from dhboot.contracts.records import Block, Replay
from dhboot.contracts.tiles import Layout, Selection, Tile
from dhboot.errors import InputError
from dhboot.schemes.permutations import Flips, Rearrangement, Shuffles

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


class HeldRows(NamedTuple):
    """All rows of a few columns."""

    X: Floats
    y: Floats | None
    weights: Floats | None
    units: Ints | None

    @classmethod
    def read(cls, data: Passes, columns: Any = (), responses: bool = True) -> "HeldRows":
        """The side columns named covariates come before `columns`."""
        across = columns if len(columns) else slice(0)
        few = data.select(Selection(across, slice(None if responses else 1)))
        return few.reduce(_rows, len(columns), responses, merge=stack, label="Reading")

    @property
    def roots(self) -> Floats:
        return np.ones((len(self.X), 1)) if self.weights is None else self.weights[:, None] ** 0.5

    def rearrangement(
        self, layout: Layout, wanted: Permutations, moved: Floats | None, fixed: Floats | None
    ) -> Rearrangement:
        """Rows can swap with no effect if they agree in weight, and in `moved` or in `fixed`."""
        if wanted.flips:
            return Flips.of(layout, wanted, self.units)
        weights = [] if self.weights is None else [self.weights]
        alike = (a if a is None else np.column_stack([a, *weights]) for a in (moved, fixed))
        return Shuffles.of(layout, wanted, self.units, self.weights, *alike)

    def replay(self, new: Floats) -> Replay:
        return Replay(new, np.ones(len(self.X)) if self.weights is None else self.weights)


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
    n_responses: int

    untested = "Columns or responses that are constant, given the covariates, get NaN"

    @classmethod
    def of(cls, layout: Layout, moves: Any, width: int, products: int, **own: Any) -> Self:
        """`products` is how many inner products over the rows a replicate of one response takes."""
        n, m = layout.n_rows, layout.n_responses
        # Drawing a row's place takes as long as some 400 operations of a product.
        cost = Cost(n * (2.0 * products * m + 400), 32 * width * m + 2**14)
        dtype = np.float32 if n * width * m > MAX_IN_DOUBLE else np.float64
        own |= {"count": moves.count, "exact": moves.exact, "n_responses": m}
        return cls(moves=moves, width=width, cost=cost, dtype=dtype, **own)

    def replayed(self, data: Passes, b: int, residuals_of: Callable[[Any], Floats]) -> Replay:
        """y with its residuals rearranged. Those are of √w·y, and a response may have several."""
        rows = HeldRows.read(data)
        assert rows.y is not None
        residuals, roots = residuals_of(rows), np.where(rows.roots > 0, rows.roots, 1)
        y = rows.y.repeat(residuals.shape[1] // rows.y.shape[1], axis=1)
        moved = self.moves.apply(residuals, slice(0, len(y)), np.array([b]), np.float64)[..., 0]
        new = (y - residuals / roots) + moved / roots
        return rows.replay(new[:, 0] if new.shape[1] == 1 else new)

    def observed(self, estimate: Floats, r: Floats, condition: Any = 1.0) -> ObservedTests:
        """`condition` is how many times longer the columns multiplied are than what counts."""
        if self.dtype == np.float32:
            slack = min(1e-6, 1e-4 / self.df**0.5) * condition + 1e-5 * np.abs(r)
        else:
            slack = 1e-13 * condition + 1e-11 * np.abs(r)
        statistic = student(r, self.df)
        tolerance = np.abs(statistic) - student(np.abs(r) - slack, self.df)
        return ObservedTests(estimate.ravel(), statistic.ravel(), tolerance.ravel())


@dataclass(frozen=True, kw_only=True, eq=False)
class ColumnsNull(LinearNull):
    """Each parameter needs one column of X, so blocks of columns stream by."""

    #: The reported columns, unless all are.
    positions: Ints | None

    def whole(self, data: Passes) -> Passes:
        return data if self.positions is None else data.select(self.positions)

    def goes_by_blocks(self, n_parameters: int, large: bool) -> bool:
        return large or n_parameters > MAX_AT_ONCE

    def blocks(self, data: Passes, wanted: Ints | None = None) -> Sequence[Block]:
        own = np.arange(self.width) if wanted is None else np.unique(wanted % self.width)
        fits = data.budget // (16 * data.layout.n_rows) >= 4200
        size = max((4096 if fits else 2048) >> (self.n_responses - 1).bit_length(), 512)
        size = min(size, max(1 << (len(own) // 8).bit_length(), 256))
        firsts, blocks = self.width * np.arange(self.n_responses)[:, None], []
        for part in pieces(own, size):
            columns = part if self.positions is None else self.positions[part]
            blocks.append(Block(as_slice((firsts + part).ravel()), as_slice(columns)))
        return blocks


def as_slice(positions: Ints) -> slice | Ints:
    consecutive = (np.diff(positions) == 1).all()
    return slice(int(positions[0]), int(positions[-1]) + 1) if consecutive else positions
