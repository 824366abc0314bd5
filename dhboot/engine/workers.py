"""The cluster, for the jobs that read and write data before there is a table to pass over."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from functools import cached_property
from itertools import count
from typing import TYPE_CHECKING, Any, TypeVar

from dhboot.contracts.arguments import flag
from dhboot.data.locations import Location
from dhboot.data.workers import Workers, single_threaded
from dhboot.engine.progress import Progress
from dhboot.errors import Error, RunError

if TYPE_CHECKING:
    from dhboot.engine.runners import Runner

T = TypeVar("T")
#: A graph has this many jobs for each core. All of them end before an error is raised, so none
#: is left to write to a store that is being cleared away.
JOBS_PER_CORE = 32


@contextmanager
def open_workers(client: Any, progress: bool | None, *, strict: bool = False) -> Iterator[Workers]:
    """With `strict`, a client that was named and cannot see the data is an error."""
    wanted = None if progress is None else flag("progress", progress)
    with closing(Progress(wanted)) as shown, ExitStack() as stack:
        if client is None and "distributed" not in sys.modules:
            yield Workers(shown.show)
            return
        workers = ClusterWorkers(shown.show, client, stack, strict and client is not None)
        if workers.strict:
            workers.reaching()
        yield workers


class ClusterWorkers(Workers):
    """It connects only when it is first needed, which for small data is never."""

    remote = True

    def __init__(self, show: Any, client: Any, stack: ExitStack, strict: bool) -> None:
        super().__init__(show)
        self._client, self._stack, self.strict = client, stack, strict
        self._seen: set[Location] = set()

    @cached_property
    def _runner(self) -> "Runner":
        from dhboot.engine.engine import open_runner

        runner = self._stack.enter_context(open_runner(self._client))
        runner.check()
        return runner

    @property
    def cores(self) -> int:
        return self._runner.cores

    def reaching(self, *places: Location) -> Workers:
        if not self._runner.remote:
            return self.threads
        try:
            if new := [place for place in places if place not in self._seen]:
                self._runner.check(*new)
        except RunError:
            if self.strict:
                raise
            return self.threads
        self._seen.update(places)
        return self

    def map(
        self, label: str, job: Callable[..., T], items: Sequence[Any], inputs: Sequence[Any] = ()
    ) -> Iterator[T]:
        from dask.task_spec import TaskRef

        from dhboot.engine.graphs import GraphBuilder, Pickled
        from dhboot.engine.task_inputs import literal

        upstream: dict[Any, Any] = {}
        for tasks in {id(lazy.dask): lazy.dask for lazy in inputs}.values():
            upstream |= dict(tasks)
        results: dict[int, tuple[Any, Error | None]] = {}
        first, arrived = 0, count(1)

        def done(i: int, value: Any) -> None:
            results[i] = value
            self.show(label, next(arrived), len(items))

        while first < len(items):
            # In several graphs, what the inputs share would be computed several times.
            numbers = range(len(items))[first:][: None if inputs else JOBS_PER_CORE * self.cores]
            graph, keys = GraphBuilder(job, upstream), []
            for k in numbers:
                given = [TaskRef(inputs[k].key)] if inputs else []
                keys.append(graph.add(label, _job, literal(Pickled(items[k])), *given).key)
            self._runner.run(graph.tasks, keys, done)
            for value, error in map(results.pop, range(len(numbers))):
                if error:
                    raise error
                yield value
            first = numbers.stop


def _job(function: Callable[..., T], *arguments: Any) -> tuple[T | None, Error | None]:
    """Errors come back as values, so that the one raised is the first in the data's order."""
    try:
        with single_threaded():
            return function(*arguments), None
    except Error as error:
        return None, error.with_traceback(None)
