"""Passes on the client: each is a Dask graph, checkpointed as its segments come back."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from dhboot.contracts.arrays import Ints
from dhboot.contracts.passes import Cost, Merge, Passes, add, stack
from dhboot.contracts.records import Replicates
from dhboot.contracts.tiles import Tile
from dhboot.data.table import Table
from dhboot.engine import graphs, sizing
from dhboot.engine.blas import one_thread
from dhboot.engine.journal import Journal, NoJournal
from dhboot.engine.keeping import kept
from dhboot.engine.progress import Progress
from dhboot.engine.runners import Runner, Threads, open_runner
from dhboot.engine.windows import Windows
from dhboot.errors import Error

T = TypeVar("T")


class Engine:
    """What all the passes of one call share."""

    runner: Runner
    windows: Windows

    def __init__(self, table: Table, client: Any, progress: bool | None) -> None:
        self.table, self._client, self._wants_progress = table, client, progress
        self.journal: Journal | NoJournal = NoJournal()
        self._lock, self._open, self._used = threading.RLock(), False, False
        self._orphaned = False

    @contextmanager
    def running(self) -> Iterator[None]:
        """Entered for the call, and again whenever its result later needs the data."""
        with self._lock, ExitStack() as stack:
            if not self._open:
                self._start(stack)
            yield

    def _start(self, stack: ExitStack) -> None:
        try:
            opened = nullcontext(Threads()) if self._orphaned else open_runner(self._client)
            self.runner = stack.enter_context(opened)
        except Error:
            if not self._used:
                raise
            self.runner, self._orphaned = Threads(), True  # a result outlives its cluster
        stack.enter_context(one_thread())
        stack.callback(self._stop)
        self._open = self._used = True
        self.progress = Progress(self._wants_progress)
        sources = [matrix.source for matrix in self.table.matrices.values()]
        self.runner.check(
            *{str(s.location): s.location for s in sources if hasattr(s, "location")}.values()
        )
        self.windows = Windows(self.table, self.runner)

    def _stop(self) -> None:
        self.progress.close()
        self._open, self.journal = False, NoJournal()
        for held in ("runner", "windows"):
            vars(self).pop(held, None)


class GraphPasses(Passes):
    def __init__(self, engine: Engine, table: Table, budget: int) -> None:
        self.engine, self.table, self.layout, self.budget = engine, table, table.layout, budget

    def reduce(self, step: Callable[..., T], *args: Any, merge: Merge = add, label: str = "") -> T:
        with self.engine.running():
            spans = sizing.row_spans(self.table, self.budget, self.engine.runner.cores)
            segments = [[(self._rows(rows), None) for rows in segment] for segment in spans]
            edges = [segment[-1].stop for segment in spans]
            value = self._merged(label, graphs.over_tiles, step, args, merge, segments, None, edges)
        self.table = replace(self.table, checked=True)
        return value

    def fold(
        self,
        work: Callable[..., Any],
        items: Sequence[Any],
        *args: Any,
        merge: Merge = stack,
        columns: Callable[[Any], slice | Ints] | None = None,
        label: str = "",
    ) -> Any:
        leaves = [
            (self.table.part(columns=columns(i)) if columns else self.table, i) for i in items
        ]
        parts = sizing.split(range(len(leaves)), sizing.SEGMENTS)
        segments = [leaves[part.start : part.stop] for part in parts]
        identity = [(table.columns, item) for table, item in leaves]
        with self.engine.running():
            return self._merged(label, graphs.on_item, work, args, merge, segments, identity)

    def replicates(
        self, work: Callable[..., Replicates], count: int, *args: Any, cost: Cost
    ) -> Replicates:
        engine = self.engine
        with engine.running():
            as_tasks = self.fits_in_task or cost.resident
            size = sizing.batch_size(count, cost, self.budget, engine.runner.cores, as_tasks)
            book = engine.journal.batches()
            finished = book.finished(count)
            batches = missing_batches(finished, count, size)

            def done(i: int, replicates: Replicates) -> None:
                finished[batches[i].start] = replicates
                book.record(batches[i], replicates)

            if as_tasks:
                segments = [[(self.table, np.arange(batch.start, batch.stop))] for batch in batches]
                shared = (work, args, stack, self.budget)
                self._run("Replicates", graphs.on_item, shared, segments, done)
            else:
                for i, batch in enumerate(batches):
                    engine.progress.context = f"Replicates {batch.start + 1:,} to {batch.stop:,}"
                    with engine.journal.scratch(batch):
                        done(i, work(self, np.arange(batch.start, batch.stop), *args))
                engine.progress.context = ""
        return Replicates.join([finished[first] for first in sorted(finished)])

    def over_rows(
        self, step: Callable[..., T], spans: Sequence[range], *args: Any, label: str = ""
    ) -> T:
        """A task a span: `step(tile, *args)` on all its rows at once, stacked in order."""
        leaves = [(self._rows(rows), step) for rows in spans]
        segments = [leaves[s.start : s.stop] for s in sizing.split(range(len(spans)), 32)]
        with self.engine.running():
            return self._merged(label, graphs.on_item, _whole, args, stack, segments, (step, spans))

    def select(self, columns: slice | Ints) -> "GraphPasses":
        return GraphPasses(self.engine, self.table.part(columns=columns), self.budget)

    def head(self, count: int) -> Tile:
        heads: list[Tile] = []
        with self.engine.running():
            segments = [[(self._rows(range(count)), count)]]
            shared = (_head, (), stack, self.budget)
            self._run("Reading", graphs.on_item, shared, segments, lambda _, t: heads.append(t))
        return heads[0]

    def check_visible(self, store: Any) -> None:
        with self.engine.running():
            self.engine.runner.check(store)

    def kept(self, key: Any, compute: Callable[[], T], store: Any = None) -> T:
        return kept(key, compute, store)

    def _rows(self, rows: range) -> Table:
        return self.table.part(slice(rows.start, rows.stop))

    def _merged(
        self,
        label: str,
        task: Callable[..., Any],
        function: Callable[..., Any],
        args: tuple[Any, ...],
        merge: Merge,
        segments: list[list[graphs.Leaf]],
        items: Any,
        edges: Any = None,
    ) -> Any:
        work = (function, args, merge, self.table.columns, items)
        stage = self.engine.journal.stage(work, (len(segments), edges))
        if whole := stage.whole():
            return whole[0]
        tree, missing = graphs.Tree(len(segments), merge), set(range(len(segments)))
        for index, value in stage.segments():
            tree.add(index, value)
            missing.remove(index)
        order = sorted(missing)

        def done(i: int, value: Any) -> None:
            if len(segments) > 1:
                stage.record(order[i], value)
            tree.add(order[i], value)

        shared = (function, args, merge, self.budget)
        self._run(label, task, shared, [segments[index] for index in order], done)
        stage.finish(tree.result())
        return tree.result()

    def _run(
        self,
        label: str,
        task: Callable[..., Any],
        shared: graphs.Shared,
        segments: Sequence[Sequence[graphs.Leaf]],
        done: Callable[[int, Any], None],
    ) -> None:
        if not segments:
            return
        engine, arrived = self.engine, iter(range(1, len(segments) + 1))

        def report(i: int, value: Any) -> None:
            done(i, value)
            engine.progress.show(label, next(arrived), len(segments))

        engine.progress.show(label, 0, len(segments))
        engine.runner.run(*graphs.build(label, task, shared, segments, engine.windows), report)


def _whole(data: Passes, step: Callable[..., T], *args: Any) -> T:
    return step(data.load(), *args)


def _head(data: Passes, count: int) -> Tile:
    return data.head(count)


def missing_batches(finished: dict[int, Replicates], count: int, size: int) -> list[range]:
    """Batches for the replicates that are not among `finished`, whose keys are first numbers."""
    batches, start = [], 0
    for first in [*sorted(finished), count]:
        batches += [range(b, min(b + size, first)) for b in range(start, first, size)]
        start = first + len(finished[first].values) if first in finished else count
    return batches
