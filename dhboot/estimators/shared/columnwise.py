"""Runs an estimator whose parameters go column by column on one block of columns at a time."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from dhboot.contracts.abilities import NewWeights
from dhboot.contracts.arrays import Floats, Ints, slices
from dhboot.contracts.draws import Draws, Errors
from dhboot.contracts.passes import Passes, add
from dhboot.contracts.records import Block, Estimate, ParameterBlocks, Replay, Replicates
from dhboot.contracts.request import Request
from dhboot.errors import DataWarning, InputError, listing
from dhboot.estimators.base import Estimator, Fit, Job
from dhboot.schemes.base import Scheme


class Blockwise(NamedTuple):
    """`estimator` is run on each block of the reported columns, after the columns `given`."""

    estimator: Estimator
    positions: Ints | None
    given: Ints = np.empty(0, np.int64)

    def columns(self, span: slice) -> slice | Ints:
        """The columns of X that these reported ones need."""
        if self.positions is None:
            return span
        return np.concatenate([self.given, self.positions[span]])


class Conditional(Estimator):
    """An estimator whose columns' parameters share a first step, such as fitting covariates."""

    by_column = True

    @abstractmethod
    def for_blocks(self, data: Passes, request: Request) -> Blockwise:
        """With several responses, each block takes the first step for itself."""


def refuse_shared_response(draws: Draws) -> None:
    if isinstance(draws, Errors):
        raise InputError(
            "Each column's regression has a resampled response of its own, so there is no one "
            "response to replay. Use a scheme that reweights rows, such as 'pairs'."
        )


#: `visit(fit, data, names)` does what `ColumnwiseFit.estimate` does, and may do more in that pass.
Visit = Callable[["ColumnwiseFit", Passes, Sequence[str]], Estimate]


def order_of(blocks: Sequence[Block]) -> slice | Ints:
    """What puts the blocks' parameters, one block after another, in their own order."""
    positions = np.concatenate([np.r_[block.parameters] for block in blocks])
    return np.argsort(positions) if (np.diff(positions) < 0).any() else slice(None)


@dataclass(frozen=True)
class ColumnwiseFit(Fit):
    """Keeps nothing of any column: a block is cheaper to fit again than to hold."""

    plan: Blockwise
    count: int
    seed: int

    def blocks(self, data: Passes, replicates: int) -> list[Block]:
        width = data.column_blocks(40 * replicates)[0].stop
        return [Block(span, self.plan.columns(span)) for span in slices(self.count, width)]

    @property
    def light(self) -> Self:
        """For tasks, which get their columns ready chosen."""
        return replace(self, plan=self.plan._replace(positions=None))

    def _request(self, data: Passes, names: Sequence[str] = ()) -> Request:
        return Request([""] * (data.layout.n_columns - len(names)) + list(names), seed=self.seed)

    def of_block(self, data: Passes, names: Sequence[str] = ()) -> tuple[Estimate, Fit]:
        return self.plan.estimator.fit(data, self._request(data, names))

    def _each(self, data: Passes, blocks: list[Block], method: str, *args: Any) -> list[Any]:
        """This method of each block's own fit, on its own data."""
        return data.over_blocks(self.light._call, blocks, method, *args, merge=add)

    def _call(self, data: Passes, _: Block, method: str, *args: Any) -> list[Any]:
        return [getattr(self.of_block(data)[1], method)(data, *args)]

    def prepare(self, data: Passes, scheme: Scheme, seed: int) -> Draws:
        """A scheme that asks more of a fit than to be reweighted gets that of the first column."""
        if NewWeights in scheme.needs:
            return super().prepare(data, scheme, seed)
        few = data.select(self.plan.columns(slice(1)))
        return self.of_block(few)[1].prepare(few, scheme, seed)

    def covariance(self, data: Passes) -> Floats:
        """It joins all blocks, so the reported columns are fitted again as one."""
        few = data.select(self.plan.columns(slice(None)))
        return self.of_block(few)[1].covariance(few)

    def effective_units(self, data: Passes) -> Floats | None:
        each = self._each(data, self.blocks(data, 0), "effective_units")
        return None if each[0] is None else np.concatenate(each)

    def replay(self, data: Passes, draws: Draws, b: int) -> Replay:
        refuse_shared_response(draws)
        return super().replay(data, draws, b)

    def named(self, block: Block, names: Any) -> Block:
        """With the payload that `of_block` takes."""
        return replace(block, payload=names[block.parameters])

    def estimate(self, data: Passes, names: Sequence[str]) -> Estimate:
        blocks = [self.named(block, names) for block in self.blocks(data, 0)]
        parts = data.over_blocks(self._estimate, blocks, merge=add, label="Fitting")
        return self.join(parts, blocks, names)

    def join(
        self, parts: list[Estimate], blocks: Sequence[Block], names: Sequence[str]
    ) -> Estimate:
        notes = list({str(note): note for part in parts for note in part.notes}.values())
        if rest := notes[5:]:
            notes = [*notes[:5], DataWarning(f"Others have the like: {listing(rest, 1)}")]
        return replace(Estimate.join(parts, names, order_of(blocks)), notes=notes)

    def _estimate(self, data: Passes, block: Block) -> list[Estimate]:
        return [replace(self.of_block(data, block.payload)[0], names=())]

    def resample(self, data: Passes, job: Job) -> Replicates | ParameterBlocks:
        return ParameterBlocks(partial(self.light._resampled, job), self.blocks(data, job.count))

    def _resampled(self, job: Job, data: Passes, _: Block) -> Replicates:
        fit = self.of_block(data)[1]
        return fit.replicate(data, np.arange(job.count), job.draws, job.studentize)

    def replicate(self, data: Passes, batch: Ints, draws: Draws, studentize: bool) -> Replicates:
        blocks = self.blocks(data, len(batch))
        parts = self._each(data, blocks, "replicate", batch, draws, studentize)
        return Replicates.beside(parts, order_of(blocks))
