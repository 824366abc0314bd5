"""Independent weights of mean 1 (Chatterjee and Bose 2000)."""

from dataclasses import dataclass
from typing import Any

from dhboot.contracts.abilities import NewWeights
from dhboot.contracts.draws import Draws, stream_key
from dhboot.contracts.passes import Passes
from dhboot.schemes import distributions
from dhboot.schemes.base import Distortion, Scheme
from dhboot.schemes.independent import Independent
from dhboot.schemes.weights.inflation import Counting, continuous_ratio


@dataclass(frozen=True)
class PoissonWeights(Counting):
    name = "poisson"
    takes_two_way = True

    def prepare(self, data: Passes, fit: NewWeights, seed: int) -> Draws:
        key = stream_key(seed, self.name)
        return Independent(distributions.poisson(), key, whole=True, spread_out=True)


@dataclass(frozen=True)
class UniformWeights(Scheme):
    name = "uniform"
    takes_two_way = True

    def prepare(self, data: Passes, fit: NewWeights, seed: int) -> Draws:
        key = stream_key(seed, self.name)
        return Independent(distributions.uniform_about_one, key, scale=12**0.5, spread_out=True)

    def variance_ratio(self, kappa: float, loss: Distortion) -> float:
        return continuous_ratio(kappa, lambda level: level + 0.5)


@dataclass(frozen=True)
class Weights(Scheme):
    """Independent row weights from a distribution of your choice.

    Parameters
    ----------
    distribution : frozen scipy.stats distribution
        It must be non-negative. Its draws are divided by their mean, and intervals scale the
        replicates' deviations by one over the weights' standard deviation.

    Examples
    --------
    >>> from scipy import stats
    >>> import dhboot as dh
    >>> dh.bootstrap(dh.Mean(), range(30), scheme=dh.Weights(stats.expon()), rng=1).scheme
    'weights'
    """

    distribution: Any
    name = "weights"
    takes_two_way = True

    def __post_init__(self) -> None:
        distributions.UnitMean.of(self.distribution)

    def prepare(self, data: Passes, fit: NewWeights, seed: int) -> Draws:
        law = distributions.UnitMean.of(self.distribution)
        return Independent(law, stream_key(seed, self.name), scale=1 / law.spread)

    def variance_ratio(self, kappa: float, loss: Distortion) -> float:
        return continuous_ratio(kappa, self.distribution.ppf)
