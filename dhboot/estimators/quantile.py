"""Quantiles of each column."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from numbers import Real
from typing import Any

import numpy as np
from scipy import special

from dhboot.contracts.arrays import Floats, Ints, column_squares
from dhboot.contracts.draws import Draws
from dhboot.contracts.groups import Clustering, Finish, Grouping, Keyed
from dhboot.contracts.passes import Cost, Passes
from dhboot.contracts.records import Estimate, Note, Replicates
from dhboot.contracts.request import Request
from dhboot.contracts.targets import Targets
from dhboot.contracts.tiles import Layout, Tile
from dhboot.design.centring import require_weight
from dhboot.errors import CalibrationWarning, InputError, listing
from dhboot.estimators.base import Fit
from dhboot.estimators.shared.calibration import inconsistent_jackknife
from dhboot.estimators.shared.columns import ColumnStatistic
from dhboot.inference.sandwich import Influence, Sandwich
from dhboot.schemes.base import Choice, Scheme
from dhboot.schemes.weights.halves import MANY_UNITS, pairs_or_quicker
from dhboot.schemes.weights.order_statistic import OrderStatistic
from dhboot.solvers.quantiles import Marks, Ranking, rank
from dhboot.solvers.windows import Sought


@dataclass(frozen=True, repr=False)
class Quantile(ColumnStatistic):
    """Exact quantiles of each column.

    With whole weights they are NumPy's default on the repeated rows, and with others the inverted
    cdf. The default interval lies between two order statistics, and has an infinite end, with a
    warning, if the rows are too few to bound the quantile.

    Parameters
    ----------
    q : float or list of float, default 0.5
        The share of the rows below it, from 0 to 1. With a list, the parameters are named like
        ``latency@0.95``, column by column.
    columns : list of str, optional
        The only columns that are read. By default all.

    Examples
    --------
    >>> import dhboot as dh
    >>> result = dh.bootstrap(dh.Quantile([0.5, 0.9]), {"latency": range(101)}, rng=1)
    >>> list(result.names), result.estimate
    (['latency@0.5', 'latency@0.9'], array([50., 90.]))
    """

    q: float | Sequence[float] = 0.5

    weights_are_counts = True
    two_way_errors = True

    def __post_init__(self) -> None:
        super().__post_init__()
        levels: Any = self.q if (many := np.iterable(self.q)) else [self.q]
        numbers = (q if isinstance(q, Real) and not isinstance(q, bool) else -1 for q in levels)
        shares = [0 <= float(q) <= 1 for q in numbers]
        if not shares or not all(shares) or len(set(levels)) < len(shares):
            raise InputError(
                f"q must be one number from 0 to 1, or a list of different ones, not {self.q!r}."
            )
        if many:  # through text, so that a float32's 0.95 is named as it was written
            object.__setattr__(self, "q", tuple(float(f"{q!s}") for q in np.asarray(levels)))

    @property
    def fit_type(self) -> type[Fit]:
        return QuantileFit

    @property
    def levels(self) -> Floats:
        return np.array(self.q, np.float64, ndmin=1)

    def names(self, columns: Sequence[str]) -> Sequence[str]:
        if not isinstance(self.q, tuple):
            return columns
        return [f"{column}@{q:.15g}" for column in columns for q in self.q]

    def goes_by_blocks(self, layout: Layout, request: Request) -> bool:
        return not isinstance(self.q, tuple) and super().goes_by_blocks(layout, request)

    def automatic(self, layout: Layout) -> Choice:
        if layout.strata is not None:
            reason = "its percentile interval for a quantile is nearly the exact one"
            return Choice(pairs_or_quicker(layout), reason)
        direct = layout.n_rows >= MANY_UNITS and OrderStatistic.suits(layout)
        reason = "it gives the standard errors, and order statistics give the intervals"
        scheme = OrderStatistic() if direct else pairs_or_quicker(layout)
        return Choice(scheme, reason, "order-statistic")

    def jackknife_warnings(
        self, layout: Layout, delete: int, correction: str | None
    ) -> Iterator[Note]:
        return iter([inconsistent_jackknife(layout)] if delete == 1 else [])

    def cost(self, layout: Layout, scheme: Scheme, studentize: bool) -> Cost:
        k = layout.n_columns * len(self.levels)
        passes = 2 + (layout.clustered or layout.weighted)
        if not scheme.reads_rows:
            return Cost(1000.0 * k, 64 * k, fit_passes=passes, batch_passes=0)
        return Cost(layout.n_units * (40.0 + 8 * k), 128 * k, fit_passes=passes)

    def fit(self, data: Passes, request: Request) -> tuple[Estimate, Fit]:
        layout, levels, names = data.layout, self.levels, self.names(request.columns)
        columns, targets = np.arange(layout.n_columns), request.choose(names)
        ranking = rank(data, Sought(columns.repeat(len(levels)), np.tile(levels, len(columns))))
        require_weight(ranking.totals[0, -1])
        fit, k = QuantileFit(ranking, targets, layout.two_way), len(targets)
        squares, units = fit.squares(data, whole=False)
        effective = ranking.worth(squares[k:], units)
        while not ranking.holds(effective):
            ranking = ranking.widened(data)
        if layout.clustered:  # the error is itself estimated, from so many clusters
            effective = np.fmax(effective * (1.96 / special.stdtrit(units - 1, 0.975)) ** 2, 1)
        fit = replace(fit, ranking=replace(ranking, effective=effective))
        notes = list(_too_few_rows(names, targets, ranking.sought.q, effective[0]))
        values, errors = targets.apply(ranking.values[0]), np.sqrt(squares[:k])
        return Estimate(targets.names(names), values, errors, notes=notes), fit


def _too_few_rows(
    names: Sequence[str], targets: Targets, q: Floats, effective: Floats
) -> Iterator[Note]:
    beyond = np.where((q > 0) & (q < 1), np.maximum(q, 1 - q) ** effective, 0)
    if (open_ended := np.isnan(targets.apply(np.where(beyond > 0.025, np.nan, 0)))).any():
        which, j = list(compress(targets.names(names), open_ended)), beyond.argmax()
        needed = np.ceil(np.log(0.025) / np.log(max(q[j], 1 - q[j])))
        yield CalibrationWarning(
            f"There are too few rows to bound {listing(which)}: the {q[j]:g} quantile lies beyond "
            f"all of {effective[j]:,.0f} independent values {beyond[j]:.0%} of the time. That end "
            "of the order-statistic interval is infinite, and any other interval is too narrow. "
            f"It takes {needed:,.0f} rows, or a q nearer to 0.5."
        )


@dataclass(frozen=True)
class QuantileFit(Fit):
    ranking: Ranking
    targets: Targets
    two_way: bool

    def refit_weights(
        self, data: Passes, batch: Ints, draws: Draws, studentize: bool
    ) -> Replicates:
        values = self.ranking.replicate(data, draws, batch)[:, 0]
        failures = {"gave every row a weight of zero": batch[np.isnan(values).any(axis=1)]}
        return Replicates(self.targets.apply(values), failures=failures)

    def ranks(self) -> Ints:
        places = self.ranking.sought.q * (self.ranking.n_rows[0] - 1)
        return np.array([np.floor(places), np.ceil(places)], np.int64) + 1

    def from_ranks(self, data: Passes, ranks: Ints) -> Floats:
        low, high = self.ranking.at_ranks(data, ranks).swapaxes(0, 1)
        share = self.ranking.sought.q * (self.ranking.n_rows[0] - 1) % 1
        return self.targets.apply(low + share * (high - low))

    def limits(self) -> Mapping[str, Floats]:
        ranking, q = self.ranking, self.ranking.sought.q
        if self.targets.contrasts is not None or not ((q > 0) & (q < 1)).all():
            return {}
        assert ranking.effective is not None
        return {"order-statistic": self.targets.apply(ranking.limits(ranking.effective))}

    def leave_rows_out(self, tile: Tile) -> Floats:
        return self._without(tile.unit_numbers(), self.ranking.marks.terms(tile))[1]

    def leave_clusters_out(self, clusters: Clustering) -> tuple[Grouping, Finish]:
        if self.two_way:
            raise InputError(
                "A quantile has no jackknife, and so no BCa interval, with two-way clusters. Use "
                "dh.bootstrap and its default interval."
            )
        marks = self.ranking.marks
        return clusters.grouping(marks.terms, marks.width), Finish(self._without, len(self.targets))

    def _without(self, units: Ints, sums: Floats) -> Keyed:
        moved = self.ranking.without(units, sums) - self.ranking.values
        return units, self.targets.apply(moved[:, 0])

    def covariance(self, data: Passes) -> Floats:
        return self.squares(data, whole=True)[0][: len(self.targets), : len(self.targets)]

    def squares(self, data: Passes, whole: bool) -> tuple[Floats, int]:
        """Variances, or the `whole` covariance; and the units of positive weight.

        First come Woodruff's (1952) of the reported parameters: the cdf's, through its slope. Then
        come those of the shares of the weight that lie below the quantiles.
        """
        ranking, layout, marks = self.ranking, data.layout, self.ranking.marks
        q, n = ranking.sought.q, ranking.totals[0, -1]
        below, slopes = ranking.totals[0, : len(q)] / n, ranking.slopes[0]
        scores = partial(_scores, self.targets, q, below, slopes, n)
        if not (whole or layout.clustered or layout.weighted or self.targets.contrasts is not None):
            shares = below * (1 - below) / n
            own = self.targets.apply((shares + (below - q) ** 2 / n) * slopes**2)
            return np.append(own, shares), layout.n_rows
        if layout.two_way:
            sandwich = Sandwich(partial(_influence, scores, marks), len(self.targets) + len(q))
            meat = sandwich.meat(data, whole)
            return meat.squares * meat.correction(), meat.fewer or meat.units
        work = (marks.terms, marks.width, _squares, scores, whole)
        squares, units = data.over_units(*work, label="Errors")
        correction = units / (units - 1) if units > 1 else np.nan
        return squares * (correction if layout.clustered else 1), units


def _scores(
    targets: Targets, q: Floats, below: Floats, slopes: Floats, total: float, sums: Floats
) -> Floats:
    marked, weight = sums[:, : len(q)] / total, sums[:, -1:] / total
    return np.hstack([targets.apply((marked - q * weight) * slopes), marked - below * weight])


def _influence(scores: Any, marks: Marks, tile: Tile) -> Influence:
    return Influence(scores(marks.terms(tile)))


def _squares(units: Tile, scores: Any, whole: bool) -> tuple[Floats, int]:
    return column_squares(scores(units.X), whole), int(np.count_nonzero(units.X[:, -1]))
