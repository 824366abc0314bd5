"""Work on small subsets of the rows, gathered in one pass where the data are large."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from math import ceil
from typing import Any, NamedTuple

import numpy as np
from dask.task_spec import TaskRef

from dhboot.contracts.arrays import Array, Ints
from dhboot.contracts.passes import Passes
from dhboot.contracts.records import Replicates
from dhboot.contracts.tiles import Tile
from dhboot.data.table import Table
from dhboot.engine import sizing
from dhboot.engine.graphs import GraphBuilder
from dhboot.engine.local import LocalPasses, tiles
from dhboot.engine.passes import GraphPasses, missing_batches
from dhboot.engine.runners import Graph
from dhboot.engine.task_inputs import literal

#: The units of a numbered subset, in order. One may stand there more than once.
Members = Callable[[int], Ints]
#: Given a subset and its number.
SubsetWork = Callable[[Passes, int], Replicates]
#: Rows of a batch of subsets: the tiles' arrays, and each one's "subset" and "slot".
SubsetRows = dict[str, Array]


class SubsetJob(NamedTuple):
    work: SubsetWork
    members: Members
    budget: int
    clustered: bool


def on_subsets(
    data: GraphPasses, work: SubsetWork, members: Members, size: int, count: int, rows_each: int
) -> Replicates:
    """`work` for `count` subsets of `size` units. Each gives `rows_each` rows."""
    engine, layout = data.engine, data.layout
    runner, checkpoints = engine.runner, engine.checkpoints.batches()
    subset_bytes = size / layout.n_units * layout.n_rows * (layout.itemsize * layout.n_columns + 32)
    per_task = max(min(int(data.budget / 4 / subset_bytes), ceil(count / (4 * runner.cores))), 1)
    # The checkpoints count rows of results, and each subset's rows are finished together.
    finished = checkpoints.finished(count * rows_each, cut=rows_each == 1)
    spans = missing_batches(finished, count * rows_each, per_task * rows_each)
    batches = [range(span.start // rows_each, span.stop // rows_each) for span in spans]
    job = SubsetJob(work, members, data.budget, layout.clustered)
    # All that one pass gathers waits in memory until the pass ends.
    per_pass = max(int(runner.cores * runner.memory / 3 / (per_task * subset_bytes)), 1)
    step = len(batches) if data.fits_in_task else per_pass

    def done(first: int, i: int, replicates: Replicates) -> None:
        finished[spans[first + i].start] = replicates
        checkpoints.record(spans[first + i], replicates)
        engine.progress.show("Subsets", sum(len(r.values) for r in finished.values()), total)

    total = count * rows_each
    for first in range(0, len(batches), max(step, 1)):
        runner.run(*_graph(data, job, batches[first : first + step]), partial(done, first))
    return Replicates.join([finished[first] for first in sorted(finished)])


def _graph(data: GraphPasses, job: SubsetJob, batches: list[range]) -> tuple[Graph, list[Any]]:
    inputs = data.engine.inputs
    graph = GraphBuilder(job, inputs.upstream)

    def gather(leaves: list[tuple[Table, list[range]]]) -> list[list[TaskRef]]:
        gathered = zip(graph.add_leaves("gather", _gather, leaves, inputs), leaves, strict=True)
        return [
            [graph.add("piece", _piece, rows, i) for i in range(len(wanted))]
            for rows, (_, wanted) in gathered
        ]

    if data.fits_in_task:
        pieces: Iterable[Sequence[TaskRef]] = gather([(data.table, [batch]) for batch in batches])
    else:
        segments = sizing.row_spans(data.table, data.budget, data.engine.runner.cores)
        parts = [data.table.part(slice(r.start, r.stop)) for spans in segments for r in spans]
        pieces = zip(*gather([(part, batches) for part in parts]), strict=True)
    fits = zip(batches, pieces, strict=True)
    return graph.tasks, [graph.add("subsets", _fit_batch, literal(b), *p).key for b, p in fits]


def _piece(_: SubsetJob, pieces: list[SubsetRows], index: int) -> SubsetRows:
    return pieces[index]


def _gather(job: SubsetJob, table: Table, batches: Sequence[range]) -> list[SubsetRows]:
    """Reads the table once, and gives each batch its rows of it."""
    height = table.X.shape[0]
    units = table.matrices["units"].read()[:, 0] if "units" in table.matrices else None
    units = np.arange(table.start, table.start + height) if units is None else units
    order = np.argsort(units, kind="stable")
    locate = partial(_locate, job.members, units[order], order)
    wanted = [locate(batch) for batch in batches]
    pieces: list[SubsetRows] = [{"subset": subset, "slot": slot} for _, subset, slot in wanted]
    for tile in tiles(table, job.budget):
        first = tile.start - table.start
        for piece, (rows, _, _) in zip(pieces, wanted, strict=True):
            low, high = np.searchsorted(rows, [first, first + len(tile)])
            for role, array in tile.arrays.items():
                if role != "units":
                    if role not in piece:
                        piece[role] = np.empty((len(rows), *array.shape[1:]), array.dtype)
                    piece[role][low:high] = array[rows[low:high] - first]
    return pieces


def _locate(members: Members, units: Ints, order: Ints, batch: range) -> tuple[Ints, Ints, Ints]:
    """The rows that a batch wants, in order, with the subset and the slot that each is for."""
    found = []
    for number in batch:
        chosen = members(number)
        slots = np.arange(*np.searchsorted(chosen, [units[0], units[-1] + 1]))
        first, last = (np.searchsorted(units, chosen[slots], side) for side in ("left", "right"))
        sizes = last - first
        places = np.arange(sizes.sum()) + np.repeat(first - np.cumsum(sizes) + sizes, sizes)
        found.append((order[places], np.full(len(places), number), np.repeat(slots, sizes)))
    rows, subset, slot = (np.concatenate(column) for column in zip(*found, strict=True))
    by_row = np.argsort(rows, kind="stable")
    return rows[by_row], subset[by_row], slot[by_row]


def _fit_batch(job: SubsetJob, batch: range, *pieces: SubsetRows) -> Replicates:
    rows = {role: np.concatenate([piece[role] for piece in pieces]) for role in pieces[0]}
    order = np.argsort(rows["subset"], kind="stable")
    edges = np.searchsorted(rows["subset"][order], np.arange(batch.start, batch.stop + 1))
    made = []
    for number, first, last in zip(batch, edges, edges[1:], strict=False):
        own = {role: array[order[first:last]] for role, array in rows.items()}
        slots, _ = own.pop("slot"), own.pop("subset")
        tile = Tile.of(0, own | ({"units": slots} if job.clustered else {}))
        made.append(job.work(LocalPasses.holding(tile, job.budget), number))
    return Replicates.join(made)
