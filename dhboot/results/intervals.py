"""Each parameter's own bootstrap interval, and the Monte Carlo error of its ends."""

from typing import NamedTuple

import numpy as np
from scipy import special

from dhboot.contracts.arrays import Floats
from dhboot.results.quantiles import quantiles
from dhboot.results.slabs import Slab

METHODS = ("percentile", "basic", "normal", "t", "bc", "bca", "studentized")


class Interval(NamedTuple):
    low: Floats
    high: Floats


class Ends(NamedTuple):
    low: Floats
    high: Floats
    low_error: Floats
    high_error: Floats


def symmetric(estimate: Floats, error: Floats, df: Floats | None, tail: float) -> Interval:
    half = -error * (special.ndtri(tail) if df is None else special.stdtrit(df, tail))
    return Interval(estimate - half, estimate + half)


def ends(slab: Slab, method: str, tail: float, acceleration: Floats | None) -> Ends:
    """The interval that leaves `tail` outside on each side."""
    frame, moments = slab.frame, slab.moments
    count = np.maximum(moments.usable, 1) if frame.mass is None else np.inf
    if method in ("normal", "t"):
        df = frame.df if method == "t" else None
        low, high = symmetric(frame.estimate, moments.standard_error, df, tail)
        fourth = np.nansum((slab.standardized() ** 2) ** 2, axis=0) / count
        error = (high - low) / 2 * np.sqrt(np.maximum(fourth - 1, 0) / (4 * count))
        return Ends(low, high, error, error)
    statistics = slab.pivots if method == "studentized" else slab.deviations()
    levels = np.array([[tail], [1 - tail]]) * np.ones(len(frame.estimate))
    variance = levels * (1 - levels)
    if method in ("bc", "bca"):
        a = 0.0 if acceleration is None else acceleration[slab.parameters]
        levels, variance = _corrected(slab, statistics, levels, a)
    # A quantile's error is that of its level, times the slope of the quantile function there.
    spread = np.sqrt(variance / count)
    around = np.clip(np.vstack([levels - 1.5 * spread, levels + 1.5 * spread]), 0, 1)
    found = quantiles(statistics, np.vstack([levels, around]), frame.mass)
    errors = (found[4:] - found[2:4]) / np.maximum(around[2:] - around[:2], 1e-300) * spread
    if method == "studentized":
        flat = moments.standard_error == 0
        found, errors = (np.where(flat, 0, a * moments.unit) for a in (found, errors))
    if method in ("basic", "studentized"):
        return Ends(frame.estimate - found[1], frame.estimate - found[0], errors[1], errors[0])
    return Ends(frame.estimate + found[0], frame.estimate + found[1], errors[0], errors[1])


def _corrected(
    slab: Slab, deviations: Floats, levels: Floats, a: Floats | float
) -> tuple[Floats, Floats]:
    """Efron's (1987) levels, and B times their variance, which the bias correction adds to."""
    usable = np.maximum(slab.moments.usable, 1e-300)
    below = slab.mass @ (deviations < -2e-15 * slab.frame.scale * np.abs(slab.frame.centres[0]))
    least = 0.5 / len(deviations)
    share = np.clip(below / usable + np.nan_to_num(slab.moments.tied) / 2, least, 1 - least)
    z0 = special.ndtri(share)
    z = z0 + special.ndtri(levels)
    stretch = np.maximum(1 - a * z, 1e-6)  # past the pole, the level has already reached 0 or 1
    shifted = np.clip(z0 + z / stretch, -30, 30)
    levels = special.ndtr(shifted)
    slope = np.exp((z0**2 - shifted**2) / 2) * (1 + stretch**-2)
    both = np.minimum(levels, share) - levels * share
    variance = levels * (1 - levels) + slope**2 * share * (1 - share) - 2 * slope * both
    return levels, np.maximum(variance, 0)
