"""The deviations θ₍ᵢ₎ − θ̂ and their moments, for the jackknife and for BCa."""

from abc import ABC, abstractmethod
from functools import cached_property, partial
from operator import attrgetter
from typing import Any, cast

import numpy as np

from dhboot.contracts.abilities import RowDeletion, offers
from dhboot.contracts.arrays import Floats, Ints, frozen
from dhboot.contracts.draws import Draws, stream_key
from dhboot.contracts.passes import Passes, add, stack
from dhboot.contracts.records import Block, ParameterBlocks, Replicates
from dhboot.contracts.tiles import Tile
from dhboot.estimators.base import Fit
from dhboot.estimators.shared.columnwise import ColumnwiseFit
from dhboot.kernels.reductions import power_sums
from dhboot.replicates.sources import ByColumns, ByRows, InMemory, ReplicateSource
from dhboot.schemes.weights.deletion import GroupedDeletion

#: Without a closed form, BCa leaves out each of up to this many units, and beyond that groups.
MAX_LEFT_OUT_SINGLY = 2000
GROUPS = 400
_columns = attrgetter("columns")


class LeftOut(ABC):
    #: A row for each unit, or set of units, that is left out.
    deviations: ReplicateSource
    #: The variance is this times the deviations' mean square.
    inflation: float
    replicates = Replicates(np.empty((0, 0)))

    @staticmethod
    def of(data: Any, fit: Fit, values: Floats, *, by_leverage: bool = False) -> "LeftOut":
        if isinstance(fit, ColumnwiseFit):
            return _Columnwise(data, fit)
        if _closed(data, fit):
            return _Closed(data, fit, len(values), by_leverage)
        count = data.layout.n_units
        refits = data.replicates(fit.leave_units_out, count, cost=fit.deletion_cost(data.layout))
        return Refitted(refits, values, count - 1, data.layout.strata)

    @property
    @abstractmethod
    def sums(self) -> Floats:
        """Shape (k, strata, 7): Σ1, Σd, Σd², Σd³, and Σv, Σvd, Σvd² with each term's weight v."""

    def usable(self) -> Floats:
        return self.sums[:, :, 0].sum(axis=1)

    def mean(self) -> Floats:
        return self.sums[:, :, 1].sum(axis=1) / np.where(self.usable() > 0, self.usable(), np.nan)

    def variance(self) -> Floats:
        mean, (weight, first, second) = self.mean(), self.sums[:, :, 4:].sum(axis=1).T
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
        count, first, second, third = np.moveaxis(self.sums[:, :, :4], 2, 0)
        mean, shrink = first / np.maximum(count, 1), 1 - 1 / np.maximum(count, 1)
        squares = (shrink**2 * np.maximum(second - mean * first, 0)).sum(axis=1)
        cubes = (shrink**3 * (third - 3 * mean * second + 2 * mean**2 * first)).sum(axis=1)
        varies = squares > 1e-14 * second.sum(axis=1)
        return np.where(varies, -cubes / (6 * np.where(varies, squares, 1) ** 1.5), 0)


def acceleration(data: Passes, fit: Fit, values: Floats, seed: int) -> Floats:
    """In time linear in n."""
    quick = _closed(data, fit) or isinstance(fit, ColumnwiseFit)
    if quick or data.layout.n_units <= MAX_LEFT_OUT_SINGLY:
        return LeftOut.of(data, fit, values).acceleration()
    draws: Draws = GroupedDeletion(stream_key(seed, "groups"), GROUPS)
    cost = fit.deletion_cost(data.layout)
    refits = data.replicates(fit.replicate, GROUPS, draws, False, cost=cost)
    return Refitted(refits, values, GROUPS - 1).acceleration()


def _closed(data: Passes, fit: Fit) -> bool:
    return offers(fit, RowDeletion) and not data.layout.clustered


def _sums(deviations: Floats, units: Ints, strata: Ints | None, weights: Any = None) -> Floats:
    slots = 0 * units if strata is None else np.searchsorted(strata, units, side="right") - 1
    weights = np.ones(len(units)) if weights is None else weights
    count = 1 if strata is None else len(strata) - 1
    return power_sums(frozen(np.ascontiguousarray(deviations)), slots, count, weights)


class Refitted(LeftOut):
    def __init__(
        self, replicates: Replicates, values: Floats, inflation: float, strata: Ints | None = None
    ) -> None:
        self.replicates, self.inflation, self._strata = replicates, inflation, strata
        self._deviations = replicates.values - values
        self._deviations[np.abs(self._deviations) <= 2e-15 * np.abs(values)] = 0
        self.deviations = InMemory(Replicates(self._deviations))

    @cached_property
    def sums(self) -> Floats:
        return _sums(self._deviations, np.arange(len(self._deviations)), self._strata).transpose(
            2, 0, 1
        )


class _Closed(LeftOut):
    def __init__(self, data: Any, fit: Any, k: int, by_leverage: bool) -> None:
        self._data, self._fit, self._by_leverage = data, fit, by_leverage
        self.deviations, self.inflation = (
            ByRows(data, fit.leave_rows_out, k),
            data.layout.n_rows - 1,
        )

    @cached_property
    def sums(self) -> Floats:
        args = (self._fit, self._data.layout.strata, self._by_leverage)
        return self._data.reduce(_tile_sums, *args, label="Leaving out").transpose(2, 0, 1)

    def _products(self, mean: Floats) -> Floats:
        args = (self._fit, mean, self._by_leverage)
        return self._data.reduce(_tile_products, *args, label="Covariance")


def _tile_sums(tile: Tile, fit: Any, strata: Ints | None, by_leverage: bool) -> Floats:
    total = None
    for block in tile.blocks(max(1024, 2**15 // tile.X.shape[1])):
        weights = 1 - fit.residuals(block).leverage if by_leverage else None
        total = add(total, _sums(fit.leave_rows_out(block), block.unit_numbers(), strata, weights))
    return np.asarray(total)


def _tile_products(tile: Tile, fit: Any, mean: Floats, by_leverage: bool) -> Floats:
    centred = np.nan_to_num(fit.leave_rows_out(tile) - mean)
    if by_leverage:
        centred *= np.sqrt(1 - fit.residuals(tile).leverage)[:, None]
    return centred.T @ centred


class _Columnwise(LeftOut):
    def __init__(self, data: Passes, fit: ColumnwiseFit) -> None:
        self._data, self._fit, self._blocks = data, fit, fit.blocks(data, 0)
        count = data.layout.n_units
        blocks = ParameterBlocks(partial(_block_deviations, fit), fit.blocks(data, count))
        self.deviations, self.inflation = ByColumns(data, blocks, count), count - 1

    @cached_property
    def sums(self) -> Floats:
        blocks, fit = self._blocks, self._fit
        return self._data.fold(_block_sums, blocks, fit, columns=_columns, label="Leaving out")


def _block_sums(data: Passes, _: Block, fit: ColumnwiseFit) -> Floats:
    estimate, inner = fit.of_block(data)
    return LeftOut.of(data, inner, estimate.values).sums


def _block_deviations(fit: ColumnwiseFit, data: Passes, _: Block) -> Replicates:
    estimate, inner = fit.of_block(data)
    if _closed(data, inner):
        return Replicates(data.reduce(cast(RowDeletion, inner).leave_rows_out, merge=stack))
    refits = inner.leave_units_out(data, np.arange(data.layout.n_units))
    return Replicates(refits.values - estimate.values)
