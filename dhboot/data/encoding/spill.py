"""Arrays set aside until the table's final shape is known: in memory, or in a shared folder.

A job writes the same files each time that it runs, so a lost worker costs only its own jobs.
"""

import io
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Protocol

import numpy as np

from dhboot.contracts.arrays import Array, Ints
from dhboot.data.chunks import CHUNK_BYTES, overlaps
from dhboot.data.locations import Location
from dhboot.data.matrix import Source
from dhboot.data.raw import read_rows, read_spans

#: Of one file of rows: on one machine, and on a cluster, which is sent the list of the files.
PIECE_BYTES, SHARED_PIECE_BYTES = 2**20, 16 * 2**20
#: Of a wide row on a disk, fewer columns than this are not worth a read.
READ_COLUMNS = 2**13


class Spill:
    def __init__(self, folder: Location | None = None, *, shared: bool = False) -> None:
        self.folder = folder
        far = shared or not (folder is None or folder.local)
        self.piece_bytes = SHARED_PIECE_BYTES if far else PIECE_BYTES
        #: The bytes of each file, if there is no folder.
        self.held: dict[str, Array] = {}

    def write(self, name: str, *arrays: Array) -> None:
        parts = [np.ascontiguousarray(array).reshape(-1).view(np.uint8) for array in arrays]
        if self.folder is None:
            self.held[name] = np.concatenate(parts)
        else:
            self.folder.write(name, *(part.data for part in parts))

    def fill(self, *spans: tuple[str, int, Array]) -> None:
        """Fill each array from a position in a file."""
        if self.folder is not None:
            read_spans([(self.folder / name, start, array) for name, start, array in spans])
            return
        for name, start, array in spans:
            array.reshape(-1).view(np.uint8)[:] = self.held[name][start : start + array.nbytes]

    def send(self, name: str, rows: Array, bounds: Sequence[int] | Ints) -> None:
        """Write rows in sections, which may be received one by one."""
        size = rows.dtype.itemsize * int(np.prod(rows.shape[1:]))
        self.write(name, 8 * len(bounds) + size * np.asarray(bounds, np.int64), rows)

    def receive(self, names: Sequence[str], first: int, end: int, dtype: Any) -> tuple[Array, Ints]:
        """These sections of each file, end to end, and the bounds of each file's share."""
        heads = np.empty((len(names), end - first + 1), np.int64)
        self.fill(*((name, 8 * first, head) for name, head in zip(names, heads, strict=True)))
        bounds = np.append(0, np.cumsum(heads[:, -1] - heads[:, 0])) // np.dtype(dtype).itemsize
        rows = np.empty(bounds[-1], dtype)
        shares = zip(names, heads[:, 0].tolist(), np.split(rows, bounds[1:-1]), strict=True)
        self.fill(*shares)
        return rows, bounds

    def load(self, name: str, dtype: Any) -> Array:
        """The only section of a file."""
        return self.receive([name], 0, 1, dtype)[0]

    def save(self, name: str, rows: Array) -> None:
        self.send(name, rows, [0, len(rows)])


class Target(Protocol):
    """An array of a store, which takes whole chunks."""

    height: int

    def write(self, row: int, column: int, block: Array) -> int: ...


@dataclass
class Written:
    """What became of one part's rows of one array."""

    rows: int = 0
    #: Each band's file, or "" if it went to its chunks, and its rows.
    pieces: list[tuple[str, int]] = field(default_factory=list)
    #: The chunks' share of the array's digest.
    shares: list[int] = field(default_factory=list)


class RowWriter:
    """Writes rows to their chunks, if it knows where they start. It spills all others."""

    def __init__(
        self,
        spill: Spill,
        name: str,
        width: int,
        dtype: Any,
        target: Target | None = None,
        start: int | None = None,
    ) -> None:
        self.spill, self.name, self.width, self.dtype = spill, name, width, np.dtype(dtype)
        self.target = None if start is None else target
        self.start = (start or 0) if target else 0
        self.band = max(spill.piece_bytes // (max(width, 1) * self.dtype.itemsize), 1)
        if self.target:
            height = self.target.height
            self.band = height * max(CHUNK_BYTES // 16 // (height * width), 1)
        self.written, self._waiting, self._memory = Written(), list[Array](), io.BytesIO()

    def add(self, rows: Array) -> Iterator[Callable[[], None]]:
        """The jobs that write what is complete with these rows."""
        if self.spill.folder is None or not self.width:
            self._memory.write(np.ascontiguousarray(rows, self.dtype).reshape(-1).data)
            self.written.rows += len(rows)
            return
        while len(rows):
            room = self.band - (self.start + self.written.rows) % self.band
            self._waiting.append(taken := rows[:room])
            rows, self.written.rows = rows[room:], self.written.rows + len(taken)
            if len(taken) == room:
                yield self._job()

    def close(self) -> Iterator[Callable[[], None]]:
        if self._waiting:
            yield self._job()
        elif self._memory.tell():
            self.spill.held[self.name] = np.frombuffer(self._memory.getbuffer(), np.uint8)
            self.written.pieces.append((self.name, self.written.rows))

    def _job(self) -> Callable[[], None]:
        waiting, self._waiting = self._waiting, []
        count = sum(map(len, waiting))
        first = self.written.rows - count
        name = "" if self.target and count == self.band else f"{self.name}-{first}"
        self.written.pieces.append((name, count))
        return partial(self._write, waiting, count, self.start + first, name)

    def _write(self, waiting: list[Array], count: int, row: int, name: str) -> None:
        block = waiting[0]
        if len(waiting) > 1 or block.dtype != self.dtype:
            block = np.concatenate(waiting, out=np.empty((count, self.width), self.dtype))
        if name:
            self.spill.write(name, block)
        elif self.target:
            self.written.shares.append(self.target.write(row, 0, block))


class Pieces(Source):
    """The parts' spilled rows as one array. Rows that went to their chunks cannot be read."""

    finite = True

    def __init__(self, spill: Spill, parts: Sequence[Written], width: int, dtype: Any) -> None:
        self.spill, self.dtype, self.addressable = spill, np.dtype(dtype), spill.folder is not None
        #: The parts' first rows, and the end.
        self.edges = np.cumsum([0, *(part.rows for part in parts)])
        self.shape = (int(self.edges[-1]), width)
        self.shares = sum(sum(part.shares) for part in parts)
        self.names = [name for part in parts for name, _ in part.pieces]
        self.bounds = np.cumsum([0, *(rows for part in parts for _, rows in part.pieces)])
        if spill.folder is not None:
            self.chunk_shape = 1, max(min(width, READ_COLUMNS) if spill.folder.local else width, 1)

    def spans(self) -> list[slice]:
        """The rows that can be read."""
        changes = np.flatnonzero(np.diff([False, *map(bool, self.names), False]))
        return [slice(*ends) for ends in self.bounds[changes].reshape(-1, 2).tolist()]

    def read(self, rows: slice, columns: slice) -> Array:
        (down, across), width = self.window(rows, columns), self.shape[1]
        block = np.empty((len(down), len(across)), self.dtype)
        for k, own, theirs in overlaps(down, self.bounds) if block.size else ():
            if self.spill.folder is not None:
                start = theirs.start * width * self.dtype.itemsize
                read_rows(self.spill.folder / self.names[k], start, width, across, block[own])
                continue
            held = self.spill.held[self.names[k]].view(self.dtype).reshape(-1, width)
            if own == slice(0, len(down)):
                return held[theirs, columns]
            block[own] = held[theirs, columns]
        return block
