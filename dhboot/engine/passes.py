"""Passes on the client: each is a Dask graph, checkpointed as its segments come back."""

import weakref
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any, TypeVar

import numpy as np

from dhboot.contracts.arrays import Ints
from dhboot.contracts.groups import Finish, Grouping
from dhboot.contracts.passes import Cost, Merge, Passes, add, stack
from dhboot.contracts.records import Replicates
from dhboot.contracts.tiles import Chosen, Tile
from dhboot.data.table import Table
from dhboot.engine import by_key, joins, sizing
from dhboot.engine.cache import cached
from dhboot.engine.derived import Derived, Lookup, derivation, joined, unjoined
from dhboot.engine.engine import Engine
from dhboot.engine.fingerprint import fingerprint
from dhboot.engine.graphs import Leaf, LeafTask, MergeTree, PassWork, build, on_item, over_tiles
from dhboot.engine.grouping import derived_table
from dhboot.engine.local import LocalPasses
from dhboot.engine.runners import Done

T = TypeVar("T")
Segments = Sequence[Sequence[Leaf]]


class GraphPasses(Passes):
    def __init__(self, engine: Engine, table: Table, budget: int, *needs: Any) -> None:
        self.engine, self.table, self.layout, self.budget = engine, table, table.layout, budget
        #: The derived data in the table, which the workers hold for as long as this is alive.
        self._needs = needs
        #: These sums as they were looked up for each row, by the digest of the rows' keys.
        self._by_row: dict[str, GraphPasses] = {}

    def reduce(self, step: Callable[..., T], *args: Any, merge: Merge = add, label: str = "") -> T:
        with self.engine.running():
            spans = sizing.row_spans(self.table, self.budget, self.engine.runner.cores)
            segments = [[(self._rows(rows), None) for rows in segment] for segment in spans]
            job, edges = PassWork(step, args, merge, self.budget), [s[-1].stop for s in spans]
            value = self._merged(label, over_tiles, job, segments, None, edges)
        self.table = replace(self.table, checked=True)
        return value

    def fold(
        self,
        work: Callable[..., Any],
        items: Sequence[Any],
        *args: Any,
        merge: Merge = stack,
        columns: Callable[[Any], Chosen] | None = None,
        label: str = "",
    ) -> Any:
        leaves = [
            (self.table.part(columns=columns(i)) if columns else self.table, i) for i in items
        ]
        identity = [(table.columns, item) for table, item in leaves]
        job = PassWork(work, args, merge, self.budget)
        return self._merged(label, on_item, job, _segments(leaves), identity)

    def replicates(
        self, work: Callable[..., Replicates], count: int, *args: Any, cost: Cost
    ) -> Replicates:
        engine = self.engine
        with engine.running():
            as_tasks = self.fits_in_task or cost.resident
            size = sizing.batch_size(count, cost, self.budget, engine.runner.cores, as_tasks)
            checkpoints = engine.checkpoints.batches()
            finished = checkpoints.finished(count)
            batches = missing_batches(finished, count, size)

            def done(i: int, replicates: Replicates) -> None:
                finished[batches[i].start] = replicates
                checkpoints.record(batches[i], replicates)

            if as_tasks:
                segments = [[(self.table, np.arange(batch.start, batch.stop))] for batch in batches]
                self._run(
                    "Replicates", on_item, PassWork(work, args, stack, self.budget), segments, done
                )
            else:
                for i, batch in enumerate(batches):
                    engine.progress.context = f"Replicates {batch.start + 1:,} to {batch.stop:,}"
                    with engine.checkpoints.scratch(batch):
                        done(i, work(self, np.arange(batch.start, batch.stop), *args))
                engine.progress.context = ""
        return Replicates.join([finished[first] for first in sorted(finished)])

    def reduce_by(
        self,
        grouping: Grouping,
        finish: Callable[..., T],
        *args: Any,
        merge: Merge = add,
        label: str = "",
    ) -> T:
        with self.engine.running():
            stage = self.engine.checkpoints.stage(
                (self._digest(grouping, finish, args), merge), None
            )
            if whole := stage.whole():
                return whole[0]
            work = partial(by_key.reduced, finish, args)
            value = by_key.reduce(
                self.engine, self.table, self.budget, grouping, work, merge, label
            )
            stage.finish(value)
        return value

    def sum_by(
        self, grouping: Grouping, finish: Finish | None = None, keep: bool = False, label: str = ""
    ) -> Passes:
        digest = self._digest(grouping, finish)
        if (found := self.engine.kept.get(digest)) is None:
            compute = partial(
                by_key.sums, self.engine, self.table, self.budget, grouping, finish, label
            )
            source = Derived((grouping.count, (finish or grouping).width), digest, compute)
            found = self._derive(source, self.layout.strata if grouping.of_units else None)
        return self.engine.kept.setdefault(digest, found) if keep else found

    def join(self, name: str, other: Passes, on: str) -> Passes:
        assert isinstance(other, GraphPasses)
        engine, keys = self.engine, self.table.matrices[on]
        digest = fingerprint((on, keys.source.digest, self.layout.n_rows))
        with engine.running():
            if digest not in engine.kept:
                labels = self.without_columns()
                engine.kept[digest] = labels.reduce(_key_bounds, on, merge=stack, label="Keys")
            lookup = Lookup(other.table.X, on, keys, engine.kept[digest])
            if joins.is_scattered(engine, self.table, self.budget, lookup):
                if digest not in other._by_row:
                    compute = partial(joins.by_row, engine, self.table, self.budget, lookup)
                    other._by_row[digest] = self._derive(Derived(lookup.shape, "", compute), None)
                lookup = replace(lookup, by_row=other._by_row[digest].table.X.source)
        return GraphPasses(engine, joined(self.table, name, lookup), self.budget, self, other)

    def _digest(self, *work: Any) -> str:
        return fingerprint((work, self.table.columns, self.table.responses, derivation(self.table)))

    def _derive(self, source: Derived, strata: Ints | None) -> "GraphPasses":
        with self.engine.running():
            self.engine.inputs.chunks(source)  # now, while what it is made from is held
        data = GraphPasses(self.engine, derived_table(source, strata), self.budget)
        # What is derived from it in turn keeps the source, but only to recompute it.
        weakref.finalize(data, by_key.release, weakref.ref(self.engine), weakref.ref(source))
        return data

    def over_rows(
        self,
        step: Callable[..., T],
        spans: Sequence[range],
        *args: Any,
        merge: Merge,
        label: str = "",
    ) -> T:
        """A task a span: `step(tile, *args)` on all its rows at once, merged in order."""
        segments = _segments([(self._rows(rows), step) for rows in spans])
        job = PassWork(_whole, args, merge, self.budget)
        return self._merged(label, on_item, job, segments, (step, spans))

    def select(self, columns: Chosen) -> "GraphPasses":
        return GraphPasses(self.engine, self.table.part(columns=columns), self.budget, self)

    def without_columns(self) -> "GraphPasses":
        table = unjoined(self.table).part(columns=slice(0, 0))
        return GraphPasses(self.engine, table, self.budget, self)

    def head(self, count: int) -> Tile:
        """In pieces, so that each is read where its rows are."""
        rows, step = (
            range(min(count, self.layout.n_rows)),
            sizing.read_rows(self.table, self.budget),
        )
        leaves = [[(self._rows(span), len(span))] for span in sizing.split(rows, 8, step)]
        parts: dict[int, Tile] = {}
        job = PassWork(LocalPasses.head, (), stack, self.budget)
        self._run("Reading", on_item, job, leaves, parts.__setitem__)
        return Tile.of(parts[0].start, reduce(stack, (parts[i].arrays for i in sorted(parts))))

    def with_rows(self, tile: Tile) -> Passes:
        return LocalPasses.holding(tile, self.budget, self.layout.n_units)

    def check_visible(self, store: Any) -> None:
        with self.engine.running():
            self.engine.runner.check(store)

    def cached(self, key: Any, compute: Callable[[], T], store: Any = None) -> T:
        return cached(key, compute, store)

    def _rows(self, rows: range) -> Table:
        return self.table.part(slice(rows.start, rows.stop))

    def _merged(
        self,
        label: str,
        task: LeafTask,
        job: PassWork,
        segments: Segments,
        items: Any,
        edges: Any = None,
    ) -> Any:
        work = (job.function, job.args, job.merge, self.table.columns, self.table.responses, items)
        stage = self.engine.checkpoints.stage(
            (*work, *derivation(self.table)), (len(segments), edges)
        )
        if whole := stage.whole():
            return whole[0]
        tree, missing = MergeTree(len(segments), job.merge), list(range(len(segments)))
        for index, value in stage.segments():
            tree.add(index, value)
            missing.remove(index)

        def done(i: int, value: Any) -> None:
            if len(segments) > 1:
                stage.record(missing[i], value)
            tree.add(missing[i], value)

        self._run(label, task, job, [segments[index] for index in missing], done)
        stage.finish(tree.result())
        return tree.result()

    def _run(
        self, label: str, task: LeafTask, job: PassWork, segments: Segments, done: Done
    ) -> None:
        if not segments:
            return
        engine, arrived = self.engine, iter(range(1, len(segments) + 1))

        def report(i: int, value: Any) -> None:
            done(i, value)
            engine.progress.show(label, next(arrived), len(segments))

        with engine.running():
            engine.progress.show(label, 0, len(segments))
            engine.runner.run(*build(label, task, job, segments, engine.inputs), report)


def _key_bounds(tile: Tile, on: str) -> Ints:
    keys = tile.arrays[on]
    return np.array([[tile.start, keys.min(), keys.max()]], np.int64)


def _whole(data: Passes, step: Callable[..., T], *args: Any) -> T:
    return step(data.load(), *args)


def _segments(leaves: list[Leaf]) -> Segments:
    return [leaves[s.start : s.stop] for s in sizing.split(range(len(leaves)), sizing.SEGMENTS)]


def missing_batches(finished: dict[int, Replicates], count: int, size: int) -> list[range]:
    """Batches for the replicates that are not among `finished`, whose keys are first numbers."""
    batches, start = [], 0
    for first in [*sorted(finished), count]:
        batches += [range(b, min(b + size, first)) for b in range(start, first, size)]
        start = first + len(finished[first].values) if first in finished else count
    return batches
