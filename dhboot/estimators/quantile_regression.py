"""Quantile regression, solved exactly."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from dhboot.contracts.abilities import Scores
from dhboot.contracts.arguments import number_between
from dhboot.contracts.arrays import Floats, Ints
from dhboot.contracts.passes import Cost, Passes, stack
from dhboot.contracts.records import Estimate, Note
from dhboot.contracts.tiles import Layout, Tile
from dhboot.design.factorization import Collinear
from dhboot.errors import CalibrationWarning, ConvergenceWarning, DataWarning, InputError
from dhboot.estimators.base import Fit
from dhboot.estimators.shared.calibration import inconsistent_jackknife
from dhboot.estimators.shared.m_estimator import IterativeRegression, Start, robust_choice
from dhboot.estimators.shared.m_fit import Refits, RobustFit, linearize
from dhboot.inference.density import Density, density_at_fit
from dhboot.inference.m_estimators import hessian
from dhboot.schemes import distributions
from dhboot.schemes.base import Choice, Scheme
from dhboot.schemes.responses.wild import Wild
from dhboot.solvers import order_statistics
from dhboot.solvers.convex import quasi_newton
from dhboot.solvers.convex.losses import Check, Clipped
from dhboot.solvers.convex.newton import solve
from dhboot.solvers.convex.problem import Problem, RefitBatch, holds_rows
from dhboot.solvers.convex.screening import near_rows, screened
from dhboot.solvers.convex.simplex import BasicSolution, LinearProgram, warm_starts


@dataclass(frozen=True)
class QuantileRegression(IterativeRegression):
    """Regression for the `q`-th quantile of y: by default the median, least absolute deviations.

    The fit and every replicate are exact optima of the linear program. Where ties leave several,
    they are one of those.

    Parameters
    ----------
    q : float, default 0.5
        The share of y that lies below the fit, strictly between 0 and 1.
    fit_intercept : bool, default True
        Whether to fit an intercept, which is reported first.
    collinear : {"error", "drop"}, default "error"
        With "drop", a column that depends on earlier ones gets NaN, with a note.

    Examples
    --------
    >>> import numpy as np
    >>> import dhboot as dh
    >>> rng = np.random.default_rng(1)
    >>> x = rng.normal(size=500)
    >>> y = 2 * x + rng.normal(size=500)
    >>> dh.fit(dh.QuantileRegression(0.8), x, y).estimate.round()
    array([1., 2.])
    """

    q: float = 0.5
    fit_intercept: bool = True
    collinear: Collinear = field(default="error", repr=False)

    # No factor restores the residuals that the fit has set to zero.
    _measured: ClassVar = {
        "pairs": (1.35, 2.0, 3.16),
        "residual": (0.65, 0.57, 0.41),
        "adjusted": (0.65, 0.57, 0.41),
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        if np.ndim(self.q) == 0 and self.q in (0, 1):
            raise InputError(
                f"q must be strictly between 0 and 1, not {self.q!r}: there every line with all "
                "rows on one side fits equally well. For the tails try q=0.05 or q=0.95."
            )
        number_between("q", self.q, 0, 1)

    @property
    def fit_type(self) -> type[Fit]:
        return QuantileRegressionFit

    def accepts(self, scheme: Scheme) -> bool:
        """Multipliers of mean zero put the median of the errors on the fit, at best."""
        return super().accepts(scheme) and (self.q == 0.5 or not isinstance(scheme, Wild))

    def automatic(self, layout: Layout) -> Choice:
        return robust_choice(layout, 0.03, "normal")

    def jackknife_warnings(
        self, layout: Layout, delete: int, correction: str | None
    ) -> Iterator[Note]:
        if delete == 1:
            return iter([inconsistent_jackknife(layout)])
        return super().jackknife_warnings(layout, delete, correction)

    def cost(self, layout: Layout, scheme: Scheme, studentize: bool) -> Cost:
        usual = super().cost(layout, scheme, studentize)
        if Scores in scheme.needs:
            return usual
        n, q = layout.n_rows, layout.n_columns + self.fit_intercept
        rows = min(near_rows(n, q), n) if _screens(n, q) else n
        flops = rows * (16 * q + 400) * q + (n > rows) * n * (16 * q + 400)
        state = 16 * min(near_rows(n, q), n) * (q + 3) * (n > 2000)
        flops += 3 * n * q * q * studentize
        return Cost(float(flops), state + 64 * q, 16, 4 + 2 * studentize, 32 * rows * q)

    def _fit(self, data: Passes, start: Start) -> tuple[Estimate, Fit]:
        design = start.design
        problem = Problem(design, Check(self.q), np.zeros(design.size), start.mean_weight)
        whole = _holds_program(data, design.size)
        problem, vertex = _on_sample(data, start, problem, whole)
        if not whole:
            spread = density_at_fit(data, problem).spread
            guess = _smoothed(data, problem, self.q, spread)
            (vertex,) = screened(RefitBatch(data, problem), guess[None], spread)
            problem = problem.moved(vertex.point)
        density = density_at_fit(data, problem)
        by_row = np.argsort(vertex.corners)
        problem = replace(problem, loss=density.loss)
        kinks = vertex.corners[by_row], vertex.scores[by_row] * (density.spread > 0)
        parts = linearize(data, start, problem, hessian(data, problem), *kinks)
        fit = QuantileRegressionFit(parts[0], density.allowed_for(parts[1]), *parts[2:], density)
        return fit.estimate(start, self._notes(start, vertex, density)), fit

    def _notes(self, start: Start, vertex: BasicSolution, density: Density) -> list[Note]:
        notes: list[Note] = []
        n, size = start.design.n_rows, start.design.size
        if not vertex.optimal:
            notes.append(
                ConvergenceWarning(
                    "The fit could not be proved optimal. Look for nearly collinear columns."
                )
            )
        if density.tied:
            notes.append(
                DataWarning(
                    f"{density.on_fit:.0%} of the rows lie exactly on the fit, as happens when y "
                    "takes few values. The estimate then moves in jumps, and its standard errors "
                    "and intervals can be far too small, even zero. Consider a model of the mean, "
                    "or add noise of less than one step to y."
                )
            )
        if (beyond := n * min(self.q, 1 - self.q)) < min(5 * size, n / 8):
            notes.append(
                CalibrationWarning(
                    f"Only about {beyond:.0f} rows lie beyond the quantile q={self.q:g}, for "
                    f"{size:,} parameters. The estimate is drawn towards the median, and intervals "
                    "are likely too narrow. Use a q nearer 0.5, or fewer columns."
                )
            )
        return notes


def _screens(n_rows: int, size: int) -> bool:
    return n_rows > max(2000, 3 * near_rows(n_rows, size))


def _holds_program(data: Passes, size: int) -> bool:
    return holds_rows(data) and not _screens(data.layout.n_rows, size)


def _on_sample(
    data: Passes, start: Start, problem: Problem, whole: bool
) -> tuple[Problem, BasicSolution]:
    """The exact fit to all rows, or to some that are drawn by leverage."""
    wanted = np.inf if whole else 2.0 * near_rows(problem.design.n_rows, problem.design.size)
    basis, y, weights = data.reduce(_sampled_rows, problem, wanted, merge=stack, label="Fitting")
    gamma, loss = problem.gamma, problem.loss
    assert isinstance(loss, Check)
    for _ in range(2):  # the first fit tells how large the residuals and their rounding errors are
        loss = replace(loss, noise=start.noise(gamma))
        spread = float(np.median(np.abs(y - basis @ gamma)[weights > 0]))
        vertex = LinearProgram(basis, loss).solve(y, weights, gamma, spread)
        gamma = vertex.point
    return replace(problem, loss=replace(loss, noise=start.noise(gamma)), gamma=gamma), vertex


def _sampled_rows(tile: Tile, problem: Problem, wanted: float) -> tuple[Floats, Floats, Floats]:
    rows, design = problem.rows(tile), problem.design
    leverage = rows.weights[0] * np.einsum("ij,ij->i", rows.basis, rows.basis)
    chances = np.minimum(wanted * (leverage / design.size + 1 / design.n_rows) / 2, 1)
    kept = order_statistics.row_lots(tile) < chances
    return rows.basis[kept], rows.y[0, kept], (rows.weights[0] / chances)[kept]


def _smoothed(data: Passes, problem: Problem, level: float, spread: float) -> Floats:
    """The move to the optimum of the loss with its kink rounded off, over fewer and fewer rows."""
    design, rounded = problem.design, problem
    share = near_rows(design.n_rows, design.size) / design.n_rows
    for width in spread * np.array([share**0.5, share]) * (spread > 0):
        if width:
            loss = Clipped((level - 1) * width, level * width)
            rounded, _ = solve(data, replace(rounded, loss=loss), 0.02)
    return rounded.gamma - problem.gamma


@dataclass(frozen=True)
class QuantileRegressionFit(RobustFit):
    density: Density

    scale_free = True

    @property
    def level(self) -> float:  # type: ignore[override]
        return self.density.loss.level

    def refit(self, group: RefitBatch) -> Refits:
        loss, spread, size = self.density.loss, self.density.spread, self.problem.design.size
        if _holds_program(group.data, size):
            rows = group.held
            program, residuals = LinearProgram(rows.basis, loss), rows.y - rows.eta
            vertices = [
                program.solve(
                    residuals[b % len(residuals)],
                    rows.weights[b % len(rows.weights)],
                    guess,
                    spread,
                    first,
                )
                for b, (guess, first) in enumerate(warm_starts(rows, loss, spread))
            ]
        else:
            vertices = screened(
                group, quasi_newton.first_scores(group) @ self.root @ self.root.T, spread
            )
        deviations = np.array([vertex.point for vertex in vertices])
        optimal = np.array([vertex.optimal for vertex in vertices])
        return Refits(deviations, optimal, doubtful=any(len(v.corners) < size for v in vertices))

    def effective_units(self, data: Passes) -> Floats:
        """The density is estimated from the rows near the fit alone, and not at all with ties."""
        share = min(4 * self.density.nearby_rows / self.problem.design.n_rows, 1)
        return super().effective_units(data) * share * (not self.density.tied)

    def centre(self, errors: Floats) -> float:
        return float(np.quantile(errors, self.level))

    def simulate(self, tile: Tile, key: np.uint64, batch: Ints) -> Floats:
        """Normal errors whose quantile is on the fit."""
        from scipy.special import ndtri

        normal = distributions.gaussian(key, batch, np.arange(tile.start, tile.rows.stop))
        sigma = self.density.sigma * np.sqrt(self.problem.mean_weight)
        return (normal - ndtri(self.level)) * (sigma * (tile.root_weights > 0))
