"""Logistic regression."""

from dataclasses import dataclass

import numpy as np

from dhboot.contracts.arrays import Array, Floats, Mask
from dhboot.estimators.shared.likelihood import LikelihoodFit, LikelihoodRegression
from dhboot.solvers.convex.losses import Bernoulli


@dataclass(frozen=True)
class Logistic(LikelihoodRegression):
    """Logistic regression of a y of zeros and ones, by maximum likelihood with no penalty.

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
    >>> treated, cured = [0, 0, 0, 1, 1, 1] * 20, [0, 0, 1, 0, 1, 1] * 20
    >>> np.exp(dh.fit(dh.Logistic(), treated, cured).estimate).round(2)  # odds, and their ratio
    array([0.5, 4. ])
    """

    _loss = Bernoulli()
    _needs = "Logistic needs zeros and ones. Recode it, as in y == 'yes' or y > 0."
    _separation = "some columns predict y perfectly in some or all rows"
    _crowded = (
        0.05,
        "is biased away from zero, by some 20% at p/n = 0.1 with a strong signal, and intervals "
        "for large coefficients miss too often",
    )

    @property
    def fit_type(self) -> type[LikelihoodFit]:
        return LogisticFit

    def _allowed(self, y: Floats) -> Mask:
        return (y == 0) | (y == 1)

    def _pulls_down(self, y: Floats) -> Mask:
        return y == 0

    def _guesses(self, mean: float, ones: Floats, slopes: Floats) -> list[Floats]:
        # Newton's step is slopes/(mean·(1 − mean)), which overshoots with rare events.
        return [np.log(mean / (1 - mean)) * ones + 4 * slopes]


class LogisticFit(LikelihoodFit):
    def quantiles(self, levels: Floats, mean: Floats) -> Array:
        return levels < mean
