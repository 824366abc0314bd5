"""The density of the errors at a quantile fit, on which its standard errors rest.

The fit passes through p of the n rows. Seen as leave-one-out errors, those rows fill a window about
the fit that holds a share p/n of the errors, and every other residual is its distance from that
window. So the residuals next to zero tell the window's width, and from it the density.
"""

from dataclasses import dataclass, replace

import numpy as np

from dhboot.contracts.passes import Passes
from dhboot.inference.m_estimators import MErrors
from dhboot.solvers import order_statistics
from dhboot.solvers.convex.losses import Check
from dhboot.solvers.convex.problem import Problem


@dataclass(frozen=True)
class Density:
    #: With the range of residuals over which its curvature is spread.
    loss: Check
    #: One over the density, or zero if every row is on the fit.
    spread: float
    #: The spread of normal errors that would give this density.
    sigma: float
    #: The rows in that range, besides those that the fit passes through.
    nearby_rows: float
    on_fit: float
    tied: bool

    def allowed_for(self, sandwich: MErrors) -> MErrors:
        """With the degrees of freedom that estimating the density costs."""
        return replace(sandwich, df=np.maximum(1 / (1 / sandwich.df + 2 / self.nearby_rows), 1))


def density_at_fit(data: Passes, problem: Problem) -> Density:
    from scipy.special import ndtri

    loss, n, size = problem.loss, problem.design.n_rows, problem.design.size
    assert isinstance(loss, Check)
    level, window = loss.level, size / n
    residuals, weights, _ = order_statistics.sample(data, problem.residuals)
    off = np.abs(residuals) > loss.noise
    on_fit = 1 - float(weights[off].sum() / weights.sum())
    tied = np.count_nonzero(~off) / len(off) > window + max(0.02, 2 / len(off))
    if not off.any():
        return Density(replace(loss, plateau=1.0), 0.0, 0.0, 1.0, 1.0, True)

    # The bandwidth of Hall and Sheather (1988), as a share of the rows on each side.
    z = ndtri(level)
    reach = (1.5 * _normal(z) ** 2 / (2 * z * z + 1) * 1.96**2 / n) ** (1 / 3)
    reach = max(min(reach, 0.9 * min(level, 1 - level)), 1 / (n - size))
    sides = []
    for side in (-1, 1):
        kept = off & (side * residuals > 0)
        sizes, mass = (side * residuals[kept])[::side], weights[kept][::side] / weights.sum()
        last = min(int(np.searchsorted(np.cumsum(mass), reach * (1 - window))), len(sizes) - 1)
        edge = float(sizes[last]) if len(sizes) else 0.0
        sides.append((edge, float(mass[sizes <= edge].sum())))
    (low, below), (high, above) = sides

    # The density falls away from the window. A normal law's shape allows for that.
    first = level * (1 - window)
    levels = np.array([first - below, first, first + window, first + window + above])
    scores = ndtri(np.clip(levels, 0.25 / n * level, 1 - 0.25 / n * (1 - level)))
    deviation = (low + high) / (scores[1] - scores[0] + scores[3] - scores[2])
    spread = float(deviation * (scores[2] - scores[1]) / window)
    share = below + above + tied * (on_fit - window)
    spread *= (below + above) / share
    smoothed = replace(loss, low=-low, high=high, plateau=1 / (spread * share))
    sigma = float(spread * _normal(z) * np.sqrt(1 - window))
    return Density(smoothed, spread, sigma, n * (below + above), on_fit, bool(tied))


def _normal(z: float) -> float:
    return float(np.exp(-z * z / 2) / np.sqrt(2 * np.pi))
