"""Runs the graphs that reduce by key, or that leave new data on the workers."""

from collections.abc import Callable
from functools import partial
from itertools import count
from typing import Any
from weakref import ReferenceType

import numpy as np

from dhboot.contracts.arrays import Floats, Ints
from dhboot.contracts.groups import Finish, Grouping
from dhboot.contracts.passes import Merge
from dhboot.data.table import Table
from dhboot.engine import shuffle, sizing
from dhboot.engine.derived import Derived
from dhboot.engine.engine import Engine
from dhboot.engine.graphs import MergeTree
from dhboot.engine.grouping import placed
from dhboot.engine.runners import Graph
from dhboot.engine.task_inputs import Chunks


def reduce(
    engine: Engine,
    table: Table,
    budget: int,
    grouping: Grouping,
    finish: Callable[..., Any],
    merge: Merge,
    label: str,
) -> Any:
    work = shuffle.Shuffle(grouping, finish, 0, budget, *_manner(engine, budget, table, grouping))
    graph, _, keys = shuffle.build(work, table, engine, label)
    tree, show = MergeTree(len(keys), merge), _progress(engine, label, len(keys))

    def done(i: int, value: Any) -> None:
        tree.add(i, value)
        show()

    engine.runner.run(graph, keys, done)
    return tree.result()


def reduced(finish: Callable[..., Any], args: Any, keys: Ints, rows: Floats, _: range) -> Any:
    return finish(keys, rows, *args)


def sums(
    engine: Engine, table: Table, budget: int, grouping: Grouping, finish: Finish | None, label: str
) -> Chunks:
    row_bytes = 8 * (finish or grouping).width
    spills, dense = _manner(engine, budget, table, grouping)
    place = partial(_placed, finish, spills and row_bytes * grouping.count > 4 * budget)
    work = shuffle.Shuffle(grouping, place, row_bytes, budget, spills, dense)
    graph, spans, keys = shuffle.build(work, table, engine, label)
    return chunks(spans, (finish or grouping).width, persist(engine, label, graph, keys))


def _placed(finish: Finish | None, spills: bool, keys: Ints, rows: Floats, span: range) -> Floats:
    rows = placed(keys, rows, span, finish)
    return shuffle.in_file(rows) if spills else rows


def _manner(engine: Engine, budget: int, table: Table, grouping: Grouping) -> tuple[bool, bool]:
    """Whether it spills, and whether it is dense. On a cluster, tasks must stay short."""
    n_rows, size, local = table.X.shape[0], 8 * (grouping.width + 1), not engine.runner.remote
    # Sums of many keys hardly shrink a short task's rows, which must then be sorted and moved.
    many = 2**16 <= grouping.count <= min(n_rows // engine.runner.cores, budget // 2 // size)
    dense = local and many and grouping.condense is None
    pieces = min(n_rows, sizing.SEGMENTS * grouping.count * grouping.height)
    return local and not dense and size * pieces > 4 * budget, dense


def persist(engine: Engine, label: str, graph: Graph, keys: list[Any]) -> list[Any]:
    return engine.runner.persist(graph, keys, _progress(engine, label, len(keys)))


def chunks(spans: list[range], width: int, references: list[Any]) -> Chunks:
    cuts = np.array([0, *(span.stop for span in spans)]), np.array([0, width])
    return cuts, [[reference] for reference in references]


def _progress(engine: Engine, label: str, total: int) -> Callable[[], None]:
    arrived = count(1)
    engine.progress.show(label, 0, total)
    return lambda: engine.progress.show(label, next(arrived), total)


def release(engine: ReferenceType[Engine], source: ReferenceType[Derived]) -> None:
    if (inputs := getattr(engine(), "inputs", None)) is not None and source() is not None:
        inputs.held.pop(source(), None)
