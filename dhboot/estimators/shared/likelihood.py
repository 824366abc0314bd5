"""Logistic and Poisson regression."""

from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from dhboot.contracts.arrays import Floats, Ints
from dhboot.contracts.draws import Draws
from dhboot.contracts.passes import Passes
from dhboot.contracts.records import Estimate, Note, Replay
from dhboot.contracts.tiles import Tile
from dhboot.design.factorization import Collinear
from dhboot.errors import ConvergenceWarning, InputError, listing
from dhboot.estimators.base import Fit, Request
from dhboot.estimators.shared.m_estimator import IterativeRegression, Start
from dhboot.estimators.shared.m_fit import SmoothFit, escaping, linearize
from dhboot.kernels import draws as uniform_draws
from dhboot.kernels.scores import poisson_quantiles
from dhboot.schemes.base import Scheme
from dhboot.solvers.convex.losses import Bernoulli, Counts, Loss
from dhboot.solvers.convex.newton import solve
from dhboot.solvers.convex.problem import Problem


@dataclass(frozen=True)
class _Likelihood(IterativeRegression):
    fit_intercept: bool = True
    collinear: Collinear = field(default="error", repr=False)

    _loss: ClassVar[Loss]
    #: What y must be, and what to do if it is not.
    _needs: ClassVar[str]
    #: What separation is, for this model.
    _separation: ClassVar[str]

    def accepts(self, scheme: Scheme) -> bool:
        """Fitted values plus resampled errors are not counts or zeros and ones."""
        return super().accepts(scheme) and (
            scheme.kind != "response" or scheme.name == "parametric"
        )

    def fit(self, data: Passes, request: Request) -> tuple[Estimate, Fit]:
        wrong, events, others = data.reduce(self._survey, label="Checking y")
        if wrong:
            row, value = wrong[0]
            raise InputError(f"y is {value:g} in row {row:,} (counting from 0), but {self._needs}")
        if bool(events) != bool(others):
            raise InputError(
                f"y is {int(bool(events))} in every row, so {type(self).__name__} has no finite "
                "estimate. Check that this is the right column."
            )
        return super().fit(data, request)

    def _survey(self, tile: Tile) -> tuple[list[tuple[int, float]], int, int]:
        """The first value of y that is not allowed, and the rows that pull the fit up and down."""
        y, used = tile.response, tile.root_weights > 0
        binary = isinstance(self._loss, Bernoulli)
        wrong = np.flatnonzero((y != 0) & (y != 1) if binary else y < 0)[:1]
        down = used & (y == 0) if binary else used
        first = [(tile.start + int(i), float(y[i])) for i in wrong]
        return first, int(np.count_nonzero(y[used])), int(np.count_nonzero(down))

    def _fit(self, data: Passes, start: Start) -> tuple[Estimate, Fit]:
        design, gamma = replace(start.design, response_shift=0.0), np.zeros(start.design.size)
        problem = Problem(design, self._loss, gamma, start.mean_weight)
        problem, solution = solve(data, self._first_guess(start, problem))
        if solution.separated[0]:
            moving = escaping(solution.last_steps, design.loadings())[0]
            moving[: design.intercept] &= moving.sum() == 1
            # Those that do most to separate come first.
            norms = np.linalg.norm(np.linalg.inv(design.whitener), axis=0)
            order = np.argsort(-np.abs(design.whitener @ solution.last_steps[0]) * norms)
            kept = np.flatnonzero(~np.isnan(design.parameters(gamma)))
            names = [start.names[kept[j]] for j in order if moving[j]]
            raise InputError(
                f"The data show separation: {self._separation}, so the likelihood has no maximum "
                f"and the coefficients of {listing(names)} run off to infinity. Drop those "
                "columns, merge rare categories, or use a penalized model."
            )
        fit = LikelihoodFit(*linearize(data, start, problem, solution.hessians[0]))
        notes: list[Note] = []
        if not solution.converged[0]:
            notes.append(
                ConvergenceWarning(
                    "The fit did not converge, as happens close to separation. Look for columns "
                    "that all but determine y, and for rare categories."
                )
            )
        return fit.estimate(start, notes), fit

    def _first_guess(self, start: Start, problem: Problem) -> Problem:
        """From the mean and the slopes of the least-squares fit, which cost no pass."""
        if not problem.design.intercept:
            return problem
        ones = np.eye(1, len(problem.gamma))[0] / problem.design.whitener[0, 0]
        slopes = start.design.least_squares * (ones == 0)
        mean = start.design.response_shift + start.design.least_squares[0] / ones[0]
        return problem.moved(self._from_mean(float(mean), ones, slopes))

    def _from_mean(self, mean: float, ones: Floats, slopes: Floats) -> Floats:
        raise NotImplementedError


@dataclass(frozen=True)
class Logistic(_Likelihood):
    """Logistic regression of a y of zeros and ones, by maximum likelihood with no penalty."""

    family = "logistic"
    _loss = Bernoulli()
    _needs = "Logistic needs zeros and ones. Recode it, as in y == 'yes' or y > 0."
    _separation = "some columns predict y perfectly in some or all rows"

    def _from_mean(self, mean: float, ones: Floats, slopes: Floats) -> Floats:
        # Newton's step is slopes/(mean·(1 − mean)), which overshoots with rare events.
        return np.log(mean / (1 - mean)) * ones + 4 * slopes


@dataclass(frozen=True)
class Poisson(_Likelihood):
    """Regression with a log link, of counts or any other y that is not negative.

    Standard errors and every scheme but "parametric" hold for overdispersed counts as well.
    """

    family = "poisson"
    _loss = Counts()
    _needs = "Poisson needs counts, or other values that are not negative."
    _separation = "some columns pick out rows in which y is always 0"

    def _from_mean(self, mean: float, ones: Floats, slopes: Floats) -> Floats:
        return np.log(mean) * ones


@dataclass(frozen=True)
class LikelihoodFit(SmoothFit):
    def simulate(self, tile: Tile, key: np.uint64, batch: Ints) -> Floats:
        from scipy import special

        loss = self.problem.loss
        mean = loss.mean(self.problem.rows(tile).eta)
        drawn = uniform_draws.uniforms(key, batch, np.arange(tile.start, tile.rows.stop))
        if isinstance(loss, Bernoulli):
            return ((drawn < mean) - mean) * tile.root_weights
        mode = np.floor(mean)
        below = special.pdtr(mode, mean)
        mass = below - np.where(mode > 0, special.pdtr(np.maximum(mode - 1, 0), mean), 0)
        poisson_quantiles(drawn, mean, mass, below)
        return (drawn - mean) * tile.root_weights

    def _replay_rows(self, tile: Tile, draws: Draws, b: int) -> Replay:
        y, weights = super()._replay_rows(tile, draws, b)
        if draws.kind == "response" and y is not None:  # mean + (y − mean) is y but for rounding
            whole = np.round(y) + 0.0
            y = np.where(weights > 0, np.where(np.abs(y - whole) < 1e-9, whole, y), tile.response)
        return Replay(y, weights)
