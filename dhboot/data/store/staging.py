"""Writing a dataset so that, whenever the writer stops, the store holds the old one or the new.

The arrays go to a folder inside the store. One atomic write of the manifest, which points to that
folder, makes them the dataset. They then move to their places, and the pointer is taken away.
"""

import contextlib
import os
import re
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dhboot.data.chunks import VECTOR_CHUNK, choose_chunks
from dhboot.data.contents import is_label, is_role
from dhboot.data.locations import Location
from dhboot.data.store.arrays import ChunkGrid, create_group, read_metadata
from dhboot.data.store.manifest import Manifest, digest_of, read_manifest, write_manifest
from dhboot.data.workers import run_all
from dhboot.errors import Error, InputError, StoreError

PREFIX = "incoming-"
#: Rows and columns. None stands for a whole axis.
Chunks = tuple[int | None, int | None]


@dataclass(frozen=True)
class Format:
    """How the caller wants a dataset stored. The type and the chunks are those of X."""

    dtype: np.dtype[Any] | None = None
    chunks: Chunks | None = None
    compression: str | None = None


class Staging:
    def __init__(self, store: Location, *, in_place: bool, form: Format | None = None) -> None:
        self.store, self.name = store, PREFIX + uuid.uuid4().hex[:12]
        self.in_place, self.form = in_place, form or Format()
        #: A later writer removes the folders of earlier ones, which it takes for dead.
        self.marker = store / f"{self.name}/zarr.json"
        self.folder = store if in_place else store / self.name
        #: For what is set aside on the way. It goes with the marker.
        self.spill = store / f"{self.name}/spill"
        self.arrays: dict[str, dict[str, Any]] = {}
        self.committed = False

    def grid(self, name: str, shape: tuple[int, int], dtype: np.dtype[Any]) -> ChunkGrid:
        """For the design X or a vector, whose values come in this type."""
        (n, p), chunks = shape, self.form.chunks
        sizes: tuple[int, ...] = (min(n, VECTOR_CHUNK),)
        if name != "X":
            dtype = np.dtype(np.int64 if is_label(name) else np.float64)
        else:
            dtype = self.form.dtype or dtype
            sizes = choose_chunks(n, p, dtype.itemsize)
            sizes = (min(chunks[0] or n, n), min(chunks[1] or p, p)) if chunks else sizes
        return ChunkGrid(self.folder / name, tuple(map(int, sizes)), dtype, self.form.compression)

    def begin(self) -> None:
        create_group(self.store / self.name, {})

    def add(self, name: str, grid: ChunkGrid, shape: tuple[int, ...], shares: int) -> None:
        """Record an array whose chunks are all written."""
        if grid.location.local:
            for draft in Path(grid.location.url).rglob("*.partial"):  # of a worker that was killed
                Location(str(draft)).remove()
        grid.describe(shape)
        form = grid.form(shape)
        self.arrays[name] = {**form, "digest": digest_of([form, shares])}

    def ours(self) -> bool:
        return self.marker.exists()

    def commit(self, **entries: Any) -> None:
        if not self.ours():
            raise taken_over(self.store)
        entries |= {"finished": True, "arrays": self.arrays}
        # A write whose answer is lost may still have arrived, so from here nothing is undone.
        self.committed = True
        if self.in_place:
            write_manifest(self.store, **entries)
            self.store.remove(self.name)
        else:
            write_manifest(self.store, **entries, incoming=self.name)
            _settle(self.store, {**entries, "incoming": self.name})


def taken_over(place: Location) -> StoreError:
    return StoreError(f"Another ingest took over {place}. Give each its own store.")


@contextlib.contextmanager
def staging_in(store: Location, overwrite: bool, form: Format | None = None) -> Iterator[Staging]:
    """A dataset to fill and commit. If that fails, the store is left as it was."""
    existed = store.exists()
    fresh = _make_room(store, overwrite)
    # Object stores move by copying, which a new store can do without.
    staging = Staging(store, in_place=fresh and not store.local, form=form)
    try:
        if fresh:
            write_manifest(store, finished=False)
        staging.begin()
        yield staging
    except BaseException:
        with contextlib.suppress(Error):
            if not staging.committed:
                _discard(staging, fresh, existed)
        raise


def _discard(staging: Staging, fresh: bool, existed: bool) -> None:
    store = staging.store
    lost = not staging.ours() and set(store.names()) - {"zarr.json", staging.name}
    store.remove(staging.name)
    if fresh and not lost:
        for name in (*_arrays(store), "zarr.json") if existed else ("",):
            store.remove(name)


def _make_room(store: Location, overwrite: bool) -> bool:
    """Whether the place is empty. Nothing but a dataset of ours is ever replaced."""
    held = store.names()
    if all(re.fullmatch(PREFIX + "[0-9a-f]{12}", name) for name in held):
        for name in held:  # what tasks wrote after their ingest was interrupted and cleared away
            store.remove(name)
        held = []
    if not held and not (store.local and os.path.isfile(store.url)):
        return True
    try:
        manifest = read_manifest(store)
    except InputError:
        manifest = None
    except StoreError:
        if not (overwrite and _has_our_design(store)):
            raise
        return False
    if manifest is None:
        raise InputError(
            f"{store} exists and is not a dhboot dataset, so it is never overwritten. "
            "Choose another place for the store, or remove this one yourself."
        )
    if not overwrite and manifest["finished"]:
        raise InputError(
            f"{store} already holds a dataset. Choose another place, or replace it with "
            "overwrite=True (--overwrite)."
        )
    if "incoming" in manifest:
        _settle(store, manifest)
    for name in held:
        if name.startswith(PREFIX):
            store.remove(f"{name}/zarr.json")
            store.remove(name)
    return False


def _arrays(store: Location) -> list[str]:
    return [name for name in store.names() if name in ("X", "coefficients") or is_role(name)]


def _has_our_design(store: Location) -> bool:
    return "dhboot_array" in (read_metadata(store / "X") or {}).get("attributes", {})


def _settle(store: Location, manifest: Manifest) -> None:
    """Move committed arrays to their places. It is safe to stop anywhere and start again."""
    folder = store / manifest["incoming"]
    for name in sorted({*_arrays(store), *manifest["arrays"]}):
        if name not in manifest["arrays"]:
            store.remove(name)
        elif folder.exists(f"{name}/zarr.json"):
            store.remove(name)
            _move(folder / name, store / name)
    write_manifest(store, **{k: v for k, v in manifest.items() if k not in ("incoming", "digest")})
    folder.remove()


def _move(old: Location, new: Location) -> None:
    if old.local:
        with new.guard("write"):
            os.rename(old.url, new.url)
        return
    # The metadata go last, so that no reader finds an array with chunks to come.
    chunks = [name for name in old.files() if name != "zarr.json"]
    run_all(partial((old / name).copy_to, new / name) for name in chunks)
    (old / "zarr.json").copy_to(new / "zarr.json")
