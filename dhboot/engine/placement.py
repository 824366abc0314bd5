"""Which worker has which part of the data, so that each pass finds its chunks in that cache."""

import os
from collections.abc import Mapping, Sequence
from itertools import accumulate, count, pairwise
from typing import ClassVar
from uuid import uuid4

from dhboot.data.matrix import Source
from dhboot.data.table import Table
from dhboot.engine.chunk_cache import CacheSettings
from dhboot.engine.runners import configured_bytes

#: The data are dealt out in this many equal slots.
SLOTS = 2**14


class Placement:
    def __init__(self) -> None:
        self._threads: dict[str, int] = {}
        self._owners: list[str] = [""] * SLOTS

    def update(self, threads: Mapping[str, int]) -> None:
        """Shares in proportion to the threads. A worker keeps as much of its old one as it may."""
        if threads == self._threads:
            return
        self._threads, total = dict(sorted(threads.items())), sum(threads.values())
        edges = [SLOTS * sum_ // total for sum_ in accumulate(self._threads.values(), initial=0)]
        due = {name: b - a for name, (a, b) in zip(self._threads, pairwise(edges), strict=True)}
        free = []
        for slot, owner in enumerate(self._owners):
            if due.get(owner):
                due[owner] -= 1
            else:
                free.append(slot)
        takers = (name for name, slots in due.items() for _ in range(slots))
        for slot, name in zip(free, takers, strict=True):
            self._owners[slot] = name

    def homes(
        self, parts: Sequence[Table], n: int, p: int, threads: Mapping[str, int]
    ) -> list[str | None]:
        """The worker for each span of rows, or for each block of a pass over all columns."""
        if not threads:
            return [None] * len(parts)
        self.update(threads)
        blocks = [part.columns for part in parts if isinstance(part.columns, range)]
        if all(part.X.shape[0] < n for part in parts):
            middles = [(part.start + part.X.shape[0] / 2) / n for part in parts]
        elif len(blocks) == len(parts) > 1 and sum(map(len, set(blocks))) == p > len(blocks[0]):
            middles = [(block.start + len(block) / 2) / p for block in blocks]
        else:
            return [None] * len(parts)
        return [self._owners[min(int(SLOTS * middle), SLOTS - 1)] for middle in middles]


class Locality:
    """Where a call's chunks are cached. It lasts as long as the call's result."""

    _calls, _client = count(), uuid4().hex
    running: ClassVar[set[int]] = set()

    def __init__(self) -> None:
        self.call, self.placement = next(self._calls), Placement()
        self._numbers: dict[Source, int] = {}

    def number(self, source: Source) -> int:
        return self._numbers.setdefault(source, len(self._numbers))

    def settings(self, budget: int) -> CacheSettings:
        sizes = configured_bytes("cache-memory"), configured_bytes("cache-disk")
        client = f"{self._client}-{os.getpid()}"
        return CacheSettings(client, self.call, frozenset(self.running), budget, *sizes)
