"""Ordinary least squares."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from dhboot.contracts.abilities import NewWeights, Projection, Residuals, Restrictable, WorkingModel
from dhboot.contracts.arrays import Floats, Ints
from dhboot.contracts.draws import Draws
from dhboot.contracts.groups import Clustering, Finish, Grouping, Keyed, RowTerms, clusterings
from dhboot.contracts.passes import Cost, Passes, stack
from dhboot.contracts.permutations import Null, Permutations
from dhboot.contracts.reads import Reads
from dhboot.contracts.records import Estimate, Note, Replicates
from dhboot.contracts.request import Request
from dhboot.contracts.tiles import Layout, Tile
from dhboot.design.demeaned import as_one_task
from dhboot.design.factorization import Collinear, Design, factor_design
from dhboot.design.factors import as_factors, title
from dhboot.errors import DataWarning, listing
from dhboot.estimators.base import MAX_RESPONSES_IN_TURN, STRATIFIED, Fit
from dhboot.estimators.permutation.least_squares import least_squares_null
from dhboot.estimators.shared.calibration import at_kappa
from dhboot.estimators.shared.held_responses import Regressors, fit_held
from dhboot.estimators.shared.regression import SINGULAR, Regression
from dhboot.inference.least_squares import (
    LeastSquaresRefits,
    StandardErrors,
    covariance,
    standard_errors,
)
from dhboot.inference.restricted import ClusterGrams
from dhboot.schemes import distributions
from dhboot.schemes.base import Choice, Scheme
from dhboot.schemes.responses.hadamard_wild import HadamardWild
from dhboot.schemes.responses.jackknife_wild import JackknifeWild
from dhboot.schemes.responses.restricted_wild import RestrictedWild
from dhboot.schemes.responses.wild import MultipliedResiduals, ResidualSizes, Wild
from dhboot.schemes.weights.pairs import Pairs
from dhboot.solvers import reweighting
from dhboot.solvers.grams import has_cluster_grams, solve_reported
from dhboot.solvers.least_squares import FULL_LEVERAGE, LeastSquares
from dhboot.solvers.leave_out import cluster_rows, without_clusters

#: The numbers of clusters for which the restricted test was found best.
RESTRICTED = range(12, 61)


@dataclass(frozen=True)
class OLS(Regression):
    """Least-squares regression of y on the columns of X.

    Parameters
    ----------
    fit_intercept : bool, default True
        Whether to fit an intercept, which is reported first.
    collinear : {"error", "drop"}, default "error"
        With "drop", a column that depends on earlier ones gets NaN, with a note.
    absorb : str or sequence, optional
        Factors whose levels each have an effect, such as ``["state", "year"]``, as after the ``|``
        of a formula. Each is a column's name, a tuple of names whose combinations are the levels,
        or an array of labels. Neither the effects nor an intercept are reported.

    Examples
    --------
    >>> import numpy as np
    >>> import dhboot as dh
    >>> x = np.arange(100.0)
    >>> y = 1 + 2 * x + np.tile([1, -1, -1, 1], 25)
    >>> dh.bootstrap(dh.OLS(), x, y, rng=1).estimate.round(2)
    array([1., 2.])
    >>> frame = {"y": y + 50 * (x // 4), "x": x, "firm": x // 4}
    >>> dh.fit(dh.OLS(absorb="firm"), frame, "y", groups="firm").names
    ('x',)
    """

    fit_intercept: bool = True
    collinear: Collinear = field(default="error", repr=False)
    absorb: Any = ()

    permutation_schemes = ("permute", "sign-flip")
    _few_clusters_remedy = "Use dh.bootstrap with scheme='auto', or dh.fit with covariance='cr2'"

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "absorb", as_factors(self.absorb))

    def __repr__(self) -> str:
        titles = [title(factor, i) for i, factor in enumerate(self.absorb)]
        return f"OLS(absorb={titles})" if titles else f"OLS(fit_intercept={self.fit_intercept})"

    @property
    def fit_type(self) -> type[Fit]:
        return OLSFit

    @property
    def reads(self) -> Reads:
        return Reads(many_responses=True)

    def automatic(self, layout: Layout) -> Choice:
        if layout.strata is not None:
            return Choice(Pairs(), STRATIFIED, "t")
        few = layout.clustered and layout.n_units in RESTRICTED and not layout.two_way
        # Each parameter has replicates of its own, made from each cluster's Gram matrix.
        if few and layout.n_responses <= MAX_RESPONSES_IN_TURN and layout.n_columns <= 100:
            reason = "with few or unequal clusters, a test that imposes its null keeps its level"
            # An enumeration would give fewer replicates than were asked for.
            return Choice(RestrictedWild(enumerated=False), reason, "inverted")
        # It solves a system for each cluster, which pays only where there are not very many.
        if layout.clustered and layout.n_units <= min(1000, 3e10 / layout.n_columns**3):
            return Choice(JackknifeWild(), "it holds with few or unequal clusters", "t")
        if layout.clustered or layout.kappa < 0.005:
            return Choice(Wild(), "scaled by leverage, it holds with unequal variances", "t")
        reason = f"at {at_kappa(layout)} it holds with unequal variances and uneven leverage"
        return Choice(HadamardWild(), reason, "t")

    def cost(self, layout: Layout, scheme: Scheme, studentize: bool) -> Cost:
        n, q = layout.n_rows, layout.n_columns + self.fit_intercept
        by_rows = studentize and layout.clustered and not has_cluster_grams(layout, q + 1)
        clusters = 16 * q * min(n if layout.two_way else layout.n_units, 2**16) if by_rows else 0
        if Restrictable in scheme.needs and not studentize:
            # Each parameter has its own replicates, which with clusters are made of their sums.
            units, passes = (layout.n_units, 0) if layout.clustered else (n, 1 + 6 * q)
            return Cost(8.0 * units * q * q, 96 * q, 2 + layout.clustered, passes, 24 * q * q)
        if NewWeights not in scheme.needs:
            flops, state, passes = 2 * q * (1 + 2 * studentize), 32 * q, 1 + studentize
        elif reweighting.iterates(layout, q) and not studentize:
            passes = 1 + int(reweighting.expected_products(layout, q))
            flops, state = 4 * q * passes - 2 * q, 128 * q
        else:
            flops, state, passes = q * q * (1 + studentize), 16 * q * q, 1 + studentize
        return Cost(float(n * flops), state + clusters, 2 + layout.clustered, passes, 24 * q * q)

    def fit_at_once(self, data: Passes, request: Request) -> tuple[Estimate, Fit] | None:
        return fit_held(self, data, request, self._regressors)

    def _regressors(self, fit: Projection, tile: Tile) -> list[Regressors]:
        return [Regressors(fit.rows(tile)[0], fit.loadings, self.fit_intercept)]

    def permutation_null(
        self, data: Passes, request: Request, wanted: Permutations
    ) -> tuple[Sequence[str], Null]:
        return least_squares_null(
            data, request, wanted, self.fit_intercept, self.collinear == "drop"
        )

    def fit(self, data: Passes, request: Request) -> tuple[Estimate, Fit]:
        drop = self.collinear == "drop"
        design, notes = factor_design(data, request.columns, self.fit_intercept, drop)
        return self._fitted(data, request, design, notes)

    def _fitted(
        self, data: Passes, request: Request, design: Design, notes: list[Note]
    ) -> tuple[Estimate, "OLSFit"]:
        names = self.names(request.columns)
        targets = request.choose(names)
        model = LeastSquares(design, design.loadings(targets))
        values = targets.apply(design.parameters(design.least_squares))
        errors = standard_errors(data, model)
        notes += _notes(model, errors)
        estimate = Estimate(
            targets.names(names),
            values,
            errors.errors + 0 * values,
            errors.df,
            notes=notes,
            effective_clusters=errors.effective_clusters,
        )
        return estimate, OLSFit(model, errors, values)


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
class OLSFit(Fit, Projection):
    model: LeastSquares
    sandwich: StandardErrors
    values: Floats

    failure = SINGULAR

    @property
    def crossed(self) -> Any:
        return None

    @property
    def rank(self) -> tuple[int, bool]:
        return self.model.design.rank

    @property
    def loadings(self) -> Floats:
        return self.model.loadings

    def rows(self, tile: Tile) -> tuple[Floats, Residuals]:
        return self.model.rows(tile)

    def residuals(self, tile: Tile) -> Residuals:
        return self.model.rows(tile).residuals

    def predicted_errors(self, tile: Tile) -> Floats:
        residuals = self.residuals(tile)
        spare = 1 - residuals.leverage
        return residuals.values / np.where(spare > 1e-9, spare, np.inf)

    def least_squares_scale(self, data: Passes) -> float:
        return self.model.sigma

    def simulate(self, tile: Tile, key: np.uint64, batch: Ints) -> Floats:
        sizes = self.model.sigma * (tile.root_weights > 0)
        return distributions.gaussian(key, batch, np.arange(tile.start, tile.rows.stop)) * sizes

    def refit_weights(
        self, data: Passes, batch: Ints, draws: Draws, studentize: bool
    ) -> Replicates:
        own = self.sandwich
        solver = reweighting.Reweighting(self.model, own.errors, own.high_leverage, draws)
        if not studentize:
            return self._replicates(batch, solver.moves(data, batch))
        grams, sides = solver.systems(data, batch)
        gammas, moves = solve_reported(grams, sides, self.model.loadings)
        refits = LeastSquaresRefits(self.model, draws, batch, gammas)
        return self._replicates(batch, moves, refits.errors(data, own.correction, grams))

    def refit_response(
        self, data: Passes, batch: Ints, draws: Draws, studentize: bool
    ) -> Replicates:
        gammas = draws.sum_over(data, batch, self.model.basis, self.model.design.size)
        return self._projected(gammas, data, batch, draws, studentize)

    def refit_wild(self, data: Passes, batch: Ints, draws: Any, studentize: bool) -> Replicates:
        scores, size = partial(self._scores, draws.sizes), self.model.design.size
        gammas = draws.multipliers.sum_over(data, batch, scores, size)
        return self._projected(gammas, data, batch, draws, studentize)

    def multiply_scores(
        self, data: Passes, batch: Ints, draws: Draws, studentize: bool
    ) -> Replicates:
        """The estimator is linear, so its score is all of it."""
        wild = MultipliedResiduals(draws, ResidualSizes(self, leverage=True))
        return self.refit_wild(data, batch, wild, studentize)

    def _projected(
        self, gammas: Floats, data: Passes, batch: Ints, draws: Draws, studentize: bool
    ) -> Replicates:
        errors = None
        if studentize:
            refits = LeastSquaresRefits(self.model, draws, batch, gammas)
            errors = refits.errors(data, self.sandwich.correction)
        return self._replicates(batch, gammas @ self.model.loadings.T, errors)

    def _replicates(self, batch: Ints, moves: Floats, errors: Floats | None = None) -> Replicates:
        failures = {SINGULAR: batch[np.isnan(moves).any(axis=1)]}
        return Replicates(self.values + moves, errors, failures=failures)

    def _scores(self, sizes: ResidualSizes, tile: Tile) -> Floats:
        basis, residuals = self.model.rows(tile)  # once, for the basis and the residuals both
        basis *= sizes.of(residuals)[:, None]
        return basis

    def leave_rows_out(self, tile: Tile) -> Floats:
        basis, residuals = self.model.rows(tile)
        full = residuals.leverage > FULL_LEVERAGE
        moves = basis @ (self.model.loadings.T + 0 * self.values)
        moves *= (-residuals.adjusted / np.sqrt(np.where(full, 1, 1 - residuals.leverage)))[:, None]
        return moves

    def cluster_grams(self, data: Passes, leverage: bool) -> ClusterGrams | None:
        dummies = self.crossed and self.crossed.explicit
        return as_one_task(data, ClusterGrams.of, self.model, dummies, leverage)

    def predicted_by_cluster(self, data: Passes) -> RowTerms:
        grouping, _ = self.leave_clusters_out(clusterings(data.layout)[0])
        args = (grouping, without_clusters, self.model.loadings)
        return partial(self._moved, data.reduce_by(*args, merge=stack, label="Leaving out")[1])

    def _moved(self, moves: Floats, tile: Tile) -> Floats:
        basis, residuals = self.rows(tile)
        return residuals.values - np.einsum("ij,ij->i", basis, moves[tile.unit_numbers()])

    def leave_clusters_out(self, clusters: Clustering) -> tuple[Grouping, Finish]:
        grouping = cluster_rows(clusters, self.model.with_residuals, self.model.design.size)
        return grouping, Finish(self._without_clusters, len(self.values))

    def _without_clusters(self, keys: Ints, rows: Floats) -> Keyed:
        keys, _, moves = without_clusters(keys, rows, self.model.loadings)
        return keys, moves + 0 * self.values

    def working_model(self, leverage: bool) -> WorkingModel:
        model, design = self.model, self.model.design
        return WorkingModel(
            model.with_residuals,
            model.loadings,
            design.n_rows,
            design.size + design.absorbed,
            model.sigma,
        )

    def influence(self, tile: Tile, clustered: bool) -> Floats:
        basis, residuals = self.rows(tile)
        errors = residuals.values if clustered else residuals.adjusted
        return basis @ self.loadings.T * errors[:, None]

    def covariance(self, data: Passes) -> Floats:
        return covariance(data, self.model, self.sandwich.correction) + 0 * np.outer(
            self.values, self.values
        )

    def curvature(self, data: Passes) -> Floats:
        design = self.model.design
        slopes = np.linalg.inv(design.whitener)[design.intercept :, design.intercept :]
        return slopes.T @ slopes
