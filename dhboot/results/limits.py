"""Intervals and tests from a table of confidence limits, which a fit gave at `LIMIT_SCORES`."""

from typing import Any

import numpy as np
from scipy import special

from dhboot.contracts.arrays import Floats
from dhboot.contracts.records import LIMIT_SCORES

#: The methods that read such a table, and what stands in for each where the fit has none.
TABULATED = {"order-statistic": "percentile", "fieller": "t"}


def limit_at(table: Floats, score: float) -> Floats:
    """The truth lies below it with the probability of this normal score."""
    place = (score - LIMIT_SCORES[0]) / (LIMIT_SCORES[1] - LIMIT_SCORES[0])
    if not 0 <= place <= len(table) - 1:
        return np.where(np.isnan(table[0]), np.nan, score * np.inf)
    low, high = table[int(np.floor(place + 1e-9))], table[int(np.ceil(place - 1e-9))]
    with np.errstate(invalid="ignore"):
        inner = low + place % 1 * (high - low)
    return np.where(np.isinf(low), low, np.where(np.isinf(high), high, inner))


def scores_against(table: Floats, null: Any) -> Floats:
    """The normal score up to which the limits leave out the null: positive if it is below them."""
    scores, each = np.zeros(table.shape[1]), np.arange(table.shape[1])
    middle, step = len(table) // 2, LIMIT_SCORES[1] - LIMIT_SCORES[0]
    for sign, gaps in (1, table[middle::-1] - null), (-1, null - table[middle:]):
        passed = (gaps > 0).sum(axis=0)
        last, following = gaps[passed - 1, each], gaps[np.minimum(passed, middle), each]
        with np.errstate(invalid="ignore", divide="ignore"):
            further = np.where(passed > middle, 0, np.nan_to_num(last / (last - following)))
        scores += np.where(passed > 0, sign * step * (passed - 1 + further), 0)
    return np.where(np.isnan(table[middle]), np.nan, scores)


def pvalues_against(table: Floats, null: Any, sign: float) -> Floats:
    scores = scores_against(table, null)
    return special.ndtr(-sign * scores) if sign else 2 * special.ndtr(-np.abs(scores))
