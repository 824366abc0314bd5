"""What every fit begins with: the factored design, and a look at the response."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dhboot.contracts.abilities import Scores
from dhboot.contracts.arrays import Floats
from dhboot.contracts.passes import Cost, Passes
from dhboot.contracts.records import Estimate
from dhboot.contracts.request import Request
from dhboot.contracts.targets import Targets
from dhboot.contracts.tiles import Layout, Tile
from dhboot.design.factorization import (
    EPSILON,
    Design,
    factor_design,
)
from dhboot.estimators.base import Fit
from dhboot.estimators.shared.calibration import at_kappa
from dhboot.estimators.shared.regression import Regression
from dhboot.schemes.base import Choice, Scheme
from dhboot.schemes.responses.predicted_wild import LeverageWild
from dhboot.schemes.weights.halves import OneStep, if_linear
from dhboot.schemes.weights.pairs import Pairs
from dhboot.solvers.convex.quasi_newton import MEMORY, tolerance


class Start(NamedTuple):
    design: Design
    names: Sequence[str]
    targets: Targets
    mean_weight: float
    #: The size of a usual response, about the design's shift. Outliers do not move it.
    usual_response: float

    def noise(self, gamma: Floats) -> float:
        """The rounding error of a residual from the fit γ."""
        design = self.design
        coefficients = np.abs(design.whitener @ gamma)
        norms = np.linalg.norm(np.linalg.inv(design.whitener), axis=0)
        terms = coefficients @ norms / np.sqrt(self.mean_weight * design.n_rows)
        stored = abs(design.response_shift) + coefficients[design.intercept :] @ np.abs(
            design.shift
        )
        return float(EPSILON * (4 * stored + 256 * (terms + self.usual_response)))


class IterativeRegression(Regression):
    def cost(self, layout: Layout, scheme: Scheme, studentize: bool) -> Cost:
        n, q = layout.n_rows, layout.n_columns + self.fit_intercept
        if Scores in scheme.needs:
            return Cost(2.0 * n * q, 32 * q, 10, 1, 40 * q * q)
        # Each pass shrinks the error by about √(q/n).
        passes = int(np.ceil(-2 * np.log(tolerance(n)) / np.log(max(layout.n_units / q, 1.2))))
        flops = n * (passes * (4 * q + 100) + 3 * q * q * studentize)
        state = 8 * q * (2 * MEMORY + 8)
        return Cost(float(flops), state, 10, passes + 2 * studentize, 40 * q * q)

    def fit(self, data: Passes, request: Request) -> tuple[Estimate, Fit]:
        names = self.names(request.columns)
        drop = self.collinear == "drop"
        design, notes = factor_design(data, request.columns, self.fit_intercept, drop)
        total, usual, votes = data.reduce(_look, design.response_shift, label="Fitting")
        start = Start(
            design,
            names,
            request.choose(names),
            total / design.n_rows,
            float(np.exp(usual / votes)) if votes else 0.0,
        )
        # Small data are fitted in one task. On larger data every pass is spread over the workers.
        if data.layout.n_rows * design.size**2 < 2e8:
            estimate, fit = data.solve(self._fit, start, label="Fitting")
        else:
            estimate, fit = self._fit(data, start)
        return replace(estimate, notes=[*notes, *estimate.notes]), fit

    @abstractmethod
    def _fit(self, data: Passes, start: Start) -> tuple[Estimate, Fit]: ...


def robust_choice(layout: Layout, most_for_pairs: float, method: str) -> Choice:
    if layout.clustered or layout.strata is not None:
        reason = "it keeps clusters whole and strata at their sizes"
        return first_step(layout, Choice(Pairs(), reason, "t"))
    at = f"at {at_kappa(layout)}"
    if layout.kappa <= most_for_pairs:
        reason = f"{at} it holds, with unequal variances too"
        return first_step(layout, Choice(Pairs(), reason, method))
    return Choice(LeverageWild(), f"{at} pairs is too wide and residual too narrow", "t")


def first_step(layout: Layout, refits: Choice) -> Choice:
    """A refit differs from its first Newton step by about √(p/units) of a standard error."""
    return if_linear(layout, OneStep(), refits, 50 * layout.n_columns)


def _look(tile: Tile, shift: float) -> tuple[float, float, int]:
    sizes = np.abs(tile.response - shift)[tile.root_weights > 0]
    logs = np.log(sizes[sizes > 0])
    return float((tile.root_weights**2).sum()), float(logs.sum()), len(logs)
