"""Runs an estimator whose parameters go column by column on one block of columns at a time."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from dhboot.contracts.abilities import NewWeights
from dhboot.contracts.arrays import Floats, Ints
from dhboot.contracts.draws import Draws, Errors
from dhboot.contracts.passes import Passes, add
from dhboot.contracts.records import Block, Estimate, ParameterBlocks, Replay, Replicates
from dhboot.contracts.request import Request
from dhboot.contracts.targets import Targets
from dhboot.contracts.tiles import Layout
from dhboot.errors import DataWarning, InputError, listing
from dhboot.estimators.base import Estimator, Fit, Job
from dhboot.schemes.base import Scheme


class Blockwise(NamedTuple):
    """`estimator` is run on each block of the reported columns, after the columns `given`."""

    estimator: Estimator
    positions: Ints | None
    given: Ints = np.empty(0, np.int64)


class Conditional(Estimator):
    """An estimator whose columns' parameters share a first step, such as fitting covariates."""

    by_column = True

    @abstractmethod
    def for_blocks(self, data: Passes, request: Request) -> Blockwise: ...

    @abstractmethod
    def by_columns(self, layout: Layout, request: Request) -> Blockwise:
        """As `for_blocks`, but each block takes the first step for itself."""


def refuse_shared_response(draws: Draws) -> None:
    if isinstance(draws, Errors):
        raise InputError(
            "Each column's regression has a resampled response of its own, so there is no one "
            "response to replay. Use a scheme that reweights rows, such as 'pairs'."
        )


#: `visit(fit, data, names)` does what `ColumnwiseFit.estimate` does, and may do more in that pass.
Visit = Callable[["ColumnwiseFit", Passes, Sequence[str]], Estimate]


def fit_columns(
    estimator: Estimator, data: Passes, request: Request, visit: Visit | None = None
) -> tuple[Estimate, Fit]:
    if not (estimator.by_column and estimator.goes_by_blocks(data.layout, request)):
        return estimator.fit(data, request)
    if isinstance(estimator, Conditional):
        plan = estimator.for_blocks(data, request)
    else:
        plan = Blockwise(estimator, request.choose(request.columns).positions)
    names = Targets(len(request.columns), plan.positions).names(request.columns)
    fit = ColumnwiseFit(plan, len(names), request.seed)
    return (visit or ColumnwiseFit.estimate)(fit, data, names), fit


_columns = attrgetter("columns")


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
        spans = [slice(j, min(j + width, self.count)) for j in range(0, self.count, width)]
        _, positions, given = self.plan
        if positions is None:
            return [Block(span, span) for span in spans]
        return [Block(span, np.concatenate([given, positions[span]])) for span in spans]

    def of_block(self, data: Passes, names: Sequence[str] | None = None) -> tuple[Estimate, Fit]:
        columns = names or []
        if unnamed := data.layout.n_columns - len(columns):
            columns = [""] * unnamed + list(columns)
        return self.plan.estimator.fit(data, Request(columns, seed=self.seed))

    def prepare(self, data: Passes, scheme: Scheme, seed: int) -> Draws:
        """A scheme that asks more of a fit than to be reweighted gets that of the first column."""
        if NewWeights in scheme.needs:
            return super().prepare(data, scheme, seed)
        _, positions, given = self.plan
        few = data.select(slice(1) if positions is None else np.append(given, positions[0]))
        return self.of_block(few)[1].prepare(few, scheme, seed)

    def covariance(self, data: Passes) -> Floats:
        """It joins all blocks, so the reported columns are fitted again as one."""
        _, positions, given = self.plan
        few = data if positions is None else data.select(np.concatenate([given, positions]))
        return self.of_block(few)[1].covariance(few)

    def effective_units(self, data: Passes) -> Floats:
        return data.fold(self._effective_units, self.blocks(data, 0), columns=_columns)

    def _effective_units(self, data: Passes, _: Block) -> Floats | None:
        return self.of_block(data)[1].effective_units(data)

    def replay(self, data: Passes, draws: Draws, b: int) -> Replay:
        refuse_shared_response(draws)
        return super().replay(data, draws, b)

    def named(self, block: Block, names: Any) -> Block:
        """With the payload that `of_block` takes."""
        return replace(block, payload=names[block.parameters])

    def estimate(self, data: Passes, names: Sequence[str]) -> Estimate:
        blocks = [self.named(block, names) for block in self.blocks(data, 0)]
        parts = data.fold(self._estimate, blocks, merge=add, columns=_columns, label="Fitting")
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
        make = BlockReplicates(replace(self, plan=self.plan._replace(positions=None)), job)
        return ParameterBlocks(make, self.blocks(data, job.count))

    def replicate(self, data: Passes, batch: Ints, draws: Draws, studentize: bool) -> Replicates:
        blocks = self.blocks(data, len(batch))
        args = (batch, draws, studentize)
        parts = data.fold(self._replicate_block, blocks, *args, merge=add, columns=_columns)
        return Replicates.beside(parts, order_of(blocks))

    def _replicate_block(self, data: Passes, _: Block, *args: Any) -> list[Replicates]:
        return [self.of_block(data)[1].replicate(data, *args)]


@dataclass(frozen=True)
class BlockReplicates:
    fit: ColumnwiseFit
    job: Job

    def __call__(self, data: Passes, block: Block) -> Replicates:
        job = self.job
        return self.fit.of_block(data)[1].replicate(
            data, np.arange(job.count), job.draws, job.studentize
        )
