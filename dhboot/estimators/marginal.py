"""The slope of y on each column alone, given the covariates."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dhboot.contracts.abilities import AdditiveErrors, NewWeights, Residuals
from dhboot.contracts.arrays import Floats, Ints, Mask
from dhboot.contracts.draws import Draws
from dhboot.contracts.passes import Cost, Passes
from dhboot.contracts.permutations import Null, Permutations
from dhboot.contracts.reads import Reads
from dhboot.contracts.records import Estimate, Note, Replay, Replicates
from dhboot.contracts.request import Request
from dhboot.contracts.targets import Targets, locate
from dhboot.contracts.tiles import Layout, Tile
from dhboot.design.covariates import Baseline
from dhboot.errors import CalibrationWarning, DataWarning, InputError, listing
from dhboot.estimators.base import STRATIFIED, Estimator, Fit
from dhboot.estimators.permutation.marginal import marginal_null
from dhboot.estimators.shared.columnwise import Blockwise, Conditional, refuse_shared_response
from dhboot.estimators.shared.held_responses import Regressors, SeparateRegressions, fit_held
from dhboot.inference import marginal
from dhboot.inference.marginal import Clusters, Multiplication
from dhboot.schemes.base import Choice, Scheme
from dhboot.schemes.responses.floored_wild import FlooredWild
from dhboot.schemes.weights.pairs import Pairs
from dhboot.solvers.marginal import Slopes


@dataclass(frozen=True)
class Marginal(Conditional):
    """The least-squares slope of y on each column, beside an intercept and the `covariates`.

    Standard errors are HC2, or CR1 with groups.

    Parameters
    ----------
    covariates : sequence of str, array or data frame, optional
        Names of columns of X, which are then not reported, or values with a row for each
        observation. For genotypes or AnnData, a table or its file is matched by sample id.

    Examples
    --------
    >>> import numpy as np
    >>> import dhboot as dh
    >>> rng = np.random.default_rng(1)
    >>> X = rng.normal(size=(100, 120))
    >>> y = 3 * X[:, 0] + rng.normal(size=100)
    >>> result = dh.bootstrap(dh.Marginal(), X, y, rng=1)
    >>> np.flatnonzero(result.pvalues(adjust="step-down") < 0.01)
    array([0])
    """

    covariates: Any = None

    uses_response = True
    studentizes = True
    two_way_errors = True
    permutation_schemes = ("permute", "sign-flip")

    def __repr__(self) -> str:
        shape = np.shape(self.covariates)
        shown = repr(self.covariates) if np.prod(shape) <= 8 else f"<of shape {shape}>"
        return f"Marginal(covariates={shown})"

    @property
    def fit_type(self) -> type[Fit]:
        return MarginalFit

    @property
    def reads(self) -> Reads:
        return Reads(of_samples={"covariates": self.covariates}, many_responses=True)

    def automatic(self, layout: Layout) -> Choice:
        if layout.strata is not None:
            return Choice(Pairs(), STRATIFIED)
        reason = "it holds with unequal variances, and for rare columns with a skewed or binary y"
        # A few random signs give the pivots short tails.
        method = "guarded" if layout.n_units < 200 else "studentized"
        return Choice(FlooredWild(), reason, method, True)

    def named(self, scheme: Scheme) -> Choice:
        if NewWeights in scheme.needs:
            return Choice(scheme)
        return Choice(scheme, method="studentized", studentize=True)

    def warnings(self, layout: Layout, choice: Choice | None = None) -> Iterator[Note]:
        yield from super().warnings(layout, choice)
        if choice is not None and self.named(choice.scheme).studentize and not choice.studentize:
            yield CalibrationWarning(
                "Without studentizing, adjusted p-values are too small and simultaneous intervals "
                "too narrow: with 1,000 columns the familywise error is about 15% at n = 200, and "
                "over 50% at n = 50. Leave out studentize."
            )

    def check(self, layout: Layout, request: Request) -> int:
        reported = self._reported(request, self._given(layout, request))
        if layout.clustered and layout.n_units < 2:
            raise InputError("All rows are in one group, but standard errors need two or more.")
        return len(request.columns if reported is None else reported)

    def cost(self, layout: Layout, scheme: Scheme, studentize: bool) -> Cost:
        n, p = layout.n_rows, layout.n_columns
        passes = 1 + (NewWeights in scheme.needs and studentize)
        return Cost(4.0 * n * p * passes, 48 * p + 8192, fit_passes=3, batch_passes=passes)

    def side_columns(self, n_rows: int) -> Mapping[str, Any]:
        given = self.covariates
        if isinstance(given, dict):
            return {"covariates": given}
        try:
            shape = np.shape(given)
        except ValueError:
            raise InputError("The rows of covariates differ in length. Make them equal.") from None
        names = len(shape) == 1 and shape[0] != n_rows and not hasattr(given, "iloc")
        if not shape or 0 in shape or (names and np.asarray(given).dtype.kind != "f"):
            return {}
        return {"covariates": given}

    def _given(self, layout: Layout, request: Request) -> Ints:
        """The covariates that are columns of X."""
        if "covariates" in layout.side or self.covariates is None or not np.size(self.covariates):
            return np.empty(0, np.int64)
        return locate(self.covariates, request.columns, "covariates")

    def _reported(self, request: Request, given: Ints) -> Ints | None:
        """The reported columns, or None for all."""
        names = request.columns
        others = np.delete(np.arange(len(names), dtype=np.int64), given)
        if not len(others):
            raise InputError("Every column of X is a covariate, so none is left to report.")
        if request.targets is None:
            return others if len(given) else None
        targets = request.choose([names[j] for j in others.tolist()] if len(given) else names)
        if targets.contrasts is not None:
            raise InputError(
                "Marginal slopes belong to separate regressions, and take no contrasts. Give "
                "targets as names or positions, or use OLS."
            )
        return others[targets.positions]

    def permutation_null(
        self, data: Passes, request: Request, wanted: Permutations
    ) -> tuple[Sequence[str], Null]:
        given = self._given(data.layout, request)
        chosen = self._reported(request, given)
        names = Targets(len(request.columns), chosen).names(request.columns)
        return names, marginal_null(data, wanted, given, chosen)

    def for_blocks(self, data: Passes, request: Request) -> Blockwise:
        given = self._given(data.layout, request)
        leading: Estimator = Marginal(list(range(len(given))))
        if request.responses is None:
            baseline = Baseline.fit(data, given)
            leading = _AfterCovariates(replace(baseline, positions=np.arange(len(given))))
        return Blockwise(leading, self._reported(request, given), given)

    def fit_at_once(self, data: Passes, request: Request) -> tuple[Estimate, Fit] | None:
        few = self.check(data.layout, request) <= data.layout.n_responses
        return fit_held(self, data, request, MarginalFit.regressors) if few else None

    def fit(self, data: Passes, request: Request) -> tuple[Estimate, Fit]:
        given = self._given(data.layout, request)
        baseline = Baseline.fit(data, given, among_others=request.responses is not None)
        if (chosen := self._reported(request, given)) is None:
            return _fit(data, baseline, slice(None), request.columns)
        return _fit(data, baseline, chosen, [request.columns[j] for j in chosen])


@dataclass(frozen=True)
class _AfterCovariates(Estimator):
    """Marginal on a block of columns that begins with the covariates."""

    baseline: Baseline

    @property
    def fit_type(self) -> type[Fit]:
        return MarginalFit

    def fit(self, data: Passes, request: Request) -> tuple[Estimate, Fit]:
        rest = slice(len(self.baseline.positions), None)
        return _fit(data, self.baseline, rest, request.columns[rest])


def _fit(
    data: Passes, baseline: Baseline, chosen: slice | Ints, names: Sequence[str]
) -> tuple[Estimate, Fit]:
    slopes = Slopes.fit(data, baseline, chosen)
    clusters = Clusters.of(data, slopes) if data.layout.clustered else None
    variances = marginal.row_variances(data, slopes) if clusters is None else clusters.variances
    errors = np.where(slopes.lost, np.nan, np.sqrt(variances) * baseline.spread)
    unit = "row" if clusters is None else "group"
    troubles = {
        "Columns that are constant, given the covariates, have no slope and get NaN": slopes.lost,
        f"Slopes that rest on one {unit} have no standard error and are not tested": (
            np.isnan(errors) & ~slopes.lost
        ),
    }
    notes: list[Note] = [
        DataWarning(f"{text}: {listing([names[j] for j in np.flatnonzero(found).tolist()])}.")
        for text, found in troubles.items()
        if found.any()
    ]
    if np.isnan(baseline.spread):
        notes = [DataWarning("A response that is constant, given the covariates, gets NaN.")]
    df = slopes.freedom if clusters is None else clusters.count - 1
    effective = None if clusters is None else clusters.effective
    estimate = Estimate(names, slopes.reported, errors, df, notes=notes)
    estimate = replace(estimate, pooled_errors=slopes.pooled_errors, effective_clusters=effective)
    return estimate, MarginalFit(slopes, clusters, np.isnan(errors))


@dataclass(frozen=True)
class MarginalFit(SeparateRegressions, AdditiveErrors):
    slopes: Slopes
    clusters: Clusters | None
    untestable: Mask

    def residuals(self, tile: Tile) -> Residuals:
        return self.slopes.baseline.residuals(tile)

    def refit_weights(
        self, data: Passes, batch: Ints, draws: Draws, studentize: bool
    ) -> Replicates:
        factor = None if self.clusters is None else self.clusters.factor
        return marginal.reweighted(data, self.slopes, batch, draws, studentize, factor)

    def refit_response(
        self, data: Passes, batch: Ints, draws: Draws, studentize: bool
    ) -> Replicates:
        made = marginal.from_null_residuals(data, self.slopes, batch, draws, studentize)
        return self._tested(made, studentize)

    def multiplied(self, data: Passes, batch: Ints, wild: Multiplication) -> Replicates:
        if self.clusters is None:
            made = marginal.multiplied(data, self.slopes, batch, wild)
        else:
            factor = self.clusters.factor
            made = marginal.multiplied_by_cluster(data, self.slopes, factor, batch, wild)
        return self._tested(made, wild.studentize)

    def _tested(self, made: Replicates, studentize: bool) -> Replicates:
        made.values[:, self.untestable] = self.slopes.reported[self.untestable]
        return made if studentize else replace(made, errors=None)

    def leave_rows_out(self, tile: Tile) -> Floats:
        return -self.slopes.influences(tile, 1) * self._units

    def regressors(self, tile: Tile) -> list[Regressors]:
        """A column with no slope borrows another's design, so that only numbers are multiplied."""
        (x, _, basis), lost = self.slopes.dense(tile), self.slopes.lost
        scales, last = np.sqrt(self.slopes.inverses), np.eye(basis.shape[1] + 1)[-1:]
        return [
            Regressors(np.column_stack([basis, x[:, j] * scales[j]]), last * scales[j], True)
            for j in np.where(lost, lost.argmin(), np.arange(len(lost)))
        ]

    def influence(self, tile: Tile, clustered: bool) -> Floats:
        return marginal.sandwich(self.slopes, clustered).influence(tile).values

    def covariance(self, data: Passes) -> Floats:
        sandwich = marginal.sandwich(self.slopes, data.layout.clustered)
        products = sandwich.meat(data, whole=True).squares
        factor = 1 if self.clusters is None else self.clusters.factor
        return factor * products * np.outer(self._units, self._units)

    @property
    def _units(self) -> Floats:
        return np.where(self.untestable, np.nan, self.slopes.baseline.spread)

    def replay(self, data: Passes, draws: Draws, b: int) -> Replay:
        refuse_shared_response(draws)
        return super().replay(data, draws, b)
