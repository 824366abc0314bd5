"""What a scheme draws on one data set."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from hashlib import blake2b
from typing import Any

import numpy as np

from dhboot.contracts.arrays import Array, Floats, Ints, Mask, slices
from dhboot.contracts.groups import RowTerms
from dhboot.contracts.passes import Passes, on_terms, stack
from dhboot.contracts.records import Estimate, Note, Replay, Replicates, RestrictedTests
from dhboot.contracts.tiles import Tile
from dhboot.errors import InputError

# A block of draws of this shape is multiplied while it is still in cache.
BLOCK_ROWS = 1024
BLOCK_REPLICATES = 256


def stream_key(seed: int, purpose: str) -> np.uint64:
    """A key for the draw kernels. Keys for other seeds or purposes are unrelated."""
    return np.frombuffer(blake2b(f"{seed}/{purpose}".encode(), digest_size=8).digest(), "<u8")[0]


@dataclass(frozen=True, kw_only=True, eq=False)
class Draws(ABC):
    """Row weights: a pure function of (replicate, row). A batch is an array of replicate numbers.

    Subclasses that draw something else say how a fit is to use it, in `refit` and `replay`.
    """

    #: A replicate's deviation times this stands for the estimate's sampling error.
    #: It may be one for each reported parameter.
    scale: Any = 1.0
    #: The degrees of freedom of t intervals, where they are not the fit's.
    df: Floats | None = None
    tuning: Mapping[str, Any] = field(default_factory=dict)
    notes: Sequence[Note] = ()

    #: For solvers that serve new weights and new responses with one loop.
    reweights = True
    #: True if the rows of a unit share one draw.
    by_unit = True
    #: True if every draw is 1 or −1.
    signs = False
    #: True if any unit's draw is as quick to look up alone.
    pointwise = False
    #: True if the weights are counts, so that repeating rows does the same.
    whole = False
    #: True if each replicate's weights add up to the number of units.
    balanced = False
    #: True if forty units, whichever they are, all but never get a weight of zero together.
    spread_out = False

    def refit(self, fit: Any, data: Passes, batch: Ints, studentize: bool) -> Replicates:
        """The batch's replicates, by the ability of the fit that these draws are for."""
        return fit.refit_weights(data, batch, self, studentize)

    def replay(self, fit: Any, data: Passes, b: int) -> Replay:
        return data.reduce(self._replayed, fit, b, merge=stack, label="Replaying")

    def _replayed(self, tile: Tile, fit: Any, b: int) -> Replay:
        drawn = self.draw(tile, np.array([b]))[0]
        return Replay(None if tile.y is None else tile.y.copy(), tile.row_weights * drawn)

    def restricted_tests(self, data: Passes, count: int) -> RestrictedTests | None:
        """Where tests do not rest on the replicates themselves."""
        return None

    def adjust(self, estimate: Estimate) -> Estimate:
        """The estimate as its replicates are to be compared with it."""
        return estimate if self.df is None else replace(estimate, df=self.df)

    @property
    def in_bytes(self) -> bool:
        """Counts of mean 1 fit in a byte."""
        return self.whole and self.balanced and self.spread_out

    @abstractmethod
    def draw(self, tile: Tile, batch: Ints) -> Array:
        """Shape (replicates, rows). Weights come on top of the tile's own sample weights."""

    def blocks(
        self, tile: Tile, batch: Ints, dtype: type = np.float64
    ) -> Iterator[tuple[slice, slice, Array]]:
        """(part of the batch, part of the tile, draws), rows outermost.

        The caller may overwrite the draws, which are valid until the next block.
        """
        for block in tile.blocks(BLOCK_ROWS):
            rows = slice(block.start - tile.start, block.start - tile.start + len(block))
            for part in batch_parts(batch):
                yield part, rows, self.draw(block, batch[part]).astype(dtype, copy=False)

    def rows(self, tile: Tile, b: int) -> Ints:
        """The tile's rows in a resample, each as often as its whole weight says."""
        return np.repeat(np.arange(len(tile)), self.draw(tile, np.array([b]))[0].astype(np.int64))

    def probabilities(self, count: int, first: int = 0) -> Floats | None:
        """Of `count` replicates from `first` on, where they are not equally likely."""
        return None

    def sums(self, tile: Tile, batch: Ints, terms: Floats) -> Floats:
        """`draw(tile, batch) @ terms`, without the draws ever being held together."""
        totals = np.zeros((len(batch), terms.shape[1]))
        for part, rows, draws in self.blocks(tile, batch):
            totals[part] += draws @ terms[rows]
        return totals

    def sum_over(self, data: Passes, batch: Ints, terms: RowTerms, width: int) -> Floats:
        """`sums` of `terms(tile)` over all the data. Clusters are summed once for all batches."""
        if self.by_unit:
            return data.over_units(terms, width, self._sums_of_X, batch, label="Replicates")
        return data.reduce(on_terms, terms, self._sums_of_X, batch, label="Replicates")

    def _sums_of_X(self, tile: Tile, batch: Ints) -> Floats:
        return self.sums(tile, batch, tile.X)

    def marked_weights(
        self, tile: Tile, batch: Ints, marks: Mask, rows: Ints
    ) -> tuple[Floats, Array]:
        """The weight of each line of `marks`, and of each of `rows`, with the sample weights."""
        dtype, add_block = self._adder(tile, marks)
        totals = np.zeros((len(batch), len(marks)))
        own: Array = np.empty((len(batch), len(rows)), dtype)
        for part, span, weights in self.blocks(tile, batch, dtype):
            if tile.weights is not None:
                weights *= tile.weights[span]
            add_block(weights, span, totals[part])
            first, last = rows.searchsorted(span.start), rows.searchsorted(span.stop)
            own[part, first:last] = weights.take(rows[first:last] - span.start, axis=1)
        return totals, own

    def _adder(self, tile: Tile, marks: Mask) -> tuple[type, Callable[..., Any]]:
        """The type to draw in, and what adds a block's marked weights to the totals."""
        factors = marks.astype(np.float64)
        return np.float64, lambda block, span, out: np.add(out, block @ factors[:, span].T, out=out)


class DrawnForAllRows(Draws):
    """A draw costs as much for a few rows as for all, so each serves as many as it can."""

    def blocks(
        self, tile: Tile, batch: Ints, dtype: type = np.float64
    ) -> Iterator[tuple[slice, slice, Array]]:
        for part in slices(len(batch), max(2**21 // len(tile), 1)):
            drawn = self.draw(tile, batch[part])
            for rows in slices(len(tile), BLOCK_ROWS):
                yield part, rows, drawn[:, rows].astype(dtype)


class Errors(Draws):
    """Errors to add to the fitted values: those of √w·y, with sample weights w."""

    reweights = False
    by_unit = False

    def refit(self, fit: Any, data: Passes, batch: Ints, studentize: bool) -> Replicates:
        return fit.refit_response(data, batch, self, studentize)

    def _replayed(self, tile: Tile, fit: Any, b: int) -> Replay:
        weights = tile.row_weights.copy()
        errors = self.draw(tile, np.array([b]))[0] / np.sqrt(np.where(weights > 0, weights, 1))
        return Replay(fit.fitted(tile) + errors, weights)


@dataclass(frozen=True)
class MultipliedErrors(Errors):
    """Each row's multiplier times its `sizes(tile)`, times `factor`."""

    multipliers: Draws
    sizes: Callable[[Tile], Floats]
    factor: float = 1.0

    def draw(self, tile: Tile, batch: Ints) -> Array:
        return self.multipliers.draw(tile, batch) * (self.factor * self.sizes(tile))

    def blocks(
        self, tile: Tile, batch: Ints, dtype: type = np.float64
    ) -> Iterator[tuple[slice, slice, Array]]:
        sizes = self.factor * self.sizes(tile)
        for part, rows, block in self.multipliers.blocks(tile, batch, dtype):
            yield part, rows, np.multiply(block, sizes[rows], out=block)

    def sums(self, tile: Tile, batch: Ints, terms: Floats) -> Floats:
        sizes = self.factor * self.sizes(tile)
        return self.multipliers.sums(tile, batch, terms * sizes[:, None])

    def sum_over(self, data: Passes, batch: Ints, terms: RowTerms, width: int) -> Floats:
        return self.multipliers.sum_over(data, batch, partial(self._sized, terms), width)

    def _sized(self, terms: RowTerms, tile: Tile) -> Floats:
        return terms(tile) * (self.factor * self.sizes(tile))[:, None]


class Multipliers(Draws):
    """Multipliers of each unit's score, of mean 0 and variance 1."""

    reweights = False

    def refit(self, fit: Any, data: Passes, batch: Ints, studentize: bool) -> Replicates:
        return fit.multiply_scores(data, batch, self, studentize)

    def replay(self, fit: Any, data: Passes, b: int) -> Replay:
        raise InputError(
            "A multiplier replicate perturbs the score and refits nothing, so there is "
            "no response or weights to replay. Use a scheme that refits, such as 'pairs'."
        )


def batch_parts(batch: Ints) -> list[slice]:
    return slices(len(batch), BLOCK_REPLICATES)
