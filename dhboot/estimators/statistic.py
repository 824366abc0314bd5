"""Statistics that are a function of weighted sums over the rows."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from dhboot.contracts.arrays import Array, Floats, Ints
from dhboot.contracts.draws import Draws
from dhboot.contracts.passes import Cost, Passes
from dhboot.contracts.records import Estimate, Replicates
from dhboot.contracts.targets import Targets
from dhboot.contracts.tiles import Layout, Tile
from dhboot.errors import InputError
from dhboot.estimators.base import Estimator, Fit, Request
from dhboot.inference.clusters import sum_by_unit
from dhboot.schemes.base import Kind


class Statistic(Estimator):
    """A statistic of your own that runs on data larger than memory.

    `terms` gives some numbers for each row. dhboot sums them with each replicate's weights, block
    by block, and `finish` turns the sums into the parameters.
    """

    uses_response: ClassVar[bool | None] = None

    @abstractmethod
    def terms(self, X: Floats, y: Floats | None) -> Floats:
        """Shape (rows, m), for a block of rows."""

    @abstractmethod
    def finish(self, sums: Floats, weight: Floats) -> Floats:
        """Shape (replicates, k), from sums (replicates, m) and total weights (replicates, 1)."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    def names(self, columns: Sequence[str]) -> Sequence[str]:
        return columns

    def cost(self, layout: Layout, kind: Kind, studentize: bool) -> Cost:
        return Cost(2.0 * layout.n_rows * (layout.n_columns + 8), 64 * layout.n_columns)

    def fit(self, data: Passes, request: Request) -> tuple[Estimate, "StatisticFit"]:
        names = self.names(request.columns)
        targets = request.choose(names)
        totals = data.reduce(_plain_totals, self, label="Summing")
        if totals[-1] <= 0:
            raise InputError("Every sample_weight is zero. Give some rows a positive weight.")
        fit = StatisticFit(self, targets, totals, np.zeros(0), not data.layout.clustered)
        values = fit.finish(totals[None])[0]
        return Estimate(targets.names(names), values), replace(fit, values=values)


def typical(head: Array) -> Floats:
    """Data values to subtract first: an offset then costs no digits, and a constant is 0."""
    return np.sort(head, axis=0)[len(head) // 2].astype(np.float64)


def central_squares(first: Floats, second: Floats, weight: Floats) -> Floats:
    """Σ(x − mean)² from Σx and Σx², with what is only rounding error set to zero."""
    squares = second - first**2 / weight
    return np.where(squares <= 1e-13 * second, 0, squares)


def _weighted_terms(tile: Tile, statistic: Statistic) -> Floats:
    """The terms, and a last column of ones, times the sample weights."""
    terms = np.reshape(statistic.terms(tile.X.astype(np.float64), tile.y), (len(tile), -1))
    terms = np.column_stack([terms, np.ones(len(tile))])
    return terms if tile.weights is None else terms * tile.weights[:, None]


def _plain_totals(tile: Tile, statistic: Statistic) -> Floats:
    return _weighted_terms(tile, statistic).sum(axis=0)


@dataclass(frozen=True)
class StatisticFit(Fit):
    statistic: Statistic
    targets: Targets
    totals: Floats
    values: Floats
    closed_jackknife: bool

    def finish(self, totals: Floats) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            values = self.statistic.finish(totals[:, :-1], totals[:, -1:])
        values = np.reshape(values, (len(totals), -1))
        if values.shape[1] != self.targets.total:
            raise InputError(
                f"{type(self.statistic).__name__}.finish gives {values.shape[1]} parameters, and "
                f"names gives {self.targets.total}. Define names(columns) to match."
            )
        return self.targets.apply(np.where(np.isfinite(values), values, np.nan))

    def replicate(self, data: Passes, batch: Ints, draws: Draws, studentize: bool) -> Replicates:
        return Replicates(self.finish(data.reduce(self._totals, batch, draws, label="Summing")))

    def _totals(self, tile: Tile, batch: Ints, draws: Draws) -> Floats:
        return draws.sums(tile, batch, _weighted_terms(tile, self.statistic))

    def leave_units_out(self, data: Passes, units: Ints) -> Replicates:
        return Replicates(self.finish(self.totals - data.reduce(self._unit_totals, units)))

    def _unit_totals(self, tile: Tile, units: Ints) -> Floats:
        present, sums = sum_by_unit(tile.unit_numbers(), _weighted_terms(tile, self.statistic))
        totals, wanted = np.zeros((len(units), len(self.totals))), np.isin(present, units)
        totals[np.searchsorted(units, present[wanted])] = sums[wanted]
        return totals

    def leave_rows_out(self, tile: Tile) -> Floats:
        return self.finish(self.totals - _weighted_terms(tile, self.statistic)) - self.values
