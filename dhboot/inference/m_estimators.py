"""Sandwich standard errors that allow for leverage, for any loss.

With H = Σψ′xx′ and t = x′H⁻¹x, row i adds (H⁻¹x·ψ)²/(1 − ψ′t), which is HC2 for least squares.
A row on a straight piece of the loss takes no part in H, and its divisor is 1 + t. This keeps to
the variance that El Karoui et al. (2013) find when p is a fair share of n.
"""

from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from dhboot.contracts.abilities import WorkingModel
from dhboot.contracts.arrays import Floats, Ints
from dhboot.contracts.passes import Greatest, Passes
from dhboot.contracts.tiles import Tile
from dhboot.inference.least_squares import StandardErrors
from dhboot.inference.sandwich import Influence, Sandwich, refit_variances
from dhboot.solvers.convex.losses import Loss
from dhboot.solvers.convex.problem import Problem, RefitBatch, RefitRows
from dhboot.solvers.grams import grams, matrix_groups
from dhboot.solvers.least_squares import leverage_counts


def _hessians(loss: Loss, rows: RefitRows, deviations: Floats) -> tuple[Floats]:
    return (grams(rows.weights * loss.curvature(rows.y, rows.moved(deviations)), rows.basis),)


def hessian(data: Passes, problem: Problem) -> Floats:
    at_fit = np.zeros((1, problem.design.size))
    return RefitBatch(data, problem).total(_hessians, np.zeros(1, np.int64), at_fit)[0][0]


class Terms(NamedTuple):
    """A tile's rows at the fit."""

    tile: Tile
    weights: Floats
    #: y, and the linear predictor.
    y: Floats
    eta: Floats
    scores: Floats
    curvatures: Floats
    #: Rows of the basis along the axes of H; the squared lengths of those, and of H⁻¹x.
    rotated: Floats
    squares: Floats
    pull_squares: Floats
    #: x′H⁻¹x, with the row's weight, and with the row itself taken out of H.
    reach: Floats
    #: The factor on the score that allows for leverage.
    inflation: Floats

    @property
    def leverage(self) -> Floats:
        """That of least squares."""
        return np.minimum(self.weights * self.squares, 1)

    @property
    def predicted_errors(self) -> Floats:
        return np.sqrt(self.weights) * (self.y - self.eta + self.reach * self.scores)

    @property
    def influence(self) -> Floats:
        return self.weights * self.scores * self.inflation


@dataclass(frozen=True)
class Linearization:
    problem: Problem
    #: The eigenvalues of H, and its eigenvectors as columns.
    spectrum: Floats
    axes: Floats
    #: From γ to the reported parameters, one a row.
    loadings: Floats
    #: Rows, in order, at a kink of the loss, and the scores there that balance the others'.
    kinks: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    kink_scores: Floats = field(default_factory=lambda: np.empty(0))

    @property
    def bread(self) -> Floats:
        return self.axes / self.spectrum @ self.axes.T

    @cached_property
    def _rotation(self) -> Floats:
        return self.problem.design.whitener @ self.axes

    @cached_property
    def pulls(self) -> Floats:
        """From a rotated row to its pull on each parameter."""
        return np.ascontiguousarray((self.loadings @ self.axes / self.spectrum).T)

    def terms(self, tile: Tile) -> Terms:
        design, loss, weights = self.problem.design, self.problem.loss, tile.row_weights
        # Along the axes of H, one product gives all of a row's quadratic forms.
        rotated = design.shifted(tile) @ self._rotation
        squares, reach, pull_squares = self.spectrum ** np.c_[[0, -1, -2]] @ np.square(rotated).T
        y, eta = tile.response - design.response_shift, rotated @ (self.problem.gamma @ self.axes)
        scores, curvatures = loss.score(y, eta), loss.curvature(y, eta)
        here = slice(*np.searchsorted(self.kinks, [tile.start, tile.rows.stop]))
        scores[self.kinks[here] - tile.start] = self.kink_scores[here]
        reach *= weights
        spare = 1 - curvatures * reach
        # A row that alone sets some coefficient has no residual to enlarge.
        spare = np.where(spare > 1e-7, spare, np.inf)
        divisor = np.where(curvatures > 0, spare, 1 + loss.plateau * reach)
        row = (tile, weights, y, eta, scores, curvatures, rotated, squares, pull_squares)
        return Terms(*row, reach / spare, divisor**-0.5)

    def influence(self, tile: Tile) -> Influence:
        terms = self.terms(tile)
        pulls = terms.rotated @ self.pulls
        return Influence(np.multiply(pulls, terms.influence[:, None], out=pulls))

    def working_model(self) -> WorkingModel:
        """For a likelihood, whose curvature is positive and is the variance of its score."""
        root, design = np.linalg.cholesky(self.bread), self.problem.design
        rows = partial(self._working_rows, np.asarray(root, float))
        return WorkingModel(rows, self.loadings @ root, design.n_rows, design.size, 1.0)

    def _working_rows(self, root: Floats, tile: Tile) -> Floats:
        rows, loss = self.problem.rows(tile), self.problem.loss
        y, weights = rows.y[0], rows.weights[0]
        sizes = np.sqrt(weights * np.maximum(loss.curvature(y, rows.eta), 1e-200))
        errors = weights * loss.score(y, rows.eta) / np.where(sizes > 0, sizes, 1)
        return np.column_stack([rows.basis @ root * sizes[:, None], errors])

    def covariance(self, data: Passes) -> Floats:
        return Sandwich(self.influence, len(self.loadings)).meat(data, whole=True).squares


@dataclass(frozen=True)
class MErrors(StandardErrors):
    #: The errors over those with no allowance for leverage or for the number of clusters.
    enlargement: Floats
    #: The expected squared length of the error of γ, were the rows independent.
    risk: float
    #: The greatest length of a row of the basis.
    longest_row: float
    #: d in the residuals e/√(1 − d·h) of McKean, Sheather and Hettmansperger (1993).
    mckean: float
    carrying_units: Floats
    #: A likelihood's standard errors by its own variances, times Pearson's dispersion.
    pooled: Floats


def m_errors(data: Passes, fit: Linearization) -> MErrors:
    """One pass, and one more with clusters."""
    n, size, clustered = fit.problem.design.n_rows, fit.problem.design.size, data.layout.clustered
    lengths = np.linalg.norm(fit.loadings, axis=1)
    influence = partial(_influence, fit, fit.pulls / lengths)
    meat = Sandwich(influence, 2 * len(lengths), len(lengths), fourths=True).meat(data)
    sums = meat.sums or data.reduce(_sums_of_tile, fit, label="Errors")
    df = meat.df(clustered, n, size, max(sums["curved"] - size, 1))
    correction, (squares, plain) = (
        meat.correction() if clustered else 1.0,
        np.split(meat.squares, 2),
    )
    with np.errstate(invalid="ignore", divide="ignore"):
        enlargement = np.sqrt(np.where(plain > 0, correction * squares / plain, 1))
        spread, cross, score, slope = sums["moments"] / sums["weight"]
        mckean = np.clip(np.nan_to_num((2 * cross / slope - score / slope**2) / spread), 0, 1)
        pooled = np.sqrt(meat.shares * score / slope) * lengths
    errors, (high, full) = np.sqrt(correction * squares) * lengths, sums["leverage"]
    rest = enlargement, sums["risk"], sums["longest"].value, float(mckean)
    carrying = meat.carrying_units[: len(lengths)]
    return MErrors(
        errors, df, correction, high, full, meat.effective_clusters, *rest, carrying, pooled
    )


def _influence(fit: Linearization, directions: Floats, tile: Tile) -> Influence:
    """The values have the allowance for leverage, and then the same without it."""
    terms, loss = fit.terms(tile), fit.problem.loss
    pulls, plain = terms.rotated @ directions, loss.score(terms.y, terms.eta)
    expected = terms.curvatures if loss.can_separate else terms.inflation**2 * (terms.reach > 0)
    values = pulls[:, None] * np.stack([terms.influence, terms.weights * plain], axis=1)[..., None]
    pulls *= pulls
    pulls *= (terms.weights**2 * expected)[:, None]
    return Influence(values.reshape(len(tile), -1), pulls, _sums(terms))


def _sums_of_tile(tile: Tile, fit: Linearization) -> dict[str, Any]:
    return _sums(fit.terms(tile))


def _sums(terms: Terms) -> dict[str, Any]:
    errors, scores = terms.y - terms.eta, terms.scores
    return {
        "risk": float(terms.influence**2 @ terms.pull_squares),
        "curved": int(np.count_nonzero(terms.weights * terms.curvatures)),
        "leverage": leverage_counts(terms.tile, terms.leverage),
        "longest": Greatest(terms.squares.max() ** 0.5),
        "moments": np.stack([errors**2, errors * scores, scores**2, terms.curvatures])
        @ terms.weights,
        "weight": float(terms.weights.sum()),
    }


def refit_errors(group: RefitBatch, deviations: Floats, loadings: Floats) -> Floats:
    """Each replicate's own sandwich, with no allowance for leverage. Two passes."""
    data, size = group.data, deviations.shape[1]
    errors = np.empty((len(deviations), len(loadings)))
    width = max(size, int((size * data.layout.n_units) ** 0.5) * data.layout.clustered)
    for which in matrix_groups(np.arange(len(deviations)), width, data.budget):
        (hessians,) = group.total(_hessians, which, deviations[which], label="Errors")
        breads = np.linalg.pinv(hessians, rtol=1e-12, hermitian=True) @ loadings.T
        scores = partial(_scores, group.problem, group.draws, group.batch[which], deviations[which])
        errors[which] = np.sqrt(refit_variances(data, scores, breads, len(which)))
    return errors


def _scores(
    problem: Problem, draws: Any, batch: Ints, deviations: Floats, tile: Tile, squared: bool
) -> tuple[Floats, Any]:
    def block(part: slice, rows: RefitRows) -> tuple[slice, slice, Floats]:
        # A drawn weight counts copies of the row, so it enters the squares once.
        scores = np.sqrt(rows.weights) * rows.tile.root_weights
        scores = scores * problem.loss.score(rows.y, rows.moved(deviations[part]))
        span = slice(rows.tile.start - tile.start, rows.tile.rows.stop - tile.start)
        return part, span, scores**2 if squared else scores

    return problem.design.basis(tile), (block(*b) for b in problem.blocks(tile, draws, batch))
