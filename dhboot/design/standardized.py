"""The standardized columns, as passes over blocks of rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, TypeVar

import numpy as np

from dhboot.contracts.arrays import Array, Floats, Ints
from dhboot.contracts.draws import stream_key
from dhboot.contracts.passes import Passes, add
from dhboot.contracts.tiles import Tile
from dhboot.design.coefficients import SparseRows
from dhboot.design.scaling import Scaling, is_wide
from dhboot.kernels import draws, lasso_rows

T = TypeVar("T")
FOLDS = 10
#: Steps hold a vector of this length for each of many problems.
BLOCK_ROWS = 2048
# The folds do not depend on the seed, so an estimate is a function of the data alone.
_FOLD_KEY = stream_key(0, "folds")


def folds_of(units: Ints) -> Ints:
    """Each run of ten units is dealt to the ten folds in a random order."""
    runs, run = np.unique(units // FOLDS, return_inverse=True)
    return draws.uniforms(_FOLD_KEY, np.arange(FOLDS), runs).argsort(axis=0)[units % FOLDS, run]


@dataclass(frozen=True)
class ResidualProjection:
    """Takes loadings[j] times a vector out of each standardized column j."""

    #: The vector's values on a tile, before the rows are weighted.
    vector: Callable[[Tile], Floats]
    loadings: Floats


@dataclass
class StandardizedRows:
    """A block of rows. Its tile has the columns `present` of X, or all of them."""

    tile: Tile
    scaling: Scaling
    projection: ResidualProjection | None = None
    present: Ints | None = None
    #: True if it serves many passes, so that all columns are worth standardizing once.
    held: bool = False

    def __len__(self) -> int:
        return len(self.tile)

    @cached_property
    def roots(self) -> Floats:
        return self.tile.root_weights / self.scaling.root_weight

    @property
    def ones(self) -> Floats:
        """The intercept's column."""
        return self.roots * self.scaling.fit_intercept

    @cached_property
    def folds(self) -> Ints:
        return folds_of(self.tile.unit_numbers())

    @cached_property
    def matrix(self) -> Floats:
        """All columns, the two added ones too, transposed."""
        return self._standardized(np.arange(self.scaling.intercept), self.tile.X)

    def columns(self, wanted: Ints) -> tuple[Floats, Ints]:
        """A transposed matrix with these columns, and their places in it."""
        p = self.scaling.intercept
        if self.held:
            return self.matrix, wanted
        needed = np.zeros(p + 2, bool)
        needed[wanted] = needed[p:] = True
        real = np.flatnonzero(needed[:p])
        places = real if self.present is None else np.searchsorted(self.present, real)
        matrix = self._standardized(real, self.tile.X.take(places, axis=1))
        return matrix, (np.cumsum(needed) - 1)[wanted]

    def times(self, coefficients: SparseRows) -> Floats:
        """Xβ, a row for each β."""
        matrix, places = self.columns(coefficients.columns)
        return lasso_rows.combine(matrix, coefficients.sizes, places, coefficients.values)

    @cached_property
    def single(self) -> Array:
        """The standardized tile in single precision, not yet weighted."""
        chosen = slice(None) if self.present is None else self.present
        means, factors = self.scaling.means[chosen], self.scaling.factors[chosen]
        X = self.tile.X
        if self.projection is not None:
            moves = self.projection.loadings[chosen] / np.where(factors > 0, factors, 1)
            X = X - np.outer(self.projection.vector(self.tile), moves)
        return lasso_rows.in_single_precision(X, means, factors)

    def _standardized(self, real: Ints, X: Array) -> Floats:
        matrix = np.empty((len(real) + 2, len(self)))
        body = np.subtract(X.T, self.scaling.means[real, None], out=matrix[:-2])
        body *= self.scaling.factors[real, None]
        if self.projection is not None:
            body -= np.outer(self.projection.loadings[real], self.projection.vector(self.tile))
        if self.tile.weights is not None:
            body *= self.roots
        matrix[-2], matrix[-1] = self.ones, 0
        return matrix


class StandardizedDesign:
    """Make it inside a task if the data fit in one: it then holds them.

    A `light` design serves a pass or two, and standardizes only the columns that they ask for.
    """

    def __init__(
        self,
        data: Passes,
        scaling: Scaling,
        projection: ResidualProjection | None = None,
        light: bool = False,
    ) -> None:
        self.data, self.scaling, self.projection, self.light = data, scaling, projection, light
        self.held = data.fits_in_task
        self.by_columns = not self.held and is_wide(data.layout)

    @cached_property
    def _blocks(self) -> list[StandardizedRows]:
        tiles = self.data.load().blocks(BLOCK_ROWS)
        return [
            StandardizedRows(tile, self.scaling, self.projection, held=not self.light)
            for tile in tiles
        ]

    def share(self, bytes_each: float) -> int:
        """How many problems of this size go together: in memory few, for the cache's sake."""
        room = self.data.budget // 4
        return max(int((min(room, 2**25) if self.held else room) // bytes_each), 1)

    def sum(
        self, step: Callable[..., T], *args: Any, needs: Sequence[Array] | None = None, label: str
    ) -> T:
        """The sum of `step(rows, *args)`, which reads only the columns in `needs` if given."""
        if self.held:
            return reduce(add, (step(rows, *args) for rows in self._blocks))
        data, present = self.data, None
        if self.by_columns and needs is not None:
            present = np.unique(np.concatenate([[0], *(np.ravel(part) for part in needs)]))
            present = present[present < self.scaling.intercept]
            data = data.select(present)
        view = (self.scaling, self.projection, present)
        return data.reduce(on_blocks, view, step, *args, label=label)


def on_blocks(tile: Tile, view: tuple[Any, ...], step: Callable[..., T], *args: Any) -> T:
    return reduce(
        add, (step(StandardizedRows(block, *view), *args) for block in tile.blocks(BLOCK_ROWS))
    )


def each(
    data: Passes, work: Callable[..., Any], items: Sequence[Any], *args: Any, label: str
) -> list[Any]:
    """`work(data, item, *args)` for each item: as tasks if the data fit in one, else in turn."""
    if data.fits_in_task:
        return data.fold(_listed, items, work, *args, merge=add, label=label)
    return [work(data, item, *args) for item in items]


def _listed(data: Passes, item: Any, work: Callable[..., Any], *args: Any) -> list[Any]:
    return [work(data, item, *args)]


def parts(count: int, size: int) -> list[Ints]:
    """The numbers below `count`, in near-equal runs of at most `size`."""
    return np.array_split(np.arange(count), max(-(-count // size), 1))
