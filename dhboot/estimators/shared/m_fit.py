"""The fit of a regression that is solved by iteration, and its replicates."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dhboot.contracts.abilities import Prediction, Residuals
from dhboot.contracts.arrays import Floats, Ints, Mask
from dhboot.contracts.draws import Draws
from dhboot.contracts.passes import Passes
from dhboot.contracts.records import Estimate, Note, Replicates
from dhboot.contracts.tiles import Tile
from dhboot.errors import DataWarning, listing
from dhboot.estimators.base import Fit
from dhboot.estimators.shared.m_estimator import Start
from dhboot.estimators.shared.regression import SINGULAR
from dhboot.inference.corrections import MIN_DF, excess_leverage
from dhboot.inference.m_estimators import (
    Linearization,
    MErrors,
    m_errors,
    refit_errors,
)
from dhboot.solvers.convex import identifiability, quasi_newton
from dhboot.solvers.convex.newton import newton
from dhboot.solvers.convex.problem import Problem, RefitBatch, held_batch_size, holds_rows
from dhboot.solvers.grams import matrix_groups

#: Trial refits times their coefficients: a variance is then known to about 3%.
_TRIAL_COEFFICIENTS = 3000
SEPARATED = "showed separation: the columns predicted some of their rows perfectly"


class Refits(NamedTuple):
    deviations: Floats
    converged: Mask
    #: For each replicate, a direction in which its loss falls for ever, or zeros.
    escapes: Floats | None = None
    #: False for a replicate that is known to have full rank.
    doubtful: bool = True


@dataclass(frozen=True)
class IterativeFit(Fit, ABC):
    linear: Linearization
    sandwich: MErrors
    values: Floats
    #: root·root′ is about the inverse of a replicate's Hessian.
    root: Floats

    @property
    def problem(self) -> Problem:
        return self.linear.problem

    @property
    def rank(self) -> tuple[int, bool]:
        return self.problem.design.rank

    @abstractmethod
    def refit(self, group: RefitBatch) -> Refits: ...

    def refit_batches(self, data: Passes, batch: Ints, draws: Draws) -> Iterator[RefitBatch]:
        size = held_batch_size(data.layout) if holds_rows(data) else len(batch)
        for part in np.array_split(batch, -(-len(batch) // size)):
            yield RefitBatch(data, self.problem, draws, part)

    def refit_weights(
        self, data: Passes, batch: Ints, draws: Draws, studentize: bool
    ) -> Replicates:
        refit_batches = self.refit_batches(data, batch, draws)
        return Replicates.join(
            [self._refitted(group, draws, studentize) for group in refit_batches]
        )

    refit_response = refit_weights

    def fitted(self, tile: Tile) -> Floats:
        rows = self.problem.rows(tile)
        return tile.response - (rows.y[0] - self.problem.loss.mean(rows.eta))

    def multiply_scores(
        self, data: Passes, batch: Ints, draws: Draws, studentize: bool
    ) -> Replicates:
        moves = draws.sum_over(data, batch, self._influences, len(self.values))
        errors = np.tile(self.sandwich.errors, (len(batch), 1)) if studentize else None
        return Replicates(self.values + moves, errors)

    def _influences(self, tile: Tile) -> Floats:
        return tile.by_strips(lambda strip: self.linear.influence(strip).values)

    def effective_units(self, data: Passes) -> Floats:
        return self.sandwich.carrying_units

    def _refitted(self, group: RefitBatch, draws: Draws, studentize: bool) -> Replicates:
        loadings, batch, refits = self.linear.loadings, group.batch, self.refit(group)
        values = self.values + refits.deviations @ loadings.T
        failures, finished = {}, refits.converged
        tame = draws.spread_out and not (group.data.layout.clustered or self.sandwich.high_leverage)
        if draws.reweights and refits.doubtful and not tame:
            lost = identifiability.undefined(group, loadings)
            values[lost], failures[SINGULAR] = np.nan, batch[lost.any(axis=1)]
            finished = finished | lost.all(axis=1)
        if refits.escapes is not None:
            lost = escaping(refits.escapes, loadings)
            fresh = lost.any(axis=1) & ~np.isnan(values).any(axis=1)
            values[lost], failures[SEPARATED] = np.nan, batch[fresh]
            finished = finished | refits.escapes.any(axis=1)
        errors = None
        if studentize:
            errors = refit_errors(group, refits.deviations, loadings) * self.sandwich.enlargement
        return Replicates(values, errors, failures=failures, unconverged=batch[~finished])

    def first_influences(self, data: Passes, rows: int) -> tuple[Floats, bool]:
        head = data.head(min(rows, max(2**20 // data.layout.n_columns, 64)))
        return self.linear.influence(head).values, True

    def covariance(self, data: Passes) -> Floats:
        lost = 0 * np.outer(self.values, self.values)
        return self.sandwich.correction * self.linear.covariance(data) + lost

    def estimate(self, start: Start, notes: Sequence[Note] = (), **tuning: Any) -> Estimate:
        if rows := self.sandwich.full_leverage:
            alone = DataWarning(
                f"Row {listing(rows)} (counting from 0) has leverage 1: some coefficient rests on "
                "that row alone, as with a dummy that is 1 only there, and its standard error is "
                "far too small. Merge or drop the column."
            )
            notes = [*notes, alone]
        names, errors, df = start.targets.names(start.names), self.sandwich.errors, self.sandwich.df
        estimate = Estimate(names, self.values, errors + 0 * self.values, df, tuning=tuning)
        return replace(estimate, notes=notes, effective_clusters=self.sandwich.effective_clusters)


class RobustFit(IterativeFit, Prediction):
    """For a loss of the residual alone."""

    level = 0.5
    scale_free = False

    def residuals(self, tile: Tile) -> Residuals:
        rows = self.problem.rows(tile)
        errors = rows.y[0] - self.problem.loss.mean(rows.eta)
        leverage = np.minimum(rows.weights[0] * np.einsum("ij,ij->i", rows.basis, rows.basis), 1)
        spare = np.maximum(1 - self.sandwich.mckean * leverage, 1e-9)
        scaled = errors * tile.root_weights
        return Residuals(tile.response - errors, scaled, scaled / np.sqrt(spare), leverage)

    def predicted_errors(self, tile: Tile) -> Floats:
        """One Newton step from the fit (Rahnama Rad and Maleki 2020)."""
        return self.linear.terms(tile).predicted_errors

    def error_sizes(self, tile: Tile) -> Floats:
        terms = self.linear.terms(tile)
        return np.abs(terms.predicted_errors) * np.sqrt(1 - terms.leverage)

    def few_rows_allowance(self, data: Passes) -> tuple[Floats, Floats]:
        """Rows of unusual leverage may have larger errors than their residuals show."""
        if self.sandwich.df.min() > 300:  # there are none, so the pass is spared
            return np.ones(len(self.values)), self.sandwich.df
        enlarged, plain = data.reduce(self._shares, label="Errors")
        return np.sqrt(enlarged / plain), np.maximum(self.sandwich.df, MIN_DF)

    def _shares(self, tile: Tile) -> tuple[Floats, Floats]:
        design, loadings = self.problem.design, self.linear.loadings
        basis = design.basis(tile) * tile.root_weights[:, None]
        shares = (basis @ (loadings.T / np.linalg.norm(loadings, axis=1))) ** 2
        factors = excess_leverage((basis**2).sum(axis=1), design.size / design.n_rows)
        return factors @ shares, shares.sum(axis=0)

    def variance_excess(self, data: Passes, draws: Draws) -> float:
        # Over all coefficients, so that the draws do not depend on which are reported.
        design = self.problem.design
        batch = np.arange(np.clip(_TRIAL_COEFFICIENTS // design.size, 8, 400))
        moves = np.vstack(
            [self.refit(s).deviations for s in self.refit_batches(data, batch, draws)]
        )
        slopes = design.whitener / np.linalg.norm(design.whitener, axis=1)[:, None]
        expected = data.reduce(self._variances, slopes, label="Errors")
        both = np.stack([(moves @ slopes.T).var(axis=0, ddof=1), expected])
        # A coefficient that rests on a few rows, as a rare dummy's, must not decide for all.
        usual = np.quantile(both, 0.5, axis=1, method="lower")
        found, expected = both[:, (both <= 6 * usual[:, None]).all(axis=0)].sum(axis=1)
        return float(found / expected) if expected else 0.0

    def _variances(self, tile: Tile, loadings: Floats) -> Floats:
        return (replace(self.linear, loadings=loadings).influence(tile).values ** 2).sum(axis=0)

    def least_squares_scale(self, data: Passes) -> float:
        design = self.problem.design
        return design.residual_norm / (design.n_rows - design.size) ** 0.5


def escaping(directions: Floats, loadings: Floats) -> Mask:
    """Which parameters move along each of these directions of γ."""
    sizes = np.outer(np.linalg.norm(directions, axis=1), np.linalg.norm(loadings, axis=1))
    return np.abs(directions @ loadings.T) > 1e-5 * sizes


def linearize(
    data: Passes, start: Start, problem: Problem, hessian: Floats, *kinks: Any
) -> tuple[Linearization, MErrors, Floats, Floats]:
    """The fields of an `IterativeFit`, at a solved problem."""
    design, plateau = problem.design, problem.loss.plateau
    spectrum, axes = np.linalg.eigh(hessian)
    # A direction with no row on the loss's curved piece is given the curvature of one such row.
    least = plateau / design.n_rows if plateau else 1e-15 * spectrum[-1]
    spectrum = np.where(spectrum > 1e-9 * plateau + (not plateau) * least, spectrum, least)
    loadings = design.loadings(start.targets)
    linear = Linearization(problem, spectrum, axes, loadings, *kinks)
    # With many columns a replicate has other rows on that piece, and the design is a better guide.
    blend = min(4 * design.size / design.n_rows, 1) if plateau else 0.0
    root = axes / np.sqrt((1 - blend) * spectrum + blend * spectrum.mean())
    values = start.targets.apply(design.parameters(problem.gamma))
    return linear, m_errors(data, linear), values, root


@dataclass(frozen=True)
class SmoothFit(IterativeFit):
    """For a loss with a continuous score."""

    def refit(self, group: RefitBatch) -> Refits:
        scores, size = quasi_newton.first_scores(group), self.problem.design.size
        floor = 1e-13 * np.sqrt(self.sandwich.risk * size) / np.linalg.norm(self.root)
        longest = self.sandwich.longest_row
        deviations, converged = quasi_newton.descend(group, scores, self.root, floor, longest)
        escapes = None
        if self.problem.loss.can_separate:
            # A score can also die away because the fit is running off.
            converged &= ~quasi_newton.far_moved(group, deviations, longest)
            deviations[~converged], escapes = 0, np.zeros_like(deviations)
        for which in matrix_groups(np.flatnonzero(~converged), size, group.data.budget):
            solution = newton(group, which, deviations[which])
            deviations[which], converged[which] = solution.deviations, solution.converged
            if escapes is not None:
                escapes[which] = solution.last_steps * solution.separated[:, None]
        return Refits(deviations, converged, escapes)
