"""What a bootstrap will cost, from the same sizes that the run will use."""

from math import ceil
from typing import NamedTuple

from dhboot.contracts.passes import Cost
from dhboot.engine import sizing
from dhboot.engine.graphs import FAN_IN
from dhboot.engine.local import LocalPasses
from dhboot.engine.task_inputs import TaskInputs


class CostEstimate(NamedTuple):
    passes: int
    tasks: int
    flops: float
    bytes_read: int
    bytes_moved: int
    peak_memory: int
    bytes_cached: int


def estimate_cost(
    inputs: TaskInputs,
    cost: Cost,
    count: int,
    *,
    other_passes: int,
    by_columns: bool,
    fits_apart: bool,
    resident_bytes: int,
) -> CostEstimate:
    table, runner, cached = inputs.table, inputs.runner, inputs.cached_bytes()
    layout, budget = table.layout, runner.budget
    n, p = layout.n_rows, layout.n_columns
    flops = count * cost.flops
    if by_columns:
        local = LocalPasses(table, budget)
        blocks = local.column_blocks(40 * count)
        tasks = _with_merges(len(blocks)) + fits_apart * _with_merges(len(local.column_blocks()))
        peak = min(blocks[0].stop * (24 * n + 40 * count), budget)
        moved = 64 * (p + len(blocks) * count)
        read = layout.nbytes + fits_apart * (layout.nbytes - cached)
        return CostEstimate(1 + fits_apart, tasks, flops, read, moved, peak, cached)
    as_tasks = layout.fits_in(budget) or cost.resident
    size = sizing.batch_size(count, cost, budget, runner.cores, as_tasks)
    batches, state = ceil(count / size), size * cost.state_bytes
    spans = sum(map(len, sizing.row_spans(table, budget, runner.cores)))
    before = cost.fit_passes + other_passes
    each = 1 if as_tasks else cost.batch_passes
    pass_tasks = _with_merges(spans)
    tasks = before * pass_tasks + batches * (1 if as_tasks else each * pass_tasks)
    # Each task of the fit hands on one factor. Each of a later pass hands on a vector for each
    # replicate, or a matrix if the state has room for those.
    vector = 8 * (p + 1)
    matrices = cost.state_bytes >= vector * (p + 1)
    handed = state // 2 if matrices else min(state // 4, size * vector)
    moved = before * pass_tasks * cost.fixed_bytes // 3 + 8 * count * p
    moved += 0 if as_tasks else batches * each * pass_tasks * handed
    rows = n if as_tasks else min(sizing.read_rows(table, budget), n)
    held = (
        2 * rows * (p + 2) * layout.itemsize + 4 * min(sizing.tile_rows(table, budget), n) * 8 * p
    )
    # A ceiling: it allows for the temporaries of the hungriest estimator.
    peak = max(held, resident_bytes) + cost.fixed_bytes + 2 * state + 4 * sizing.TILE_BYTES
    passes = before + batches * each
    # A worker that is given whole batches needs all rows, from the others or from the store.
    copies = max(min(len(runner.workers), batches), 1) if as_tasks else 1
    moved += (copies - 1) * layout.nbytes * inputs.is_shared
    read = passes * (layout.nbytes - cached) + cached * (1 if inputs.is_shared else copies)
    return CostEstimate(passes, tasks, flops, read, moved, peak, cached)


def _with_merges(leaves: int) -> int:
    return leaves + max(leaves - sizing.SEGMENTS, 0) // (FAN_IN - 1)
