"""P-values beyond the reach of B replicates: from the test's own law, or from a fitted tail."""

import numpy as np
from scipy import special

from dhboot.contracts.arrays import Floats, Mask

#: A p-value that rests on fewer replicates than this is taken from the tail.
MIN_COUNT = 10
#: The most and the fewest null values that a tail is fitted to.
MAX_FITTED, MIN_FITTED = 250, 30
#: The 5% point of Anderson and Darling's statistic near shape 0 (Choulakian and Stephens 2001).
_CRITICAL = 0.974
#: Shape over scale, for excesses of mean 1. None is negative: a tail that ends would give p = 0.
_RATIOS = np.append(0, np.geomspace(0.01, 100, 80))[:, None]


def fitted(null: Floats, observed: Floats, total: float) -> Floats:
    """P(null ≥ observed) by a generalised Pareto tail (Knijnenburg and others 2009), or NaN.

    `null` has at least the largest of `total` values. The fit is to their squares, whose tail is
    close to exponential for a t statistic.
    """
    null = np.sort(null[np.isfinite(null)])[::-1]
    squares, observed = null * np.abs(null), observed * np.abs(observed)
    for size in range(min(MAX_FITTED, int(total) // 4, len(null) - 1), MIN_FITTED - 1, -10):
        start = (squares[size - 1] + squares[size]) / 2
        excesses = squares[size - 1 :: -1] - start
        if excesses[0] <= 0:
            continue
        unit = excesses.mean()
        # With the ratio fixed, the flattened excesses are exponential.
        flat = _flattened(excesses / unit, _RATIOS)
        means = flat.mean(axis=1)
        best = np.argmin(np.log(means) + _RATIOS[:, 0] * means)
        logs = -flat[best] / means[best]
        terms = np.log(-np.expm1(logs)) + logs[::-1]
        if -size - np.arange(1, 2 * size, 2) @ terms / size < _CRITICAL:
            beyond = _flattened(np.maximum(observed - start, 0) / unit, _RATIOS[best])
            return size / total * np.exp(-beyond / means[best])
    return np.full(len(observed), np.nan)


def _flattened(values: Floats, ratios: Floats) -> Floats:
    return np.where(ratios > 0, np.log1p(ratios * values) / np.maximum(ratios, 1e-300), values)


def contradicted(pvalues: Floats, counts: Floats, total: Floats | float) -> Mask:
    """Where so many of `total` replicates would pass once in a thousand, were `pvalues` right."""
    return (counts > 0) & (special.gammainc(np.maximum(counts, 1), pvalues * total) < 1e-3)


def held_to_maxima(pvalues: Floats, counts: Floats, total: float, k: int) -> Floats:
    """A law's p-values, raised if `counts` of the largest of k null statistics belie it.

    The t law fails far out for a rare column with a skewed response, and only the maxima show it.
    """
    if not contradicted(k * pvalues, counts, total).any():
        return pvalues
    return np.maximum(pvalues, -np.log1p(-counts / (total + 1)) / k)
