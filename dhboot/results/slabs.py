"""All replicates of some parameters, and the reductions that merge across such slabs.

These run wherever the replicates are. Each returns O(B + k) numbers, never B × k.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from dhboot.contracts.arrays import Floats, Ints
from dhboot.contracts.records import Replicates
from dhboot.kernels import reductions
from dhboot.results.lazy import frozen

SIGNS = {"two-sided": 0.0, "greater": 1.0, "less": -1.0}
FEW_DF = 30


@dataclass(frozen=True)
class Frame:
    """How to read replicates: scale·(replicate − centre) stands for estimate − truth."""

    estimate: Floats
    #: A row for each equal run of replicates: one, or one for each little bootstrap.
    centres: Floats
    scale: Floats
    #: Analytic standard errors.
    errors: Floats | None = None
    df: Floats | None = None
    #: The replicates' probabilities, where they are not equally likely.
    mass: Floats | None = None
    #: True if statistics follow Student's t, and replicates give only their dependence.
    student: bool = False

    def part(self, parameters: slice) -> "Frame":
        errors, df = (a if a is None else a[parameters] for a in (self.errors, self.df))
        estimate, centres = self.estimate[parameters], self.centres[:, parameters]
        return Frame(estimate, centres, self.scale[parameters], errors, df, self.mass, self.student)


class Moments(NamedTuple):
    #: The number, or the probability, of the replicates that have a value.
    usable: Floats
    bias: Floats
    standard_error: Floats
    #: The share of replicates that equal the centre.
    tied: Floats
    #: What a deviation from the truth is divided by: NaN for a parameter that cannot be tested.
    unit: Floats


def _dense(array: Any) -> Floats:
    """One type for the kernels, so that each is compiled once."""
    return frozen(np.ascontiguousarray(array, np.float64))


def _normal_scores(statistics: Floats, parameters: Ints) -> Floats:
    # Each parameter breaks its ties in an order of its own: a shared one would correlate them.
    nudges = [np.random.default_rng(j).uniform(-1e-7, 1e-7, len(statistics)) for j in parameters]
    statistics = statistics.round(6) + np.transpose(nudges)
    ranks = np.abs(statistics).argsort(axis=0).argsort(axis=0) + 1
    usable = np.count_nonzero(~np.isnan(statistics), axis=0)
    return np.sign(statistics) * special.ndtri(0.5 + 0.5 * np.minimum(ranks, usable) / (usable + 1))


class Slab:
    def __init__(self, frame: Frame, parameters: slice, replicates: Replicates) -> None:
        self.frame, self.parameters = frame.part(parameters), parameters
        self.replicates, self.values = replicates, _dense(replicates.values)
        self.mass = _dense(np.ones(len(self.values)) if frame.mass is None else frame.mass)

    @cached_property
    def moments(self) -> Moments:
        frame, centres = self.frame, _dense(self.frame.centres)
        usable, first, second, tied, least, most = reductions.moments(
            self.values, centres, self.mass
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            mean = first / usable
            squares = np.maximum(second - first * mean, 0)
            squares[most - least <= 4e-15 * np.abs(centres[0])] = 0
            error = frame.scale * np.sqrt(squares / (usable - (frame.mass is None)))
            error[usable == 0] = np.nan
            if frame.errors is not None and frame.mass is None:
                error = np.where(usable == 1, frame.errors, error)
            studentized = self.replicates.errors is not None or self.replicates.null is not None
            unit = frame.errors if studentized and frame.errors is not None else error
            unit = np.where((unit > 0) & (error > 0), unit, np.nan)
            return Moments(usable, frame.scale * mean, error, tied / usable, unit)

    def _divided(self, errors: Floats | None, unit: Floats) -> Floats:
        divisors = _dense(unit[None] if errors is None else errors)
        centres, scale = _dense(self.frame.centres), _dense(self.frame.scale)
        return reductions.pivots(self.values, centres, scale, divisors, _dense(unit))

    def deviations(self) -> Floats:
        return self._divided(None, np.ones(self.values.shape[1]))

    def standardized(self) -> Floats:
        error = self.moments.standard_error
        return self._divided(None, np.where(error > 0, error, np.nan))

    @cached_property
    def pivots(self) -> Floats:
        pivots, df = self._divided(self.replicates.errors, self.moments.unit), self.frame.df
        if not self.frame.student or df is None or self.frame.mass is not None:
            return pivots
        # A sum of a few random signs has short tails, which would make its maximum too small.
        if len(few := np.flatnonzero(df < FEW_DF)):
            pivots[:, few] = _normal_scores(pivots[:, few], self.parameters.start + few)
        return pivots

    @cached_property
    def null(self) -> Floats:
        if self.replicates.null is None:
            return self.pivots
        return np.ascontiguousarray(np.where(self.moments.unit > 0, self.replicates.null, np.nan))


def observed(
    estimate: Floats, null: Floats, unit: Floats, df: Floats | None, sign: float
) -> Floats:
    """Test statistics, large against the null. With `df`, the normal scores of t statistics."""
    t = (estimate - null) / unit
    if df is not None:
        tail = special.stdtr(df, -np.abs(t))
        t = np.where(tail > 0, -special.ndtri(tail) * np.sign(t), np.sign(t) * 40)
    t = np.abs(t) if sign == 0 else sign * t
    return t - 1e-12 * np.abs(t)  # so that a tie counts, whatever the rounding


@dataclass(frozen=True)
class Hypothesis:
    null: Floats
    sign: float

    def observed(self, slab: Slab) -> Floats:
        df = slab.frame.df if slab.frame.student else None
        null = self.null[slab.parameters]
        return observed(slab.frame.estimate, null, slab.moments.unit, df, self.sign)


def moments(slab: Slab) -> Moments:
    return slab.moments


def exceedances(slab: Slab, hypothesis: Hypothesis) -> Floats:
    return reductions.exceedances(
        slab.pivots, hypothesis.sign, hypothesis.observed(slab), slab.mass
    )


def extremes(slab: Slab, of: str) -> Floats:
    """Rows: each replicate's greatest statistic, and its greatest negated one."""
    statistics = slab.standardized() if of == "standardized" else getattr(slab, of)
    return reductions.extremes(statistics)


def group_maxima(slab: Slab, members: Ints) -> Floats:
    inside = members[(members >= slab.parameters.start) & (members < slab.parameters.stop)]
    return reductions.extremes(slab.null.take(inside - slab.parameters.start, axis=1)).max(axis=0)


def reaches(slab: Slab, hypothesis: Hypothesis) -> Floats:
    statistics = hypothesis.observed(slab)
    order = np.argsort(statistics)[: np.count_nonzero(~np.isnan(statistics))]
    return reductions.reaches(slab.null, hypothesis.sign, statistics, order)


def merge_reaches(a: Floats, b: Floats) -> Floats:
    pieces = np.concatenate([a, b])
    return reductions.united(pieces[np.lexsort((pieces[:, 1], pieces[:, 0]))])


def squared_lengths(slab: Slab) -> Floats:
    return (slab.deviations()[:, slab.moments.usable > 0] ** 2).sum(axis=1)


class Trouble(NamedTuple):
    #: The numbers of the replicates that lack a parameter which has an estimate.
    failed: Ints
    unconverged: Ints
    reasons: dict[str, int]


def trouble(slab: Slab) -> Trouble:
    replicates, exact = slab.replicates, slab.frame.mass is not None
    suspect = exact | (slab.moments.usable < len(slab.values))
    partly = np.flatnonzero(suspect & ~np.isnan(slab.frame.estimate))
    failed = np.flatnonzero(np.isnan(slab.values[:, partly]).any(axis=1))
    reasons = {reason: len(b) for reason, b in replicates.failures.items() if len(b)}
    return Trouble(failed, replicates.unconverged, reasons)


def merge_trouble(a: Trouble, b: Trouble) -> Trouble:
    failed, unconverged = np.union1d(a.failed, b.failed), np.union1d(a.unconverged, b.unconverged)
    return Trouble(failed, unconverged, a.reasons | b.reasons)
