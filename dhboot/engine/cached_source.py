"""Reading a store through the chunk cache, and fetching ahead what a task will read next."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain, islice, product
from typing import Any

import numpy as np

from dhboot.contracts.arrays import Array
from dhboot.data.chunks import overlaps
from dhboot.data.matrix import Columns, Matrix, Source
from dhboot.engine.chunk_cache import MAX_AHEAD, CacheSettings, ChunkKey, cache_for


class CachedSource(Source):
    addressable = True

    def __init__(
        self, own: Matrix, after: Matrix | None, number: int, settings: CacheSettings
    ) -> None:
        """For a task that reads `own`, on a thread that will probably read `after` next."""
        self._source, self._stop = own.source, own.rows.stop
        self._after = (range(0), range(0)) if after is None else (after.rows, after.columns)
        self._number, self._settings = number, settings
        self.shape, self.dtype = own.source.shape, own.source.dtype
        self.chunk_shape, self.finite = own.source.chunk_shape, own.source.finite
        # A chunk may take several reads, and the cache may have had no room for it.
        self._last: tuple[Any, Any] = None, None

    def read(self, rows: slice, columns: slice) -> Array:
        down, across = self.window(rows, columns)
        if not down or not across:
            return np.empty((len(down), len(across)), self.dtype)
        cache, (height, width) = cache_for(self._settings), self.chunk_shape
        below = range(down.start, max(down.stop, self._stop))
        coming = chain(self._meeting(below, across), self._meeting(*self._after))
        fit = self._settings.budget // 8 // (height * width * self.dtype.itemsize)
        block, ahead = None, min(max(fit, 1), MAX_AHEAD)
        for (i, to_rows, from_rows), (j, to_columns, from_columns) in product(
            overlaps(down, height), overlaps(across, width)
        ):
            for place in islice(coming, 1 + ahead):
                if place != self._last[0]:
                    cache.prefetch(*self._chunk(*place))
            ahead, last = 0, self._last
            if last[0] != (i, j):
                last = (i, j), cache.get(*self._chunk(i, j))
            # The graph keeps this object after its task has ended.
            self._last = last if down.stop < self._stop else (None, None)
            piece = last[1][from_rows, from_columns]
            if piece.shape == (len(down), len(across)) and piece.flags.forc:
                return piece
            if block is None:
                block = np.empty_like(last[1], shape=(len(down), len(across)))
            block[to_rows, to_columns] = piece
        assert block is not None
        return block

    def _meeting(self, rows: range, columns: Columns) -> Iterator[tuple[int, int]]:
        """Scattered columns are not fetched ahead."""
        height, width = self.chunk_shape
        across = [j for j, _, _ in overlaps(columns, width)] if isinstance(columns, range) else []
        return ((i, j) for i, _, _ in overlaps(rows, height) for j in across)

    def _chunk(self, i: int, j: int) -> tuple[ChunkKey, Callable[[], Array]]:
        height, width = self.chunk_shape
        window = slice(i * height, (i + 1) * height), slice(j * width, (j + 1) * width)
        return (self._number, i, j), partial(self._source.read, *window)
