"""Reductions of a block of replicates. They run where it is, and return O(B + k) numbers."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np

from dhboot.contracts.arrays import Floats, Ints, Mask, sided
from dhboot.contracts.passes import Merge, stack
from dhboot.kernels import reductions
from dhboot.replicates.block import DeviationMoments, ReplicateBlock


class Reduction(NamedTuple):
    """`step(block, *arguments)`. With the default merge it has a value for each parameter."""

    step: Callable[..., Any]
    arguments: tuple[Any, ...] = ()
    merge: Merge = stack

    @property
    def key(self) -> Hashable:
        plain = (a.tobytes() if isinstance(a, np.ndarray) else a for a in self.arguments)
        return self.step.__name__, *plain


def moments(block: ReplicateBlock) -> DeviationMoments:
    return block.moments


def outer(block: ReplicateBlock, of: str, count: int) -> list[tuple[Ints, Floats]]:
    """In a list, because blocks this large would be slow to stack."""
    return [(block.parameters, block.sorted(of).outer(count))]


def exceedances(block: ReplicateBlock, null: Any, sign: float) -> Floats:
    return reductions.exceedances(block.pivots, sign, block.observed(null, sign), block.mass)


def extremes(block: ReplicateBlock, of: str) -> Floats:
    """Rows: each replicate's greatest statistic, and its greatest negated one."""
    return reductions.extremes(getattr(block, of))


def greatest(extremes: Floats, sign: float) -> Floats:
    """Each replicate's greatest sign·statistic or, with sign 0, its greatest in size."""
    return extremes[int(sign < 0)] if sign else extremes.max(axis=0)


def group_maxima(block: ReplicateBlock, members: Mask) -> Floats:
    return reductions.extremes(block.null.compress(members[block.parameters], axis=1)).max(axis=0)


def largest(block: ReplicateBlock, members: Mask, sign: float, count: int) -> list[Any]:
    """The members' positions, and a row of the greatest statistics of each."""
    own = members[block.parameters]
    statistics = block.pivots.compress(own, axis=1).T
    ordered = np.sort(-sided(statistics, sign), axis=1)
    return [(block.parameters[own], -ordered[:, :count])]


def step_down_ranges(block: ReplicateBlock, null: Any, sign: float) -> Floats:
    statistics = block.observed(null, sign)
    order = np.argsort(statistics)[: np.count_nonzero(~np.isnan(statistics))]
    return reductions.step_down_ranges(block.null, sign, statistics, order)


def merge_ranges(a: Floats, b: Floats) -> Floats:
    pieces = np.concatenate([a, b])
    return reductions.merged_ranges(pieces[np.lexsort((pieces[:, 1], pieces[:, 0]))])


def squared_lengths(block: ReplicateBlock) -> Floats:
    return (block.deviations[:, block.moments.usable > 0] ** 2).sum(axis=1)


class Outcome(NamedTuple):
    #: The numbers of the replicates that lack a parameter which has an estimate.
    failed: Ints
    unconverged: Ints
    reasons: dict[str, int]
    studentized: bool


def outcome(block: ReplicateBlock) -> Outcome:
    replicates, exact = block.replicates, block.reference.mass is not None
    suspect = exact | (block.moments.usable < len(block.values))
    partly = np.flatnonzero(suspect & ~np.isnan(block.reference.estimate))
    failed = np.flatnonzero(np.isnan(block.values[:, partly]).any(axis=1))
    studentized = replicates.errors is not None
    return Outcome(failed, replicates.unconverged, replicates.reasons, studentized)


def merge_outcomes(a: Outcome, b: Outcome) -> Outcome:
    failed, unconverged = np.union1d(a.failed, b.failed), np.union1d(a.unconverged, b.unconverged)
    return Outcome(failed, unconverged, a.reasons | b.reasons, a.studentized)
