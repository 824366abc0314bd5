"""Poisson weights drawn in towards 1, to suit p/n (El Karoui and Purdom 2018, section 3)."""

from dataclasses import dataclass

from dhboot.contracts.abilities import NewWeights, Projection, Unpenalized, offers
from dhboot.contracts.draws import Draws, stream_key
from dhboot.contracts.passes import Passes
from dhboot.contracts.request import Request
from dhboot.contracts.tiles import Layout
from dhboot.errors import InputError
from dhboot.schemes import distributions
from dhboot.schemes.base import Scheme
from dhboot.schemes.independent import Independent
from dhboot.schemes.weights.inflation import poisson_ratio

#: A little further on, the variance is too small at every α below 1.
MAX_KAPPA = 0.78


def weight_alpha(kappa: float) -> float:
    """The α at which weights 1 − α + α·Poisson(1) give the true variance."""
    from scipy.optimize import brentq

    if kappa < 1e-6:
        return 1.0
    return float(brentq(lambda alpha: 1 / poisson_ratio(kappa, alpha) - 1, 0.5, 1.0))


@dataclass(frozen=True)
class AdjustedPairs(Scheme):
    """Derived for least squares on a Gaussian design. α is `tuning["weight_alpha"]`."""

    name = "adjusted-pairs"
    needs = (NewWeights, Unpenalized)

    def check(self, layout: Layout, request: Request) -> None:
        if layout.n_columns > MAX_KAPPA * layout.n_rows:
            raise InputError(
                "'adjusted-pairs' has no weights that give the true variance beyond p/n = "
                f"{MAX_KAPPA}, and here it is {layout.kappa:.2f}. "
                "Use scheme='auto'."
            )

    def caveat(self, kappa: float, fit_type: type) -> str:
        if kappa < 0.2 or offers(fit_type, Projection):
            return ""
        return (
            "'adjusted-pairs', which is derived for least squares, makes intervals too wide: for "
            "Huber at p/n = 0.3, about 3% miss in place of 5%."
        )

    def prepare(self, data: Passes, fit: Unpenalized, seed: int) -> Draws:
        alpha = weight_alpha(fit.rank[0] / data.layout.n_rows)
        law, key = distributions.poisson(1 - alpha, alpha), stream_key(seed, self.name)
        return Independent(law, key, spread_out=True, tuning={"weight_alpha": alpha})
