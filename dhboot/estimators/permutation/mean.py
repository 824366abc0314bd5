"""Sign-flip tests that means are zero. The statistic is the one-sample t of the units' totals."""

from dataclasses import dataclass, replace

import numpy as np

from dhboot.contracts.arrays import Array, Floats, Ints
from dhboot.contracts.groups import Grouping
from dhboot.contracts.passes import Passes
from dhboot.contracts.permutations import Memo, Null, ObservedTests, Permutations
from dhboot.contracts.records import Replay
from dhboot.contracts.targets import Targets
from dhboot.contracts.tiles import Tile
from dhboot.errors import InputError
from dhboot.estimators.permutation import linear
from dhboot.estimators.permutation.linear import ColumnsNull, HeldRows
from dhboot.schemes.permutations import Flips


def mean_null(data: Passes, wanted: Permutations, targets: Targets) -> Null:
    layout, k = data.layout, len(targets)
    if (count := data.weighted_units()) < 2 and layout.weighted:
        raise InputError("A sign-flip test needs two units or more of positive sample_weight.")
    flips, positions = Flips.of(layout, wanted, None), targets.positions
    return _FlippedMeans.of(layout, flips, k, k, df=count - 1, targets=targets, positions=positions)


@dataclass(frozen=True, kw_only=True, eq=False)
class _FlippedMeans(ColumnsNull):
    moves: Flips
    targets: Targets

    untested = "Columns that are zero throughout get NaN"

    def goes_by_blocks(self, n_parameters: int, large: bool) -> bool:
        return self.targets.contrasts is None and super().goes_by_blocks(n_parameters, large)

    def batch_size(self, data: Passes) -> int:
        each = 32 * (data.layout.n_columns + 1024)
        return int(np.clip(data.budget // each, 1, linear.MAX_BATCH))

    def evaluate(self, data: Passes, batch: Ints, memo: Memo) -> tuple[ObservedTests, Array]:
        if data.layout.clustered:
            width = data.layout.n_columns if self.targets.contrasts is None else self.width
            units = data.sum_by(Grouping(self._by_unit, data.layout.n_units, width + 1))
            totals, squares, flipped = units.reduce(self._unit_sums, batch, label="Flipping")
        else:
            totals, squares, flipped = data.reduce(self._row_sums, batch, label="Flipping")
        scales = np.where(squares > 0, squares * (self.df + 1), np.nan)[:-1] ** -0.5
        null: Array = (flipped[:-1] * scales[:, None]).astype(self.dtype, copy=False)
        observed = self.observed(totals[:-1] / totals[-1], totals[:-1] * scales)
        return observed, linear.student(null, self.df)

    def _terms(self, tile: Tile) -> Floats:
        values = tile.X if self.targets.contrasts is None else self.targets.apply(tile.X)
        terms = np.column_stack([values, np.ones(len(tile))])
        return terms if tile.weights is None else terms * tile.weights[:, None]

    def _by_unit(self, tile: Tile) -> tuple[Ints, Floats]:
        return tile.unit_numbers(), self._terms(tile)

    def _row_sums(self, tile: Tile, batch: Ints) -> tuple[Floats, Floats, Array]:
        return self._unit_sums(Tile(tile.start, self._terms(tile)), batch)

    def _unit_sums(self, tile: Tile, batch: Ints) -> tuple[Floats, Floats, Array]:
        flipped = np.zeros((tile.X.shape[1], len(batch)))
        for block in tile.blocks(1024):
            signs = self.moves.signs(block.rows, batch)
            flipped += block.X.astype(self.dtype, copy=False).T @ signs.astype(self.dtype)
        return tile.X.sum(axis=0), np.einsum("ij,ij->j", tile.X, tile.X), flipped

    def replay(self, data: Passes, b: int) -> Replay:
        """y is each row's sign."""
        rows = HeldRows.read(data)
        flips = replace(self.moves, units=rows.units if data.layout.clustered else None)
        return rows.replay(flips.signs(slice(0, len(rows.X)), np.array([b]))[:, 0])
