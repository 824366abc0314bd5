"""Runs code that knows one response on each of several, so that they share their passes over X.

Each response's run is a coroutine. When all have asked for a pass, one pass serves them all.
"""

import pickle
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial, reduce
from typing import Any, TypeVar

import numpy as np

from dhboot.contracts.passes import Merge, Passes, add
from dhboot.contracts.tiles import Chosen, Tile

T = TypeVar("T")
#: Each waiting response's function, its arguments and its merge.
Calls = dict[int, tuple[Any, ...]]


def in_step(data: Passes, work: Callable[..., T], items: Sequence[Any]) -> list[T]:
    """`work(data with response r alone, items[r])` for each response."""
    from greenlet import greenlet

    runs = [greenlet(partial(work, _OneResponse(data, r), item)) for r, item in enumerate(items)]
    latest = [run.switch() for run in runs]
    while any(runs):
        alike: dict[bytes, Calls] = defaultdict(dict)
        for r in (r for r, run in enumerate(runs) if run):
            alike[latest[r][0]][r] = latest[r][1]
        for question, calls in alike.items():
            serve, path, detail = pickle.loads(question)
            selected = reduce(lambda whole, columns: whole.select(columns), path, data)
            for r, answer in serve(selected, calls, detail).items():
                latest[r] = runs[r].switch(answer)
    return latest


def one_response(tile: Tile, r: int) -> Tile:
    return replace(tile, y=np.ascontiguousarray(tile.responses[:, r]))


def _heads(data: Passes, calls: Calls, count: int) -> dict[int, Tile]:
    head = data.head(count)
    return {r: one_response(head, r) for r in calls}


def _reduced(data: Passes, calls: Calls, label: str) -> dict[int, Any]:
    merges = {r: merge for r, (_, _, merge) in calls.items()}
    return dict(data.reduce(_steps, calls, merge=partial(_merged, merges), label=label))


def _steps(tile: Tile, calls: Calls) -> list[tuple[int, Any]]:
    return [(r, step(one_response(tile, r), *args)) for r, (step, args, _) in calls.items()]


def _merged(merges: dict[int, Merge], a: list[Any], b: list[Any]) -> list[Any]:
    return [(r, merges[r](x, y)) for (r, x), (_, y) in zip(a, b, strict=True)]


def _solved(data: Passes, calls: Calls, label: str) -> dict[int, Any]:
    return dict(data.solve(_works, calls, label=label))


def _works(data: Passes, calls: Calls) -> list[tuple[int, Any]]:
    return [(r, work(data.with_response(r), *args)) for r, (work, args) in calls.items()]


def _alone(method: str) -> Any:
    return lambda self, *args, **options: getattr(self._own, method)(*args, **options)


class _OneResponse(Passes):
    """Passes by key, as for clusters and absorbed factors, are not shared."""

    def __init__(self, data: Passes, response: int, path: tuple[Chosen, ...] = ()) -> None:
        self._data, self._response, self._path = data, response, path
        self.layout, self.budget = replace(data.layout, n_responses=1), data.budget

    @cached_property
    def _own(self) -> Passes:
        return self._data.with_response(self._response)

    def _wait(self, serve: Any, detail: Any, *call: Any) -> Any:
        from greenlet import getcurrent

        parent: Any = getcurrent().parent
        return parent.switch((pickle.dumps((serve, self._path, detail)), call))

    def reduce(self, step: Callable[..., T], *args: Any, merge: Merge = add, label: str = "") -> T:
        return self._wait(_reduced, label, step, args, merge)

    def solve(self, work: Callable[..., T], *args: Any, label: str = "") -> T:
        if not self._data.fits_in_task:
            return work(self, *args)
        return self._wait(_solved, label, work, args)

    def head(self, count: int) -> Tile:
        return self._wait(_heads, count)

    def select(self, columns: Chosen) -> Passes:
        return _OneResponse(self._data.select(columns), self._response, (*self._path, columns))

    fold, replicates, cached = _alone("fold"), _alone("replicates"), _alone("cached")
    reduce_by, sum_by, join, with_rows = map(_alone, ("reduce_by", "sum_by", "join", "with_rows"))
