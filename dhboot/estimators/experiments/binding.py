"""From the estimators that a caller lists to columns of X and one set of sums."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dhboot.contracts.passes import Passes
from dhboot.contracts.request import Request
from dhboot.design.centring import typical
from dhboot.errors import InputError, listing, users_fault
from dhboot.estimators.base import Estimator
from dhboot.estimators.experiments.arms import Arms
from dhboot.estimators.experiments.metrics import Metrics
from dhboot.estimators.experiments.sums import BoundStatistic, UnitSums
from dhboot.estimators.mean import Mean
from dhboot.estimators.quantile import Quantile
from dhboot.estimators.ratio import Ratio
from dhboot.estimators.shared.columns import find_columns
from dhboot.solvers.quantiles import Ranking
from dhboot.solvers.windows import Sought

RATIO, STATISTIC, QUANTILE = range(3)


@dataclass
class Binding:
    request: Request
    covariates: list[int]
    #: Two columns each, or for a mean one and −1.
    ratios: list[tuple[int, int]] = field(default_factory=list)
    statistics: list[tuple[Estimator, list[int]]] = field(default_factory=list)
    quantiles: list[tuple[int, float]] = field(default_factory=list)
    #: In the caller's order: each metric's kind, its name, and a longer one in case that is taken.
    listed: list[tuple[int, str, str]] = field(default_factory=list)

    @classmethod
    def of(
        cls, metrics: Sequence[Estimator], by: str, covariates: Sequence[str], request: Request
    ) -> "Binding":
        def find(names: Sequence[str]) -> list[int]:
            return [j for name in names for j in find_columns(name, request)]

        binding, taken = cls(request, find(covariates)), set(find([by, *covariates]))
        others = [j for j in range(len(request.columns)) if j not in taken]
        for metric in metrics:
            columns = others if (named := metric.reads.columns) is None else find(named)
            if not columns or (taken.intersection(columns) and isinstance(metric, Mean | Quantile)):
                raise InputError(
                    f"{metric!r} needs columns that are neither by nor covariates. Covariates "
                    "are from before the experiment."
                )
            binding._add(metric, columns)
        if covariates and not binding.ratios:
            raise InputError("covariates adjust means and ratios alone. Leave them out.")
        return binding

    def _add(self, metric: Estimator, columns: list[int]) -> None:
        labels, title = [self.request.columns[j] for j in columns], type(metric).__name__
        with users_fault(f"{title}.names", None):
            names = longer = list(metric.names(labels))
        if isinstance(metric, Mean):
            kind, self.ratios = RATIO, self.ratios + [(j, -1) for j in columns]
        elif isinstance(metric, Ratio):
            above, below = metric.positions(self.request)
            kind, self.ratios = RATIO, [*self.ratios, (above, below)]
        elif isinstance(metric, Quantile):
            kind, longer = QUANTILE, list(Quantile(list(metric.levels)).names(labels))
            self.quantiles += [(j, q) for j in columns for q in metric.levels]
        else:
            kind, longer = STATISTIC, [f"{title}({name})" for name in names]
            self.statistics.append((metric, columns))
        self.listed += [(kind, *pair) for pair in zip(names, longer, strict=True)]

    def names(self) -> list[str]:
        counts = Counter(name for _, name, _ in self.listed)
        names = [name if counts[name] == 1 else longer for _, name, longer in self.listed]
        if twice := [name for name, count in Counter(names).items() if count > 1]:
            raise InputError(f"Two metrics are both named {listing(twice)}. Drop or rename one.")
        return names

    def places(self) -> Any:
        """Of the caller's metrics, among those of `Metrics`."""
        return np.argsort(np.argsort([kind for kind, _, _ in self.listed], kind="stable"))

    def sought(self, arms: Arms | None) -> Sought:
        columns, q = map(np.array, zip(*self.quantiles, strict=True))
        return Sought(columns, q) if arms is None else Sought(columns, q, len(arms), arms)

    def fit_statistics(self, data: Passes) -> tuple[BoundStatistic, ...]:
        """To all arms together, which settles their terms."""
        found = []
        for metric, columns in self.statistics:
            request = Request([self.request.columns[j] for j in columns], seed=self.request.seed)
            fit: Any = metric.fit(data.select(np.array(columns)), request)[1]
            found.append(BoundStatistic(np.array(columns), fit))
        return tuple(found)

    def metrics(
        self,
        data: Passes,
        arms: Arms,
        statistics: tuple[BoundStatistic, ...],
        ranking: Ranking | None,
    ) -> Metrics:
        pairs = np.array(self.ratios, np.int64).reshape(-1, 2)
        given = np.array(self.covariates, int)
        plain = np.union1d(pairs[pairs >= 0], given)
        above, below = np.where(pairs < 0, -1, np.searchsorted(plain, pairs)).T
        shift = typical(data.head(15).X[:, given]) if len(given) else np.empty(0)
        marks, covariates = ranking.marks if ranking else None, np.searchsorted(plain, given)
        sums = UnitSums(arms, plain, statistics, marks, data.layout.weighted, covariates, shift)
        return Metrics(sums, above, below, ranking)
