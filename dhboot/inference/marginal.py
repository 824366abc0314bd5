"""Marginal slopes' errors, and their replicates as products of the draws with a few terms a row."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from dhboot.contracts.arrays import Array, Floats, Ints
from dhboot.contracts.draws import Draws
from dhboot.contracts.groups import Keyed, sum_by_key
from dhboot.contracts.passes import Passes, add
from dhboot.contracts.records import Replicates
from dhboot.contracts.tiles import Tile
from dhboot.design.standardized import parts
from dhboot.inference.sandwich import Influence, Sandwich, squared_sums
from dhboot.kernels import marginal
from dhboot.solvers.marginal import Slopes


def row_variances(data: Passes, slopes: Slopes) -> Floats:
    """HC2, or NaN for a slope that rests on a row which it fits exactly.

    A kernel forms the squares, since there is a regression for each of very many columns.
    """
    sums, exact = data.reduce(_row_squares, slopes, label="Errors")
    return np.where(exact * slopes.inverses > marginal.EXACT, np.nan, sums * slopes.inverses**2)


def _row_squares(tile: Tile, slopes: Slopes) -> tuple[Floats, Floats]:
    return marginal.sandwich(*slopes.on(tile), np.ones(len(tile)), slopes.values, slopes.inverses)


def sandwich(slopes: Slopes, clustered: bool) -> Sandwich:
    k = len(slopes.values)
    return Sandwich(partial(_influence, slopes, clustered), k, k, keep=True)


def _influence(slopes: Slopes, clustered: bool, tile: Tile) -> Influence:
    if not clustered:
        return Influence(slopes.influences(tile, 0.5))
    x, y, _ = slopes.dense(tile)
    share = x * slopes.inverses
    return Influence(share * (y[:, None] - x * slopes.values), share * x)


@dataclass(frozen=True)
class Clusters:
    """The slopes' CR1 variances, which are NaN for a slope that rests on one cluster."""

    variances: Floats
    #: Those of positive weight, and the CR1 correction of the variance.
    count: int
    factor: float
    effective: Floats | None

    @classmethod
    def of(cls, data: Passes, slopes: Slopes) -> "Clusters":
        meat = sandwich(slopes, True).meat(data)
        factor = meat.units / max(meat.units - 1, 1) * (slopes.baseline.count - 1) / slopes.freedom
        alone = meat.squared_shares > 1 - 2 * marginal.EXACT
        variances = np.where(alone, np.nan, factor * meat.squares)
        return cls(variances, meat.fewer or meat.units, factor, meat.effective_clusters)


class Multiplication(NamedTuple):
    """Each column's wild bootstrap, with the same multipliers for all."""

    multipliers: Draws
    studentize: bool
    #: Whether residuals are divided by √(1 − h).
    leverage: bool = True
    #: Whether no standard error is below the one for equal variances.
    floored: bool = False


def multiplied(data: Passes, slopes: Slopes, batch: Ints, wild: Multiplication) -> Replicates:
    multipliers, studentize, leverage, floored = wild
    kind = marginal.ADJUSTED if leverage else marginal.PLAIN
    sums = data.reduce(_sums, slopes, batch, multipliers, kind, studentize, label="Multiplying")
    return _finished(slopes, sums, np.sqrt(slopes.inverses), floored)


def _sums(
    tile: Tile, slopes: Slopes, batch: Ints, draws: Draws, kind: int, studentize: bool
) -> tuple[Array, ...]:
    """One product for the slopes. Their errors take another, and a third unless draws are ±1."""
    count, total = 1 if not studentize else 3 - draws.signs, None
    factor = 1 / slopes.baseline.spread if kind == marginal.ONES else 1.0
    for block in tile.blocks(1024):
        columns, y, leverage = slopes.on(block)
        X, scales = columns[0], np.sqrt(slopes.inverses)
        # Signs can be summed without being drawn, which for few columns is most of the work.
        tabulated = draws.signs and X.shape[1] <= 256
        terms = np.empty((count, *X.shape), X.dtype)
        sums = marginal.wild_terms(columns, y, leverage, slopes.values, scales, kind, terms)
        if tabulated:
            side_by_side = np.concatenate(terms, axis=1, dtype=np.float64)
            products = np.hsplit(draws.sums(block, batch, side_by_side), count)
        else:
            v = np.empty((len(batch), len(X)), X.dtype)
            for part, rows, drawn in draws.blocks(block, batch):
                np.multiply(drawn, factor, out=v[part, rows], casting="same_kind")
            products = [v @ own for own in terms[:2]]
            products += [np.square(v, out=v) @ own for own in terms[2:]]
            if slopes.baseline.count > 2**16:  # too many blocks to add in single precision
                products = [product.astype(np.float64, copy=False) for product in products]
        if studentize:
            products += [sums[:1], sums[1]][count - 2 :]
        total = add(total, tuple(products))
    assert total is not None
    return total


def multiplied_by_cluster(
    data: Passes, slopes: Slopes, factor: float, batch: Ints, wild: Multiplication
) -> Replicates:
    own, args = sandwich(slopes, True), (factor, batch, wild.multipliers)
    sums = data.over_units(own.terms, own.size, _cluster_sums, *args, label="Multiplying")
    return _finished(slopes, sums, np.ones(own.width), wild.floored)


def _cluster_sums(units: Tile, factor: float, batch: Ints, multipliers: Draws) -> tuple[Array, ...]:
    """From each cluster's Σxe/x′x and Σx²/x′x."""
    scores, shares = np.hsplit(units.X[:, :-1], 2)
    scores = scores * np.sqrt(factor)
    moves, crossed = (multipliers.sums(units, batch, t) for t in (scores, factor * scores * shares))
    squares = np.zeros(moves.shape)
    for part, rows, v in multipliers.blocks(units, batch):
        squares[part] += factor * (v * v) @ scores[rows] ** 2
    return moves, crossed, squares, factor * (shares**2).sum(axis=0)


def from_null_residuals(
    data: Passes, slopes: Slopes, batch: Ints, draws: Draws, studentize: bool
) -> Replicates:
    """Errors from the complete null's residuals, shrunk to the size of each column's own."""
    sums = data.reduce(_sums, slopes, batch, draws, marginal.ONES, studentize, label="Resampling")
    explained = slopes.values**2 / np.where(slopes.lost, 1, slopes.inverses)
    shrink = np.sqrt(np.maximum(1 - explained, 0) * slopes.baseline.count / slopes.freedom)
    return _finished(slopes, sums, shrink * np.sqrt(slopes.inverses), False)


def _finished(slopes: Slopes, sums: tuple[Array, ...], units: Floats, floored: bool) -> Replicates:
    units = np.where(slopes.lost, np.nan, units * slopes.baseline.spread)
    if len(sums) == 1:
        values = sums[0] * units
        return Replicates(np.add(values, slopes.reported, out=values))
    moves, crossed, squares = (np.ascontiguousarray(a) for a in sums[:3])
    # Signs leave the errors' sum of squares as it is, less what the covariates take on average.
    floors = floored * slopes.pooled_errors**2 * (slopes.freedom + 1)
    fit = (slopes.reported, units, floors, slopes.freedom)
    return Replicates(*marginal.studentized(moves, crossed, squares.astype(float), sums[3], *fit))


def reweighted(
    data: Passes, slopes: Slopes, batch: Ints, draws: Draws, studentize: bool, factor: float | None
) -> Replicates:
    """Refits with new row weights. `factor` is the correction of clustered variances."""
    clusters = min(data.layout.n_units, 2**16) if factor and studentize else 0
    each = 64 * (slopes.baseline.rank + 4 + clusters) * len(slopes.values)
    batches = [batch[part] for part in parts(len(batch), max(data.budget // each, 1))]
    made = [_reweighted(data, slopes, own, draws, studentize, factor) for own in batches]
    return Replicates.join(made)


def _reweighted(
    data: Passes, slopes: Slopes, batch: Ints, draws: Draws, studentize: bool, factor: float | None
) -> Replicates:
    grams, on_x, on_y, xx, xy = data.reduce(_weighted_sums, slopes, batch, draws, label="Refitting")
    inverse = np.linalg.pinv(grams, rcond=1e-12, hermitian=True)
    x_loadings, y_loadings = inverse @ on_x, inverse @ on_y[:, :, None]
    squares = xx - np.einsum("bqk,bqk->bk", on_x, x_loadings)
    inverses = 1 / np.where((squares > 1e-10 * xx) & ~slopes.lost, squares, np.nan)
    values = (xy - np.einsum("bqk,bq->bk", on_x, y_loadings[:, :, 0])) * inverses
    errors, spread = None, slopes.baseline.spread
    if studentize:
        refits = _WeightedSlopes(slopes, batch, draws, x_loadings, y_loadings[:, :, 0], values)
        if factor is None:
            sums = data.reduce(refits.sandwiches, inverse, inverses, label="Errors")
        else:
            count = data.layout.n_units
            sums = factor * squared_sums(data, refits.cluster_scores, count, values.shape)[0]
        errors = np.sqrt(sums) * inverses * spread
    failed = batch[np.isnan(values[:, ~slopes.lost]).any(axis=1)]
    return Replicates(values * spread, errors, failures={"left a column constant": failed})


def _weighted_sums(tile: Tile, slopes: Slopes, batch: Ints, draws: Draws) -> tuple[Floats, ...]:
    if len(tile) * len(slopes.values) * slopes.baseline.rank > 2**22 and len(tile) > 128:
        halves = tile.cut(0, len(tile) // 2), tile.cut(len(tile) // 2, len(tile))
        return add(*(_weighted_sums(half, slopes, batch, draws) for half in halves))
    x, y, basis = slopes.dense(tile)
    q, columns = basis.shape[1], np.column_stack([basis, y, x])
    terms = np.empty((len(x), q + 2, columns.shape[1]))
    np.multiply(columns[:, None], columns[:, : q + 1, None], out=terms[:, :-1])
    np.square(columns, out=terms[:, -1])
    sums = draws.sums(tile, batch, terms.reshape(len(x), -1)).reshape(len(batch), q + 2, -1)
    few, many = sums[:, :q, : q + 1], sums[:, :, q + 1 :]
    return few[:, :, :q], many[:, :q], few[:, :, q], many[:, -1], many[:, q]


@dataclass(frozen=True)
class _WeightedSlopes:
    """A batch under new weights: what the covariates take of x and of y, and the slopes."""

    slopes: Slopes
    batch: Ints
    draws: Draws
    x_loadings: Floats
    y_loadings: Floats
    values: Floats

    def sandwiches(self, tile: Tile, inverse: Floats, inverses: Floats) -> Floats:
        """HC2 as if each row were there as many times as its weight says."""
        sums = np.zeros(self.values.shape)
        for block in tile.blocks(1024):
            (X, shifts, roots, basis, loadings), y, _ = self.slopes.on(block)
            for b, copies in enumerate(self.draws.draw(block, self.batch)):
                columns = (X, shifts, roots, basis, loadings + self.x_loadings[b])
                leverage = (basis @ inverse[b] * basis).sum(axis=1)
                rows = (y - basis @ self.y_loadings[b], leverage, np.ascontiguousarray(copies))
                sums[b] += marginal.sandwich(columns, *rows, self.values[b], inverses[b])[0]
        return sums

    def cluster_scores(self, tile: Tile) -> Keyed:
        (x, y, basis), units, scores = self.slopes.dense(tile), tile.unit_numbers(), []
        for b, one in enumerate(self.batch[:, None]):
            own, roots = x - basis @ self.x_loadings[b], np.sqrt(self.draws.draw(tile, one).T)
            errors = (y - basis @ self.y_loadings[b])[:, None] - own * self.values[b]
            distinct, sums = sum_by_key(units, roots * own * errors)
            scores.append(sums)
        return distinct, np.hstack(scores)
