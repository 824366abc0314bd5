"""The bootstrap distribution: it asks the replicates for reductions, and remembers the answers."""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from math import prod
from typing import Any

import numpy as np

from dhboot.contracts.arrays import Floats, Ints, Mask
from dhboot.contracts.passes import Merge, add, stack
from dhboot.contracts.records import Replicates
from dhboot.replicates import intervals, quantiles, reductions
from dhboot.replicates.block import DeviationMoments, Reference, ReplicateBlock
from dhboot.replicates.reductions import Outcome, Reduction
from dhboot.replicates.sources import ALL, Part, ReplicateSource

#: Where a visit is costly, the first keeps this many of the outer replicates, for any level.
MAX_OUTER = 2**24
#: If those are too few, it gives the levels 80, 90, 95, 98 and 99%, and one side at 90, 95 and 99%.
USUAL_TAILS = (0.1, 0.05, 0.025, 0.01, 0.005)
MAX_REMEMBERED = 24
#: Up to this many numbers in memory keep their pivots and their order between questions.
MAX_IN_BLOCK = 2**16
_MOMENTS = Reduction(reductions.moments)
_OUTCOME = Reduction(reductions.outcome, (), reductions.merge_outcomes)


def read_by(reference: Reference, method: str) -> Reference:
    return replace(reference, student=method == "t")


def first_questions(
    shape: tuple[int, ...], method: str, mass: Floats | None, costly: bool
) -> list[Reduction]:
    """What the first visit asks: where it is costly, all that a summary will."""
    if not costly:
        return [_MOMENTS, _OUTCOME]
    (count, k), of = shape, "pivots" if method in intervals.STUDENTIZED else "standardized"
    wanted = [_MOMENTS, _OUTCOME, _extremes("null"), _extremes(of)]
    wanted += [_exceedances(0.0, 0.0), _ranges(0.0, 0.0)]
    if method not in ("percentile", "basic", *intervals.STUDENTIZED):
        return wanted
    kept = min(MAX_OUTER // 2 // k, (count + 1) // 2) * (mass is None)
    if 30 * kept >= count:
        wanted.append(Reduction(reductions.outer, (intervals.ordered_by(method), kept), add))
    return wanted + [_ends(method, tail) for tail in USUAL_TAILS if 4 * kept < count]


class BootstrapDistribution:
    """A `sign` is 1 or −1 for one side, and 0 for both. A `null` is one number, or k."""

    def __init__(self, source: ReplicateSource, reference: Reference, method: str) -> None:
        self.source, self.reference = source, read_by(reference, method)
        wanted = first_questions(source.shape, method, reference.mass, source.costly)
        #: What gives the default interval at any level, if the first visit keeps that.
        self._outer = next((asked for asked in wanted if asked.step is reductions.outer), None)
        self._answers: dict[Hashable, Any] = dict(source.answers)
        if not self._answers:
            self._answers.update(zip([a.key for a in wanted], self._reduce(wanted), strict=True))
        self.moments: DeviationMoments = self._get(_MOMENTS)
        self.outcome: Outcome = self._get(_OUTCOME)

    @cached_property
    def _block(self) -> ReplicateBlock:
        return self.source.fold(ReplicateBlock, (self.reference,))

    def _reduce(self, wanted: Sequence[Reduction], only: Mask | None = None) -> list[Any]:
        if not self.source.costly and prod(self.source.shape) <= MAX_IN_BLOCK:
            return [reduction.step(self._block, *reduction.arguments) for reduction in wanted]
        merges = [reduction.merge for reduction in wanted]
        args = (self.reference, list(wanted))
        answers = self.source.fold(_apply, args, partial(merge_answers, merges), ALL, only)
        order = self.source.order
        return answers if order is None else in_order(wanted, answers, np.argsort(order))

    def _get(self, reduction: Reduction) -> Any:
        if (key := reduction.key) not in self._answers:
            if len(self._answers) >= MAX_REMEMBERED:
                self._answers.popitem()
            (self._answers[key],) = self._reduce([reduction])
        return self._answers[key]

    @property
    def least_pvalue(self) -> float:
        mass = self.reference.mass
        return 1 / (self.source.shape[0] + 1) if mass is None else float(mass.min())

    def share(self, count: Any, total: Any) -> Floats:
        """The p-value of a statistic that `count` of `total` replicates reach."""
        if self.reference.mass is None:
            return (1 + count) / (1 + total)
        return np.clip(count / np.maximum(total, 1e-300), self.least_pvalue, 1)

    def observed(self, null: Any, sign: float) -> Floats:
        return self.reference.observed(null, self.moments.unit, sign)

    def ends(self, method: str, tail: float, acceleration: Floats | None) -> intervals.Ends:
        asked = _ends(method, tail, acceleration)
        tries = method not in intervals.BIAS_CORRECTED and asked.key not in self._answers
        if tries and (outer := self._outer) and outer.arguments[0] == intervals.ordered_by(method):
            read = partial(quantiles.from_outer, self._get(outer))
            sample = intervals.Sample(self.reference, self.moments, lambda _, levels: read(levels))
            with suppress(quantiles.NotKept):
                return intervals.ends(sample, *asked.arguments)
        return self._get(asked)

    def maxima(self, of: str, sign: float) -> Floats:
        return reductions.greatest(self._get(_extremes(of)), sign)

    def critical_value(self, of: str, sign: float, level: float) -> float:
        return quantiles.critical_value(self.maxima(of, sign), level, self.reference.mass)

    def radius(self, level: float) -> float:
        squares = self._get(Reduction(reductions.squared_lengths, (), np.add))
        return quantiles.critical_value(squares, level, self.reference.mass) ** 0.5

    def _counts(self, null: Any, sign: float) -> Floats:
        return self._get(_exceedances(null, sign))

    def pvalues(self, null: Any, sign: float) -> Floats:
        pvalues = self.share(self._counts(null, sign), self.moments.usable)
        return np.where(self.moments.unit > 0, pvalues, np.nan)

    def familywise(self, null: Any, sign: float, stepwise: bool) -> Floats:
        observed, mass = self.observed(null, sign), self.reference.mass
        counts, total = self._tail(self.maxima("null", sign), observed)
        if stepwise:
            counts = quantiles.step_down_counts(self._get(_ranges(null, sign)), observed, mass)
        return self.share(counts, total)

    def group_pvalue(self, members: Mask) -> float:
        asked = Reduction(reductions.group_maxima, (members,), np.maximum)
        (maxima,) = self._reduce([asked], members)
        largest = np.nanmax(self.observed(0.0, 0.0)[members], keepdims=True)
        return float(self.share(*self._tail(maxima, largest))[0])

    def largest(self, members: Mask, sign: float, count: int) -> Floats:
        """A column for each member, of its greatest statistics."""
        asked = Reduction(reductions.largest, (members, sign, count), add)
        positions, rows = map(np.concatenate, zip(*self._reduce([asked], members)[0], strict=True))
        return rows[np.argsort(positions)].T

    def _tail(self, maxima: Floats, observed: Floats) -> tuple[Floats, Floats]:
        counts = quantiles.mass_at_least(maxima, np.append(observed, -np.inf), self.reference.mass)
        return counts[:-1], counts[-1]

    def deviations(self, parameters: Ints) -> tuple[Floats, Floats]:
        """Of the replicates that have all these parameters, which are in order; and their mass."""
        values = self.source.read(only=np.isin(np.arange(self.source.shape[1]), parameters))
        part = Part(ALL, parameters, Replicates(values))
        block = ReplicateBlock(part, self.reference.of(parameters))
        whole = ~np.isnan(deviations := block.deviations).any(axis=1)
        return deviations[whole], block.mass[whole]

    def cross_products(self) -> Floats:
        part = Part(ALL, np.arange(self.source.shape[1]), Replicates(self.source.read()))
        return self._cross_products(ReplicateBlock(part, self.reference))

    def _cross_products(self, block: ReplicateBlock) -> Floats:
        centred = np.nan_to_num(block.deviations - self.moments.bias) * np.sqrt(block.mass)[:, None]
        return centred.T @ centred


def _ends(method: str, tail: float, acceleration: Floats | None = None) -> Reduction:
    # 1 − 0.95 is not quite 0.05, and both must find the same answer.
    return Reduction(intervals.ends, (method, float(f"{tail:.13g}"), acceleration))


def _extremes(of: str) -> Reduction:
    return Reduction(reductions.extremes, (of,), np.maximum)


def _exceedances(null: Any, sign: float) -> Reduction:
    return Reduction(reductions.exceedances, (null, sign))


def _ranges(null: Any, sign: float) -> Reduction:
    return Reduction(reductions.step_down_ranges, (null, sign), reductions.merge_ranges)


def _apply(part: Part, reference: Reference, wanted: Sequence[Reduction]) -> list[Any]:
    return answer(part, reference.of(part.parameters), wanted)


def answer(part: Part, own: Reference, wanted: Sequence[Reduction]) -> list[Any]:
    block = ReplicateBlock(part, own)
    return [reduction.step(block, *reduction.arguments) for reduction in wanted]


def merge_answers(merges: Sequence[Merge], a: list[Any], b: list[Any]) -> list[Any]:
    return [merge(x, y) for merge, x, y in zip(merges, a, b, strict=True)]


def in_order(wanted: Sequence[Reduction], answers: list[Any], places: Any) -> list[Any]:
    """The answers that have a value for each parameter, taken at these places."""
    pairs = zip(wanted, answers, strict=True)
    return [_taken(found, places) if asked.merge is stack else found for asked, found in pairs]


def _taken(found: Any, places: Ints) -> Any:
    return found._make(a[places] for a in found) if hasattr(found, "_make") else found[places]
