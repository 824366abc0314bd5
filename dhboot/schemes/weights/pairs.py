"""Weights with a fixed total in each stratum: multinomial counts, and Dirichlet shares."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from dhboot.contracts.abilities import NewWeights
from dhboot.contracts.arrays import Array, Floats, Ints, Mask, pieces, slices
from dhboot.contracts.draws import BLOCK_REPLICATES, Draws, batch_parts, stream_key
from dhboot.contracts.passes import Passes
from dhboot.contracts.tiles import Tile
from dhboot.kernels import multinomial as kernels
from dhboot.kernels.multinomial import CELL, cell_counts, cell_shares, cell_totals
from dhboot.kernels.permutations import repeated
from dhboot.kernels.selection import add_marked_counts
from dhboot.schemes.base import Distortion, Scheme
from dhboot.schemes.weights.inflation import Counting, continuous_ratio

HELD_BYTES = 16 * 2**20


@dataclass(frozen=True)
class FixedTotal(Draws):
    """Stratum s, of the units bounds[s] to bounds[s + 1], shares a weight of totals[s]."""

    key: np.uint64
    bounds: Ints
    totals: Ints
    whole: bool = True

    @property
    def balanced(self) -> bool:  # type: ignore[override]
        return bool(self.totals.sum() == self.bounds[-1])

    @property
    def spread_out(self) -> bool:  # type: ignore[override]
        return bool(self.totals.sum() >= self.bounds[-1])

    def draw(self, tile: Tile, batch: Ints) -> Array:
        return self._drawn(tile, batch, np.float64)

    def rows(self, tile: Tile, b: int) -> Ints:
        dtype = np.uint8 if self.balanced else np.float64
        return repeated(self._drawn(tile, np.array([b]), dtype)[0])

    def _drawn(self, tile: Tile, batch: Ints, dtype: type) -> Array:
        if tile.units is None:
            cells, totals = self._cells_of_rows(tile, batch)
            weights: Array = np.empty((len(batch), cells[-1, 1] - cells[0, 0]), dtype)
            self._deal(batch, cells, totals, weights)
            return weights[:, tile.start - cells[0, 0] : tile.rows.stop - cells[0, 0]]
        cells, places = self._cells(tile.units)
        weights, width = np.empty((len(batch), len(tile)), dtype), (cells[:, 1] - cells[:, 0]).sum()
        # Scattered units meet far more of the cells' units than there are rows.
        space: Array = np.empty((min(max(2**20 // width, 1), len(batch)), width), dtype)
        for part, out in zip(pieces(batch, len(space)), pieces(weights, len(space)), strict=True):
            dealt = space[: len(part)]
            self._deal(part, cells, cell_totals(self.key, part, cells, self.whole), dealt)
            dealt.take(places, axis=1, out=out, mode="clip")
        return weights

    def blocks(
        self, tile: Tile, batch: Ints, dtype: type = np.float64
    ) -> Iterator[tuple[slice, slice, Array]]:
        if tile.units is not None:
            yield from self._scattered_blocks(tile, batch, dtype)
            return
        cells, totals = self._cells_of_rows(tile, batch)
        space: Array = np.empty(BLOCK_REPLICATES * CELL, dtype)
        for c, (first, end) in enumerate(cells[:, :2]):
            low, high = max(first, tile.start), min(end, tile.rows.stop)
            for part in batch_parts(batch):
                size = len(batch[part])
                weights = space[: size * (end - first)].reshape(size, -1)
                self._deal(batch[part], cells[c : c + 1], totals[part, c : c + 1].copy(), weights)
                rows = slice(low - tile.start, high - tile.start)
                yield part, rows, weights[:, low - first : high - first]

    def _scattered_blocks(
        self, tile: Tile, batch: Ints, dtype: type
    ) -> Iterator[tuple[slice, slice, Array]]:
        """A cell is dealt whole, so it is dealt once for as many rows as can be held."""
        held = np.uint8 if self.in_bytes else np.float64
        blocks = max(HELD_BYTES // (len(batch) * CELL * np.dtype(held).itemsize), 1)
        for stretch in tile.blocks(blocks * CELL):
            weights, offset = self._drawn(stretch, batch, held), stretch.start - tile.start
            for rows in slices(len(stretch), CELL):
                for part in batch_parts(batch):
                    block: Array = weights[part, rows].astype(dtype)
                    yield part, slice(offset + rows.start, offset + rows.stop), block

    def sums(self, tile: Tile, batch: Ints, terms: Floats) -> Floats:
        first, last = self._full_cells(tile)
        if terms.shape[1] > 2 or last <= first:
            return super().sums(tile, batch, terms)
        cells, totals = self._cells_of_rows(tile.cut(first, last), batch)
        columns = np.ascontiguousarray(terms[first:last].T)
        sums = np.column_stack(
            [kernels.full_cell_sums(self.key, batch, cells, totals, column) for column in columns]
        )
        for low, high in [(0, first), (last, len(tile))]:
            if low < high:
                sums += super().sums(tile.cut(low, high), batch, terms[low:high])
        return sums

    def marked_weights(
        self, tile: Tile, batch: Ints, marks: Mask, rows: Ints
    ) -> tuple[Floats, Array]:
        first, last = self._full_cells(tile)
        few = len(marks) <= 5 and 64 * len(rows) < len(tile)
        if not few or last <= first or tile.weights is not None:
            return super().marked_weights(tile, batch, marks, rows)
        # A class is a pattern of marks, or one of the rows. The commonest gets what is left.
        bits = 1 << np.arange(len(marks))
        patterns = (marks * bits.astype(np.uint8)[:, None]).sum(axis=0, dtype=np.uint8)
        kinds, rest = 2 ** len(marks), np.bincount(patterns[::16]).argmax()
        classes = np.where(patterns == rest, np.int64(-1), patterns)
        classes[rows] = kinds + np.arange(len(rows))
        counts = np.zeros((len(batch), kinds + len(rows)))
        cells, totals = self._cells_of_rows(tile.cut(first, last), batch)
        inner = classes[first:last]
        kernels.full_cell_marked_weights(self.key, batch, cells, totals, inner, counts)
        counts[:, rest] = totals.sum(axis=1) - counts.sum(axis=1)
        sums = counts @ (np.append(np.arange(kinds), patterns[rows])[:, None] & bits > 0)
        own = counts[:, kinds:].astype(np.uint8)
        for low, high in [(0, first), (last, len(tile))]:
            if low < high:
                at = slice(*rows.searchsorted([low, high]))
                edge = (tile.cut(low, high), batch, marks[:, low:high], rows[at] - low)
                more, own[:, at] = super().marked_weights(*edge)
                sums += more
        return sums, own

    def _adder(self, tile: Tile, marks: Mask) -> tuple[type, Callable[..., Any]]:
        if not self.in_bytes or tile.weights is not None:
            return super()._adder(tile, marks)
        masks = np.ascontiguousarray(marks, np.uint8) * 255
        return np.uint8, lambda block, span, out: add_marked_counts(
            np.ascontiguousarray(block), masks, span.start, out
        )

    def _full_cells(self, tile: Tile) -> tuple[int, int]:
        """The tile's rows that lie in full cells of plain counts, which have quicker kernels."""
        if self.whole and tile.units is None and len(self.totals) == 1 and self.balanced:
            return -tile.start % CELL, len(tile) - tile.rows.stop % CELL
        return 0, 0

    def _deal(self, batch: Ints, cells: Ints, totals: Floats, out: Array) -> None:
        (cell_counts if self.whole else cell_shares)(self.key, batch, cells, totals, out)

    def _cells_of_rows(self, tile: Tile, batch: Ints) -> tuple[Ints, Floats]:
        first, end = tile.start, tile.rows.stop
        low, high = self.bounds.searchsorted([first + 1, end])
        firsts = np.arange(first - first % CELL, end, CELL)
        firsts[0] = max(firsts[0], self.bounds[low - 1])
        cells = self._cells_from(
            np.union1d(firsts, self.bounds[low:high]) if low < high else firsts
        )
        return cells, cell_totals(self.key, batch, cells, self.whole)

    def _cells(self, units: Ints) -> tuple[Ints, Ints]:
        """The cells that hold these units, and each unit's place with those laid side by side."""
        strata = np.searchsorted(self.bounds, units, side="right") - 1
        starts = np.maximum(units // CELL * CELL, self.bounds[strata])
        firsts, cell = np.unique(starts, return_inverse=True)
        cells = self._cells_from(firsts)
        sizes = cells[:, 1] - firsts
        return cells, (np.cumsum(sizes) - sizes)[cell] + units - starts

    def _cells_from(self, firsts: Ints) -> Ints:
        s = self.bounds.searchsorted(firsts, side="right") - 1
        ends = np.minimum(firsts // CELL * CELL + CELL, self.bounds[s + 1])
        return np.array([firsts, ends, self.bounds[s], self.bounds[s + 1], self.totals[s]]).T.copy()


@dataclass(frozen=True)
class Pairs(Counting):
    """Efron's bootstrap: units drawn with replacement."""

    name = "pairs"
    takes_two_way = True
    takes_strata = True

    def prepare(self, data: Passes, fit: NewWeights, seed: int) -> Draws:
        bounds = data.layout.bounds
        return FixedTotal(stream_key(seed, self.name), bounds, np.diff(bounds))


@dataclass(frozen=True)
class Bayesian(Scheme):
    """Rubin's bootstrap: n × Dirichlet(1, …, 1)."""

    name = "bayesian"
    takes_two_way = True
    takes_strata = True

    def prepare(self, data: Passes, fit: NewWeights, seed: int) -> Draws:
        bounds, n = data.layout.bounds, data.layout.n_units
        # In a stratum of m units a weight has variance (m − 1)/(m + 1); a count has (m − 1)/m.
        sizes = np.diff(bounds)
        variance = (sizes * (sizes - 1) / (sizes + 1)).sum() / n
        key = stream_key(seed, self.name)
        return FixedTotal(key, bounds, sizes, whole=False, scale=float(variance**-0.5))

    def variance_ratio(self, kappa: float, loss: Distortion) -> float:
        return continuous_ratio(kappa, lambda level: -np.log(level))
