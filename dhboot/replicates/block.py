"""All replicates of some parameters, as deviations and as test statistics."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from dhboot.contracts.arrays import Floats, Ints, frozen, sided
from dhboot.kernels import reductions
from dhboot.replicates.quantiles import Quantiles
from dhboot.replicates.sources import Part

FEW_DF = 30


@dataclass(frozen=True)
class Reference:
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

    def of(self, parameters: Ints) -> "Reference":
        arrays = {k: getattr(self, k) for k in ("estimate", "centres", "scale", "errors", "df")}
        return replace(self, **{k: a[..., parameters] for k, a in arrays.items() if a is not None})

    def observed(self, null: Any, unit: Floats, sign: float) -> Floats:
        """Test statistics, large against the null. Under Student's law, their normal scores."""
        t = (self.estimate - null) / unit
        if self.student and self.df is not None:
            tail = special.stdtr(self.df, -np.abs(t))
            t = np.where(tail > 0, -special.ndtri(tail) * np.sign(t), np.sign(t) * 40)
        t = sided(t, sign)
        return t - 1e-12 * np.abs(t)  # so that a tie counts, whatever the rounding


class DeviationMoments(NamedTuple):
    #: The number, or the probability, of the replicates that have a value.
    usable: Floats
    bias: Floats
    standard_error: Floats
    #: The share of replicates that equal the centre.
    tied: Floats
    #: What a deviation from the truth is divided by: NaN for a parameter that cannot be tested.
    unit: Floats
    #: The fourth moment about the centre, in standard errors.
    kurtosis: Floats


def _dense(array: Any) -> Floats:
    """One type for the kernels, so that each is compiled once."""
    return frozen(np.ascontiguousarray(array, np.float64))


def _normal_scores(statistics: Floats, parameters: Ints) -> Floats:
    # Each parameter breaks its ties in an order of its own: a shared one would correlate them.
    nudges = [np.random.default_rng(j).uniform(-1e-7, 1e-7, len(statistics)) for j in parameters]
    statistics = statistics.round(6) + np.transpose(nudges)
    ranks = np.empty_like(statistics)
    np.put_along_axis(ranks, np.abs(statistics).argsort(axis=0), np.c_[1 : len(ranks) + 1], 0)
    usable = np.count_nonzero(~np.isnan(statistics), axis=0)
    return np.sign(statistics) * special.ndtri(0.5 + 0.5 * np.minimum(ranks, usable) / (usable + 1))


class ReplicateBlock:
    """Each statistic is made once, however many reductions read it."""

    def __init__(self, part: Part, reference: Reference) -> None:
        self.reference, self.parameters, self.replicates = reference, *part[1:]
        self.values, mass = _dense(self.replicates.values), reference.mass
        self.mass = _dense(np.ones(len(self.values)) if mass is None else mass)
        self._sorted: dict[str, Quantiles] = {}

    @cached_property
    def sums(self) -> Floats:
        return reductions.moments(self.values, _dense(self.reference.centres), self.mass)

    @cached_property
    def moments(self) -> DeviationMoments:
        reference, centres = self.reference, self.reference.centres
        usable, first, second, fourth, tied, least, most = self.sums
        with np.errstate(all="ignore"):
            mean = first / usable
            squares = np.maximum(second - first * mean, 0)
            squares[most - least <= 4e-15 * np.abs(centres[0])] = 0
            variance = squares / (usable - (reference.mass is None))
            error = np.where(usable == 0, np.nan, reference.scale * np.sqrt(variance))
            if reference.errors is not None and reference.mass is None:
                error = np.where(usable == 1, reference.errors, error)
            studentized = self.replicates.errors is not None or self.replicates.null is not None
            unit = reference.errors if studentized and reference.errors is not None else error
            unit = np.where((unit > 0) & (error > 0), unit, np.nan)
            kurtosis = np.nan_to_num(fourth / usable / variance**2, posinf=0)
            bias = reference.scale * mean
            return DeviationMoments(usable, bias, error, tied / usable, unit, kurtosis)

    def _divided(self, errors: Floats | None, unit: Floats) -> Floats:
        divisors = _dense(unit[None] if errors is None else errors)
        centres, scale = _dense(self.reference.centres), _dense(self.reference.scale)
        return reductions.pivots(self.values, centres, scale, divisors, _dense(unit))

    @property
    def deviations(self) -> Floats:
        return self._divided(None, np.ones(self.values.shape[1]))

    def below(self) -> tuple[Floats, int]:
        """The mass of the replicates below the centre, and the number of all."""
        rounding = 2e-15 * self.reference.scale * np.abs(self.reference.centres[0])
        return self.mass @ (self.deviations < -rounding), len(self.values)

    @property
    def standardized(self) -> Floats:
        """Over the bootstrap's standard error, where `pivots` are over each replicate's own."""
        if self.replicates.errors is None:
            return self.pivots
        error = self.moments.standard_error
        return self._divided(None, np.where(error > 0, error, np.nan))

    @cached_property
    def pivots(self) -> Floats:
        pivots, df = self._divided(self.replicates.errors, self.moments.unit), self.reference.df
        if not self.reference.student or df is None or self.reference.mass is not None:
            return pivots
        # A sum of a few random signs has short tails, which would make its maximum too small.
        if len(few := np.flatnonzero(df < FEW_DF)):
            pivots[:, few] = _normal_scores(pivots[:, few], self.parameters[few])
        return pivots

    @cached_property
    def null(self) -> Floats:
        if self.replicates.null is None:
            return self.pivots
        return np.ascontiguousarray(np.where(self.moments.unit > 0, self.replicates.null, np.nan))

    def observed(self, null: Any, sign: float) -> Floats:
        own = null[self.parameters] if np.ndim(null) else null
        return self.reference.observed(own, self.moments.unit, sign)

    def sorted(self, of: str) -> Quantiles:
        if of not in self._sorted:
            self._sorted[of] = Quantiles(getattr(self, of), self.reference.mass)
        return self._sorted[of]

    def quantiles(self, of: str, levels: Floats) -> Floats:
        return self.sorted(of).at(levels)
