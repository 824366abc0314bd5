"""The graph that brings the rows of each range of keys to one task.

Each task condenses its own rows first, so a key that has a tenth of them is no burden. The ranges
are cut in stages, so that the number of tasks grows little faster than the data.
"""

import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from math import ceil, log
from typing import Any

import dask.config
import numpy as np

from dhboot.contracts.arrays import Array
from dhboot.contracts.groups import Grouping, Keyed
from dhboot.data.table import Table
from dhboot.engine import sizing
from dhboot.engine.engine import Engine
from dhboot.engine.graphs import GraphBuilder
from dhboot.engine.grouping import gather
from dhboot.engine.local import tiles
from dhboot.engine.task_inputs import literal

#: The most ranges that one stage cuts, and the most pieces that one task gathers.
MAX_WAYS = 64
MAX_PIECES = 256
#: The most ranges that are cut only to keep more cores at work.
IDLE_WAYS = 16
#: Smaller ranges are not worth a task, even if cores are idle.
MIN_RANGE_BYTES = 8 * 2**20


@dataclass(frozen=True)
class Shuffle:
    """What the tasks share. `finish(keys, rows, span)` gives the value of a range of keys."""

    grouping: Grouping
    finish: Callable[..., Any]
    #: The bytes that `finish` gives for each key.
    row_bytes: int
    budget: int
    #: True if pieces are to wait in temporary files. Workers of a cluster see to that unasked.
    spills: bool = False
    #: True if each core is to sum its share of the rows into one table of all the keys.
    dense: bool = False

    @property
    def room(self) -> int:
        """A task holds its pieces and its result, and unless it sums them their concatenation."""
        return self.budget // (2 if self.grouping.condense is None else 3)

    def size(self, n_rows: float, n_keys: int) -> float:
        """The most bytes that so many rows take once they are condensed."""
        return 8 * (self.grouping.width + 1) * min(n_rows, n_keys * self.grouping.height)

    def parked(self, keyed: Keyed) -> Keyed:
        return (in_file(keyed[0]), in_file(keyed[1])) if self.spills else keyed


def in_file(array: Array) -> Array:
    if not array.size:
        return array
    with tempfile.TemporaryFile(dir=dask.config.get("temporary-directory", None)) as file:
        array.tofile(file)
        file.flush()
        return np.asarray(np.memmap(file, array.dtype, "c", shape=array.shape))


def build(
    shuffle: Shuffle, table: Table, engine: Engine, label: str
) -> tuple[dict[Any, Any], list[range], list[Any]]:
    """The graph, its ranges of keys in order, and the task that finishes each."""
    graph, keys = GraphBuilder(shuffle, engine.inputs.upstream), range(shuffle.grouping.count)
    step, cores, n = sizing.read_rows(table, shuffle.budget), engine.runner.cores, table.X.shape[0]
    spans = []
    for span in chain.from_iterable(sizing.row_spans(table, shuffle.budget, cores)):
        spans += sizing.split(span, ceil(shuffle.size(len(span), len(keys)) / shuffle.room), step)
    spans = sizing.split(range(n), cores, step) if shuffle.dense else spans
    leaves = [(table.part(slice(s.start, s.stop)), None) for s in spans]
    pieces = graph.add_leaves(label, _of_rows, leaves, engine.inputs)
    ranges, outputs = zip(*_route(graph, shuffle, pieces, n, keys), strict=True)
    return graph.tasks, list(ranges), [output.key for output in outputs]


def _route(
    graph: GraphBuilder, shuffle: Shuffle, pieces: list[Any], n_rows: float, keys: range
) -> Iterator[tuple[range, Any]]:
    """The pieces stem from about `n_rows` rows, and have only these keys."""
    size = max(shuffle.size(n_rows, len(keys)), shuffle.row_bytes * len(keys))
    # Smaller ranges than fit in a task keep more cores at work, but are not worth another stage.
    ways = ceil(size / shuffle.room)
    if len(keys) == shuffle.grouping.count:
        most = max(shuffle.size(n_rows, len(keys)) / 32, MIN_RANGE_BYTES)
        ways = max(min(ceil(size / most), IDLE_WAYS), ways)
    # Where the pieces are hardly smaller than their rows, each further gather would move them all
    # again, through the workers' disks. So a task finishes a range from all its pieces, if it can.
    volume = len(pieces) * shuffle.size(n_rows / len(pieces), len(keys))
    if ways < (direct := ceil(volume / (1.4 * shuffle.room))) <= MAX_WAYS:
        ways = direct
    if ways <= 1 or len(keys) == 1:
        yield _last_stage(graph, shuffle, pieces, n_rows, keys)
        return
    ways = ceil(ways ** (1 / ceil(log(ways, MAX_WAYS))) - 1e-9)
    # On multiples of 1,024 where there are many, as are the blocks that draws are made in.
    for span in sizing.split(keys, ways, 1024 if len(keys) > 2**14 * ways else 1):
        own, share = [graph.add("cut", _cut, literal(span), p) for p in pieces], n_rows / ways
        if size / ways > 1.25 * shuffle.room:
            groups = _groups(shuffle, own, share, span)
            own = [graph.add("gather", _gathered, literal(span), *group) for group in groups]
            yield from _route(graph, shuffle, own, share, span)
        else:
            yield _last_stage(graph, shuffle, own, share, span)


def _last_stage(
    graph: GraphBuilder, shuffle: Shuffle, pieces: list[Any], n_rows: float, keys: range
) -> tuple[range, Any]:
    while len(groups := _groups(shuffle, pieces, n_rows, keys)) > 1:
        pieces = [graph.add("gather", _gathered, literal(keys), *group) for group in groups]
    return keys, graph.add("finish", _finished, literal(keys), *pieces)


def _groups(shuffle: Shuffle, pieces: list[Any], n_rows: float, keys: range) -> list[list[Any]]:
    """As many pieces as a task can hold. They lie far apart, in case the data are sorted by key."""
    each = max(shuffle.size(n_rows / len(pieces), len(keys)), 1)
    count = ceil(len(pieces) / np.clip(1.5 * shuffle.room // each, 2, MAX_PIECES))
    return [pieces[first::count] for first in range(count)]


def _of_rows(shuffle: Shuffle, table: Table, _: None) -> Keyed:
    grouping = shuffle.grouping
    pieces = map(grouping.step, tiles(table, shuffle.budget))
    found = gather(grouping, pieces, range(grouping.count), table.X.shape[0], shuffle.room)
    return shuffle.parked(found)


def _cut(shuffle: Shuffle, span: range, piece: Keyed) -> Keyed:
    own = slice(*piece[0].searchsorted([span.start, span.stop]))
    keys, rows = piece[0][own], piece[1][own]
    # A view would keep the whole piece in memory.
    return (keys, rows) if shuffle.spills else (keys.copy(), rows.copy())


def _gather(shuffle: Shuffle, span: range, pieces: Sequence[Keyed]) -> Keyed:
    if len(pieces) == 1:
        return pieces[0]
    n_rows = sum(len(keys) for keys, _ in pieces)
    return gather(shuffle.grouping, pieces, span, n_rows, 2 * shuffle.room)


def _gathered(shuffle: Shuffle, span: range, *pieces: Keyed) -> Keyed:
    return shuffle.parked(_gather(shuffle, span, pieces))


def _finished(shuffle: Shuffle, span: range, *pieces: Keyed) -> Any:
    return shuffle.finish(*_gather(shuffle, span, pieces), span)
