"""Convex losses of a response y and a linear predictor η."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from dhboot.contracts.arrays import Floats
from dhboot.kernels import scores

# The exponential of this, and its square, stay finite.
_MAX_LOG = 300.0
MAX_QUICK_MOVE = 3.0


class Loss(ABC):
    #: True if the loss may fall for ever along some direction, so that there is no estimate.
    can_separate: ClassVar[bool] = False
    #: For a loss of y − η, the one value that the curvature takes where it is not zero.
    plateau: float = 0.0

    def mean(self, eta: Floats) -> Floats:
        return eta

    @abstractmethod
    def value(self, y: Floats, eta: Floats) -> Floats: ...

    @abstractmethod
    def score(self, y: Floats, eta: Floats) -> Floats:
        """ψ: minus the derivative in η."""

    @abstractmethod
    def curvature(self, y: Floats, eta: Floats) -> Floats:
        """ψ′: the second derivative in η."""

    def overwrite_with_scores(self, moved: Floats, y: Floats, weights: Floats, eta: Floats) -> None:
        """`weights * score(y, eta + moved)`, for a block of replicates."""
        moved[:] = weights * self.score(y, eta + moved)

    def score_changes(
        self, deviations: Floats, basis: Floats, y: Floats, weights: Floats, eta: Floats
    ) -> Floats:
        """How each deviation changes the summed score, to seven digits and at twice the speed.

        A likelihood's linear predictor may move by `MAX_QUICK_MOVE` at most.
        """
        raise NotImplementedError


@dataclass(frozen=True)
class Clipped(Loss):
    """Quadratic for residuals from `low` to `high`, and linear beyond."""

    low: float
    high: float
    plateau = 1.0

    def value(self, y: Floats, eta: Floats) -> Floats:
        score = self.score(y, eta)
        return score * (y - eta - score / 2)

    def score(self, y: Floats, eta: Floats) -> Floats:
        return np.clip(y - eta, self.low, self.high)

    def curvature(self, y: Floats, eta: Floats) -> Floats:
        residuals = y - eta
        return ((residuals >= self.low) & (residuals <= self.high)).astype(np.float64)

    def overwrite_with_scores(self, moved: Floats, y: Floats, weights: Floats, eta: Floats) -> None:
        scores.clipped(moved, y, weights, eta, self.low, self.high)

    def score_changes(
        self, deviations: Floats, basis: Floats, y: Floats, weights: Floats, eta: Floats
    ) -> Floats:
        width, single = self.high - self.low, basis.astype(np.float32)
        moved = (deviations / width).astype(np.float32) @ single.T
        scores.clipped_changes(moved, y, weights, eta, self.low, self.high)
        return width * (moved @ single).astype(np.float64)


@dataclass(frozen=True)
class Check(Loss):
    """The quantile loss. Its curvature, all at zero, is spread over residuals `low` to `high`."""

    level: float
    low: float = 0.0
    high: float = 0.0
    plateau: float = 0.0
    #: Residuals no larger than this are rounding error.
    noise: float = 0.0

    def value(self, y: Floats, eta: Floats) -> Floats:
        residuals = y - eta
        return residuals * (self.level - (residuals < 0))

    def score(self, y: Floats, eta: Floats) -> Floats:
        residuals = y - eta
        return np.where(np.abs(residuals) > self.noise, self.level - (residuals < 0), 0.0)

    def curvature(self, y: Floats, eta: Floats) -> Floats:
        residuals = y - eta
        inside = (residuals >= self.low - self.noise) & (residuals <= self.high + self.noise)
        return np.where(inside, self.plateau, 0.0)


def _exp(eta: Floats) -> Floats:
    return np.exp(np.clip(eta, -_MAX_LOG, _MAX_LOG))


class _Likelihood(Loss):
    can_separate = True
    _bounded: ClassVar[bool]

    def score_changes(
        self, deviations: Floats, basis: Floats, y: Floats, weights: Floats, eta: Floats
    ) -> Floats:
        slopes, single = self.curvature(y[0], eta), basis.astype(np.float32)
        damping, unit = self.mean(eta) * self._bounded, slopes.max()
        moved = deviations.astype(np.float32) @ single.T
        parts = (np.asarray(part, np.float32) for part in (slopes / unit, damping))
        scores.likelihood_changes(moved, weights, *parts)
        return unit * (moved @ single).astype(np.float64)


@dataclass(frozen=True)
class Bernoulli(_Likelihood):
    _bounded = True

    def mean(self, eta: Floats) -> Floats:
        return 1 / (1 + _exp(-eta))

    def value(self, y: Floats, eta: Floats) -> Floats:
        return np.maximum(eta, 0) - y * eta + np.log1p(np.exp(-np.abs(eta)))

    def score(self, y: Floats, eta: Floats) -> Floats:
        odds = _exp(eta)
        return (y - (1 - y) * odds) / (1 + odds)

    def curvature(self, y: Floats, eta: Floats) -> Floats:
        odds = _exp(eta)
        return odds / (1 + odds) ** 2

    def overwrite_with_scores(self, moved: Floats, y: Floats, weights: Floats, eta: Floats) -> None:
        scores.logistic(np.exp(moved, out=moved), y, weights, _exp(eta))


@dataclass(frozen=True)
class Counts(_Likelihood):
    _bounded = False

    def mean(self, eta: Floats) -> Floats:
        return _exp(eta)

    def value(self, y: Floats, eta: Floats) -> Floats:
        return _exp(eta) - y * eta

    def score(self, y: Floats, eta: Floats) -> Floats:
        return y - _exp(eta)

    def curvature(self, y: Floats, eta: Floats) -> Floats:
        return _exp(eta)

    def overwrite_with_scores(self, moved: Floats, y: Floats, weights: Floats, eta: Floats) -> None:
        scores.poisson(np.exp(moved, out=moved), y, weights, _exp(eta))
