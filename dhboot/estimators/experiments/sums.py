"""What an experiment needs of each unit: its sums in each arm.

One reduction of the rows serves all metrics, arms and replicates. Its columns are the plain columns
of X, the terms of each statistic, the marks of the quantiles, and the weight.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dhboot.contracts.arrays import Floats, Ints, Mask
from dhboot.contracts.tiles import Tile
from dhboot.estimators.experiments.arms import Arms
from dhboot.estimators.statistic import StatisticFit
from dhboot.solvers.quantiles import Marks


class BoundStatistic(NamedTuple):
    columns: Ints
    fit: StatisticFit

    @property
    def size(self) -> int:
        return len(self.fit.totals)


@dataclass(frozen=True)
class UnitSums:
    """A unit in one arm has one set of sums, followed by its count of rows, Σarm and Σarm².

    Once some unit is known to be `split` over arms, every unit has a set for each arm.
    """

    arms: Arms
    plain: Ints
    statistics: tuple[BoundStatistic, ...]
    marks: Marks | None
    weighted: bool
    #: Which of the plain columns are covariates, and a value near each.
    covariates: Ints
    shift: Floats
    split: bool = False

    @property
    def size(self) -> int:
        marks = self.marks.count if self.marks else 0
        return len(self.plain) + sum(s.size for s in self.statistics) + marks + 1

    @property
    def width(self) -> int:
        return len(self.arms) * self.size if self.split else self.size + 2 + self.weighted

    def __call__(self, tile: Tile) -> Floats:
        arms, size, first = self.arms(tile), self.size, len(self.plain)
        terms = np.empty((len(tile), size if self.split else self.width))
        leading = np.array_equal(self.plain, np.arange(first))
        terms[:, :first] = tile.X[:, :first] if leading else tile.X[:, self.plain]
        for statistic in self.statistics:
            own = replace(tile, X=tile.X[:, statistic.columns], weights=None)
            terms[:, first : (first := first + statistic.size)] = statistic.fit.terms(own)
        if self.marks:
            for j, line in enumerate(self.marks.of(tile, arms), first):
                terms[:, j] = line
        terms[:, size - 1] = 1
        if tile.weights is not None:
            terms[:, :size] *= tile.weights[:, None]
        if self.split:
            wide = np.zeros((len(tile), len(self.arms), size))
            wide[np.arange(len(tile)), arms] = terms
            return wide.reshape(len(tile), -1)
        terms[:, size:-2], terms[:, -2], terms[:, -1] = 1, arms, arms * arms
        return terms

    def arm_of(self, sums: Floats) -> tuple[Ints, Mask]:
        """Each unit's arm, and whether it has rows in several. The sums must not be `split`."""
        rows, first, second = np.ascontiguousarray(sums[:, -3:].T)
        return (first / np.maximum(rows, 1)).astype(np.int64), rows * second != first * first

    def by_arm(self, sums: Floats) -> Iterator[tuple[Any, Floats]]:
        """For each arm, which of these units may be in it, and their features there."""
        if self.split:
            for own in np.hsplit(sums, len(self.arms)):
                yield slice(None), self.features(own)
        else:
            arms, _ = self.arm_of(sums)
            for units in (np.flatnonzero(arms == a) for a in range(len(self.arms))):
                yield units, self.features(sums.take(units, axis=0))

    def side_by_side(self, sums: Floats) -> Floats:
        """The features, of shape (units, arms, features)."""
        found = np.zeros((len(sums), len(self.arms), self.n_features))
        for a, (units, features) in enumerate(self.by_arm(sums)):
            found[units, a] = features
        return found

    @property
    def n_features(self) -> int:
        c = len(self.covariates)
        return self.size + (1 + c + c * c + c * (len(self.plain) + 1)) * (c > 0)

    def features(self, sums: Floats) -> Floats:
        """The sums; and with covariates x also 1, x, xx′ and x times the plain sums and weight.

        A unit's x is the mean over its rows.
        """
        sums = sums[:, : self.size]
        if not len(self.covariates):
            return sums
        weight, n = sums[:, -1:], len(sums)
        x = sums[:, self.covariates] / np.where(weight > 0, weight, 1) - self.shift * (weight > 0)
        plain, c = np.hstack([sums[:, : len(self.plain)], weight]), x.shape[1]
        products = [(x[:, :, None] * z[:, None]).reshape(n, c * z.shape[1]) for z in (x, plain)]
        return np.hstack([sums, weight > 0, x, *products])
