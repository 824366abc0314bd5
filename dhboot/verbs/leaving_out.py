"""The deviations θ₍ᵢ₎ − θ̂ and their moments, for the jackknife and for BCa."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from operator import attrgetter
from typing import Any

import numpy as np

from dhboot.contracts.abilities import ClusterDeletion, RowDeletion, offers
from dhboot.contracts.arrays import Floats, Ints, column_squares, frozen
from dhboot.contracts.draws import Draws, stream_key
from dhboot.contracts.groups import Grouping, Keyed, clusterings
from dhboot.contracts.passes import Passes, add, stack
from dhboot.contracts.records import Block, ParameterBlocks, Replicates
from dhboot.contracts.tiles import Layout, Tile
from dhboot.estimators.base import Estimator, Fit
from dhboot.estimators.shared.columnwise import ColumnwiseFit, order_of
from dhboot.inference.sandwich import two_way
from dhboot.kernels.reductions import power_sums
from dhboot.replicates.sources import ByColumns, ByRows, InMemory, ReplicateSource
from dhboot.schemes.weights.deletion import GroupedDeletion

#: Without a closed form, BCa leaves out each of up to this many units, and beyond that groups.
MAX_LEFT_OUT_SINGLY = 2000
GROUPS = 400


class LeftOut(ABC):
    #: A row for each unit, or set of units, that is left out.
    deviations: ReplicateSource
    #: The variance is this times the deviations' mean square.
    inflation: float
    #: How many refits stopped short of their tolerance.
    unconverged = 0

    @staticmethod
    def of(data: Any, fit: Any, values: Floats, *, by_leverage: bool = False) -> "LeftOut":
        if isinstance(fit, ColumnwiseFit):
            return _Columnwise(data, fit, by_leverage)
        if is_closed(data.layout, fit):
            return _Closed(data, fit, values, by_leverage)
        count = data.layout.n_units
        refits = data.replicates(fit.leave_units_out, count, cost=fit.deletion_cost(data.layout))
        return Refitted(refits, values, count - 1, data.layout.strata)

    @property
    @abstractmethod
    def sums(self) -> Floats:
        """Shape (k, 7): Σ1, Σd, Σd², Σd³, and Σv, Σvd, Σvd² with each term's weight v."""

    def failures(self) -> tuple[int, Mapping[str, int]]:
        """How many replicates are known to lack a parameter that the fit has, and why."""
        return 0, {}

    def usable(self) -> Floats:
        return self.sums[:, 0]

    def mean(self) -> Floats:
        return self.sums[:, 1] / np.where(self.usable() > 0, self.usable(), np.nan)

    def variance(self) -> Floats:
        mean, (weight, first, second) = self.mean(), self.sums[:, 4:].T
        squares = second - 2 * mean * first + mean**2 * weight
        return self.inflation * np.where(squares <= 1e-14 * second, 0, squares) / self.usable()

    def covariance(self) -> Floats:
        products, scale = self._products(self.mean()), self.variance() ** 0.5
        scale /= np.maximum(np.diag(products), 1e-300) ** 0.5
        return products * np.outer(scale, scale)

    def _products(self, mean: Floats) -> Floats:
        centred = np.nan_to_num(self.deviations.read() - mean)
        return centred.T @ centred

    def acceleration(self) -> Floats:
        """Efron's (1987), with each stratum about its own mean, as in scipy."""
        second, squares, cubes = self._central_sums()
        varies = squares > 1e-14 * second
        return np.where(varies, -cubes / (6 * np.where(varies, squares, 1) ** 1.5), 0)

    def _central_sums(self) -> Floats:
        return _central(self.sums.T[None])


def _central(sums: Floats) -> Floats:
    """From the strata's power sums: Σd², and the squares and cubes about each one's mean."""
    count, first, second, third = sums[:, :4].swapaxes(0, 1)
    mean, shrink = first / np.maximum(count, 1), 1 - 1 / np.maximum(count, 1)
    squares = shrink**2 * np.maximum(second - mean * first, 0)
    cubes = shrink**3 * (third - 3 * mean * second + 2 * mean**2 * first)
    return np.array([second, squares, cubes]).sum(axis=1)


def acceleration(data: Passes, fit: Fit, values: Floats, seed: int) -> Floats:
    """In time linear in n."""
    quick = is_closed(data.layout, fit) or isinstance(fit, ColumnwiseFit)
    if quick or data.layout.n_units <= MAX_LEFT_OUT_SINGLY:
        return LeftOut.of(data, fit, values).acceleration()
    draws: Draws = GroupedDeletion(stream_key(seed, "groups"), GROUPS)
    cost = fit.deletion_cost(data.layout)
    refits = data.replicates(fit.replicate, GROUPS, draws, False, cost=cost)
    return Refitted(refits, values, GROUPS - 1).acceleration()


def holds(estimator: Estimator, layout: Layout) -> bool:
    """Whether leaving out units one at a time tells how the estimate varies."""
    return "jackknife" not in estimator.refuses and not layout.two_way


def is_closed(layout: Layout, fit: object) -> bool:
    """Whether this fit, or class of fits, leaves out each unit with no refit."""
    return offers(fit, ClusterDeletion if layout.clustered else RowDeletion)


def two_way_variance(data: Passes, fit: ClusterDeletion, whole: bool) -> Floats:
    """The jackknife's V₁ + V₂ − V₁₂ (MacKinnon, Nielsen and Webb 2024)."""
    parts = []
    for clusters in clusterings(data.layout):
        grouping, finish = fit.leave_clusters_out(clusters)
        args = (grouping, _moments, finish.step, whole)
        count, first, second = data.reduce_by(*args, label="Leaving out")
        centred = second - (np.outer(first, first) if whole else first**2) / count
        parts.append((centred * (count - 1) / count, count))
    return two_way(parts, whole, corrected=False)


def _moments(keys: Ints, rows: Floats, finish: Any, whole: bool) -> tuple[int, Floats, Floats]:
    d = finish(keys, rows)[1]
    return len(d), d.sum(axis=0), column_squares(d, whole)


def _sums(deviations: Floats, slots: Ints | None = None, weights: Any = None) -> Floats:
    """Shape (slots, 7, k)."""
    slots = np.zeros(len(deviations), np.int64) if slots is None else slots
    weights = np.ones(len(slots)) if weights is None else weights
    count = int(slots.max()) + 1
    return power_sums(frozen(np.ascontiguousarray(deviations)), slots, count, weights)


def _lacking(deviations: Floats, values: Floats) -> int:
    return int(np.count_nonzero((np.isnan(deviations) & ~np.isnan(values)).any(axis=1)))


class Refitted(LeftOut):
    def __init__(
        self, replicates: Replicates, values: Floats, inflation: float, strata: Ints | None = None
    ) -> None:
        self.inflation, self.unconverged = inflation, len(replicates.unconverged)
        self._values, self._strata, self._reasons = values, strata, replicates.reasons
        self._deviations = replicates.values - values
        self._deviations[np.abs(self._deviations) <= 2e-15 * np.abs(values)] = 0
        self.deviations = InMemory(Replicates(self._deviations))

    @cached_property
    def sums(self) -> Floats:
        return _sums(self._deviations)[0].T

    def failures(self) -> tuple[int, Mapping[str, int]]:
        return _lacking(self._deviations, self._values), self._reasons

    def _central_sums(self) -> Floats:
        sizes = [len(self._deviations)] if self._strata is None else np.diff(self._strata)
        return _central(_sums(self._deviations, np.repeat(np.arange(len(sizes)), sizes)))


class _Closed(LeftOut):
    """The deviations stay on the workers: each is a function of a row, or of a cluster's sums."""

    def __init__(self, data: Any, fit: Any, values: Floats, by_leverage: bool) -> None:
        self._values, self._failure, self.inflation = values, fit.failure, data.layout.n_units - 1
        self._weights = partial(_spare, fit) if by_leverage else None
        if data.layout.clustered:
            by_cluster = fit.leave_clusters_out(clusterings(data.layout)[0])
            self.data = data.sum_by(*by_cluster, label="Leaving out")
            self.of_rows: Callable[[Tile], Floats] = partial(_beyond_rounding, values)
        else:
            self.data, self.of_rows = data, fit.leave_rows_out
        self.deviations = ByRows(self.data, self.of_rows, len(values))

    @cached_property
    def _totals(self) -> tuple[Floats, int]:
        args = (self.of_rows, self._weights, self._values)
        return self.data.reduce(_tile_sums, *args, label="Leaving out")

    @property
    def sums(self) -> Floats:
        return self._totals[0].T

    def failures(self) -> tuple[int, Mapping[str, int]]:
        failed = self._totals[1]
        return failed, {self._failure: failed} if failed else {}

    def _products(self, mean: Floats) -> Floats:
        args = (self.of_rows, self._weights, mean)
        return self.data.reduce(_tile_products, *args, label="Covariance")

    def _central_sums(self) -> Floats:
        if (strata := self.data.layout.strata) is None:
            return super()._central_sums()
        k, step = len(self._values), partial(_stratum_sums, self.of_rows, strata)
        grouping = Grouping(step, len(strata) - 1, 4 * k)
        return self.data.reduce_by(grouping, _strata_central, k, label="Leaving out")


def _spare(fit: Any, tile: Tile) -> Floats:
    return 1 - fit.residuals(tile).leverage


def _beyond_rounding(values: Floats, tile: Tile) -> Floats:
    return np.where(np.abs(tile.X) <= 2e-15 * np.abs(values), 0, tile.X)


def _tile_sums(tile: Tile, of_rows: Any, weights: Any, values: Floats) -> tuple[Floats, int]:
    total: Any = None
    for block in tile.strips():
        deviations = of_rows(block)
        sums = _sums(deviations, weights=weights and weights(block))[0]
        lacking = _lacking(deviations, values) if sums[0].min() < len(block) else 0
        total = add(total, (sums, lacking))
    return total


def _tile_products(tile: Tile, of_rows: Any, weights: Any, mean: Floats) -> Floats:
    centred = np.nan_to_num(of_rows(tile) - mean)
    if weights:
        centred *= np.sqrt(weights(tile))[:, None]
    return centred.T @ centred


def _stratum_sums(of_rows: Any, strata: Ints, tile: Tile) -> Keyed:
    own = np.searchsorted(strata, tile.unit_numbers(), side="right") - 1
    keys, slots = np.unique(own, return_inverse=True)
    return keys, _sums(of_rows(tile), slots)[:, :4].reshape(len(keys), -1)


def _strata_central(_: Ints, sums: Floats, k: int) -> Floats:
    return _central(sums.reshape(len(sums), 4, k))


class _Columnwise(LeftOut):
    def __init__(self, data: Passes, fit: ColumnwiseFit, by_leverage: bool) -> None:
        self._data, self._args, self._blocks = data, (fit, by_leverage), fit.blocks(data, 0)
        count = data.layout.n_units
        blocks = ParameterBlocks(partial(_block_deviations, fit), fit.blocks(data, count))
        self.deviations, self.inflation = ByColumns(data, blocks, count), count - 1

    @cached_property
    def sums(self) -> Floats:
        return self._of_blocks(attrgetter("sums"))

    def acceleration(self) -> Floats:
        return self._of_blocks(LeftOut.acceleration)

    def _of_blocks(self, ask: Callable[[LeftOut], Floats]) -> Floats:
        each = self._data.over_blocks(_asked, self._blocks, ask, *self._args, label="Leaving out")
        return each[order_of(self._blocks)]


def _of_block(data: Passes, fit: ColumnwiseFit, by_leverage: bool = False) -> LeftOut:
    estimate, inner = fit.of_block(data)
    return LeftOut.of(data, inner, estimate.values, by_leverage=by_leverage)


def _asked(data: Passes, _: Block, ask: Callable[[LeftOut], Floats], *args: Any) -> Floats:
    return ask(_of_block(data, *args))


def _block_deviations(fit: ColumnwiseFit, data: Passes, _: Block) -> Replicates:
    if isinstance(left_out := _of_block(data, fit), _Closed):
        return Replicates(left_out.data.reduce(left_out.of_rows, merge=stack))
    return Replicates(left_out.deviations.read())
