"""Multipliers of mean 0 and variance 1: on the residuals (Wu 1986), or on the score."""

from dataclasses import dataclass
from typing import Any

from dhboot.contracts.abilities import AdditiveErrors, Residuals, Scores
from dhboot.contracts.arguments import flag, one_of
from dhboot.contracts.arrays import Floats, Ints
from dhboot.contracts.draws import Draws, MultipliedErrors, stream_key
from dhboot.contracts.passes import Passes
from dhboot.contracts.records import Replicates
from dhboot.contracts.tiles import Tile
from dhboot.schemes import distributions
from dhboot.schemes.base import Distortion, Scheme
from dhboot.schemes.independent import multipliers
from dhboot.schemes.responses.restricted_wild import RestrictedWild


@dataclass(frozen=True)
class ResidualSizes:
    fit: AdditiveErrors
    leverage: bool

    def __call__(self, tile: Tile) -> Floats:
        return self.of(self.fit.residuals(tile))

    def of(self, residuals: Residuals) -> Floats:
        return residuals.adjusted if self.leverage else residuals.values


@dataclass(frozen=True)
class MultipliedResiduals(MultipliedErrors):
    sizes: ResidualSizes

    def refit(self, fit: Any, data: Passes, batch: Ints, studentize: bool) -> Replicates:
        return fit.refit_wild(data, batch, self, studentize)


@dataclass(frozen=True)
class Wild(Scheme):
    """The wild bootstrap: fitted values plus each residual times a random multiplier.

    Parameters
    ----------
    multiplier : {"rademacher", "gaussian", "mammen", "webb"}, default "rademacher"
        The distribution of the multipliers. A cluster shares one.
    leverage : bool, default True
        Whether residuals are first divided by √(1 − h) or, if `restricted`, jackknifed.
    restricted : bool, default False
        Whether each parameter of `OLS` is tested with its own null imposed, and its interval found
        by inverting that test: WCR-S, or WCR-C without `leverage`. Rademacher's and Webb's
        multipliers are enumerated where that takes no more than `n_resamples`. The name
        "restricted-wild" is WCR-S, with Webb's multipliers under 12 clusters.

    Examples
    --------
    >>> import numpy as np
    >>> import dhboot as dh
    >>> x = np.arange(100.0)
    >>> y = 1 + 2 * x + np.tile([1, -1, -1, 1], 25)
    >>> dh.bootstrap(dh.OLS(), x, y, scheme=dh.Wild("webb"), rng=1).standard_error.round(1)
    array([0.2, 0. ])
    """

    multiplier: str = "rademacher"
    leverage: bool = True
    restricted: bool = False
    name = "wild"
    takes_two_way = True
    needs = (AdditiveErrors,)

    def __post_init__(self) -> None:
        one_of("multiplier", self.multiplier, distributions.MULTIPLIERS)
        flag("leverage", self.leverage)
        flag("restricted", self.restricted)

    def resolved(self) -> Scheme:
        return RestrictedWild(self.multiplier, self.leverage) if self.restricted else self

    def prepare(self, data: Passes, fit: AdditiveErrors, seed: int) -> Draws:
        drawn = multipliers(self.multiplier, stream_key(seed, self.name))
        return MultipliedResiduals(drawn, ResidualSizes(fit, self.leverage))

    def variance_ratio(self, kappa: float, loss: Distortion) -> float:
        return loss.adjusted if self.leverage else min(1 - kappa, loss.residual)


@dataclass(frozen=True)
class Multiplier(Scheme):
    """The multiplier bootstrap: each unit's influence times a random multiplier, with no refit.

    Parameters
    ----------
    multiplier : {"rademacher", "gaussian", "mammen", "webb"}, default "gaussian"
        The distribution of the multipliers.

    Examples
    --------
    >>> import dhboot as dh
    >>> dh.bootstrap(dh.Mean(), range(50), scheme=dh.Multiplier(), rng=1).standard_error.round()
    array([2.])
    """

    multiplier: str = "gaussian"
    name = "multiplier"
    takes_two_way = True
    needs = (Scores,)

    def __post_init__(self) -> None:
        one_of("multiplier", self.multiplier, distributions.MULTIPLIERS)

    def prepare(self, data: Passes, fit: Scores, seed: int) -> Draws:
        return multipliers(self.multiplier, stream_key(seed, self.name))
