"""The slope of y on each column alone, given the covariates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dhboot.contracts.arrays import Floats, Ints, Mask
from dhboot.contracts.draws import Draws
from dhboot.contracts.model import Residuals
from dhboot.contracts.passes import Cost, Passes
from dhboot.contracts.records import Estimate, Note, Replay, Replicates
from dhboot.contracts.targets import locate
from dhboot.contracts.tiles import Layout, Tile
from dhboot.design.covariates import Baseline
from dhboot.errors import DataWarning, InputError, listing
from dhboot.estimators.base import Estimator, Fit, Request
from dhboot.estimators.shared.columnwise import Blockwise, Conditional, refuse_shared_response
from dhboot.inference import marginal
from dhboot.inference.marginal import Clusters
from dhboot.schemes.base import Kind, Scheme
from dhboot.schemes.responses.wild import MultipliedResiduals
from dhboot.solvers.marginal import Slopes


@dataclass(frozen=True)
class Marginal(Conditional):
    """The least-squares slope of y on each column, beside an intercept and the `covariates`.

    `covariates` names columns of X, which are then not reported, or is an array or a frame with a
    row for each observation. Standard errors are HC2, or CR1 with groups.
    """

    covariates: Any = None

    family = "marginal"
    kinds = ("score", "response", "weights")
    uses_response = True
    has_errors = True

    def __repr__(self) -> str:
        shape = np.shape(self.covariates)
        shown = repr(self.covariates) if np.prod(shape) <= 8 else f"<of shape {shape}>"
        return f"Marginal(covariates={shown})"

    def accepts(self, scheme: Scheme) -> bool:
        if scheme.kind == "response":
            return scheme.name in ("wild", "residual")
        return super().accepts(scheme)

    def check(self, layout: Layout, request: Request) -> None:
        self._reported(request, self._given(layout, request))
        if layout.clustered and layout.n_units < 2:
            raise InputError("All rows are in one group, but standard errors need two or more.")

    def cost(self, layout: Layout, kind: Kind, studentize: bool) -> Cost:
        n, p = layout.n_rows, layout.n_columns
        passes = 1 + (kind == "weights" and studentize)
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
        others, names = (
            np.delete(np.arange(len(request.columns), dtype=np.int64), given),
            request.columns,
        )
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

    def for_blocks(self, data: Passes, request: Request) -> Blockwise:
        given = self._given(data.layout, request)
        baseline = Baseline.fit(data, given)
        leading = _AfterCovariates(replace(baseline, positions=np.arange(len(given))))
        return Blockwise(leading, self._reported(request, given), given, baseline)

    def fit(self, data: Passes, request: Request) -> tuple[Estimate, Fit]:
        given = self._given(data.layout, request)
        baseline, chosen = Baseline.fit(data, given), self._reported(request, given)
        if chosen is None:
            return _fit(data, baseline, slice(None), request.columns)
        return _fit(data, baseline, chosen, [request.columns[j] for j in chosen])


@dataclass(frozen=True)
class _AfterCovariates(Estimator):
    """Marginal on a block of columns that begins with the covariates."""

    baseline: Baseline

    def fit(self, data: Passes, request: Request) -> tuple[Estimate, Fit]:
        rest = slice(len(self.baseline.positions), None)
        return _fit(data, self.baseline, rest, request.columns[rest])


def _fit(
    data: Passes, baseline: Baseline, chosen: slice | Ints, names: Sequence[str]
) -> tuple[Estimate, Fit]:
    slopes = Slopes.fit(data, baseline, chosen)
    clusters = None
    if data.layout.clustered:
        grouping = marginal.sandwich(slopes, True).by_cluster(data)
        clusters = data.reduce_by(grouping, Clusters.of, slopes, label="Errors")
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
    df = slopes.freedom if clusters is None else clusters.count - 1
    fit = MarginalFit(slopes, clusters, np.isnan(errors), closed_jackknife=clusters is None)
    return Estimate(
        names, slopes.reported, errors, df, notes=notes, pooled_errors=slopes.pooled_errors
    ), fit


@dataclass(frozen=True)
class MarginalFit(Fit):
    slopes: Slopes
    clusters: Clusters | None
    untestable: Mask
    closed_jackknife: bool

    def residuals(self, tile: Tile) -> Residuals:
        return self.slopes.baseline.residuals(tile)

    def replicate(self, data: Passes, batch: Ints, draws: Draws, studentize: bool) -> Replicates:
        slopes, clusters = self.slopes, self.clusters
        if draws.kind == "weights":
            factor = None if clusters is None else clusters.factor
            return marginal.reweighted(data, slopes, batch, draws, studentize, factor)
        adjust = True
        if isinstance(draws, MultipliedResiduals):  # each column has residuals of its own
            adjust, draws = draws.leverage, draws.multipliers
        if draws.kind == "response":
            made = marginal.from_null_residuals(data, slopes, batch, draws)
        elif clusters is None:
            made = marginal.multiplied(data, slopes, batch, draws, adjust)
        else:
            made = marginal.multiplied_by_cluster(slopes, clusters, batch, draws)
        made.values[:, self.untestable] = slopes.reported[self.untestable]
        return made if studentize else replace(made, errors=None)

    def leave_rows_out(self, tile: Tile) -> Floats:
        return -self.slopes.influences(tile, 1) * self._units

    def covariance(self, data: Passes) -> Floats:
        products = (
            marginal.sandwich(self.slopes, data.layout.clustered).meat(data, whole=True).squares
        )
        factor = 1 if self.clusters is None else self.clusters.factor
        return factor * products * np.outer(self._units, self._units)

    @property
    def _units(self) -> Floats:
        return np.where(self.untestable, np.nan, self.slopes.baseline.spread)

    def replay(self, data: Passes, draws: Draws, b: int) -> Replay:
        refuse_shared_response(draws)
        return super().replay(data, draws, b)
