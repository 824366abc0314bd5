"""How work is cut up, as pure functions of the data's shape, the memory budget and the cores."""

from itertools import pairwise
from math import ceil

from dhboot.contracts.arrays import power_of_two
from dhboot.contracts.passes import Cost
from dhboot.data.table import Table
from dhboot.engine.derived import joined_bytes

#: A tile of this size and its few temporaries stay in the outer cache.
TILE_BYTES = 4 * 2**20
#: The most that one task reads, and so the most that is read again when a worker is lost.
SPAN_BYTES = 512 * 2**20
#: A pass comes back to the client in this many parts, which are its progress and its checkpoints.
SEGMENTS = 32


def tile_rows(table: Table, budget: int) -> int:
    row_bytes = 8 * (table.X.shape[1] + table.layout.n_responses + 1)
    wanted = min(max(TILE_BYTES // max(row_bytes - 16, 1), 1024), 2**16)
    return power_of_two(min(wanted, budget // 8 // row_bytes))


def _row_bytes(table: Table) -> int:
    further = table.layout.n_responses - 1
    return max(table.X.shape[1], 1) * table.X.source.dtype.itemsize + 8 * further


def read_rows(table: Table, budget: int) -> int:
    """Whole chunks where those fit, so that none is decoded twice."""
    tile, source = tile_rows(table, budget), table.X.source
    height = source.chunk_shape[0]
    most = max(budget // 2 // _row_bytes(table), tile)
    return ceil(tile / height) * height if height <= most else most // tile * tile


def split(whole: range, parts: int, step: int = 1) -> list[range]:
    """At most `parts` ranges of near-equal length, each a whole number of steps but the last."""
    steps = ceil(len(whole) / step)
    parts = max(min(parts, steps), 1)
    edges = [min(steps * i // parts * step, len(whole)) for i in range(parts + 1)]
    return [whole[first:last] for first, last in pairwise(edges)]


def row_spans(table: Table, budget: int, cores: int, joining: int = 0) -> list[list[range]]:
    """For each segment, the rows of each of its tasks. The segments do not depend on the cores.

    `joining` is the bytes a row of a join that is yet to be made.
    """
    step, source = read_rows(table, budget), table.X.source
    row_bytes = _row_bytes(table)
    # A store is streamed, but other data are in the worker's memory before the task starts.
    most = SPAN_BYTES if source.addressable else budget // 2
    segments = split(range(table.X.shape[0]), SEGMENTS, step)
    # Two tasks a core: more would be too short for a scheduler to feed a thousand cores.
    least = ceil(2 * cores / len(segments))
    joined = joined_bytes(table) + joining

    def tasks(n_rows: int) -> int:
        return max(least, ceil(n_rows * row_bytes / most), ceil(4 * n_rows * joined / budget))

    return [split(rows, tasks(len(rows)), step) for rows in segments]


def batch_size(count: int, cost: Cost, budget: int, cores: int, as_tasks: bool) -> int:
    # Several copies of a batch's state exist while partial results are merged.
    room = max(budget - cost.fixed_bytes, budget // 4) // 4
    batches = ceil(count * cost.state_bytes / room)
    flops = count * cost.flops
    if as_tasks and flops > 5e7:
        # Each batch repeats some work on the data, so a core gets more only when they are long.
        batches = max(batches, ceil(flops / 5e10), min(ceil(flops / cores / 2.5e10), 4) * cores)
        batches = ceil(batches / cores) * cores
    return ceil(count / max(batches, 1))
