"""Adjustments for multiple testing that need only the p-values. NaN is no member of the family."""

import numpy as np

from dhboot.contracts.arrays import Floats

PLAIN = ("holm", "bonferroni", "fdr")
RESAMPLED = ("westfall-young", "step-down")


def adjusted(pvalues: Floats, method: str) -> Floats:
    count = np.count_nonzero(~np.isnan(pvalues))
    order = np.argsort(pvalues, kind="stable")[:count]
    ordered, rank = pvalues[order], np.arange(1, count + 1)
    if method == "bonferroni":
        ordered = ordered * count
    elif method == "holm":
        ordered = np.maximum.accumulate(ordered * (count + 1 - rank))
    else:  # Benjamini and Hochberg (1995)
        ordered = np.minimum.accumulate((ordered * count / rank)[::-1])[::-1]
    result = np.full(len(pvalues), np.nan)
    result[order] = np.minimum(ordered, 1)
    return result


def resamples_needed(count: int, at_floor: int, floor: float, method: str, alpha: float) -> int:
    """Enough for those of `count` p-values that stay at the floor to pass once adjusted."""
    sharing = 1.0
    if method == "fdr":  # those that are at the floor by chance will leave it
        by_chance = count * floor
        sharing = max(at_floor - by_chance - 2 * by_chance**0.5, 1)
    return int(count / alpha / sharing + 1e-6)
