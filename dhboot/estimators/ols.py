"""Ordinary least squares."""

from dataclasses import dataclass, field

import numpy as np

from dhboot.contracts.arguments import flag, one_of
from dhboot.contracts.arrays import Floats, Ints
from dhboot.contracts.draws import Draws
from dhboot.contracts.model import Residuals
from dhboot.contracts.passes import Cost, Passes
from dhboot.contracts.records import Estimate, Note, Replicates
from dhboot.contracts.tiles import Layout, Tile
from dhboot.design.factorization import Collinear, check_shape, factor_design, parameter_names
from dhboot.errors import DataWarning, listing
from dhboot.estimators.base import Estimator, Fit, Request
from dhboot.inference.least_squares import (
    LeastSquaresRefits,
    StandardErrors,
    covariance,
    standard_errors,
)
from dhboot.schemes import distributions
from dhboot.schemes.base import Kind
from dhboot.schemes.responses.wild import MultipliedResiduals
from dhboot.solvers import reweighting
from dhboot.solvers.grams import solve_reported
from dhboot.solvers.least_squares import FULL_LEVERAGE, LeastSquares
from dhboot.solvers.leave_out import without_clusters

SINGULAR = "lost every row that sets some coefficient apart, as when a rare dummy vanishes"


@dataclass(frozen=True)
class OLS(Estimator):
    """Least-squares regression of y on the columns of X."""

    fit_intercept: bool = True
    collinear: Collinear = field(default="error", repr=False)

    family = "ols"
    kinds = ("weights", "response", "score")
    uses_response = True
    has_errors = True

    def __post_init__(self) -> None:
        flag("fit_intercept", self.fit_intercept)
        one_of("collinear", self.collinear, ("error", "drop"))

    def check(self, layout: Layout, request: Request) -> None:
        check_shape(layout, request.columns, self.fit_intercept)
        request.choose(parameter_names(request.columns, self.fit_intercept))

    def cost(self, layout: Layout, kind: Kind, studentize: bool) -> Cost:
        n, q = layout.n_rows, layout.n_columns + self.fit_intercept
        clusters = 16 * q * layout.n_units if studentize and layout.clustered else 0
        if kind != "weights":
            flops, state, passes = 2 * q * (1 + 2 * studentize), 32 * q, 1 + studentize
        elif reweighting.iterates(layout, q) and not studentize:
            passes = 1 + int(reweighting.expected_products(layout, q))
            flops, state = 4 * q * passes - 2 * q, 128 * q
        else:
            flops, state, passes = q * q * (1 + studentize), 16 * q * q, 1 + studentize
        return Cost(float(n * flops), state + clusters, 2 + layout.clustered, passes, 24 * q * q)

    def fit(self, data: Passes, request: Request) -> tuple[Estimate, Fit]:
        names = parameter_names(request.columns, self.fit_intercept)
        targets = request.choose(names)
        drop = self.collinear == "drop"
        design, notes = factor_design(data, request.columns, self.fit_intercept, drop)
        model = LeastSquares(design, design.loadings(targets))
        values = targets.apply(design.parameters(design.least_squares))
        errors = standard_errors(data, model)
        notes += _notes(model, errors)
        estimate = Estimate(
            targets.names(names), values, errors.errors + 0 * values, errors.df, notes=notes
        )
        return estimate, OLSFit(model, errors, values, not data.layout.clustered)


def _notes(model: LeastSquares, errors: StandardErrors) -> list[Note]:
    if model.perfect:
        return [
            DataWarning(
                "The fit is perfect: every residual is zero, and so is every standard error. "
                "Check that y, or a function of it, is not among the columns."
            )
        ]
    if rows := errors.full_leverage:
        return [
            DataWarning(
                f"Row {listing(rows)} (counting from 0) has leverage 1: some coefficient rests on "
                "that row alone, as with a dummy that is 1 only there. Its residual says nothing, "
                "so where one is needed the other rows' spread stands in. Merge or drop the column."
            )
        ]
    return []


@dataclass(frozen=True)
class OLSFit(Fit):
    model: LeastSquares
    sandwich: StandardErrors
    values: Floats
    closed_jackknife: bool

    def residuals(self, tile: Tile) -> Residuals:
        return self.model.rows(tile).residuals

    def simulate(self, tile: Tile, key: np.uint64, batch: Ints) -> Floats:
        sizes = self.model.sigma * (tile.root_weights > 0)
        return distributions.gaussian(key, batch, np.arange(tile.start, tile.rows.stop)) * sizes

    def replicate(self, data: Passes, batch: Ints, draws: Draws, studentize: bool) -> Replicates:
        errors = None
        if draws.kind == "weights":
            own = self.sandwich
            solver = reweighting.Reweighting(self.model, own.errors, own.high_leverage, draws)
            if not studentize:
                return self._replicates(batch, solver.moves(data, batch))
            grams, sides = data.reduce(solver.systems, batch, label="Gram matrices")
            gammas, moves = solve_reported(grams, sides, self.model.loadings)
            refits = LeastSquaresRefits(self.model, draws, batch, gammas)
            return self._replicates(batch, moves, refits.errors(data, own.correction, grams))
        if draws.kind == "score":  # the estimator is linear, so its score is all of it
            draws = MultipliedResiduals(draws, self, leverage=True)
        gammas = data.reduce(self._projections, batch, draws, label="Replicates")
        if studentize:
            errors = LeastSquaresRefits(self.model, draws, batch, gammas).errors(
                data, self.sandwich.correction
            )
        return self._replicates(batch, gammas @ self.model.loadings.T, errors)

    def _replicates(self, batch: Ints, moves: Floats, errors: Floats | None = None) -> Replicates:
        failures = {SINGULAR: batch[np.isnan(moves).any(axis=1)]}
        return Replicates(self.values + moves, errors, failures=failures)

    def _projections(self, tile: Tile, batch: Ints, draws: Draws) -> Floats:
        if not isinstance(draws, MultipliedResiduals):
            return draws.sums(tile, batch, self.model.basis(tile))
        basis, residuals = self.model.rows(tile)  # once, for the basis and the residuals both
        basis *= draws.sizes(residuals)[:, None]
        return draws.multipliers.sums(tile, batch, basis)

    def leave_rows_out(self, tile: Tile) -> Floats:
        basis, residuals = self.model.rows(tile)
        full = residuals.leverage > FULL_LEVERAGE
        moves = basis @ self.model.loadings.T
        moves *= (-residuals.adjusted / np.sqrt(np.where(full, 1, 1 - residuals.leverage)))[:, None]
        return moves + 0 * self.values

    def leave_units_out(self, data: Passes, units: Ints) -> Replicates:
        return self._replicates(units, without_clusters(data, self.model, units)[1])

    def covariance(self, data: Passes) -> Floats:
        return covariance(data, self.model, self.sandwich.correction) + 0 * np.outer(
            self.values, self.values
        )

    def curvature(self, data: Passes) -> Floats:
        design = self.model.design
        slopes = np.linalg.inv(design.whitener)[design.intercept :, design.intercept :]
        return slopes.T @ slopes
