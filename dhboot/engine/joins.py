"""Joins by a key that is scattered over all rows, where no worker could hold all keys' values.

A pass over the keys for each share of the values leaves on the workers what each row needs of it.
"""

from dataclasses import replace
from itertools import chain
from math import ceil

import numpy as np
from dask.task_spec import Task

from dhboot.contracts.arrays import Floats
from dhboot.contracts.groups import Keyed
from dhboot.data.table import Table
from dhboot.engine import by_key, sizing
from dhboot.engine.derived import Lookup, joined
from dhboot.engine.engine import Engine
from dhboot.engine.graphs import GraphBuilder
from dhboot.engine.task_inputs import Chunks, literal


def is_scattered(engine: Engine, table: Table, budget: int, lookup: Lookup) -> bool:
    """Threads share the values, so only on a cluster can a task need too many of them."""
    spans = chain.from_iterable(sizing.row_spans(table, budget, engine.runner.cores))
    widest = max(len(lookup.key_range(span)) for span in spans)
    return engine.runner.remote and 8 * widest * lookup.shape[1] > engine.runner.memory // 2


def by_row(engine: Engine, table: Table, budget: int, lookup: Lookup) -> Chunks:
    """A span's pieces stay apart, on one worker, until a task reads them."""
    width, runner = lookup.shape[1], engine.runner
    spans = [*chain.from_iterable(sizing.row_spans(table, budget, runner.cores, 8 * width))]
    keys = table.part(columns=slice(0, 0))
    keys = replace(keys, matrices={role: keys.matrices[role] for role in ("X", lookup.on)})
    cuts = engine.inputs.chunks(lookup.values.source)[0][0]
    count, passes = ceil(8 * width * cuts[-1] / (runner.memory // 4)), []
    for chunks in sizing.split(range(len(cuts) - 1), count):
        share = range(cuts[chunks.start], cuts[chunks.stop])
        own = Lookup(lookup.values, lookup.on, lookup.keys, np.array([[0, share[0], share[-1]]]))
        whole = joined(keys, "values", own)
        leaves = [(whole.part(slice(span.start, span.stop)), None) for span in spans]
        graph = GraphBuilder(share, engine.inputs.upstream)
        tasks = graph.add_leaves("Joining", _piece, leaves, engine.inputs, bound=True)
        passes.append(by_key.persist(engine, "Joining", graph.tasks, [t.key for t in tasks]))
    references = [
        Task(None, _assembled, literal((len(span), width)), *pieces)
        for span, *pieces in zip(spans, *passes, strict=True)
    ]
    return by_key.chunks(spans, width, references)


def _piece(share: range, table: Table, _: None) -> Keyed:
    """The places of the rows whose keys are in the share, and their values."""
    lookup = table.matrices["values"].source
    assert isinstance(lookup, Lookup)
    keys = lookup.keys.read()[:, 0].astype(np.int64)
    places = np.flatnonzero((keys >= share.start) & (keys < share.stop))
    return places, lookup.take(keys[places])


def _assembled(shape: tuple[int, int], *pieces: Keyed) -> Floats:
    rows = np.empty(shape)
    for places, values in pieces:
        rows[places] = values
    return rows
