"""Making the replicates of a scheme that takes every resample once."""

from collections.abc import Iterator

import numpy as np

from dhboot.contracts.arrays import Floats
from dhboot.contracts.passes import Passes, add
from dhboot.contracts.records import ParameterBlocks, Replicates
from dhboot.engine import sizing
from dhboot.estimators.base import Fit, Job
from dhboot.replicates import exact
from dhboot.verbs.run import Run


def resample(
    run: Run, data: Passes, fit: Fit, job: Job
) -> tuple[Replicates | ParameterBlocks, Floats | None]:
    """The replicates, and their probabilities unless these are equal."""
    few = job.count <= exact.MAX_AT_ONCE or job.draws.probabilities(1) is None
    if few or run.estimator.goes_by_blocks(run.layout, run.request):
        return fit.resample(data, job), job.draws.probabilities(job.count)
    size = sizing.batch_size(job.count, job.cost, data.budget, 1, as_tasks=False)
    size = max(min(size, exact.MAX_AT_ONCE // 8 // run.n_parameters), 1)

    def batches() -> Iterator[tuple[Replicates, Floats]]:
        firsts, progress = range(0, job.count, size), run.engine.progress
        for start in range(0, len(firsts), sizing.SEGMENTS):
            some = firsts[start : start + sizing.SEGMENTS]
            progress.context = f"From replicate {some[0] + 1:,} of {job.count:,}"
            yield from data.fold(_batch, list(some), size, fit, job, merge=add, label="Replicates")
        progress.context = ""

    return exact.spilled(batches())


def _batch(data: Passes, first: int, size: int, fit: Fit, job: Job) -> list[object]:
    batch = np.arange(first, min(first + size, job.count))
    made = fit.replicate(data, batch, job.draws, job.studentize)
    return [(made, job.draws.probabilities(len(batch), first))]
