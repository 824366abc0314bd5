"""Metrics in each arm of an experiment, against the same in a baseline."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np

from dhboot.contracts.arguments import flag
from dhboot.contracts.passes import Cost, Passes
from dhboot.contracts.permutations import Null, Permutations
from dhboot.contracts.reads import Reads
from dhboot.contracts.records import Estimate, Note
from dhboot.contracts.request import Request
from dhboot.contracts.tiles import Layout
from dhboot.errors import DataWarning, InputError, listing
from dhboot.estimators.base import Estimator
from dhboot.estimators.experiments import cautions
from dhboot.estimators.experiments.arms import Arms, find_arms
from dhboot.estimators.experiments.binding import Binding
from dhboot.estimators.experiments.comparison import CompareFit, Comparisons
from dhboot.estimators.experiments.moments import arm_totals, influence_moments
from dhboot.estimators.experiments.reassignment import reassignment
from dhboot.estimators.mean import Mean
from dhboot.estimators.quantile import Quantile
from dhboot.estimators.shared.columns import column_names
from dhboot.estimators.statistic import StatisticFit
from dhboot.schemes.base import Choice, Scheme
from dhboot.schemes.weights.halves import pairs_or_quicker
from dhboot.solvers.quantiles import rank

#: The covariance of every arm's every metric is held whole.
MAX_VALUES = 2048


@dataclass(frozen=True, repr=False)
class Compare(Estimator):
    """Differences or relative lifts between the arms of an experiment, from its raw events.

    Pass the units that were randomized, such as users, as `groups`. All metrics and arms share each
    replicate and form one family. The parameters are named like ``revenue/visits[arm=b]``, metric
    by metric. The default intervals are Welch's t for differences and Fieller's for lifts.

    `summary()` adds each arm's value and units, the baseline's, and a word for any warning.
    `permutation_test` reassigns whole units; its statistic is Welch's t of the linearised metric.

    Parameters
    ----------
    metrics : estimator or list of estimators
        `Mean`, `Ratio`, `Quantile`, `Variance`, `Correlation` or a `Statistic`. One that names no
        columns gets all but `by` and `covariates`.
    by : str
        The column of the arms.
    baseline : str or number, optional
        The arm that the others are compared with. By default the first level.
    relative : bool, default False
        Whether each difference is divided by the baseline's value.
    covariates : list of str, optional
        Columns from before the experiment, which reduce the variance of means and ratios (CUPED).
        A unit's value is the mean over its rows, and the slopes are refitted in each replicate.

    Examples
    --------
    >>> import numpy as np
    >>> import dhboot as dh
    >>> user = np.arange(6000) % 2000
    >>> orders = np.random.default_rng(0).poisson(2 + 0.2 * (user % 2))
    >>> events = {"user": user, "arm": np.where(user % 2, "new", "old"), "orders": orders}
    >>> lift = dh.Compare(dh.Mean(columns=["orders"]), by="arm", baseline="old", relative=True)
    >>> result = dh.bootstrap(lift, events, groups="user", rng=1)
    >>> list(result.names), result.estimate.round(1)
    (['orders[arm=new]'], array([0.1]))
    """

    metrics: Estimator | Sequence[Estimator]
    by: str
    baseline: str | float | None = None
    relative: bool = False
    covariates: Sequence[str] | None = None

    fit_type = CompareFit
    weights_are_counts = True
    permutation_schemes = ("permute",)
    #: Those of all rows, in a copy that is fitted to subsets.
    _arms = None

    def __post_init__(self) -> None:
        listed = self.metrics if isinstance(self.metrics, list | tuple) else [self.metrics]
        for metric in listed or [listed]:
            of_sums = isinstance(metric, Estimator) and issubclass(metric.fit_type, StatisticFit)
            if not (of_sums or isinstance(metric, Mean | Quantile)):
                raise InputError(
                    "Compare takes Mean(), Ratio(...), Quantile(), Variance(), Correlation() and "
                    f"instances of a dh.Statistic, not {metric!r}. Write it as a dh.Statistic."
                )
        column_names("by", [self.by])
        vars(self).update(metrics=tuple(listed), relative=flag("relative", self.relative))
        if self.baseline is not None:
            vars(self)["baseline"] = str(self.baseline)
        if self.covariates is not None:
            none = not isinstance(self.covariates, str) and np.size(self.covariates) == 0
            vars(self)["covariates"] = None if none else column_names("covariates", self.covariates)

    def __repr__(self) -> str:
        given = {"baseline": self.baseline, "covariates": self.covariates and list(self.covariates)}
        more = [f", {k}={v!r}" for k, v in (given | {"relative": self.relative}).items() if v]
        return f"Compare({self._listed!r}, by={self.by!r}{''.join(more)})"

    @property
    def _listed(self) -> list[Estimator]:
        return list(vars(self)["metrics"])

    @property
    def uses_response(self) -> bool | None:  # type: ignore[override]
        uses = {metric.uses_response for metric in self._listed}
        return True if True in uses else None if None in uses else False

    @property
    def may_be_total(self) -> bool:
        return any(metric.may_be_total for metric in self._listed)

    @property
    def reads(self) -> Reads:
        named = [metric.reads.columns for metric in self._listed]
        every = [*(name for own in named for name in own or ()), *(self.covariates or ()), self.by]
        columns = None if None in named else tuple(dict.fromkeys(every))
        return Reads(columns, categorical=(self.by,))

    @property
    def heading(self) -> Mapping[str, Any]:
        title = f"{'lifts' if self.relative else 'differences'} by {self.by}"
        return {"title": title, "lifts": self.relative}

    def _bind(self, request: Request, data: Passes | None) -> tuple[Binding, Any]:
        baseline = None if self.baseline is None else str(self.baseline)
        binding = Binding.of(self._listed, self.by, self.covariates or (), request)
        arms = self._arms or find_arms(self.by, baseline, request, data)
        if (count := len(binding.names()) * (len(arms) if arms else 2)) > MAX_VALUES:
            raise InputError(
                f"Metrics times arms come to {count:,}, and {MAX_VALUES:,} is the most. Name "
                "fewer columns, or use Marginal with the arm as the response."
            )
        return binding, arms

    def check(self, layout: Layout, request: Request) -> int:
        if layout.two_way:
            raise InputError("Compare takes one column as groups. Use the units of randomization.")
        binding, arms = self._bind(request, None)
        return len(request.choose(_names(binding, arms))) if arms else 0

    def automatic(self, layout: Layout) -> Choice:
        reason = (
            "with Fieller's interval for a lift and Welch's for a difference, it holds its level "
            "best when a few units dominate"
        )
        return Choice(pairs_or_quicker(layout), reason, "fieller")

    def jackknife_warnings(
        self, layout: Layout, delete: int, correction: str | None
    ) -> Iterator[Note]:
        for metric in self._listed:
            yield from metric.jackknife_warnings(layout, delete, correction)

    def cost(self, layout: Layout, scheme: Scheme, studentize: bool) -> Cost:
        c, ranks = len(self.covariates or ()), any(isinstance(m, Quantile) for m in self._listed)
        width = 3 * (layout.n_columns + 2) * (1 + c)
        passes = 1 + (not layout.clustered) + 2 * ranks
        return Cost(2.0 * layout.n_units * (width + 8), 64 * width, fit_passes=passes)

    def fit(self, data: Passes, request: Request) -> tuple[Estimate, CompareFit]:
        binding, arms = self._bind(request, data)
        names, statistics = _names(binding, arms), binding.fit_statistics(data)
        ranking = rank(data, binding.sought(arms)) if binding.quantiles else None
        while True:
            metrics = binding.metrics(data, arms, statistics, ranking)
            sums, totals = arm_totals(data, metrics.sums)
            metrics = replace(metrics, sums=sums)
            gradients = metrics.gradients(totals.totals, totals.squares**0.5)
            moments = influence_moments(data, sums, gradients)
            if ranking is None:
                break
            variances = moments.powers[0, :, metrics.quantiles]
            effective = ranking.worth(variances, totals.units[:, None])
            if ranking.holds(effective):
                metrics = replace(metrics, ranking=replace(ranking, effective=effective))
                break
            ranking = ranking.widened(data)
        places, others = binding.places(), np.arange(1, len(arms))
        parameters = Comparisons(places.repeat(len(others)), np.tile(others, len(places)))
        targets, stratified = request.choose(names), data.layout.strata is not None
        fit = CompareFit(metrics, parameters, self.relative, targets, totals, moments, stratified)
        noun = "cluster" if data.layout.clustered else "row"
        notes = [f"The baseline is {arms.name(0)}.", *cautions.of_arms(fit, noun)]
        found, names = cautions.of_parameters(fit, noun), list(targets.names(names))
        notes += [*_adjustment_notes(fit, binding), *cautions.warnings_of(found, names)]
        estimate = Estimate(names, fit.values, np.sqrt(fit.variances), fit.df, notes=notes)
        return replace(estimate, annotations=_annotations(fit, found)), fit

    def permutation_null(
        self, data: Passes, request: Request, wanted: Permutations
    ) -> tuple[Sequence[str], Null]:
        if request.has_contrasts:
            raise InputError("No reassignment tests a contrast of comparisons. Use dh.bootstrap.")
        estimate, fit = self.fit(data, request)
        binding, sums = self._bind(request, None)[0], fit.metrics.sums
        ranking = rank(data, binding.sought(None)) if binding.quantiles else None
        pooled = binding.metrics(data, sums.arms, sums.statistics, ranking)
        return estimate.names, reassignment(data, wanted, estimate, fit, pooled)


def _names(binding: Binding, arms: Arms) -> list[str]:
    return [f"{name}[{arms.name(a)}]" for name in binding.names() for a in range(1, len(arms))]


def _adjustment_notes(fit: CompareFit, binding: Binding) -> Iterator[Note]:
    if names := [binding.request.columns[j] for j in binding.covariates]:
        yield f"Means and ratios are adjusted for {listing(names)} (CUPED)."
        if (constant := fit.metrics.adjustment(fit.arms.totals[None]).constant[0]).any():
            yield DataWarning(
                f"The covariate {listing(list(compress(names, constant)))} does not vary within "
                "the arms, and is left out."
            )


def _annotations(fit: CompareFit, found: Sequence[cautions.Caution]) -> dict[str, Any]:
    columns: dict[str, Any] = {}
    if fit.targets.contrasts is None:
        (metrics, arms), values, units = fit.parameters, fit.arm_values, fit.arms.units
        columns |= {"baseline": values[0, metrics], "value": values[arms, metrics]}
        columns |= {"baseline_units": units[0 * arms], "units": units[arms]}
        columns = {name: fit.targets.apply(column) for name, column in columns.items()}
    if found:
        columns["caution"] = np.select([c.chosen for c in found], [c.word for c in found], "")
    return columns
