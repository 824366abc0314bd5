"""Chunks of a remote store that a process keeps between passes, in memory and then on its disk.

A cache serves one call and that call's result, so no later call can be given an old chunk.
"""

import os
import shutil
import tempfile
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import IO, Any, NamedTuple

import numpy as np
import psutil

from dhboot.contracts.arrays import Array
from dhboot.data.locations import Location
from dhboot.engine.allocator import current_worker, exceeds, return_freed_memory

#: Shares of a worker's memory limit: the most for chunks, and the size of the whole process above
#: which none is added, and above which all go to disk. Dask pauses a worker at 0.8.
MAX_SHARE, FULL, SPILL = 0.25, 0.5, 0.6
MAX_IDLE_SECONDS = 120.0
#: For each thread that runs tasks: chunks fetched ahead, and requests under way.
MAX_AHEAD, REQUESTS = 8, 4
_NETWORK = ("nfs", "lustre", "gpfs", "beegfs", "ceph", "cifs", "smb", "panfs", "weka", "fuse.")

#: A source's number in its call, and a chunk's place in it.
ChunkKey = tuple[int, int, int]


@dataclass(frozen=True)
class CacheSettings:
    #: The client's process, the number of this call in it, and the calls then running there.
    client: str
    call: int
    running: frozenset[int]
    budget: int
    #: The most bytes in memory and on disk, where the user has set them.
    memory: int | None
    disk: int | None


class Room(NamedTuple):
    """What this process can give to a cache."""

    threads: int
    #: Of the whole process. Zero if it has none.
    limit: int
    memory: int
    folder: str
    disk: int


def room(settings: CacheSettings, dask_worker: Any = None) -> Room:
    threads, limit, folder = os.cpu_count() or 1, 0, tempfile.gettempdir()
    if dask_worker is not None:
        threads, folder = dask_worker.state.nthreads, dask_worker.local_directory
        limit = dask_worker.memory_manager.memory_limit or 0
    memory = int(MAX_SHARE * limit) or settings.budget
    # Files in tmpfs are memory, which a container's limit counts.
    on_disk = not _file_system(folder).startswith(("tmpfs", "ramfs", *_NETWORK))
    disk = shutil.disk_usage(folder).free // 2 if on_disk and hasattr(os, "preadv") else 0
    memory = memory if settings.memory is None else settings.memory
    disk = disk if settings.disk is None else min(disk, settings.disk)
    return Room(threads, limit, memory, folder, disk)


def is_remote(location: Location) -> bool:
    return not location.local or _file_system(location.url).startswith(_NETWORK)


def _file_system(path: str) -> str:
    path = os.path.join(os.path.realpath(path), "")
    return next((kind for mount, kind in _mounts() if path.startswith(mount)), "")


@cache
def _mounts() -> list[tuple[str, str]]:
    """The innermost first."""
    found = {os.path.join(p.mountpoint, ""): p.fstype for p in psutil.disk_partitions(all=True)}
    return sorted(found.items(), reverse=True)


class ChunkCache:
    """When full it takes no more. Passes are cyclic, so to evict the oldest would never hit."""

    def __init__(self, room: Room) -> None:
        self.room, self.used = room, time.monotonic()
        self.memory_bytes = self.disk_bytes = 0
        self._lock, self._closed = threading.RLock(), threading.Event()
        self._in_memory: dict[ChunkKey, Array] = {}
        #: Each one's offset in the file, shape, type, and whether it is stored by columns.
        self._on_disk: dict[ChunkKey, tuple[int, tuple[int, ...], Any, bool]] = {}
        self._fetching: dict[ChunkKey, Future[Array]] = {}
        self._file: IO[bytes] | None = None
        # Workers may share a disk, so each stops when half of its free space has gone.
        self._min_free = shutil.disk_usage(room.folder).free // 2
        self._pool = ThreadPoolExecutor(REQUESTS * room.threads, "dhboot-fetch")

    def get(self, key: ChunkKey, read: Callable[[], Array]) -> Array:
        self.used = time.monotonic()
        with self._lock:
            held, stored = self._in_memory.get(key), self._on_disk.get(key)
            fetching = self._fetching.get(key)
        if held is not None:
            return held
        if stored is not None and (chunk := self._read_back(*stored)) is not None:
            return chunk
        if fetching is None:
            return self._fetch(key, read)
        try:
            return fetching.result()
        finally:
            with self._lock:
                self._fetching.pop(key, None)

    def prefetch(self, key: ChunkKey, read: Callable[[], Array]) -> None:
        with self._lock:
            if any(key in held for held in (self._in_memory, self._on_disk, self._fetching)):
                return
            self._fetching[key] = self._pool.submit(self._fetch, key, read)
            # With the cache full, chunks that no task came for would pile up here.
            if len(self._fetching) > 3 * (MAX_AHEAD + 1) * self.room.threads:
                del self._fetching[next(iter(self._fetching))]

    def _fetch(self, key: ChunkKey, read: Callable[[], Array]) -> Array:
        chunk = read()
        with self._lock:
            others = sum(other.memory_bytes for other in list(_caches.values()))
            fits = others + chunk.nbytes <= self.room.memory and not exceeds(FULL, self.room.limit)
            if fits and key not in self._in_memory:
                self._in_memory[key] = chunk
                self.memory_bytes += chunk.nbytes
        if fits or self._write(key, chunk):
            with self._lock:
                self._fetching.pop(key, None)
        return chunk

    def _write(self, key: ChunkKey, chunk: Array) -> bool:
        with suppress(OSError):  # the store still has it
            with self._lock:
                others = sum(other.disk_bytes for other in list(_caches.values()))
                free = shutil.disk_usage(self.room.folder).free - self._min_free
                if chunk.nbytes > min(self.room.disk - others, free):
                    return False
                # It has no name, so even a killed worker leaves nothing behind.
                self._file = self._file or tempfile.TemporaryFile(dir=self.room.folder)  # noqa: SIM115
                offset, self.disk_bytes = self.disk_bytes, self.disk_bytes + chunk.nbytes
            by_columns = chunk.flags.f_contiguous
            flat = np.ascontiguousarray(chunk.T if by_columns else chunk)
            if os.pwrite(self._file.fileno(), flat.data, offset) == chunk.nbytes:
                self._on_disk[key] = offset, flat.shape, flat.dtype, by_columns
                return True
        return False

    def _read_back(self, offset: int, shape: Any, dtype: Any, by_columns: bool) -> Array | None:
        chunk = np.empty(shape, dtype)
        with suppress(OSError):
            if self._file and os.preadv(self._file.fileno(), [chunk.data], offset) == chunk.nbytes:
                return chunk.T if by_columns else chunk
        return None

    def watch(self, name: tuple[str, int]) -> None:
        """Gives memory back when the worker needs it, and all once the call has left off."""
        while not self._closed.wait(0.05) and time.monotonic() - self.used < MAX_IDLE_SECONDS:
            while self._in_memory and exceeds(SPILL, self.room.limit):
                self._spill()
                return_freed_memory()
        with _lock:
            if _caches.get(name) is self:
                del _caches[name]
        self.close()
        return_freed_memory()

    def _spill(self) -> None:
        with self._lock:
            if not self._in_memory:
                return
            key, chunk = self._in_memory.popitem()
            self.memory_bytes -= chunk.nbytes
        # Writing takes time, which a worker close to its limit does not have.
        if not exceeds(SPILL + 0.1, self.room.limit):
            self._write(key, chunk)

    def close(self) -> None:
        """The file and the threads go with the object, once no task uses it."""
        with self._lock:
            self._closed.set()
            self._in_memory, self.memory_bytes = {}, 0


_caches: dict[tuple[str, int], ChunkCache] = {}
_lock = threading.Lock()


def cache_for(settings: CacheSettings) -> ChunkCache:
    name = settings.client, settings.call
    with _lock:
        if name not in _caches:
            for client, call in list(_caches):
                if client == settings.client and call < name[1] and call not in settings.running:
                    _caches.pop((client, call)).close()
            _caches[name] = made = ChunkCache(room(settings, current_worker()))
            threading.Thread(None, made.watch, "dhboot-cache", [name], daemon=True).start()
        return _caches[name]
