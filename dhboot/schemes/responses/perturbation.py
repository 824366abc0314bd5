"""The perturbation bootstrap of the lasso (Das and Lahiri 2019)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dhboot.contracts.abilities import Thresholding
from dhboot.contracts.arrays import Floats, Ints
from dhboot.contracts.draws import Draws, stream_key
from dhboot.contracts.passes import Passes
from dhboot.errors import InputError
from dhboot.kernels import draws
from dhboot.schemes import distributions
from dhboot.schemes.base import Scheme
from dhboot.schemes.independent import Independent
from dhboot.schemes.responses.wild import MultipliedResiduals, ResidualSizes


@dataclass(frozen=True)
class _AboutZero:
    """(G − μ)/μ, for G exponential unless a law is given."""

    law: distributions.UnitMean | None

    def __call__(self, key: np.uint64, batch: Ints, units: Ints) -> Floats:
        if self.law is None:
            return -np.log(draws.uniforms(key, batch, units)) - 1
        return self.law(key, batch, units) - 1


@dataclass(frozen=True)
class Perturbation(Scheme):
    """The thresholded lasso's fitted values, plus each of its residuals times (G − μ)/μ.

    Parameters
    ----------
    distribution : frozen scipy.stats distribution, optional
        That of G: non-negative, with a standard deviation equal to its mean μ, such as ``beta(0.5,
        1.5)``. The default is exponential.

    Examples
    --------
    >>> import numpy as np
    >>> import dhboot as dh
    >>> rng = np.random.default_rng(1)
    >>> X = rng.normal(size=(100, 10))
    >>> y = 3 * X[:, 0] + rng.normal(size=100)
    >>> dh.bootstrap(dh.Lasso(0.3), X, y, scheme=dh.Perturbation(), n_resamples=99, rng=1).scheme
    'perturbation'
    """

    distribution: Any = None
    name = "perturbation"
    needs = (Thresholding,)

    def __post_init__(self) -> None:
        if (law := self._law()) is not None and abs(law.spread - 1) > 1e-3:
            raise InputError(
                "distribution must have a standard deviation equal to its mean, but it is "
                f"{law.spread:.3g} times the mean, and intervals would be off by that factor. "
                "Try scipy.stats.expon() or scipy.stats.beta(0.5, 1.5)."
            )

    def _law(self) -> distributions.UnitMean | None:
        return None if self.distribution is None else distributions.UnitMean.of(self.distribution)

    def prepare(self, data: Passes, fit: Thresholding, seed: int) -> Draws:
        key = stream_key(seed, self.name)
        multipliers = Independent(_AboutZero(self._law()), key)
        return MultipliedResiduals(multipliers, ResidualSizes(fit.thresholded(), False))
