"""Factors on a regression's variance: the jackknife's (El Karoui and Purdom 2018), and HC2."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dhboot.contracts.abilities import Curvature, Projection, Unpenalized, offers
from dhboot.contracts.arrays import Floats
from dhboot.contracts.passes import Passes

#: With `excess_leverage` allowed for, fewer degrees of freedom would count it twice.
MIN_DF = 4.0


def _dimension(data: Passes, fit: Unpenalized) -> float:
    return 1 - sum(fit.rank) / data.layout.n_rows


def _trace(data: Passes, fit: Curvature) -> float:
    inverse = 1 / np.linalg.eigvalsh(fit.curvature(data))
    return float(inverse.mean() ** 2 / (inverse**2).mean())


#: What each asks of a fit, and its factor, with the best last. Leverage weights each row instead.
CORRECTIONS: dict[str, tuple[type, Callable[[Passes, Any], float]]] = {
    "dimension": (Unpenalized, _dimension),
    "trace": (Curvature, _trace),
    "leverage": (Projection, lambda data, fit: 1.0),
}


def suited_corrections(fit_type: type) -> list[str]:
    return [name for name, (ability, _) in CORRECTIONS.items() if offers(fit_type, ability)]


def excess_leverage(leverage: Floats, mean: float) -> Floats:
    """The factor on a row's term of HC2 that suffices if its error is far above the others'.

    It is HC3's, over that of a row of average leverage, so an even design keeps its variance.
    """
    return np.maximum((1 - mean) / (1 - np.where(leverage < 1 - 1e-6, leverage, 0)), 1)
