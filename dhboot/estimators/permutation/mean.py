"""Sign-flip tests that means are zero. The statistic is the one-sample t of the units' totals."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dhboot.contracts.arrays import Array, Floats, Ints
from dhboot.contracts.groups import Grouping
from dhboot.contracts.passes import Passes
from dhboot.contracts.permutations import Memo, Null, ObservedTests, Permutations
from dhboot.contracts.records import Block, Replay
from dhboot.contracts.targets import Targets
from dhboot.contracts.tiles import Tile
from dhboot.errors import InputError
from dhboot.estimators.permutation import linear
from dhboot.estimators.permutation.linear import HeldRows, LinearNull
from dhboot.schemes.permutations import Flips


def mean_null(data: Passes, wanted: Permutations, targets: Targets) -> Null:
    layout, count = data.layout, data.layout.n_units
    if layout.weighted:
        count = data.select(slice(1)).reduce(_weighted_rows, label="Counting")
        if layout.clustered:
            units = data.select(slice(1)).sum_by(Grouping(_unit_weights, layout.n_units, 1))
            count = units.reduce(_weighted_units, label="Counting")
        if count < 2:
            raise InputError("A sign-flip test needs two units or more of positive sample_weight.")
    flips = Flips.of(layout, wanted, None)
    return _FlippedMeans(
        count=flips.count,
        exact=flips.exact,
        moves=flips,
        df=count - 1,
        cost=linear.linear_cost(layout, len(targets), len(targets)),
        dtype=linear.precision(layout.n_rows, len(targets)),
        width=len(targets),
        targets=targets,
    )


def _weighted_rows(tile: Tile) -> int:
    return int(np.count_nonzero(tile.row_weights))


def _unit_weights(tile: Tile) -> tuple[Ints, Floats]:
    return tile.unit_numbers(), tile.row_weights[:, None]


def _weighted_units(tile: Tile) -> int:
    return int(np.count_nonzero(tile.X))


@dataclass(frozen=True, kw_only=True, eq=False)
class _FlippedMeans(LinearNull):
    moves: Flips
    targets: Targets

    untested = "Columns that are zero throughout get NaN"

    def whole(self, data: Passes) -> Passes:
        return data if self.targets.positions is None else data.select(self.targets.positions)

    def goes_by_blocks(self, n_parameters: int, large: bool) -> bool:
        return self.targets.contrasts is None and (large or n_parameters > linear.MAX_AT_ONCE)

    def blocks(self, data: Passes, wanted: Ints | None = None) -> Sequence[Block]:
        return self.column_blocks(data, self.targets.positions, wanted)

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
        rows, n = HeldRows.read(data, np.empty(0, np.int64)), data.layout.n_rows
        flips = replace(self.moves, units=rows.units if data.layout.clustered else None)
        signs = flips.signs(slice(0, n), np.array([b]))[:, 0]
        return Replay(signs, np.ones(n) if rows.weights is None else rows.weights)
