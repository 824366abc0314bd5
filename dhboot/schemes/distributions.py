"""Laws of independent draws, one for each replicate and unit."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dhboot.contracts.arrays import Floats, Ints
from dhboot.errors import InputError
from dhboot.kernels import draws

#: law(key, batch, units) has shape (replicates, units).
Distribution = Callable[[np.uint64, Ints, Ints], Floats]
STEPS = 2**14


class Discrete:
    def __init__(self, values: Any, probabilities: Any) -> None:
        self.values = np.asarray(values, np.float64)
        self.cdf = np.cumsum(probabilities, dtype=np.float64)
        self.cdf[-1] = 1.0
        self.guide = np.searchsorted(self.cdf, np.arange(4096) / 4096, side="right")

    def __call__(self, key: np.uint64, batch: Ints, units: Ints) -> Floats:
        return draws.discrete(key, batch, units, self.cdf, self.values, self.guide)


def poisson(shift: float = 0.0, slope: float = 1.0) -> Discrete:
    """shift + slope · Poisson(1)."""
    counts = np.arange(19)
    return Discrete(shift + slope * counts, np.exp(-1.0) / np.cumprod(np.maximum(counts, 1.0)))


# Plain functions pickle by name, where a kernel would travel as code and be compiled again.
def rademacher(key: np.uint64, batch: Ints, units: Ints) -> Floats:
    return draws.signs(key, batch, units)


def gaussian(key: np.uint64, batch: Ints, units: Ints) -> Floats:
    return draws.normals(key, batch, units)


def uniform_about_one(key: np.uint64, batch: Ints, units: Ints) -> Floats:
    return draws.uniforms(key, batch, units) + 0.5


_ROOT5 = np.sqrt(5.0)
MULTIPLIERS: dict[str, Distribution] = {
    "rademacher": rademacher,
    "gaussian": gaussian,
    "mammen": Discrete(
        [(1 - _ROOT5) / 2, (1 + _ROOT5) / 2], [(5 + _ROOT5) / 10, (5 - _ROOT5) / 10]
    ),
    "webb": Discrete(np.outer([-1, 1], np.sqrt([0.5, 1, 1.5])).ravel(), np.full(6, 1 / 6)),
}


@dataclass(frozen=True)
class UnitMean:
    """A non-negative `scipy.stats` law, divided by its mean."""

    distribution: Any
    mean: float
    #: The standard deviation after that division.
    spread: float
    #: Its quantiles at the multiples of 1/STEPS and their rises: `ppf` takes a microsecond a draw.
    table: Floats

    @classmethod
    def of(cls, distribution: Any) -> "UnitMean":
        try:
            lowest, mean = float(distribution.support()[0]), float(distribution.mean())
            deviation = float(distribution.std())
            frozen = hasattr(distribution, "dist") or hasattr(distribution, "xk")
        except (AttributeError, TypeError):
            frozen = False
        if not frozen:
            raise InputError(
                "distribution must be one frozen scipy.stats law, such as scipy.stats.beta(2, 7), "
                f"not {type(distribution).__name__}."
            )
        if lowest < 0 or not (0 < mean < np.inf and 0 < deviation < np.inf):
            raise InputError(
                "distribution must be non-negative, with a finite mean and variance above zero, "
                f"but it starts at {lowest:g} and has mean {mean:g} and variance {deviation**2:g}. "
                "Try scipy.stats.expon()."
            )
        fine = distribution.ppf(np.arange(2, 2 * STEPS - 1) / (2 * STEPS)) / mean
        rises = np.diff(fine[::2])
        # A step that a straight line misses, in a tail or at a jump, is left to `ppf`.
        rises[np.abs(fine[:-1:2] + rises / 2 - fine[1::2]) > 1e-6 * deviation / mean] = np.nan
        table = np.pad([fine[:-1:2], rises], [(0, 0), (1, 1)], constant_values=np.nan)
        return cls(distribution, mean, deviation / mean, table)

    def __call__(self, key: np.uint64, batch: Ints, units: Ints) -> Floats:
        uniforms = draws.uniforms(key, batch, units)
        share, place = np.modf(uniforms * STEPS)
        low, rise = self.table.take(place.astype(np.intp), axis=1)
        weights = low + share * rise
        steep = np.isnan(weights)
        weights[steep] = self.distribution.ppf(uniforms[steep]) / self.mean
        return weights
