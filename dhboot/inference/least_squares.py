"""Least-squares standard errors: HC2, or CR1 with clusters, for the fit and for replicates."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dhboot.contracts.abilities import Residuals
from dhboot.contracts.arrays import Floats, Ints
from dhboot.contracts.draws import Draws, MultipliedErrors
from dhboot.contracts.groups import RowTerms
from dhboot.contracts.passes import Passes
from dhboot.contracts.tiles import Tile
from dhboot.inference.sandwich import Influence, Meat, Sandwich, refit_squares, refit_variances
from dhboot.solvers.grams import has_cluster_grams, packed_products, unpacked
from dhboot.solvers.least_squares import FULL_LEVERAGE, LeastSquares, leverage_counts


@dataclass(frozen=True)
class StandardErrors:
    errors: Floats
    df: Floats
    #: The factor on the clusters' sums of squares.
    correction: float
    high_leverage: int
    #: Rows that alone set some coefficient.
    full_leverage: list[int]
    effective_clusters: Floats | None


def standard_errors(data: Passes, model: LeastSquares) -> StandardErrors:
    """One pass. With clusters, rows of high leverage are counted only if some have all."""
    n, q, clustered = model.design.n_rows, model.design.size, data.layout.clustered
    # In directions of unit length, whose fourth powers cannot overflow.
    lengths = np.linalg.norm(model.loadings, axis=1)
    meat = _meat(data, model, model.loadings / lengths[:, None], False)
    if clustered:
        sums: Any = None if meat.shares[-1] else (0, [])
        meat = meat._replace(
            shares=meat.shares[:-1], squared_shares=meat.squared_shares[:-1], sums=sums
        )
    k = q + model.design.absorbed
    df, correction = meat.df(clustered, n, k, n - k), meat.correction(n, k) if clustered else 1.0
    # With effects and clusters, the warning of too few clusters covers a row of full leverage.
    known: Any = meat.sums or ((0, []) if model.design.absorbed else None)
    high, full = known or data.reduce(_leverages, model, label="Errors")
    errors = np.sqrt(correction * meat.squares) * lengths
    return StandardErrors(errors, df, correction, high, full, meat.effective_clusters)


def covariance(data: Passes, model: LeastSquares, correction: float) -> Floats:
    return correction * _meat(data, model, model.loadings, True).squares


def _meat(data: Passes, model: LeastSquares, loadings: Floats, whole: bool) -> Meat:
    breads = np.ascontiguousarray(loadings.T)
    influence = partial(_influence, model, breads, data.layout.clustered, whole)
    return Sandwich(influence, len(loadings), len(loadings) + data.layout.clustered).meat(
        data, whole
    )


def _influence(
    model: LeastSquares, breads: Floats, clustered: bool, whole: bool, tile: Tile
) -> Influence:
    basis, residuals = model.rows(tile)
    pulls = basis @ breads
    if not clustered:
        if whole:
            return Influence(pulls * residuals.adjusted[:, None])
        # One row with the same sums of squares stands for all.
        values = np.sqrt(residuals.adjusted**2 @ np.square(pulls, out=pulls))[None]
        return Influence(values, pulls, leverage_counts(tile, residuals.leverage))
    # A last share marks the rows of full leverage.
    shares = np.empty((len(tile), pulls.shape[1] + 1))
    np.square(pulls, out=shares[:, :-1])
    shares[:, -1] = residuals.leverage > FULL_LEVERAGE
    return Influence(pulls * residuals.values[:, None], shares)


def _leverages(tile: Tile, model: LeastSquares) -> tuple[int, list[int]]:
    return leverage_counts(tile, model.rows(tile).residuals.leverage)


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
        q, draws = self.model.design.size + 1, self.draws
        rows: RowTerms = self.model.with_residuals
        if isinstance(draws, MultipliedErrors):
            rows, draws = partial(_with_sizes, self.model, draws), draws.multipliers
        if not (has_cluster_grams(data.layout, q) and draws.by_unit):
            variances = refit_variances(data, self._scores, breads, len(self.batch))
            return np.sqrt(correction * variances)
        terms, step = partial(packed_products, rows), self._of_grams
        squares = data.over_units(terms, q * (q + 1) // 2, step, draws, breads, label="Errors")
        return np.sqrt(correction * squares)

    def squares(self, data: Passes) -> list[tuple[Floats, int]]:
        return refit_squares(data, self._scores, self.model.loadings.T, len(self.batch))

    def _of_grams(self, tile: Tile, draws: Draws, breads: Floats) -> Floats:
        """A cluster's score is √w·(Q′e − Q′Qδ) for a weight w, and v·Q′e − Q′Qδ if wild."""
        q, variances = self.moves.shape[1], np.zeros((len(self.batch), breads.shape[-1]))
        for part, rows, drawn in draws.blocks(tile, self.batch):
            grams, moves = unpacked(tile.X[rows], q + 1), self.moves[part]
            scores = (moves @ grams[:, :q, :q].reshape(-1, q).T).reshape(len(moves), -1, q)
            if self.draws.reweights:
                scores -= grams[:, q, :q]
                scores *= np.sqrt(drawn)[:, :, None]
            else:
                scores -= drawn[:, :, None] * grams[:, q, :q]
            scores = scores @ (breads if breads.ndim == 2 else breads[part])
            variances[part] += np.einsum("bgk,bgk->bk", scores, scores)
        return variances

    def _scores(self, tile: Tile, squared: bool) -> tuple[Floats, Any]:
        basis, residuals = self.model.rows(tile)
        return basis, self._blocks(tile, basis, residuals, squared)

    def _blocks(
        self, tile: Tile, basis: Floats, residuals: Residuals, squared: bool
    ) -> Iterator[tuple[slice, slice, Floats]]:
        """The replicates' residuals, times the root of any drawn weight."""
        full = residuals.leverage > FULL_LEVERAGE
        inflation = 1 / np.where(full, np.inf, 1 - residuals.leverage)
        pooled = full * self.model.sigma**2
        for part, rows, drawn in self.draws.blocks(tile, self.batch):
            e = self.moves[part] @ basis[rows].T
            if self.draws.reweights:
                e = (residuals.values[rows] - e) * np.sqrt(drawn)
            else:
                np.subtract(drawn, e, out=e)
            yield part, rows, e * e * inflation[rows] + pooled[rows] if squared else e


def _with_sizes(model: LeastSquares, draws: MultipliedErrors, tile: Tile) -> Floats:
    return np.column_stack([model.basis(tile), draws.factor * draws.sizes(tile)])
