"""Poisson regression."""

from dataclasses import dataclass

import numpy as np

from dhboot.contracts.arrays import Array, Floats, Mask
from dhboot.estimators.shared.likelihood import LikelihoodFit, LikelihoodRegression
from dhboot.kernels.scores import poisson_quantiles
from dhboot.solvers.convex.losses import Counts


@dataclass(frozen=True)
class Poisson(LikelihoodRegression):
    """Regression with a log link, of counts or any other y that is not negative.

    Standard errors and every scheme but "parametric" hold for overdispersed counts as well.

    Parameters
    ----------
    fit_intercept : bool, default True
        Whether to fit an intercept, which is reported first.
    collinear : {"error", "drop"}, default "error"
        With "drop", a column that depends on earlier ones gets NaN, with a note.

    Examples
    --------
    >>> import numpy as np
    >>> import dhboot as dh
    >>> exposed, cases = [0, 0, 1, 1] * 20, [1, 3, 4, 8] * 20
    >>> np.exp(dh.fit(dh.Poisson(), exposed, cases).estimate).round(2)  # a rate, and a ratio
    array([2., 3.])
    """

    _loss = Counts()
    _needs = "Poisson needs counts, or other values that are not negative."
    _separation = "some columns pick out rows in which y is always 0"
    _crowded = (
        0.15,
        "has a bias and a variance that the usual theory misses where counts are small, and "
        "intervals can be too narrow",
    )

    @property
    def fit_type(self) -> type[LikelihoodFit]:
        return PoissonFit

    def _allowed(self, y: Floats) -> Mask:
        return y >= 0

    def _guesses(self, mean: float, ones: Floats, slopes: Floats) -> list[Floats]:
        # The second is the limit for normal columns, by Stein's lemma. Long tails can ruin it.
        variance = (slopes @ slopes) / (ones @ ones) / mean**2
        return [np.log(mean) * ones, (np.log(mean) - variance / 2) * ones + slopes / mean]


class PoissonFit(LikelihoodFit):
    def quantiles(self, levels: Floats, mean: Floats) -> Array:
        from scipy.special import pdtr

        mode = np.floor(mean)
        below = pdtr(mode, mean)
        mass = below - np.where(mode > 0, pdtr(np.maximum(mode - 1, 0), mean), 0)
        poisson_quantiles(levels, mean, mass, below)
        return levels
