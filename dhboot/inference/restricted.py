"""Least squares under a null: its errors, and the statistics of their wild replicates.

A null is some `directions` in γ, a row each, and the `gaps` by which the fit must move back along
them. Errors are linear in the gaps, so a replicate's t is a line in them over the root of a
parabola (Roodman, MacKinnon, Nielsen and Webb 2019).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from dhboot.contracts.arrays import Floats
from dhboot.contracts.groups import Grouping, Keyed
from dhboot.contracts.passes import Passes
from dhboot.contracts.tiles import Tile
from dhboot.design.demeaned import WIDTH, Demeaned
from dhboot.design.indicators import MAX_FACTORED, Dummies
from dhboot.kernels.restricted import grams_by_key
from dhboot.solvers.least_squares import LeastSquares

#: The clusters' Gram matrices are held if they have at most this many numbers.
MAX_HELD = 2**24
#: It leaves in place what the other clusters say nothing of.
RIDGE = 1e-9


def restricted_move(directions: Floats, gaps: Floats) -> Floats:
    """How γ moves when the null is imposed."""
    return -np.linalg.solve(directions @ directions.T, gaps) @ directions


def row_errors(
    model: LeastSquares, leverage: bool, directions: Floats, gaps: Floats, tile: Tile
) -> Floats:
    """The restricted residuals, or with `leverage` each row's from the fit to the other rows."""
    basis, residuals = model.rows(tile)
    errors = residuals.values - basis @ restricted_move(directions, gaps)
    if not leverage:
        return errors
    spare = 1 - residuals.leverage + ((basis @ np.linalg.qr(directions.T)[0]) ** 2).sum(axis=1)
    return errors / np.where(spare > 1e-9, spare, np.inf)


class Pattern(NamedTuple):
    """Errors: the residuals times `share`, less the basis times each cluster's `moves`."""

    share: float
    moves: Floats


@dataclass(frozen=True)
class ClusterGrams:
    """Each cluster's part in a basis: the fit's own, and then that of the `dummies`."""

    model: LeastSquares
    #: Its columns are the coordinates that are fitted anew when a cluster is left out.
    grams: Floats
    scores: Floats
    #: Of the other clusters' Gram matrices, if errors are to be predicted from those.
    inverses: Floats | None
    dummies: Dummies | None = None
    whitener: Floats | None = None

    @classmethod
    def of(
        cls, data: Passes, model: LeastSquares, dummies: Dummies | None, leverage: bool
    ) -> "ClusterGrams | None":
        """A pass, and two over the codes. `dummies` are left out if they are too many."""
        count, q = data.layout.n_units, model.design.size
        if count * q * q > MAX_HELD:
            return None
        if dummies and (dummies.size > MAX_FACTORED or count * (q + dummies.size) * q > MAX_HELD):
            dummies = None
        height = q + (dummies.size if dummies else 0)
        grouping = Grouping(partial(_products, model, dummies, height), count * height, q + 1)
        sums = data.sum_by(grouping, label="Clusters").load().X.reshape(count, height, q + 1)
        whitener, whole = None, leverage and count * height**2 <= MAX_HELD
        if dummies is not None:
            whitener, inner = dummies.factored(data, by_cluster=whole)
            sums = np.hstack([sums[:, :q], whitener.T @ sums[:, q:]])
        grams, inverses = sums[..., :q], None
        if whitener is not None and whole:
            beside = np.hstack([grams[:, q:].swapaxes(1, 2), whitener.T @ inner @ whitener])
            grams = np.dstack([grams, beside])
        if leverage:
            own = grams[:, : grams.shape[2]]
            inverses = np.linalg.inv(own.sum(axis=0) + RIDGE * np.eye(own.shape[1]) - own)
        return cls(model, grams, sums[..., q].copy(), inverses, dummies, whitener)

    def pattern(self, directions: Floats, gaps: Floats, share: float = 1.0) -> Pattern:
        """The restricted errors. With a `share` of 0, only what the gaps add to them."""
        count, _, size = self.grams.shape
        directions = np.pad(directions, [(0, 0), (0, size - directions.shape[1])])
        if self.inverses is None:
            return Pattern(share, np.tile(restricted_move(directions, gaps), (count, 1)))
        free = self.inverses @ (-share * self.scores[:, :size, None])
        free -= RIDGE * (self.inverses @ free)
        pulled = self.inverses @ directions.T
        free -= pulled @ np.linalg.solve(directions @ pulled, gaps[:, None] + directions @ free)
        return Pattern(share, free[..., 0])

    def scores_of(self, pattern: Pattern) -> Floats:
        return pattern.share * self.scores - (self.grams @ pattern.moves[..., None])[..., 0]

    def errors(self, pattern: Pattern) -> Callable[[Tile], Floats]:
        """Up to the effects of nested factors, which change no replicate."""
        q, effects = self.model.design.size, None
        if self.whitener is not None and pattern.moves.shape[1] > q:
            effects = pattern.moves[:, q:] @ self.whitener.T
        own = pattern._replace(moves=pattern.moves[:, :q])
        return partial(_cluster_errors, self.model, own, self.dummies, effects)


def _products(model: LeastSquares, dummies: Dummies | None, height: int, tile: Tile) -> Keyed:
    rows, units, q = model.with_residuals(tile), tile.unit_numbers(), model.design.size
    present, grams = grams_by_key(units, rows)
    keys = [(present[:, None] * height + np.arange(q)).ravel()]
    if dummies is not None:
        rows *= tile.root_weights[:, None]
        keys += [units * height + q + codes for codes in dummies.codes(tile)]
    sums = [grams[:, :q].reshape(-1, q + 1), *[rows] * (len(keys) - 1)]
    return np.concatenate(keys), np.vstack(sums)


def _cluster_errors(
    model: LeastSquares,
    pattern: Pattern,
    dummies: Dummies | None,
    effects: Floats | None,
    tile: Tile,
) -> Floats:
    (basis, residuals), units = model.rows(tile), tile.unit_numbers()
    errors = pattern.share * residuals.values - np.einsum("ij,ij->i", basis, pattern.moves[units])
    if dummies is not None and effects is not None:
        errors -= tile.root_weights * sum(effects[units, codes] for codes in dummies.codes(tile))
    return errors


@dataclass(frozen=True)
class ScoreMap:
    """From the clusters' multipliers to some replicated estimates, and to their cluster scores."""

    #: For each estimate, each cluster's influence on it.
    influences: Floats
    #: The scores are the multipliers times this matrix. Or they are the multiplied influences, less
    #: what the refit takes: the multipliers times two thin matrices, for each estimate.
    matrix: Floats | None = None
    refits: Sequence[tuple[Floats, Floats]] = ()

    @classmethod
    def of(
        cls,
        clusters: ClusterGrams,
        patterns: Sequence[Pattern],
        directions: Floats,
        projected: Floats | None = None,
    ) -> "ScoreMap":
        """An estimate for each pattern and direction. `projected` is from `projected_scores`."""
        (count, height, _), q = clusters.grams.shape, directions.shape[1]
        pulls = [(clusters.grams[..., :q] @ direction).T for direction in directions]
        scores = [clusters.scores_of(pattern) for pattern in patterns]
        influences = np.vstack([directions @ own[:, :q].T for own in scores])
        refits = [(own, pull) for own in scores for pull in pulls]
        if projected is None and count > 2 * height + 32:
            return cls(influences, None, refits)
        before = map(np.diag, influences) if projected is None else projected
        matrices = [m - a @ b for m, (a, b) in zip(before, refits, strict=True)]
        return cls(influences, np.hstack(matrices))

    def apply(self, multipliers: Floats) -> tuple[Floats, Floats]:
        """Each replicate's estimates, and the sums of their scores' products."""
        if self.matrix is not None:
            scores = (multipliers @ self.matrix).reshape(-1, *self.influences.shape)
        else:
            scores = multipliers[:, None] * self.influences
            for i, (own, pull) in enumerate(self.refits):
                scores[:, i] -= multipliers @ own @ pull
        if len(self.influences) > 2:
            return multipliers @ self.influences.T, scores @ scores.swapaxes(1, 2)
        return multipliers @ self.influences.T, np.vecdot(scores[:, :, None], scores[:, None])


def projected_scores(
    data: Passes,
    demeaned: Demeaned,
    clusters: ClusterGrams,
    patterns: Sequence[Pattern],
    directions: Floats,
) -> tuple[Floats, bool]:
    """Each cluster's score of each cluster's errors, once those are projected off the factors.

    A projection is symmetric, so it is the scores' weights that are demeaned: a column a cluster.
    Also returns whether the solver stopped short.
    """
    count, errors = data.layout.n_units, [clusters.errors(pattern) for pattern in patterns]
    found, stopped = np.empty((len(patterns), len(directions), count, count)), False
    for j, direction in enumerate(directions):
        for first in range(0, count, WIDTH):
            width = min(WIDTH, count - first)
            fill = partial(_pulls, clusters.model, direction, first)
            effects, *_, shortfall = demeaned.absorber.solve(data, fill, width, "pulls")
            step = partial(_scores_by_cluster, errors, effects.residuals)
            sums = effects.attach(data).sum_by(Grouping(step, count, len(errors) * width))
            found[:, j, :, first : first + width] = np.hsplit(sums.load().X, len(errors))
            stopped |= shortfall > 0
    return found.reshape(-1, count, count), stopped


def _pulls(model: LeastSquares, direction: Floats, first: int, tile: Tile, out: Floats) -> None:
    own = tile.unit_numbers()[:, None] == np.arange(first, first + out.shape[1] - 1)
    np.multiply(own, (model.design.basis(tile) @ direction)[:, None], out=out[:, :-1])


def _scores_by_cluster(errors: Sequence[Callable], pulls: Callable, tile: Tile) -> Keyed:
    weighted = pulls(tile) * tile.root_weights[:, None]
    return tile.unit_numbers(), np.hstack([weighted * own(tile)[:, None] for own in errors])
