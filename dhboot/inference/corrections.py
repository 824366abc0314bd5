"""Factors on a regression's jackknife variance (El Karoui and Purdom 2018, section 4)."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dhboot.contracts.abilities import Curvature, Projection, Unpenalized, offers
from dhboot.contracts.passes import Passes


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
