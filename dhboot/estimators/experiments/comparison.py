"""The fit of `Compare`: differences or lifts, their delta-method errors, and their replicates."""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from dhboot.contracts.arrays import Floats, Ints, slices
from dhboot.contracts.draws import Draws
from dhboot.contracts.groups import Clustering, Finish, Grouping, Keyed
from dhboot.contracts.passes import Passes, add
from dhboot.contracts.records import LIMIT_SCORES, Estimate, Replicates
from dhboot.contracts.targets import Targets
from dhboot.contracts.tiles import Tile
from dhboot.estimators.base import Estimator, Fit
from dhboot.estimators.experiments.metrics import Metrics
from dhboot.estimators.experiments.moments import ArmTotals, InfluenceMoments
from dhboot.estimators.experiments.sums import UnitSums

#: The features of so many units stay in cache.
BLOCK_UNITS = 4096


class Comparisons(NamedTuple):
    """The metric and the arm of each parameter, before `targets` picks among them."""

    metrics: Ints
    arms: Ints


@dataclass(frozen=True)
class CompareFit(Fit):
    metrics: Metrics
    parameters: Comparisons
    relative: bool
    targets: Targets
    arms: ArmTotals
    moments: InfluenceMoments
    stratified: bool

    failure = "left an arm with no units, or with a zero denominator"

    # The estimates.

    @cached_property
    def arm_values(self) -> Floats:
        """Of shape (arms, metrics)."""
        ranking = self.metrics.ranking
        quantiles = None if ranking is None else ranking.values[None]
        return self.metrics.values(self.arms.totals[None], quantiles)[0]

    def compared(self, values: Floats) -> Floats:
        """All parameters, from values by arm and metric. An arm of one unit gives NaN."""
        metrics, arms = self.parameters
        own, baseline = values[..., arms, metrics], values[..., 0, metrics]
        gaps = np.where(self.arms.units[arms] > 1, own - baseline, np.nan)
        return gaps / np.where(baseline != 0, baseline, np.nan) if self.relative else gaps

    @cached_property
    def values(self) -> Floats:
        return self.targets.apply(self.compared(self.arm_values))

    def settled(self, estimator: Estimator, estimate: Estimate) -> Estimator:
        """A subset may lack an arm, and must not take another for it."""
        vars(settled := copy(estimator))["_arms"] = self.metrics.sums.arms
        return settled

    # The delta method.

    def loadings(self, own: Floats | float, baseline: Floats | float) -> Floats:
        """How these multiples of each parameter's two values move with each arm's influences.

        The shape is (arms, metrics + covariates, parameters).
        """
        (metrics, arms), k = self.parameters, self.metrics.quantiles.stop
        each, found = np.arange(len(arms)), np.zeros((*self.moments.powers.shape[1:], len(arms)))
        found[arms, metrics, each], found[0, metrics, each] = own, baseline
        if len(self.metrics.sums.covariates):
            slopes = self.metrics.adjustment(self.arms.totals[None]).slopes[0]
            found[:, k:] = slopes @ found[:, : slopes.shape[1]].sum(axis=0)
        if ranking := self.metrics.ranking:
            found[:, self.metrics.quantiles] *= np.nan_to_num(ranking.slopes)[..., None]
        units = self.arms.units[:, None, None]
        return found * np.sqrt(units / np.maximum(units - 1, 1))

    @cached_property
    def own_loadings(self) -> Floats:
        """Of the reported parameters."""
        lifts, scale = self.compared(self.arm_values), self._per_baseline if self.relative else 1.0
        found = self.loadings(scale, -scale * (1 + lifts * self.relative))
        return self.targets.apply(np.where(np.isnan(lifts), np.nan, found))

    @cached_property
    def baseline_loadings(self) -> Floats:
        """Of the logarithm of the baseline's value."""
        return self.targets.apply(self.loadings(0, self._per_baseline))

    @property
    def _per_baseline(self) -> Floats:
        baseline = self.arm_values[0, self.parameters.metrics]
        return 1 / np.where(baseline != 0, baseline, np.nan)

    def products(self, first: Floats, second: Floats) -> Floats:
        """The covariance of each parameter of one kind with the same of another."""
        first, second = (a.reshape(-1, a.shape[-1]) for a in (first, second))
        return np.einsum("ij,ij->j", first, self.moments.products @ second)

    @cached_property
    def variances(self) -> Floats:
        variances = self.products(self.own_loadings, self.own_loadings)
        # What is left of a constant metric is rounding error.
        sizes = np.abs(self.arm_values[:, self.parameters.metrics]).max(axis=0)
        sizes = np.abs(self.targets.apply(np.ones(len(sizes)) if self.relative else sizes))
        return np.where(variances <= (1e-15 * sizes) ** 2, 0, variances)

    def power_sums(self, power: int) -> Floats:
        """Of the influence values in each arm, of shape (arms, parameters)."""
        return np.einsum("am,amp->ap", self.moments.powers[power - 2], self.own_loadings**power)

    @cached_property
    def df(self) -> Floats:
        """Welch's (1947)."""
        parts, spare = self.power_sums(2), np.maximum(self.arms.units - 1, 1)[:, None]
        with np.errstate(invalid="ignore", divide="ignore"):
            shares = parts / parts.sum(axis=0)
            return np.fmin(1 / (shares**2 / spare).sum(axis=0), spare.sum())

    def covariance(self, data: Passes) -> Floats:
        loadings = self.own_loadings.reshape(len(self.moments.products), -1)
        return loadings.T @ self.moments.products @ loadings

    def limits(self) -> Mapping[str, Floats]:
        """Fieller's (1954): the lifts r for which value − (1 + r)·baseline may be zero."""
        if not self.relative or self.stratified or self.targets.contrasts is not None:
            return {}
        baseline, scores = self.baseline_loadings, LIMIT_SCORES[:, None]
        t = -special.stdtrit(self.df, special.ndtr(-np.abs(scores))) * np.sign(scores)
        shift = t * self.products(self.own_loadings, baseline)
        spare = 1 - t * t * self.products(baseline, baseline)
        with np.errstate(invalid="ignore", divide="ignore"):
            moves = t * (np.sqrt(shift**2 + spare * self.variances) - shift) / spare
            return {"fieller": self.values + np.where(spare > 0, moves, t * np.inf)}

    # Replicates.

    def _reported(self, totals: Floats, quantiles: Floats | None, b: int) -> Floats:
        found = self.targets.apply(self.compared(self.metrics.values(totals, quantiles, b)))
        return np.where(np.isnan(self.values), np.nan, found)

    def refit_weights(
        self, data: Passes, batch: Ints, draws: Draws, studentize: bool
    ) -> Replicates:
        sums, ranking = self.metrics.sums, self.metrics.ranking
        totals = data.over_units(sums, sums.width, _drawn, sums, draws, batch, label="Replicates")
        marked = totals[..., self.metrics.marks]
        quantiles = None if ranking is None else ranking.replicate(data, draws, batch, marked)
        values = self._reported(totals, quantiles, int(batch[0]))
        failed = (np.isnan(values) & ~np.isnan(self.values)).any(axis=1)
        return Replicates(values, failures={self.failure: batch[failed]})

    def leave_rows_out(self, tile: Tile) -> Floats:
        return self._without(tile.unit_numbers(), self.metrics.sums(tile))[1]

    def leave_clusters_out(self, clusters: Clustering) -> tuple[Grouping, Finish]:
        sums = self.metrics.sums
        return clusters.grouping(sums, sums.width), Finish(self._without, len(self.targets))

    def _without(self, units: Ints, sums: Floats) -> Keyed:
        moved, ranking = np.empty((len(units), len(self.targets))), self.metrics.ranking
        for block in slices(len(units), BLOCK_UNITS):
            own = self.metrics.sums.side_by_side(sums[block])
            marked = own[..., self.metrics.marks]
            quantiles = None if ranking is None else ranking.without(units[block], marked)
            rest = self.arms.totals - own
            rest[np.abs(rest) <= 1e-13 * np.abs(own)] = 0
            moved[block] = self._reported(rest, quantiles, int(units[block][0])) - self.values
        return units, moved


def _drawn(units: Tile, sums: UnitSums, draws: Draws, batch: Ints) -> Floats:
    total = None
    for block in units.blocks(max(2**21 // (len(sums.arms) * sums.n_features) // 1024, 1) * 1024):
        features = sums.side_by_side(block.X)
        total = add(total, draws.sums(block, batch, features.reshape(len(block), -1)))
    return np.reshape(total, (len(batch), len(sums.arms), -1))  # type: ignore[arg-type]
