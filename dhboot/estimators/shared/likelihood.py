"""What logistic and Poisson regression share."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from operator import attrgetter
from typing import ClassVar

import numpy as np

from dhboot.contracts.abilities import WorkingModel
from dhboot.contracts.arrays import Array, Floats, Ints, Mask
from dhboot.contracts.draws import Draws
from dhboot.contracts.passes import Passes, stack
from dhboot.contracts.records import Estimate, Note, Replay
from dhboot.contracts.request import Request
from dhboot.contracts.tiles import Layout, Tile
from dhboot.design.factorization import Collinear
from dhboot.errors import CalibrationWarning, ConvergenceWarning, InputError, listing
from dhboot.estimators.base import Fit
from dhboot.estimators.shared.calibration import at_kappa
from dhboot.estimators.shared.m_estimator import IterativeRegression, Start, first_step
from dhboot.estimators.shared.m_fit import SmoothFit, escaping, linearize
from dhboot.inference.corrections import MIN_DF
from dhboot.kernels import draws as uniform_draws
from dhboot.schemes.base import Choice
from dhboot.schemes.weights.halves import OneStep
from dhboot.schemes.weights.pairs import Pairs
from dhboot.solvers.convex.losses import Loss
from dhboot.solvers.convex.newton import solve
from dhboot.solvers.convex.problem import MANY_ROWS, Problem

#: With fewer effective units than this, pairs is too wide.
FEW_EVENTS = 10


@dataclass(frozen=True)
class LikelihoodRegression(IterativeRegression):
    fit_intercept: bool = True
    collinear: Collinear = field(default="error", repr=False)

    _loss: ClassVar[Loss]
    #: What y must be, and what to do if it is not.
    _needs: ClassVar[str]
    #: What separation is, for this model.
    _separation: ClassVar[str]
    #: The p/n from which the estimate is itself at fault, and how.
    _crowded: ClassVar[tuple[float, str]]
    _measured: ClassVar = {"pairs": (1.12, 1.95, 4.5)}
    _few_clusters_remedy = "Use dh.fit with covariance='cr3'"

    @property
    @abstractmethod
    def fit_type(self) -> type["LikelihoodFit"]: ...

    def automatic(self, layout: Layout) -> Choice:
        pairs = Choice(Pairs(), "it holds even if the model's variance is wrong", "t")
        if layout.strata is not None:
            return pairs
        fault = "refits to resampled rows vary too much, or separate"
        if layout.kappa > 0.05:
            return Choice(OneStep(), f"at {at_kappa(layout)} {fault}", "t")
        rare = Choice(OneStep(), f"with few events, or a rare column, {fault}", "t")
        if not layout.clustered:
            pairs = replace(pairs, effective_units=FEW_EVENTS, otherwise=rare)
        return first_step(layout, pairs)

    def warnings(self, layout: Layout, choice: Choice | None = None) -> Iterator[Note]:
        if layout.kappa >= self._crowded[0]:
            yield CalibrationWarning(
                f"At {at_kappa(layout)} the estimate of {type(self).__name__} {self._crowded[1]}. "
                "No scheme repairs that. Use fewer columns, or more rows."
            )
        yield from super().warnings(layout, choice)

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
        wrong, down = np.flatnonzero(~self._allowed(y))[:1], used & self._pulls_down(y)
        first = [(tile.start + int(i), float(y[i])) for i in wrong]
        return first, int(np.count_nonzero(y[used])), int(np.count_nonzero(down))

    def _fit(self, data: Passes, start: Start) -> tuple[Estimate, Fit]:
        design, gamma = replace(start.design, response_shift=0.0), np.zeros(start.design.size)
        problem = Problem(design, self._loss, gamma, start.mean_weight)
        problem, solution = solve(data, self._first_guess(data, start, problem))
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
        fit = self.fit_type(*linearize(data, start, problem, solution.hessians[0]))
        notes: list[Note] = []
        if not solution.converged[0]:
            notes.append(
                ConvergenceWarning(
                    "The fit did not converge, as happens close to separation. Look for columns "
                    "that all but determine y, and for rare categories."
                )
            )
        return fit.estimate(start, notes), fit

    def _first_guess(self, data: Passes, start: Start, problem: Problem) -> Problem:
        """From the mean and the slopes of the least-squares fit."""
        if not problem.design.intercept:
            return problem
        ones = np.eye(1, len(problem.gamma))[0] / problem.design.whitener[0, 0]
        slopes = start.design.least_squares * (ones == 0)
        mean = start.design.response_shift + start.design.least_squares[0] / ones[0]
        guesses = self._guesses(float(mean), ones, slopes)
        if len(guesses) > 1 and data.layout.n_rows >= MANY_ROWS:
            losses = data.reduce(_losses, problem, np.array(guesses), label="Fitting")
            return problem.moved(guesses[np.nan_to_num(losses, nan=np.inf).argmin()])
        return problem.moved(guesses[0])

    @abstractmethod
    def _allowed(self, y: Floats) -> Mask: ...

    def _pulls_down(self, y: Floats) -> Mask:
        return np.ones(len(y), bool)

    @abstractmethod
    def _guesses(self, mean: float, ones: Floats, slopes: Floats) -> list[Floats]:
        """A safe γ, and any bolder ones. `ones` is the γ that adds 1 to every row's η."""


def _losses(tile: Tile, problem: Problem, gammas: Floats) -> Floats:
    etas = gammas @ problem.design.whitener.T @ problem.design.shifted(tile).T
    with np.errstate(over="ignore", invalid="ignore"):
        return problem.loss.value(tile.response, etas) @ tile.row_weights


class LikelihoodFit(SmoothFit):
    """It offers no residuals: fitted values plus resampled errors are not counts."""

    @abstractmethod
    def quantiles(self, levels: Floats, mean: Floats) -> Array:
        """Of each row's fitted distribution. `levels` may be overwritten."""

    def few_rows_allowance(self, data: Passes) -> tuple[Floats, Floats]:
        """A few rows are often all alike, so the model's standard error is a floor for theirs."""
        errors, pooled, df = self.sandwich.errors, self.sandwich.pooled, self.sandwich.df
        thin = (df < 30) & (pooled > errors) & (errors > 0)
        return np.divide(pooled, errors, out=np.ones(len(df)), where=thin), np.maximum(df, MIN_DF)

    def simulate(self, tile: Tile, key: np.uint64, batch: Ints) -> Floats:
        mean = self.problem.loss.mean(self.problem.rows(tile).eta)
        levels = uniform_draws.uniforms(key, batch, np.arange(tile.start, tile.rows.stop))
        return (self.quantiles(levels, mean) - mean) * tile.root_weights

    def working_model(self, leverage: bool) -> WorkingModel:
        return self.linear.working_model()

    def replay(self, data: Passes, draws: Draws, b: int) -> Replay:
        """A mean plus (y − mean) is y but for rounding."""
        y, weights = super().replay(data, draws, b)
        if draws.reweights or y is None:
            return Replay(y, weights)
        whole = np.round(y) + 0.0
        y = np.where(np.abs(y - whole) < 1e-9, whole, y)
        return Replay(np.where(weights > 0, y, data.reduce(_response, merge=stack)), weights)


_response = attrgetter("response")
