"""Sandwich standard errors that allow for leverage, for any loss.

With H = Σψ′xx′ and t = x′H⁻¹x, row i adds (H⁻¹x·ψ)²/(1 − ψ′t), which is HC2 for least squares.
A row on a straight piece of the loss takes no part in H, and its divisor is 1 + t. This keeps to
the variance that El Karoui et al. (2013) find when p is a fair share of n.
"""

from dataclasses import dataclass, field
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from dhboot.contracts.arrays import Floats, Ints
from dhboot.contracts.passes import Passes, add
from dhboot.contracts.tiles import Tile
from dhboot.errors import InputError
from dhboot.inference.clusters import UnitSums, merge_unit_sums, sum_by_unit
from dhboot.inference.least_squares import HIGH_LEVERAGE
from dhboot.solvers.convex.losses import Loss
from dhboot.solvers.convex.problem import Problem, RefitBatch, RefitRows, grams, matrix_groups


def _hessians(loss: Loss, rows: RefitRows, deviations: Floats) -> tuple[Floats]:
    return (grams(rows.weights * loss.curvature(rows.y, rows.moved(deviations)), rows.basis),)


def hessian(data: Passes, problem: Problem) -> Floats:
    at_fit = np.zeros((1, problem.design.size))
    return RefitBatch(data, problem).total(_hessians, np.zeros(1, np.int64), at_fit)[0][0]


class Terms(NamedTuple):
    """A tile's rows at the fit."""

    rows: RefitRows
    weights: Floats
    scores: Floats
    curvatures: Floats
    #: Rows of H⁻¹x.
    pulls: Floats
    #: x′H⁻¹x, with the row's weight, and with the row itself taken out of H.
    reach: Floats
    #: The factor on the score that allows for leverage.
    inflation: Floats
    #: Least-squares leverage.
    leverage: Floats

    @property
    def predicted_errors(self) -> Floats:
        return np.sqrt(self.weights) * (self.rows.y[0] - self.rows.eta + self.reach * self.scores)

    @property
    def influence(self) -> Floats:
        return self.weights * self.scores * self.inflation


@dataclass(frozen=True)
class Linearization:
    problem: Problem
    #: H⁻¹.
    bread: Floats
    #: From γ to the reported parameters, one a row.
    loadings: Floats
    #: RefitRows, in order, at a kink of the loss, and the scores there that balance the others'.
    kinks: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    kink_scores: Floats = field(default_factory=lambda: np.empty(0))

    def terms(self, tile: Tile) -> Terms:
        rows, loss = self.problem.rows(tile), self.problem.loss
        y, weights = rows.y[0], rows.weights[0]
        scores, curvatures = loss.score(y, rows.eta), loss.curvature(y, rows.eta)
        here = slice(*np.searchsorted(self.kinks, [tile.start, tile.rows.stop]))
        scores[self.kinks[here] - tile.start] = self.kink_scores[here]
        pulls = rows.basis @ self.bread
        reach = weights * np.einsum("ij,ij->i", pulls, rows.basis)
        spare = 1 - curvatures * reach
        # A row that alone sets some coefficient has no residual to enlarge.
        spare = np.where(spare > 1e-7, spare, np.inf)
        divisor = np.where(curvatures > 0, spare, 1 + loss.plateau * reach)
        leverage = np.minimum(weights * np.einsum("ij,ij->i", rows.basis, rows.basis), 1)
        return Terms(
            rows, weights, scores, curvatures, pulls, reach / spare, divisor**-0.5, leverage
        )

    def influence(self, tile: Tile) -> Floats:
        """Each row's share in the error of each reported parameter."""
        terms = self.terms(tile)
        return terms.pulls @ self.loadings.T * terms.influence[:, None]

    def unit_influence(self, tile: Tile) -> UnitSums:
        return sum_by_unit(tile.unit_numbers(), self.influence(tile))

    def products(self, tile: Tile) -> Floats:
        influence = self.influence(tile)
        return influence.T @ influence


@dataclass(frozen=True)
class Sandwich:
    errors: Floats
    df: Floats
    #: The errors over those with no allowance for leverage or for the number of clusters.
    enlargement: Floats
    #: The factor on the clusters' sums of squares.
    correction: float
    #: The expected squared length of the error of γ, were the rows independent.
    risk: float
    high_leverage: int
    #: The greatest length of a row of the basis.
    longest_row: float
    #: Rows that alone set some coefficient.
    full_leverage: list[int]
    #: d in the residuals e/√(1 − d·h) of McKean, Sheather and Hettmansperger (1993).
    mckean: float


def sandwich(data: Passes, fit: Linearization) -> Sandwich:
    """One pass, and one more with clusters."""
    sums = data.reduce(_row_sums, fit, label="Errors")
    n, size = fit.problem.design.n_rows, fit.problem.design.size
    squares, plain, correction = sums["squares"], sums["plain"], 1.0
    with np.errstate(invalid="ignore", divide="ignore"):
        # Satterthwaite's approximation, were the scores normal.
        spare = max(sums["curved"] - size, 1)
        df = 1 / (sums["fourths"] / sums["shares"] ** 2 + size / n / spare)
        if data.layout.clustered:
            _, units = data.reduce(_unit_sums, fit, merge=merge_unit_sums, label="Errors")
            if (count := np.count_nonzero(units[:, -1])) < 2:
                raise InputError(
                    "Only one cluster has a positive sample_weight. Two are the least."
                )
            correction = count / (count - 1)
            squares, plain, fourths = np.split((units[:, :-1] ** 2).sum(axis=0), 3)
            squares, df = correction * squares, np.minimum(sums["shares"] ** 2 / fourths, count - 1)
        enlargement = np.sqrt(np.where(plain > 0, squares / plain, 1))
        spread, cross, score, slope = sums["moments"] / sums["weight"]
        mckean = np.clip(np.nan_to_num((2 * cross / slope - score / slope**2) / spread), 0, 1)
    lengths = np.linalg.norm(fit.loadings, axis=1)
    return Sandwich(
        np.sqrt(squares) * lengths,
        np.fmax(df, 1),
        enlargement,
        correction,
        sums["risk"],
        sums["high"],
        max(sums["longest"]),
        sums["full"],
        float(mckean),
    )


def _by_parameter(terms: Terms, fit: Linearization) -> tuple[Floats, Floats, Floats]:
    """Each row's influence, the same without the allowance, and its expected square."""
    loss, rows = fit.problem.loss, terms.rows
    pulls = terms.pulls @ (fit.loadings.T / np.linalg.norm(fit.loadings, axis=1))
    plain = terms.weights * loss.score(rows.y[0], rows.eta)
    expected = terms.curvatures if loss.can_separate else terms.inflation**2 * (terms.reach > 0)
    shares = pulls**2 * (terms.weights**2 * expected)[:, None]
    return pulls * terms.influence[:, None], pulls * plain[:, None], shares


def _row_sums(tile: Tile, fit: Linearization) -> dict[str, Any]:
    return reduce(add, (_block_sums(block, fit) for block in tile.blocks(1024)))


def _block_sums(tile: Tile, fit: Linearization) -> dict[str, Any]:
    terms = fit.terms(tile)
    influence, plain, shares = _by_parameter(terms, fit)
    errors, scores = terms.rows.y[0] - terms.rows.eta, terms.scores
    return {
        "squares": np.einsum("ij,ij->j", influence, influence),
        "plain": np.einsum("ij,ij->j", plain, plain),
        "shares": shares.sum(axis=0),
        "fourths": np.einsum("ij,ij->j", shares, shares),
        "risk": float(terms.influence**2 @ np.einsum("ij,ij->i", terms.pulls, terms.pulls)),
        "curved": int(np.count_nonzero(terms.weights * terms.curvatures)),
        "high": int(np.count_nonzero(terms.leverage > HIGH_LEVERAGE)),
        "longest": [float(np.einsum("ij,ij->i", terms.rows.basis, terms.rows.basis).max() ** 0.5)],
        "full": (tile.start + np.flatnonzero(terms.leverage > 1 - 1e-9)).tolist(),
        "moments": np.stack([errors**2, errors * scores, scores**2, terms.curvatures])
        @ terms.weights,
        "weight": float(terms.weights.sum()),
    }


def _unit_sums(tile: Tile, fit: Linearization) -> UnitSums:
    terms = fit.terms(tile)
    return sum_by_unit(
        tile.unit_numbers(), np.column_stack([*_by_parameter(terms, fit), terms.weights])
    )


def refit_errors(group: RefitBatch, deviations: Floats, loadings: Floats) -> Floats:
    """Each replicate's own sandwich, with no allowance for leverage. Two passes."""
    data, size = group.data, deviations.shape[1]
    errors = np.empty((len(deviations), len(loadings)))
    width = max(size, int((size * data.layout.n_units) ** 0.5) * data.layout.clustered)
    for which in matrix_groups(np.arange(len(deviations)), width, data.budget):
        (hessians,) = group.total(_hessians, which, deviations[which], label="Errors")
        breads = np.linalg.pinv(hessians, rtol=1e-12, hermitian=True) @ loadings.T
        if data.layout.clustered:
            arguments = (group.problem, group.draws, group.batch[which], deviations[which])
            _, scores = data.reduce(_unit_scores, *arguments, merge=merge_unit_sums, label="Errors")
            squares = ((scores.swapaxes(0, 1) @ breads) ** 2).sum(axis=1)
        else:
            (meats,) = group.total(_meats, which, deviations[which], label="Errors")
            squares = (meats @ breads * breads).sum(axis=1)
        errors[which] = np.sqrt(np.maximum(squares, 0))
    return errors


def _root_weighted_scores(loss: Loss, rows: RefitRows, deviations: Floats) -> Floats:
    # A drawn weight counts copies of the row, so it enters the squares once.
    weights = np.sqrt(rows.weights) * rows.tile.root_weights
    return weights * loss.score(rows.y, rows.moved(deviations))


def _meats(loss: Loss, rows: RefitRows, deviations: Floats) -> tuple[Floats]:
    return (grams(_root_weighted_scores(loss, rows, deviations) ** 2, rows.basis),)


def _unit_scores(
    tile: Tile, problem: Problem, draws: Any, batch: Ints, deviations: Floats
) -> UnitSums:
    from scipy.sparse import csr_array

    units = np.unique(tile.unit_numbers())
    sums = np.zeros((len(units), *deviations.shape))
    for part, rows in problem.blocks(tile, draws, batch):
        here, slots = np.unique(rows.tile.unit_numbers(), return_inverse=True)
        members = csr_array((np.ones(len(slots)), (slots, np.arange(len(slots)))))
        places = np.searchsorted(units, here)
        lines = _root_weighted_scores(problem.loss, rows, deviations[part])
        for b, scores in enumerate(lines, part.start):
            sums[places, b] += members @ (rows.basis * scores[:, None])
    return units, sums
