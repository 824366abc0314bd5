"""Adjustments for multiple testing that need only the p-values. NaN is no member of the family."""

from typing import Any

import numpy as np

from dhboot.contracts.arrays import Floats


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


def without_dependence(pvalues: Floats, familywise: str) -> Floats:
    """What holds in place of "step-down" or "westfall-young" if the correlations are unknown."""
    return adjusted(pvalues, "holm" if familywise == "step-down" else "bonferroni")


def floor_warning(
    pvalues: Floats, floor: Any, method: str, alpha: float, resamples: int, sampled: bool
) -> str | None:
    """Says so if too few replicates are what keeps some adjusted p-values above `alpha`."""
    at_floor = pvalues == floor
    if not at_floor.any():
        return None
    if not (held := np.count_nonzero(adjusted(pvalues, method)[at_floor] > alpha + 1e-12)):
        return None
    count, least = int(np.count_nonzero(~np.isnan(pvalues))), pvalues[at_floor].max()
    by_chance = count * least  # as many will leave the floor when it is lower
    sharing = max(at_floor.sum() - by_chance - 2 * by_chance**0.5, 1) if method == "fdr" else 1
    # Replicates that fail do not lower the floor.
    needed = round(int(count / alpha / sharing + 1e-6) * least * (resamples + 1))
    return (
        f"{resamples:,} replicates give no p-value below {least:.2g}. That holds back {held:,} of "
        f"the {count:,}, which adjust={method!r} cannot bring down to {alpha:.3g} however strong "
        "the evidence. Use adjust='step-down', which has no such limit"
        + (f", or tail=True (--tail), or raise n_resamples to {needed:,}." if sampled else ".")
    )
