"""An exact bootstrap of millions of replicates: kept in temporary files, and read in runs."""

import mmap
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial, reduce
from operator import attrgetter
from tempfile import TemporaryFile, gettempdir
from typing import Any

import numpy as np

from dhboot.contracts.arrays import Floats, Mask, sided
from dhboot.contracts.passes import add
from dhboot.contracts.records import Replicates
from dhboot.errors import StoreError
from dhboot.replicates import intervals, quantiles, reductions
from dhboot.replicates.block import Reference, ReplicateBlock
from dhboot.replicates.distribution import BootstrapDistribution, read_by
from dhboot.replicates.reductions import Outcome
from dhboot.replicates.sources import InMemory, Part, ReplicateSource

#: More replicates than this are not held, and about as many numbers are read at a time.
MAX_AT_ONCE = 2**20


def spilled(batches: Iterable[tuple[Replicates, Floats]]) -> tuple[Replicates, Floats]:
    """The batches and their probabilities end to end, mapped from files that go when they do."""
    with ExitStack() as stack:
        files, rest = [stack.enter_context(TemporaryFile()) for _ in range(3)], []
        for made, mass in batches:
            try:
                for file, array in zip(files, (made.values, made.errors, mass), strict=True):
                    file.write(b"" if array is None else np.ascontiguousarray(array, float).data)
                    file.flush()
            except OSError as error:
                raise StoreError(
                    f"The replicates could not be kept in {gettempdir()}: {error.strerror}. Set "
                    "TMPDIR to a folder with more room, or use scheme='pairs'."
                ) from None
            rest.append(replace(made, values=made.values[:0].copy(), errors=None))
        k = made.values.shape[1]
        values, errors, mass = (_mapped(f, s) for f, s in zip(files, [[k], [k], []], strict=True))
    return replace(Replicates.join(rest), values=values, errors=errors), mass


def _mapped(file: Any, width: list[int]) -> Any:
    if not file.tell():
        return None
    memory = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    return np.ndarray((file.tell() // (8 * max([1, *width])), *width), np.float64, memory)


def _release(array: Any) -> None:
    """Pages of a mapped file count as the process's memory until they are given back."""
    while isinstance(array, np.ndarray):
        array = array.base
    if isinstance(array, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
        array.madvise(mmap.MADV_DONTNEED)


def distribution_of(
    source: ReplicateSource, reference: Reference, method: str
) -> BootstrapDistribution:
    method = "t" if method == "inverted" else method  # its tests are not of these replicates
    exact = reference.mass is not None and source.shape[0] > MAX_AT_ONCE and source.is_kept
    return (ExactDistribution if exact else BootstrapDistribution)(source, reference, method)


class ExactDistribution(BootstrapDistribution):
    """Each answer is a sum over runs of replicates, or a quantile found by two such sums."""

    def __init__(self, source: ReplicateSource, reference: Reference, method: str) -> None:
        self.source, self.reference = source, read_by(reference, method)
        self._answers, sums, failed, self._least = {}, [], [], 1.0
        for first, block in self._runs():
            sums.append(block.sums)
            self._least = min(self._least, float(block.mass.min()))
            failed.append(first + reductions.outcome(block).failed)
        every = np.array(sums)
        block.sums = np.vstack([every[:, :5].sum(0), every[:, 5].min(0), every[:, 6].max(0)])
        del block.moments
        self.moments, whole = block.moments, getattr(source, "replicates", block.replicates)
        lacking, studentized = np.concatenate(failed), block.replicates.errors is not None
        self.outcome = Outcome(lacking, whole.unconverged, whole.reasons, studentized)

    def _runs(self) -> Iterator[tuple[int, ReplicateBlock]]:
        (count, k), mass = self.source.shape, np.asarray(self.reference.mass)
        for first in range(0, count, size := max(MAX_AT_ONCE // 4 // k, 1)):
            rows = slice(first, min(first + size, count))
            part = Part(rows, np.arange(k), self.source.rows(rows))
            block = ReplicateBlock(part, replace(self.reference, mass=mass[rows].copy()))
            held = self.source.replicates if isinstance(self.source, InMemory) else part.replicates
            for array in held.values, held.errors, mass:
                _release(array)
            yield first, block

    def _blocks(self) -> Iterator[ReplicateBlock]:
        for _, block in self._runs():
            block.moments = self.moments
            yield block

    def _sum(self, step: Callable[[ReplicateBlock], Any]) -> Any:
        return reduce(add, map(step, self._blocks()))

    def _quantiles(self, values: Callable[[ReplicateBlock], Floats], levels: Floats) -> Floats:
        return quantiles.weighted(lambda: ((values(b), b.mass) for b in self._blocks()), levels)

    def _once(self, key: Any, compute: Callable[[], Any]) -> Any:
        if key not in self._answers:
            self._answers[key] = compute()
        return self._answers[key]

    @property
    def least_pvalue(self) -> float:
        return self._least

    def ends(self, method: str, tail: float, acceleration: Floats | None) -> intervals.Ends:
        def of_all(of: str, levels: Floats) -> Floats:
            return self._quantiles(attrgetter(of), levels)

        below = partial(self._sum, ReplicateBlock.below)
        whole = intervals.Sample(self.reference, self.moments, of_all, below)
        return self._once((method, tail), lambda: intervals.ends(whole, method, tail, acceleration))

    def maxima(self, of: str, sign: float) -> Floats:
        return np.concatenate([_maxima(of, sign, block) for block in self._blocks()])

    def _quantile(self, values: Callable[[ReplicateBlock], Floats], level: float) -> float:
        """Of one number for each replicate."""
        return self._quantiles(lambda block: values(block)[:, None], np.array([[level]])).item()

    def critical_value(self, of: str, sign: float, level: float) -> float:
        find = partial(self._quantile, partial(_maxima, of, sign), level)
        return self._once((of, sign, level), find)

    def radius(self, level: float) -> float:
        return self._quantile(reductions.squared_lengths, level) ** 0.5

    def _counts(self, null: Any, sign: float) -> Floats:
        count = partial(self._sum, lambda block: reductions.exceedances(block, null, sign))
        return self._once((np.array(null).tobytes(), sign), count)

    def familywise(self, null: Any, sign: float, stepwise: bool) -> Floats:
        observed = self.observed(null, sign)
        order, found = np.argsort(observed), np.empty(len(observed))

        def counts(block: ReplicateBlock) -> tuple[Floats, Any]:
            t = np.fmax.accumulate(sided(block.null, sign)[:, order], axis=1)
            reached = (t if stepwise else t[:, -1:]) >= observed[order]
            return block.mass @ reached, block.mass @ np.isfinite(t[:, -1])

        ordered, total = self._sum(counts)
        found[order] = np.maximum.accumulate(ordered[::-1])[::-1]
        return self.share(found, total)

    def group_pvalue(self, members: Mask) -> float:
        bounds = np.array([np.nanmax(self.observed(0.0, 0.0)[members]), -np.finfo(float).max])
        maxima = partial(reductions.group_maxima, members=members)
        return float(self.share(*self._sum(lambda b: b.mass @ (maxima(b)[:, None] >= bounds))))

    def cross_products(self) -> Floats:
        return self._sum(self._cross_products)


def _maxima(of: str, sign: float, block: ReplicateBlock) -> Floats:
    return reductions.greatest(reductions.extremes(block, of), sign)
