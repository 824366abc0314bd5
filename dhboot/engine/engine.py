"""What the passes of one call share: a runner, checkpoints and a progress bar."""

import sys
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from typing import Any

from dhboot.data.table import Table
from dhboot.engine.blas import one_thread
from dhboot.engine.checkpoints import Checkpoints
from dhboot.engine.derived import DerivedInputs
from dhboot.engine.placement import Locality
from dhboot.engine.progress import Progress
from dhboot.engine.runners import Runner, Threads
from dhboot.errors import Error


def open_runner(client: Any) -> AbstractContextManager[Runner]:
    """The given client or address, else the current client, else threads."""
    if client is None and "distributed" in sys.modules:
        from distributed import Client
        from distributed.worker import thread_state

        # A call from inside somebody's task must not wait for the threads that run it.
        if getattr(thread_state, "on_event_loop_thread", False) or hasattr(thread_state, "key"):
            return nullcontext(Threads(cores=1))
        with suppress(ValueError):
            client = Client.current()
    if client is None:
        return nullcontext(Threads())
    from dhboot.engine.cluster import connect

    return connect(client)


class Engine:
    runner: Runner
    inputs: DerivedInputs

    def __init__(self, table: Table, client: Any, progress: bool | None) -> None:
        self.table, self._client, self._wants_progress = table, client, progress
        self.checkpoints = Checkpoints()
        self._lock, self._open, self._used = threading.RLock(), False, False
        self._orphaned, self._locality = False, Locality()
        #: Derived data that the call will ask for again, by their digests.
        self.kept: dict[str, Any] = {}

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
        Locality.running.add(self._locality.call)
        self.progress = Progress(self._wants_progress)
        places = (matrix.source.location for matrix in self.table.matrices.values())
        self.runner.check(*{str(place): place for place in places if place}.values())
        self.inputs = DerivedInputs(self.table, self.runner, self._locality)

    def _stop(self) -> None:
        self.progress.close()
        Locality.running.discard(self._locality.call)
        self._open, self.checkpoints = False, Checkpoints()
        for held in ("runner", "inputs"):
            vars(self).pop(held, None)
