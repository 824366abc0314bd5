"""A wide bootstrap in one pass: each block is fitted, resampled and reduced while it is at hand."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from dhboot.contracts.passes import Passes, add
from dhboot.contracts.records import Block, Estimate
from dhboot.estimators.base import Fit, Job
from dhboot.estimators.shared.columnwise import ColumnwiseFit, order_of
from dhboot.replicates import distribution
from dhboot.replicates.reductions import Reduction
from dhboot.replicates.sources import Part
from dhboot.schemes.base import Choice
from dhboot.verbs.run import Run
from dhboot.verbs.wrapping import reference_of


def fits_apart(run: Run, choice: Choice) -> bool:
    """Whether all blocks are fitted before any is resampled, as when the fit picks the scheme."""
    unusual = run.layout.two_way or not run.estimator.by_column
    return choice.reviewed or unusual or bool(choice.scheme.count(run.layout))


def job_of(run: Run, choice: Choice, fit: Fit, data: Passes, count: int) -> Job:
    cost = run.estimator.cost(run.layout, choice.scheme, choice.studentize)
    return Job(fit.prepare(data, choice.scheme, run.seed), count, choice.studentize, cost)


@dataclass
class FirstVisit:
    """Takes the place of the pass that fits the blocks, and keeps what a summary will ask."""

    run: Run
    choice: Choice
    count: int
    answers: dict[Hashable, Any] = field(default_factory=dict)

    def __call__(self, fit: ColumnwiseFit, data: Passes, names: Sequence[str]) -> Estimate:
        run, choice, count = self.run, self.choice, self.count
        if fits_apart(run, choice):
            return fit.estimate(data, names)
        job = job_of(run, choice, fit, data, count)
        wanted = distribution.first_questions((count, len(names)), choice.method, None, True)
        blocks = [fit.named(block, names) for block in fit.blocks(data, count)]
        *answers, parts = _visit_all(data, blocks, fit.light, job, choice.method, wanted)
        answers = distribution.in_order(wanted, answers, order_of(blocks))
        self.answers.update(zip((asked.key for asked in wanted), answers, strict=True))
        return fit.join(parts, blocks, names)


def _visit_all(data: Passes, blocks: Sequence[Block], *args: Any) -> list[Any]:
    merge = partial(distribution.merge_answers, [*(asked.merge for asked in args[-1]), add])
    return data.over_blocks(_visit, blocks, *args, merge=merge, label="Replicates")


def _visit(
    data: Passes, block: Block, fit: ColumnwiseFit, job: Job, method: str, wanted: list[Reduction]
) -> list[Any]:
    if block.parts:
        return _visit_all(data, block.parts, fit, job, method, wanted)
    estimate, own = fit.of_block(data, block.payload)
    replicates = own.replicate(data, np.arange(job.count), job.draws, job.studentize)
    reference = reference_of(data.layout, job.draws.adjust(estimate), job.draws.scale)
    part = Part(slice(0, job.count), np.r_[block.parameters], replicates)
    answers = distribution.answer(part, distribution.read_by(reference, method), wanted)
    return [*answers, [replace(estimate, names=())]]
