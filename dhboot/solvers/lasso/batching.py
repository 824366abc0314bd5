"""How the lassos' replicates are cut into batches, and their parameters into blocks."""

import numpy as np

from dhboot.contracts.arrays import Ints
from dhboot.contracts.passes import Cost, Passes
from dhboot.contracts.targets import Targets
from dhboot.contracts.tiles import Layout
from dhboot.design.scaling import is_wide
from dhboot.design.standardized import BLOCK_ROWS

#: With more reported parameters than this, their replicates are made a block at a time.
MAX_AT_ONCE = 8192


def cost(layout: Layout, fits: int, fit_passes: int) -> Cost:
    """For a replicate of so many lasso fits. Their rounds depend on the data: this is a guide."""
    n, p = layout.n_rows, layout.n_columns
    flops = 4.0 * n * p * (1 + fits) + 1e6 * fits
    rows = n if is_wide(layout) else min(n, BLOCK_ROWS)
    state = 32 * (rows + min(p, MAX_AT_ONCE // 2))
    # Data that a task can hold are also held standardized, in double and in single precision.
    copies = 12 * n * p if 8 * n * p <= 2**27 else 0
    return Cost(flops, state, fit_passes, batch_passes=1 + 4 * fits, fixed_bytes=copies)


def batch_size(data: Passes, cost: Cost) -> int:
    return max(min(data.budget // 4 // cost.state_bytes, int(2e10 // cost.flops) + 128), 1)


def spans(count: int, data: Passes, replicates: int) -> list[slice]:
    """Blocks of `count` parameters, or none if their replicates may be held together."""
    if count <= MAX_AT_ONCE:
        return []
    each = 96 * replicates + 32 * min(data.layout.n_rows, BLOCK_ROWS)
    width = min(max(data.budget // each, 1), MAX_AT_ONCE)
    return [slice(first, min(first + width, count)) for first in range(0, count, width)]


def columns_for(targets: Targets) -> tuple[Ints, Targets]:
    """The columns that the targets involve, and the way from those to the targets."""
    if targets.contrasts is None:
        columns = np.arange(targets.total) if targets.positions is None else targets.positions
        return columns, Targets(len(columns))
    columns = np.flatnonzero(targets.contrasts.any(axis=0))
    return columns, Targets(len(columns), contrasts=targets.contrasts[:, columns])
