"""How far random weights inflate a regression's variance (El Karoui and Purdom 2018)."""

from collections.abc import Callable

import numpy as np

from dhboot.contracts.arrays import Floats
from dhboot.schemes import distributions
from dhboot.schemes.base import Distortion, Scheme


def weights_ratio(kappa: float, weights: Floats, chances: Floats) -> float:
    """Replicates' variance over the true one, for least squares on a Gaussian design at p/n = κ.

    Their theorem 2, for weights with these values and chances. Infinite if replicates are singular.
    """
    from scipy.optimize import brentq

    def excess(log_c: float) -> float:
        return float(chances @ (1 / (1 + np.exp(log_c) * weights))) - (1 - kappa)

    if excess(60.0) >= 0:
        return np.inf
    shares = 1 / (1 + np.exp(brentq(excess, -60, 60, xtol=1e-14)) * weights)
    # Their formula, with the variance of the shares in place of a difference that loses digits.
    spread = float(chances @ (shares - (1 - kappa)) ** 2)
    return spread / (kappa * (kappa * (1 - kappa) - spread))


def poisson_ratio(kappa: float, alpha: float = 1.0) -> float:
    law = distributions.poisson(1 - alpha, alpha)
    return weights_ratio(kappa, law.values, np.diff(law.cdf, prepend=0))


def continuous_ratio(kappa: float, ppf: Callable[[Floats], Floats]) -> float:
    """For weights with this quantile function, whose deviations are scaled by their spread."""
    weights = ppf((np.arange(2000) + 0.5) / 2000)
    weights = weights / weights.mean()
    return weights_ratio(kappa, weights, np.full(2000, 1 / 2000)) / weights.var()


class Counting(Scheme):
    """A scheme whose weights are about Poisson(1) counts."""

    counts = True

    def variance_ratio(self, kappa: float, loss: Distortion) -> float:
        return max(poisson_ratio(kappa), loss.pairs)
