"""Poisson weights drawn in towards 1, to suit p/n (El Karoui and Purdom 2018, section 3)."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dhboot.contracts.arrays import Floats
from dhboot.contracts.draws import Draws, stream_key
from dhboot.contracts.model import Model
from dhboot.contracts.passes import Passes
from dhboot.contracts.tiles import Layout
from dhboot.errors import InputError
from dhboot.schemes import distributions
from dhboot.schemes.base import Scheme
from dhboot.schemes.weights.independent import Independent

#: A little further on, the variance is too small at every α below 1.
MAX_KAPPA = 0.78


def variance_ratio(kappa: float, weights: Floats, chances: Floats) -> float:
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


def poisson_variance_ratio(kappa: float, alpha: float = 1.0) -> float:
    law = distributions.poisson(1 - alpha, alpha)
    return variance_ratio(kappa, law.values, np.diff(law.cdf, prepend=0))


def weight_alpha(kappa: float) -> float:
    """The α at which weights 1 − α + α·Poisson(1) give the true variance."""
    from scipy.optimize import brentq

    if kappa < 1e-6:
        return 1.0
    return float(brentq(lambda alpha: 1 / poisson_variance_ratio(kappa, alpha) - 1, 0.5, 1.0))


@dataclass(frozen=True)
class _Adjusted(Independent):
    tuning: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class AdjustedPairs(Scheme):
    """Derived for least squares on a Gaussian design. α is `tuning["weight_alpha"]`."""

    name = "adjusted-pairs"
    families = ("ols", "huber", "quantile-regression", "logistic", "poisson")

    def check(self, layout: Layout) -> None:
        if layout.n_columns > MAX_KAPPA * layout.n_rows:
            raise InputError(
                "'adjusted-pairs' has no weights that give the true variance beyond p/n = "
                f"{MAX_KAPPA}, and here it is {layout.n_columns / layout.n_rows:.2f}. "
                "Use scheme='auto'."
            )

    def prepare(self, data: Passes, model: Model, seed: int) -> Draws:
        alpha = weight_alpha(data.layout.n_columns / data.layout.n_rows)
        law, key = distributions.poisson(1 - alpha, alpha), stream_key(seed, self.name)
        return _Adjusted(law, key, spread_out=True, tuning={"weight_alpha": alpha})
