"""Lasso problems on one design: their responses and row weights, as functions of the rows."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dhboot.contracts.arrays import Array, Floats, Ints, Mask
from dhboot.design.coefficients import SparseRows
from dhboot.design.standardized import FOLDS, StandardizedRows

#: A fit is certified when its duality gap is below this share of y′y.
GAP = 1e-9


class Responses(ABC):
    """A family of responses, each known by a number."""

    #: True if each has row weights of its own.
    weighted: bool = False
    #: Taken from the mean score X′e/n of each, if given.
    score: Floats | None = None

    @abstractmethod
    def values(self, rows: StandardizedRows, members: Ints) -> Floats:
        """A new array of shape (members, rows), with the rows weighted as the columns are."""

    def weights(self, rows: StandardizedRows, members: Ints) -> Floats:
        return np.ones((len(members), len(rows)))

    def excluded(self, members: Ints) -> Ints:
        """The column that each may not use, or -1."""
        return np.full(len(members), -1)

    def needs(self, members: Ints) -> Ints:
        """The columns that `values` reads."""
        return np.empty(0, np.int64)


@dataclass(frozen=True)
class Observed(Responses):
    """y alone."""

    def values(self, rows: StandardizedRows, members: Ints) -> Floats:
        centred = (rows.tile.response - rows.scaling.response_mean) * rows.roots
        return np.tile(centred, (len(members), 1))


@dataclass(frozen=True)
class Columns(Responses):
    """Column j, to be fitted by the others."""

    def values(self, rows: StandardizedRows, members: Ints) -> Floats:
        matrix, places = rows.columns(members)
        return matrix[places] * rows.scaling.units[members, None]

    def excluded(self, members: Ints) -> Ints:
        return members

    def needs(self, members: Ints) -> Ints:
        return members


@dataclass(frozen=True)
class Problems:
    responses: Responses
    members: Ints
    #: The fold that each leaves out, in cross-validation.
    folds: Ints | None = None

    def __len__(self) -> int:
        return len(self.members)

    @property
    def excluded(self) -> Ints:
        return self.responses.excluded(self.members)

    @property
    def needs(self) -> Ints:
        return self.responses.needs(self.members)

    def folded(self) -> "Problems":
        folds = np.tile(np.arange(FOLDS), len(self))
        return Problems(self.responses, np.repeat(self.members, FOLDS), folds)

    def take(self, chosen: Array) -> "Problems":
        folds = None if self.folds is None else self.folds[chosen]
        return replace(self, members=self.members[chosen], folds=folds)

    def on(self, rows: StandardizedRows) -> tuple[Floats, Floats, Floats]:
        """The responses, the weights of the rows that are fitted, and of those left out."""
        members, places = np.unique(self.members, return_inverse=True)
        y = self.responses.values(rows, members)[places]
        weights = self.responses.weights(rows, members)[places]
        if self.folds is None:
            return y, weights, np.zeros(weights.shape)
        left_out = weights * (rows.folds == self.folds[:, None])
        return y, weights - left_out, left_out


OBSERVED = Problems(Observed(), np.zeros(1, np.int64))


class LassoSolution(NamedTuple):
    """For each problem and each of its alphas. The coefficients are of the standardized columns."""

    coefficients: SparseRows
    gaps: Floats
    #: The weighted sums of squared errors on the fold left out, and each problem's weight there.
    errors: Floats
    left_out: Floats

    @property
    def unbounded(self) -> Mask:
        return np.isinf(self.gaps.max(axis=1))

    @property
    def short(self) -> Mask:
        return ~(self.gaps <= GAP).all(axis=1) & ~self.unbounded
