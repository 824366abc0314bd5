"""The checkpoints of a run, in the `journal` folder of its `out` store.

Every entry is written whole or not at all, under a name that says what it holds. Two runs on one
store therefore write the same things under the same names, and neither can harm the other.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from dhboot._version import __version__
from dhboot.contracts.records import Replicates
from dhboot.data.locations import Location
from dhboot.engine.encoding import decode, encode
from dhboot.engine.fingerprint import fingerprint
from dhboot.engine.identity import FORMAT
from dhboot.errors import StoreError


def read_entry(folder: Location, name: str) -> Any:
    """None if it is not there: a lost checkpoint is only work to do again."""
    if (data := folder.read(name)) is None:
        return None
    try:
        return decode(data)
    except ValueError:
        raise StoreError(
            f"The checkpoint {folder / name} is damaged. Delete it, and the same call redoes "
            "that part."
        ) from None


def write_entry(folder: Location, name: str, value: Any, durable: bool = True) -> None:
    folder.write(name, encode(value), durable=durable)


def _clear(folder: Location) -> None:
    """Leftovers do no harm, and another run on this store may still be writing there."""
    with suppress(StoreError):
        folder.remove()


class PassCheckpoint:
    """One graph's segments, and then its merged value. With no folder it keeps nothing."""

    def __init__(self, folder: Location | None = None, name: str = "", parts: str = "") -> None:
        self._folder, self._name, self._parts = folder, name, f"{name}-{parts}"

    def whole(self) -> list[Any] | None:
        return None if self._folder is None else read_entry(self._folder, self._name)

    def segments(self) -> Iterator[tuple[int, Any]]:
        if self._folder is not None:
            for name in filter(str.isdigit, self._folder.names(self._parts)):
                # Segments are too many to flush to disk, so a power cut can leave one empty.
                with suppress(StoreError):
                    if entry := read_entry(self._folder / self._parts, name):
                        yield int(name), entry[0]

    def record(self, index: int, value: Any) -> None:
        if self._folder is not None:
            write_entry(self._folder / self._parts, str(index), [value], durable=False)

    def finish(self, value: Any) -> None:
        if self._folder is not None:
            write_entry(self._folder, self._name, [value])
            _clear(self._folder / self._parts)


class BatchCheckpoints:
    """Finished replicates, by their numbers."""

    def __init__(self, folder: Location | None = None) -> None:
        self._folder = folder

    def finished(self, count: int, cut: bool = True) -> dict[int, Replicates]:
        """Batches below `count` that do not overlap, by their first number.

        One that runs past `count` is cut short, or left out unless `cut`.
        """
        if self._folder is None:
            return {}
        names = (re.fullmatch("([0-9]+)-([0-9]+)", name) for name in self._folder.names())
        spans = [(int(match[1]), int(match[2])) for match in names if match]
        found, reached = {}, 0
        for first, end in sorted(spans, key=lambda span: (span[0], -span[1])):
            wanted = reached <= first < count and (cut or end <= count)
            if wanted and (fields := read_entry(self._folder, f"{first}-{end}")):
                reached = min(end, count)
                found[first] = Replicates(**fields).first(reached - first, reached)
        return found

    def record(self, batch: range, replicates: Replicates) -> None:
        if self._folder is not None:
            write_entry(self._folder, f"{batch.start}-{batch.stop}", vars(replicates))


class Checkpoints:
    """With no store it keeps nothing."""

    def __init__(self, store: Location | None = None) -> None:
        self._root = store and store / "journal"
        self._passes = self._root and self._root / "passes"
        self._sets_of_batches = 0

    def stage(self, work: Any, parts: Any) -> PassCheckpoint:
        """`work` fixes the value, and `parts` how it is cut up, which another cluster may change.

        A pass's inner values are private to a release, so another release computes its own.
        """
        if self._passes is None:
            return PassCheckpoint()
        name = fingerprint((__version__, FORMAT, work))
        return PassCheckpoint(self._passes, name, fingerprint(parts)[:8])

    def batches(self) -> BatchCheckpoints:
        """Replicates are fixed by the call, so they are known by their place in it."""
        self._sets_of_batches += 1
        return BatchCheckpoints(self._root and self._root / f"replicates-{self._sets_of_batches}")

    @contextmanager
    def scratch(self, batch: range) -> Iterator[None]:
        """Passes that serve one batch, and are deleted when it is safe."""
        outer = self._passes
        self._passes = self._root and self._root / f"batch-{batch.start}-{batch.stop}"
        try:
            yield
            if self._passes:
                _clear(self._passes)
        finally:
            self._passes = outer
