"""Columns less their weighted projection on the indicators of some factors.

The largest factor is removed by its levels' means. That leaves a system in the other factors'
effects, which is factored if it is small, and else solved by conjugate gradients (Gaure 2013).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dhboot.contracts.arrays import Floats, Ints, frozen
from dhboot.contracts.groups import Finish, Grouping, Keyed
from dhboot.contracts.passes import Passes
from dhboot.contracts.tiles import Tile
from dhboot.design.factors import Factor
from dhboot.design.indicators import MAX_FACTORED, Dummies, Weights
from dhboot.kernels.levels import subtract_rows

#: The error that a demeaned column may keep, relative to its norm. It changes a standard error by
#: that share, and an estimate by the square of it.
TOLERANCE = 1e-9
#: What rounding lets the iteration reach, relative to the column's norm before demeaning.
FLOOR = 1e-13
MAX_ITERATIONS = 10_000

#: Writes a tile's rows of some columns to the first columns of the array that it is given.
Fill = Callable[[Tile, Floats], None]


@dataclass(frozen=True)
class Effects:
    """The effects of each level on `width` columns, which are zero if there is no `fill`."""

    indicators: Dummies
    fill: Fill | None
    width: int
    #: Of the factors that have indicators.
    others: Floats | None = None
    #: Each level's means and last its weight. If those are too many to travel with the tasks, the
    #: sums that give them on the workers, where they reach the tiles as the side column `name`.
    means: Floats | Grouping | None = None
    name: str = ""

    def demeaned(self, data: Passes, name: str) -> "Effects":
        """With the effects of the largest factor that go with those of the others."""
        if (factor := self.indicators.within) is None:
            return self
        grouping = Grouping(self._by_level, factor.size, self.width + 1)
        large = 8 * grouping.count * grouping.width > data.budget // 8
        if large and not data.fits_in_task and factor.present is None:
            return replace(self, means=grouping, name=name)
        sums = data.sum_by(grouping, Finish(_means, grouping.width), label="Absorbing")
        return replace(self, means=np.ascontiguousarray(sums.load().X))

    def attach(self, data: Passes, keep: bool = False) -> Passes:
        if not isinstance(self.means, Grouping):
            return data
        assert self.indicators.within is not None
        means = data.sum_by(self.means, Finish(_means, self.means.width), keep, "Absorbing")
        return data.join(self.name, means, on=self.indicators.within.side)

    def residuals(self, tile: Tile) -> Floats:
        return self._less_effects(tile, self._filled(tile))[:, :-1]

    def level_weights(self, tile: Tile) -> Floats:
        """The weight of each row's level of the largest factor."""
        table, codes = self._table(tile)
        return table[codes, -1]

    def sums(self, data: Passes, squares: bool = False) -> Floats:
        """For each indicator, its weighted sums of residuals, and last its weight.

        With `squares`, two more rows: the sums of squares of the columns, and of their residuals.
        """
        step = self._with_squares if squares else self._by_indicator
        grouping = Grouping(step, self.indicators.size + 2 * squares, self.width + 1)
        return self.attach(data).sum_by(grouping, label="Absorbing").load().X

    def _table(self, tile: Tile) -> tuple[Floats, Ints]:
        assert self.means is not None and self.indicators.within is not None
        if isinstance(self.means, Grouping):
            return np.ascontiguousarray(tile.side[self.name]), np.arange(len(tile))
        return self.means, self.indicators.within.codes(tile)

    def _filled(self, tile: Tile) -> Floats:
        """The columns, and one of ones that will carry the weights."""
        rows = (np.zeros if self.fill is None else np.empty)((len(tile), self.width + 1))
        if self.fill is not None:
            self.fill(tile, rows)
        rows[:, -1] = 1.0
        return rows

    def _less_effects(self, tile: Tile, rows: Floats) -> Floats:
        if self.others is not None:
            for codes in self.indicators.codes(tile):
                subtract_rows(rows, frozen(self.others), codes)
        if self.means is not None:
            table, codes = self._table(tile)
            subtract_rows(rows, frozen(table), codes)
        return rows

    def _weighted(self, tile: Tile) -> Floats:
        rows, weights = self._less_effects(tile, self._filled(tile)), self.indicators.weights(tile)
        return rows if weights is None else np.multiply(rows, weights[:, None], out=rows)

    def _by_level(self, tile: Tile) -> Keyed:
        assert self.indicators.within is not None
        return self.indicators.within.codes(tile), self._weighted(tile)

    def _by_indicator(self, tile: Tile) -> Keyed:
        rows, codes = self._weighted(tile), self.indicators.codes(tile)
        if len(codes) == 1:
            return codes[0], rows
        return np.concatenate(codes), np.tile(rows, (len(codes), 1))

    def _with_squares(self, tile: Tile) -> Keyed:
        rows, weights = self._filled(tile), self.indicators.weights(tile)
        before = np.einsum("ij,ij->j", rows, rows if weights is None else rows * weights[:, None])
        rows, codes = self._less_effects(tile, rows), self.indicators.codes(tile)
        weighted = rows if weights is None else rows * weights[:, None]
        squares = np.array([before, np.einsum("ij,ij->j", rows, weighted)])
        keys = np.concatenate([*codes, self.indicators.size + np.arange(2)])
        return keys, np.concatenate([*[weighted] * len(codes), squares])


def _means(levels: Ints, sums: Floats) -> Keyed:
    means = sums / np.where(sums[:, -1:] > 0, sums[:, -1:], 1)
    means[:, -1] = sums[:, -1]
    return levels, means


def basis(data: Passes, indicators: Dummies, whitener: Floats) -> Effects:
    """Its residuals, times √w, are an orthonormal basis of the indicators."""
    effects = Effects(indicators, None, whitener.shape[1], -whitener)
    return effects.demeaned(data.without_columns(), "basis")


class Absorption(NamedTuple):
    effects: Effects
    #: The norms of the columns as they were and of a column of ones; and each indicator's weight.
    norms: Floats
    weights: Floats
    #: The error that is left in the worst column, relative to its norm, if that is too much.
    shortfall: float = 0.0


@dataclass(frozen=True)
class Absorber:
    indicators: Dummies
    #: Theirs, if the system is factored.
    whitener: Floats | None = None

    @classmethod
    def of(cls, data: Passes, factors: Sequence[Factor], weights: Weights) -> "Absorber":
        """`factors` has the largest first."""
        largest, n = factors[0], data.layout.n_rows
        indicators = Dummies(largest, tuple(factors[1:]), weights)
        each = min(indicators.size, len(indicators.factors) * n / largest.size)
        # An iteration takes about as long as 50 of these products for each row.
        if 0 < indicators.size <= MAX_FACTORED and largest.size * each**2 <= 400 * n + 1e8:
            return cls(indicators, indicators.factored(data).whitener)
        return cls(indicators)

    @property
    def factors(self) -> tuple[Factor, ...]:
        assert self.indicators.within is not None
        return self.indicators.within, *self.indicators.factors

    def solve(self, data: Passes, fill: Fill, width: int, name: str) -> Absorption:
        """The effects on these columns. Attached, they may add the side column `name`."""
        raw = Effects(self.indicators, fill, width)
        effects = raw.demeaned(data, name)
        if not self.indicators.size:
            squares = raw.sums(data, squares=True)
            return Absorption(effects, np.sqrt(squares[0]), np.empty(0))
        sums, shortfall = effects.sums(data, squares=True), 0.0
        if self.whitener is not None:
            others = self.whitener @ (self.whitener.T @ sums[:-2, :-1])
        else:
            others, shortfall = data.without_columns().solve(self._iterate, sums, label="Absorbing")
        effects = replace(raw, others=others).demeaned(data, name)
        return Absorption(effects, np.sqrt(sums[-2]), sums[:-2, -1].copy(), shortfall)

    def _iterate(self, data: Passes, sums: Floats) -> tuple[Floats, float]:
        """Conjugate gradients, with each level's weight as the preconditioner."""
        inverse = 1 / np.where(sums[:-2, -1:] > 0, sums[:-2, -1:], np.inf)
        gradient, (before, squares) = sums[:-2, :-1].copy(), sums[-2:, :-1].copy()
        solution, direction = np.zeros(gradient.shape), gradient * inverse
        size = np.einsum("ij,ij->j", gradient, direction)
        for iteration in range(MAX_ITERATIONS + 1):
            # The error exceeds the gradient by the root of the condition number at most, and the
            # iterations grow as that does.
            errors = size * (1 + iteration) ** 2
            active = np.flatnonzero((errors > TOLERANCE**2 * squares) & (size > FLOOR**2 * before))
            if not len(active) or iteration == MAX_ITERATIONS:
                break
            moving = np.ascontiguousarray(direction[:, active])
            trial = Effects(self.indicators, None, len(active), -moving).demeaned(data, "trial")
            product = trial.sums(data)[:, :-1]
            curvature = np.einsum("ij,ij->j", moving, product)
            step = size[active] / np.where(curvature > 0, curvature, np.inf)
            solution[:, active] += step * moving
            gradient[:, active] = remaining = gradient[:, active] - step * product
            squares[active] = np.maximum(squares[active] - step * size[active], 0)
            scaled = remaining * inverse
            new = np.einsum("ij,ij->j", remaining, scaled) * (curvature > 0)
            direction[:, active], size[active] = scaled + new / size[active] * moving, new
        left = errors[active] / np.maximum(squares[active], FLOOR**2 * before[active])
        return solution, float(np.sqrt(left.max(initial=0)))
