"""Huber's robust regression."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import ClassVar

import numpy as np

from dhboot.contracts.arguments import number_between
from dhboot.contracts.arrays import Floats, Ints
from dhboot.contracts.passes import Cost, Passes, add
from dhboot.contracts.records import Estimate, Note
from dhboot.contracts.tiles import Layout, Tile
from dhboot.design.factorization import Collinear
from dhboot.errors import ConvergenceWarning, InputError
from dhboot.estimators.base import Fit
from dhboot.estimators.shared.m_estimator import IterativeRegression, Start, robust_choice
from dhboot.estimators.shared.m_fit import RobustFit, SmoothFit, linearize
from dhboot.inference.m_estimators import hessian
from dhboot.schemes import distributions
from dhboot.schemes.base import Choice, Scheme
from dhboot.solvers import order_statistics
from dhboot.solvers.convex.losses import Clipped
from dhboot.solvers.convex.newton import Solution, solve
from dhboot.solvers.convex.problem import MANY_ROWS, Problem

#: The normal law's median absolute value, rounded as in R's `rlm`.
NORMAL_MAD = 0.6745
_MAX_SCALES = 200


@dataclass(frozen=True)
class Huber(IterativeRegression):
    """Regression with a loss that is quadratic near the fit and linear beyond.

    Parameters
    ----------
    k : float, default 1.345
        How many scales from the fit the loss turns linear.
    scale : float or "mad", default "mad"
        With "mad", the median absolute residual over 0.6745, iterated together with the fit as in
        R's `rlm`. Replicates keep that scale, which is ``tuning["scale"]``.
    fit_intercept : bool, default True
        Whether to fit an intercept, which is reported first.
    collinear : {"error", "drop"}, default "error"
        With "drop", a column that depends on earlier ones gets NaN, with a note.

    Examples
    --------
    >>> import numpy as np
    >>> import dhboot as dh
    >>> x = np.arange(100.0)
    >>> y = 1 + 2 * x + np.tile([1, -1, -1, 1], 25)
    >>> y[50] = 1e6
    >>> dh.fit(dh.Huber(), x, y).estimate.round(1)
    array([1., 2.])
    """

    k: float = 1.345
    scale: float | str = "mad"
    fit_intercept: bool = True
    collinear: Collinear = field(default="error", repr=False)

    _measured: ClassVar = {
        "pairs": (1.12, 1.95, 4.5),
        "jackknife": (1.17, 1.61, 2.67),
        "adjusted": (1 - 0.1 / 3, 0.9, 1 - 0.5 / 3),
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        number_between("k", self.k)
        if not isinstance(self.scale, str):
            number_between("scale", self.scale)
        elif self.scale != "mad":
            raise InputError(f"scale must be 'mad' or a number above 0, not {self.scale!r}.")

    @property
    def fit_type(self) -> type[Fit]:
        return HuberFit

    def automatic(self, layout: Layout) -> Choice:
        return robust_choice(layout, 0.02, "t")

    def cost(self, layout: Layout, scheme: Scheme, studentize: bool) -> Cost:
        fit_passes = 25 if self.scale == "mad" else 12
        return replace(super().cost(layout, scheme, studentize), fit_passes=fit_passes)

    def _fit(self, data: Passes, start: Start) -> tuple[Estimate, Fit]:
        design = start.design
        problem = Problem(design, self._loss(1.0), design.least_squares, start.mean_weight)
        if isinstance(self.scale, str):
            problem, scale, solution = self._with_mad(data, start, problem)
            spread = scale
        else:
            scale = float(self.scale)
            problem, solution = self._with_scale(data, problem, scale)
            spread = _mad(data, problem)
        # Residuals are smaller than errors.
        sigma = spread * np.sqrt(start.mean_weight / (1 - design.size / design.n_rows))
        # Among many rows, the few that the last step moved past a kink are not worth a pass.
        curvature = solution.hessians[0] if design.n_rows >= MANY_ROWS else hessian(data, problem)
        fit = HuberFit(*linearize(data, start, problem, curvature), float(sigma))
        notes: list[Note] = []
        if not solution.converged[0]:
            notes.append(
                ConvergenceWarning(
                    "The Huber fit did not converge. If k × scale is tiny beside the residuals, "
                    "raise it or use QuantileRegression."
                )
            )
        return fit.estimate(start, notes, scale=scale), fit

    def _loss(self, scale: float) -> Clipped:
        return Clipped(-self.k * scale, self.k * scale)

    def _with_scale(self, data: Passes, problem: Problem, scale: float) -> tuple[Problem, Solution]:
        """From far away, the scale is brought down in stages, so that some rows stay within it."""
        stage = _mad(data, problem)
        while (stage := stage / 8) > scale:
            problem, _ = solve(data, replace(problem, loss=self._loss(stage)), 1e-2)
        return solve(data, replace(problem, loss=self._loss(scale)))

    def _with_mad(
        self, data: Passes, start: Start, problem: Problem
    ) -> tuple[Problem, float, Solution]:
        """The secant method on log(MAD/scale), kept between scales known to be too low and high."""
        scale, low, high = _mad(data, problem), 0.0, np.inf
        last: tuple[float, float, Floats] | None = None
        if problem.design.n_rows >= MANY_ROWS:
            problem = _approach(data, replace(problem, loss=self._loss(scale)))
        for _ in range(_MAX_SCALES):
            if scale <= 100 * start.noise(problem.gamma):
                raise _zero_mad(start)
            problem, solution = solve(data, replace(problem, loss=self._loss(scale)))
            gap = float(np.log(max(_mad(data, problem) / scale, 1e-3)))
            enough = 1e-9 + start.noise(problem.gamma) / scale
            if abs(gap) <= enough or high <= low * (1 + enough):
                return problem, scale, solution
            low, high = (scale, high) if gap > 0 else (low, scale)
            slope = -1.0 if last is None else (gap - last[1]) / np.log(scale / last[0])
            limit = max(abs(gap), min(20 * abs(gap), 2))
            following = scale * np.exp(np.clip(-gap / min(slope, -1e-3), -limit, limit))
            if not low < following < high:
                following = np.sqrt(low * high)
            gamma = problem.gamma
            if last is not None:  # the fit is piecewise linear in the scale
                problem = problem.moved((gamma - last[2]) * (following - scale) / (scale - last[0]))
            last, scale = (scale, gap, gamma), float(following)
        problem, solution = solve(data, replace(problem, loss=self._loss(scale)))
        return problem, scale, solution._replace(converged=np.zeros(1, bool))


def _mad(data: Passes, problem: Problem) -> float:
    return order_statistics.median(data, partial(_absolute_residuals, problem)) / NORMAL_MAD


def _absolute_residuals(problem: Problem, tile: Tile) -> Floats:
    return np.abs(tile.by_strips(problem.residuals))


def _approach(data: Passes, problem: Problem) -> Problem:
    """Newton's first two steps, with a multiple of the identity for the Hessian of many rows."""
    design = problem.design
    for _ in range(2):
        score, curved = data.reduce(_score, problem, label="Fitting")
        # No step of up to twice the score can raise the loss.
        share = max(curved / (problem.mean_weight * design.n_rows), 0.5)
        problem = problem.moved(score @ design.whitener / share)
    return problem


def _score(tile: Tile, problem: Problem) -> tuple[Floats, float]:
    """On the shifted columns, and the weight of the rows at which the loss is curved."""
    design, loss, total = problem.design, problem.loss, (0 * problem.gamma, 0.0)
    for strip in tile.strips():
        rows, y = design.shifted(strip), strip.response - design.response_shift
        eta, weights = rows @ (design.whitener @ problem.gamma), strip.row_weights
        total = add(total, (weights * loss.score(y, eta) @ rows, weights @ loss.curvature(y, eta)))
    return total


def _zero_mad(start: Start) -> InputError:
    design = start.design
    cause = (
        f"there are {design.size:,} parameters for only {design.n_rows:,} rows"
        if 2 * design.size >= design.n_rows
        else "y has many equal values, or is an exact function of the columns"
    )
    return InputError(
        "The scale, the median absolute residual (MAD), is zero: half the rows or more lie exactly "
        f"on the fit, as happens when {cause}. Give Huber a scale in the units of y, as in "
        "Huber(scale=1.0), or use OLS."
    )


@dataclass(frozen=True)
class HuberFit(SmoothFit, RobustFit):
    #: The spread of the errors, were they normal.
    sigma: float

    def centre(self, errors: Floats) -> float:
        from scipy.optimize import brentq

        scaled = errors / np.sqrt(self.problem.mean_weight)
        if not (span := np.ptp(scaled)):
            return float(errors[0])
        score, middle = self.problem.loss.score, np.median(scaled)
        reach = min(span, self.problem.loss.high) * 1.001  # type: ignore[attr-defined]
        ends = middle - reach, middle + reach
        if score(scaled, ends[0]).sum() * score(scaled, ends[1]).sum() < 0:
            middle = brentq(lambda at: score(scaled, at).sum(), *ends, xtol=1e-14 * reach)
        return float(middle * np.sqrt(self.problem.mean_weight))

    def simulate(self, tile: Tile, key: np.uint64, batch: Ints) -> Floats:
        sizes = self.sigma * (tile.root_weights > 0)
        return distributions.gaussian(key, batch, np.arange(tile.start, tile.rows.stop)) * sizes

    def curvature(self, data: Passes) -> Floats:
        design = self.problem.design
        slopes = np.linalg.inv(design.whitener)[design.intercept :, design.intercept :]
        hessian = np.linalg.inv(self.linear.bread[design.intercept :, design.intercept :])
        return slopes.T @ hessian @ slopes
