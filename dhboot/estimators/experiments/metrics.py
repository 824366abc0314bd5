"""The metrics in each arm, from its totals, and how each unit's sums move them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dhboot.contracts.arrays import Floats, Ints
from dhboot.estimators.experiments.sums import UnitSums
from dhboot.estimators.statistic import StatisticFit
from dhboot.solvers.quantiles import Ranking


class Cuped(NamedTuple):
    """CUPED (Deng, Xu, Kohavi and Walker 2013), with a first axis of replicates."""

    #: Of shape (arms, 1) and (arms, covariates).
    units: Floats
    means: Floats
    #: Of each ratio's linearised values on the covariates, pooled within the arms.
    slopes: Floats
    #: Which covariates are constant, and so left out.
    constant: Floats

    @property
    def pooled(self) -> Floats:
        totals = np.nansum(self.units * self.means, 1, keepdims=True)
        return totals / np.nansum(self.units, 1)[:, None]


@dataclass(frozen=True)
class Metrics:
    """Ratios, of which a mean is one, come first; then statistics, and then quantiles.

    Totals have the shape (replicates, arms, features).
    """

    sums: UnitSums
    #: Places among the plain sums, where −1 is the weight.
    numerators: Ints
    denominators: Ints
    ranking: Ranking | None

    @property
    def quantiles(self) -> slice:
        """Their places among the metrics."""
        first = len(self.numerators) + sum(len(s.fit.values) for s in self.sums.statistics)
        return slice(first, first + (len(self.ranking.sought.q) if self.ranking else 0))

    @property
    def marks(self) -> slice:
        """Among the features: the marks, and then the weight."""
        count = self.sums.marks.count if self.sums.marks else 0
        return slice(self.sums.size - 1 - count, self.sums.size)

    @property
    def divisors(self) -> Ints:
        """The feature that each metric is in proportion to: a denominator, or the weight."""
        others = np.full(self.quantiles.stop - len(self.numerators), -1)
        return np.append(self.denominators, others) % self.sums.size

    def _statistics(self) -> Iterator[tuple[slice, StatisticFit]]:
        first = len(self.sums.plain)
        for statistic in self.sums.statistics:
            yield slice(first, first := first + statistic.size), statistic.fit

    def ratios(self, totals: Floats) -> Floats:
        below = totals[..., self.denominators % self.sums.size]
        return totals[..., self.numerators] / np.where(below != 0, below, np.nan)

    def values(self, totals: Floats, quantiles: Floats | None, b: int | None = None) -> Floats:
        """Of shape (replicates, arms, metrics)."""
        parts = [self.ratios(totals)]
        if len(self.sums.covariates):
            cuped = self.adjustment(totals)
            parts[0] = parts[0] - (cuped.means - cuped.pooled) @ cuped.slopes
        for span, fit in self._statistics():
            own = totals[..., span].reshape(-1, span.stop - span.start)
            parts.append(fit.finish(own, b).reshape(*totals.shape[:2], -1))
        values = np.concatenate(parts if quantiles is None else [*parts, quantiles], axis=2)
        return np.where(totals[..., self.sums.size - 1, None] > 0, values, np.nan)

    def adjustment(self, totals: Floats) -> Cuped:
        sums, c, shape = self.sums, len(self.sums.covariates), totals.shape[:2]
        edges = np.cumsum([1, c, c * c])
        units, first, second, crossed = np.split(totals[..., sums.size :], edges, 2)
        units = np.where(units > 0, units, np.nan)
        means, second = first / units, second.reshape(*shape, c, c)
        within = np.nansum(second - first[..., None] * means[:, :, None], axis=1)
        crossed, ratios = crossed.reshape(*shape, c, -1), self.ratios(totals)[:, :, None]
        crossed = crossed[..., self.numerators] - ratios * crossed[..., self.denominators]
        below = totals[:, :, None, self.divisors[: ratios.shape[-1]]]
        below = np.where(np.isnan(ratios), np.nan, below)
        crossed = np.nansum(crossed * units[..., None] / below, axis=1)
        squares = np.einsum("bii->bi", within)
        rounding = 1e-12 * np.einsum("baii->bi", second)
        rounding += 1e-24 * np.nansum(units, 1) * sums.shift**2
        scales = np.where(squares > rounding, squares, np.inf)[..., None] ** -0.5
        inverse = np.linalg.pinv(within * scales * scales.swapaxes(1, 2), 1e-10, hermitian=True)
        return Cuped(units, means, scales * (inverse @ (scales * crossed)), squares <= rounding)

    def gradients(self, totals: Floats, sizes: Floats) -> Floats:
        """Of shape (arms, features, metrics + covariates): features times it are influence values.

        A quantile's are those of the share above it. A covariate's are those of its pooled mean.
        `totals` are the data's own, and `sizes` the features' roots of sums of squares.
        """
        sums, k, r = self.sums, self.quantiles.stop, np.arange(len(self.numerators))
        c, weight = len(sums.covariates), sums.size - 1
        found = np.zeros((*totals.shape, k + c))
        with np.errstate(divide="ignore", invalid="ignore"):
            below = totals[:, self.divisors]
            found[:, self.numerators, r] = 1 / below[:, r]
            found[:, self.divisors[r], r] -= self.ratios(totals) / below[:, r]
            for j, mark in enumerate(range(self.marks.start, weight), self.quantiles.start):
                if j < k:
                    found[:, mark, j] = -1 / below[:, j]
                    found[:, weight, j] = totals[:, mark] / below[:, j] ** 2
        first = len(r)
        for span, fit in self._statistics():
            own = slice(first, first := first + len(fit.values))
            for a in range(len(totals)):
                found[a, span, own] = _differences(fit, totals[a, span], sizes[a, span])
        if c:
            cuped, x = self.adjustment(totals[None]), slice(weight + 2, weight + 2 + c)
            units, means, slopes, _ = (part[0] for part in cuped)
            found[:, x, : len(r)] = -slopes / units[..., None]
            found[:, weight + 1, : len(r)] = means @ slopes / units
            found[:, x, k:] = np.eye(c) / np.nansum(units)
            found[:, weight + 1, k:] = -cuped.pooled[0] / np.nansum(units)
        return np.where(np.isfinite(found), found, 0)


def _differences(fit: StatisticFit, totals: Floats, sizes: Floats) -> Floats:
    steps = 1e-5 * np.maximum(np.abs(totals), sizes)
    steps = np.diag(np.where(steps > 0, steps, 1))
    above, below = np.split(fit.finish(np.vstack([totals + steps, totals - steps])), 2)
    return (above - below) / (2 * steps.diagonal()[:, None])
