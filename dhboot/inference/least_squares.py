"""Least-squares standard errors: HC2, or CR1 with clusters, for the fit and for replicates."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dhboot.contracts.arrays import Floats, Ints
from dhboot.contracts.draws import Draws
from dhboot.contracts.passes import Passes, add
from dhboot.contracts.tiles import Tile
from dhboot.errors import InputError
from dhboot.inference.clusters import UnitSums, merge_unit_sums, sum_by_unit
from dhboot.solvers.grams import weighted_grams
from dhboot.solvers.least_squares import FULL_LEVERAGE, LeastSquares

#: Rows of more leverage than this are few enough to vanish from a resample together.
HIGH_LEVERAGE = 1 / 40


@dataclass(frozen=True)
class Sandwich:
    errors: Floats
    df: Floats
    #: The factor on the clusters' sums of squares.
    correction: float
    high_leverage: int
    full_leverage: list[int]


def sandwich(data: Passes, model: LeastSquares) -> Sandwich:
    """One pass, and one more with clusters."""
    n, q = model.design.n_rows, model.design.size
    lengths = np.linalg.norm(model.loadings, axis=1)
    directions = np.ascontiguousarray(model.loadings.T / lengths)
    squares, fourths, high, full = data.reduce(_row_sums, model, directions, label="Errors")
    # Satterthwaite's approximation, were the errors normal and of one variance.
    df, correction = 1 / (fourths + q / n / (n - q)), 1.0
    if data.layout.clustered:
        _, sums = data.reduce(_unit_sums, model, directions, merge=merge_unit_sums, label="Errors")
        scores, shares = np.hsplit(sums[:, :-1], 2)
        if (count := np.count_nonzero(sums[:, -1])) < 2:
            raise InputError("Only one cluster has a positive sample_weight. Two are the least.")
        correction = count / (count - 1) * (n - 1) / (n - q)
        squares = correction * (scores**2).sum(axis=0)
        df = np.minimum(1 / (shares**2).sum(axis=0), count - 1)
    return Sandwich(np.sqrt(squares) * lengths, np.maximum(df, 1), correction, high, full)


def _row_sums(tile: Tile, model: LeastSquares, directions: Floats) -> Any:
    total = None
    for block in tile.blocks(1024):
        basis, residuals = model.rows(block)
        shares = basis @ directions
        shares *= shares
        high = int(np.count_nonzero(residuals.leverage > HIGH_LEVERAGE))
        full = (block.start + np.flatnonzero(residuals.leverage > FULL_LEVERAGE)).tolist()
        fourths = np.einsum("ij,ij->j", shares, shares)
        total = add(total, (residuals.adjusted**2 @ shares, fourths, high, full))
    return total


def _unit_sums(tile: Tile, model: LeastSquares, directions: Floats) -> UnitSums:
    basis, residuals = model.rows(tile)
    influence = basis @ directions
    terms = [influence * residuals.values[:, None], influence**2, tile.root_weights]
    return sum_by_unit(tile.unit_numbers(), np.column_stack(terms))


def covariance(data: Passes, model: LeastSquares, correction: float) -> Floats:
    if not data.layout.clustered:
        return data.reduce(_products, model, label="Covariance")
    _, sums = data.reduce(_unit_sums, model, model.loadings.T, merge=merge_unit_sums)
    scores = sums[:, : len(model.loadings)]
    return correction * scores.T @ scores


def _products(tile: Tile, model: LeastSquares) -> Floats:
    basis, residuals = model.rows(tile)
    scores = basis @ model.loadings.T * residuals.adjusted[:, None]
    return scores.T @ scores


@dataclass(frozen=True)
class LeastSquaresRefits:
    """A batch of replicates, whose γ moved by `moves`. They keep the fit's leverages."""

    model: LeastSquares
    draws: Draws
    batch: Ints
    moves: Floats

    def errors(self, data: Passes, correction: float, grams: Floats | None = None) -> Floats:
        """One pass. `grams` are the replicates' own, under new weights."""
        breads = self.model.loadings.T
        if grams is not None:
            breads = np.linalg.pinv(grams, rtol=1e-12, hermitian=True) @ breads
        if data.layout.clustered:
            _, scores = data.reduce(self._unit_scores, merge=merge_unit_sums, label="Errors")
            return np.sqrt(correction * ((scores.swapaxes(0, 1) @ breads) ** 2).sum(axis=1))
        if grams is None:
            return np.sqrt(data.reduce(self._squares, label="Errors"))
        meats = data.reduce(self._meats, label="Errors")
        return np.sqrt(np.maximum((meats @ breads * breads).sum(axis=1), 0))

    def _residuals(self, tile: Tile, basis: Floats, errors: Floats) -> Any:
        """Blocks of the replicates' residuals, times the root of any drawn weight."""
        for part, rows, drawn in self.draws.blocks(tile, self.batch):
            moved = self.moves[part] @ basis[rows].T
            if self.draws.kind == "weights":
                yield part, rows, (errors[rows] - moved) * np.sqrt(drawn)
            else:
                yield part, rows, np.subtract(drawn, moved, out=moved)

    def _variances(self, tile: Tile) -> tuple[Floats, Any]:
        basis, residuals = self.model.rows(tile)
        full = residuals.leverage > FULL_LEVERAGE
        inflation = 1 / np.where(full, np.inf, 1 - residuals.leverage)
        pooled = full * self.model.sigma**2
        blocks = self._residuals(tile, basis, residuals.values)
        return basis, ((b, i, e * e * inflation[i] + pooled[i]) for b, i, e in blocks)

    def _squares(self, tile: Tile) -> Floats:
        basis, blocks = self._variances(tile)
        shares = (basis @ self.model.loadings.T) ** 2
        squares = np.zeros((len(self.batch), shares.shape[1]))
        for part, rows, variances in blocks:
            squares[part] += variances @ shares[rows]
        return squares

    def _meats(self, tile: Tile) -> Floats:
        return weighted_grams(*self._variances(tile), len(self.batch))

    def _unit_scores(self, tile: Tile) -> UnitSums:
        basis, residuals = self.model.rows(tile)
        units, slots = np.unique(tile.unit_numbers(), return_inverse=True)
        scores = np.zeros((len(units), len(self.batch), basis.shape[1]))
        for part, rows, errors in self._residuals(tile, basis, residuals.values):
            order = np.argsort(slots[rows], kind="stable")
            for members in np.split(order, np.flatnonzero(np.diff(slots[rows][order])) + 1):
                scores[slots[rows][members[0]], part] += errors[:, members] @ basis[rows][members]
        return units, scores
