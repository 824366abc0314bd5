"""Each parameter's own bootstrap interval, and the Monte Carlo error of its ends."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from dhboot.contracts.arrays import Floats
from dhboot.replicates.block import DeviationMoments, Reference, ReplicateBlock

BIAS_CORRECTED = ("bc", "bca", "expanded-bca")
STUDENTIZED = ("studentized", "guarded")


class Ends(NamedTuple):
    low: Floats
    high: Floats
    low_error: Floats
    high_error: Floats


class Sample(NamedTuple):
    """What an interval asks of a `ReplicateBlock`, for replicates that are not in one."""

    reference: Reference
    moments: DeviationMoments
    quantiles: Callable[[str, Floats], Floats]
    #: Only a bias correction calls it.
    below: Any = None
    parameters: slice = slice(None)


def ordered_by(method: str) -> str:
    return "pivots" if method in STUDENTIZED else "deviations"


def ends(block: Sample | ReplicateBlock, method: str, tail: float, acceleration: Any) -> Ends:
    """The interval that leaves `tail` outside on each side."""
    reference, moments = block.reference, block.moments
    count = np.maximum(moments.usable, 1) if reference.mass is None else np.inf
    levels = np.array([[tail], [1 - tail]]) * np.ones(len(reference.estimate))
    variance = levels * (1 - levels)
    if method == "expanded-bca" and reference.df is not None:
        # Student's quantiles allow for the noise in the spread (Hesterberg 2015).
        levels = special.ndtr(np.clip(special.stdtrit(reference.df, levels), -8, 8))
    if method in BIAS_CORRECTED:
        a = 0.0 if acceleration is None else acceleration[block.parameters]
        levels, variance = _corrected(block, levels, a)
    # A quantile's error is that of its level, times the slope of the quantile function there.
    spread = np.sqrt(variance / count)
    around = np.clip(np.vstack([levels - 1.5 * spread, levels + 1.5 * spread]), 0, 1)
    found = block.quantiles(ordered_by(method), np.vstack([levels, around]))
    errors = (found[4:] - found[2:4]) / np.maximum(around[2:] - around[:2], 1e-300) * spread
    if method == "guarded":  # it also holds the t interval
        t = special.stdtrit(np.inf if reference.df is None else reference.df, tail)
        found[:2] = np.minimum(found[0], t), np.maximum(found[1], -t)
    if method in STUDENTIZED:
        flat = moments.standard_error == 0
        found, errors = (np.where(flat, 0, a * moments.unit) for a in (found, errors))
    estimate = reference.estimate
    if method in ("basic", *STUDENTIZED):
        return Ends(estimate - found[1], estimate - found[0], errors[1], errors[0])
    return Ends(estimate + found[0], estimate + found[1], errors[0], errors[1])


def _corrected(block: Sample | ReplicateBlock, levels: Floats, a: Any) -> tuple[Floats, Floats]:
    """Efron's (1987) levels, and B times their variance, which the bias correction adds to."""
    (below, count), usable = block.below(), np.maximum(block.moments.usable, 1e-300)
    least = 0.5 / count
    share = np.clip(below / usable + np.nan_to_num(block.moments.tied) / 2, least, 1 - least)
    z0 = special.ndtri(share)
    z = z0 + special.ndtri(levels)
    stretch = np.maximum(1 - a * z, 1e-6)  # past the pole, the level has already reached 0 or 1
    shifted = np.clip(z0 + z / stretch, -30, 30)
    levels = special.ndtr(shifted)
    slope = np.exp((z0**2 - shifted**2) / 2) * (1 + stretch**-2)
    both = np.minimum(levels, share) - levels * share
    variance = levels * (1 - levels) + slope**2 * share * (1 - share) - 2 * slope * both
    return levels, np.maximum(variance, 0)
