"""What every fit begins with: the factored design, and a look at the response."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dhboot.contracts.arguments import flag, one_of
from dhboot.contracts.arrays import Floats
from dhboot.contracts.passes import Cost, Passes
from dhboot.contracts.records import Estimate
from dhboot.contracts.targets import Targets
from dhboot.contracts.tiles import Layout, Tile
from dhboot.design.factorization import (
    EPSILON,
    Design,
    check_shape,
    factor_design,
    parameter_names,
)
from dhboot.estimators.base import Estimator, Fit, Request
from dhboot.schemes.base import Kind
from dhboot.solvers.convex.quasi_newton import MEMORY, tolerance


class Start(NamedTuple):
    design: Design
    names: list[str]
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


@dataclass(frozen=True)
class IterativeRegression(Estimator):
    kinds = ("weights", "response", "score")
    uses_response = True
    has_errors = True

    @property
    def _intercept(self) -> bool:
        return flag("fit_intercept", vars(self)["fit_intercept"])

    def __post_init__(self) -> None:
        flag("fit_intercept", self._intercept)
        one_of("collinear", vars(self)["collinear"], ("error", "drop"))

    def check(self, layout: Layout, request: Request) -> None:
        check_shape(layout, request.columns, self._intercept)
        request.choose(parameter_names(request.columns, self._intercept))

    def cost(self, layout: Layout, kind: Kind, studentize: bool) -> Cost:
        n, q = layout.n_rows, layout.n_columns + self._intercept
        if kind == "score":
            return Cost(2.0 * n * q, 32 * q, 10, 1, 40 * q * q)
        # Each pass shrinks the error by about √(q/n).
        passes = int(np.ceil(-2 * np.log(tolerance(n)) / np.log(max(layout.n_units / q, 1.2))))
        flops = n * (passes * (4 * q + 100) + 3 * q * q * studentize)
        state = 8 * q * (2 * MEMORY + 8)
        return Cost(float(flops), state, 10, passes + 2 * studentize, 40 * q * q)

    def fit(self, data: Passes, request: Request) -> tuple[Estimate, Fit]:
        names = parameter_names(request.columns, self._intercept)
        drop = vars(self)["collinear"] == "drop"
        design, notes = factor_design(data, request.columns, self._intercept, drop)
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

    def _fit(self, data: Passes, start: Start) -> tuple[Estimate, Fit]:
        raise NotImplementedError


def _look(tile: Tile, shift: float) -> tuple[float, float, int]:
    sizes = np.abs(tile.response - shift)[tile.root_weights > 0]
    logs = np.log(sizes[sizes > 0])
    return float((tile.root_weights**2).sum()), float(logs.sum()), len(logs)
