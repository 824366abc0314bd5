"""Zarr arrays and groups that other programs wrote, in format 2 or 3, read where they lie."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from dhboot.contracts.arrays import Array, Ints
from dhboot.data.contents import Contents, is_label
from dhboot.data.encoding.labels import codes
from dhboot.data.locations import Location
from dhboot.data.matrix import Matrix, Source, dense, working_type
from dhboot.data.names import Numbered, refuse_duplicates, tidy
from dhboot.data.readers.arrays import check_array
from dhboot.data.store.arrays import NotOurs, StoredSource
from dhboot.data.store.conventions import Conventions, dimensions, refuse_non_numbers
from dhboot.data.types import is_a
from dhboot.errors import Error, InputError, StoreError, listing

_NAME_KEYS = ("names", "columns", "feature_names")


class ZarrSource(Source):
    """An absent chunk reads as the fill value, since other writers leave such chunks out."""

    def __init__(self, array: Any, location: Location | None) -> None:
        self.array, self.encoding = array, Conventions.of(array)
        self.dtype = np.dtype(np.float64) if self.encoding else working_type(array.dtype)
        self.shape = (array.shape[0], array.shape[1] if array.ndim == 2 else 1)
        self.chunk_shape = (array.chunks[0], array.chunks[1] if array.ndim == 2 else 1)
        self.location, self.addressable = location, location is not None

    def read(self, rows: slice, columns: slice) -> Array:
        span, array = range(self.shape[0])[rows], self.array
        with reading(self, f"rows {span.start} to {span.stop - 1}"):
            block = array[rows, columns] if array.ndim == 2 else array[rows][:, None][:, columns]
        return self.encoding.decode(block) if self.encoding else dense(block)


@contextmanager
def reading(source: Source, part: str) -> Iterator[None]:
    try:
        yield
    except (MemoryError, Error):
        raise
    except Exception as error:  # each codec and store has errors of its own
        place = source.location
        cause = place.scrub(str(error)) if place else str(error)
        raise StoreError(
            f"Cannot read {part} of {place or 'the Zarr array'}: {cause}. A chunk is damaged or "
            "out of reach."
        ) from None


def location_of(node: Any) -> Location | None:
    """Where other processes find an array or group, if they can."""
    store = node.store
    if is_a(store, "dhboot.data.store.zarr_store", "LocationStore"):
        return store.location / node.path
    if is_a(store, "zarr.storage", "LocalStore"):
        return Location.of(store.root) / node.path
    if is_a(store, "zarr.storage", "FsspecStore"):
        fs = getattr(store.fs, "sync_fs", store.fs)
        url = fs.unstrip_protocol(store.path)
        options = {k: v for k, v in fs.storage_options.items() if k != "asynchronous"}
        # A file system inside a file, such as an archive, has no URL that says where that is.
        if not (url.startswith("memory:") or hasattr(fs, "fo")):
            return Location.of(url, options) / node.path
    return None


def zarr_source(array: Any, what: str) -> Source:
    check_array(array, what)
    location = location_of(array)
    if location is not None and "dhboot_array" in array.attrs and array.metadata.zarr_format == 3:
        with suppress(NotOurs):
            return StoredSource(location)
    refuse_non_numbers(array)
    if is_a(array.store, "zarr.storage", "LocalStore") and not array.store.root.is_absolute():
        import zarr

        # Workers have working directories of their own.
        array = zarr.open_array(os.path.abspath(array.store.root), path=array.path, mode="r")
    return ZarrSource(array, location)


def zarr_labels(array: Any, role: str) -> Ints:
    labels = array[:].reshape(-1)
    encoding = Conventions.of(array)
    return codes(np.ma.array(labels, mask=encoding.missing(labels)) if encoding else labels, role)


def open_node(location: Location) -> Any:
    import zarr

    from dhboot.data.store.zarr_store import LocationStore

    on_disk = (location / "zarr.json").local
    try:
        return zarr.open(location.url if on_disk else LocationStore(location), mode="r")
    except StoreError:
        raise
    except (OSError, KeyError, TypeError, ValueError) as error:
        raise StoreError(f"Cannot open {location}: {location.scrub(str(error))}") from None


def external_contents(node: Any, named: Mapping[str, str]) -> Contents:
    """An array is the design. A group has X, or just one 2-D array, and may have y and so on."""
    if is_a(node, "zarr", "Array"):
        X = Matrix.of(zarr_source(node, "X"))
        return Contents(X, _names(X.shape[1], node))
    design = _design(node)
    X = Matrix.of(zarr_source(design, "X"))
    vectors, roles = {}, {}
    for role in dict.fromkeys(["y", *named]):
        # Only y is taken unasked: an array named "groups" may mean anything.
        title = named.get(role, "y" if role == "y" else None)
        if title is None or not is_a(array := _member(node, title), "zarr", "Array"):
            continue
        along = dimensions(array)[:1]
        if role not in named and along == (title,):
            continue  # the coordinates of a grid's y axis
        if along != dimensions(design)[:1] and along == dimensions(design)[1:] != (None,):
            raise InputError(
                f"In the Zarr group, {title!r} runs along {along[0]!r}, which is the columns of "
                f"{design.name}. Store that transposed, with a row for each observation."
            )
        if array.shape not in ((X.shape[0],), (X.shape[0], 1)):
            raise InputError(
                f"In the Zarr group, {title!r} has shape {array.shape} but X has {X.shape[0]:,} "
                "rows. Pass the arrays that belong together as X and y."
            )
        source = zarr_labels(array, role) if is_label(role) else zarr_source(array, role)
        vectors[role], roles[role] = Matrix.of(source), title
    return Contents(X, _names(X.shape[1], design, node), vectors, roles)


def _member(group: Any, name: str) -> Any:
    try:
        return group.get(name)
    except ValueError:  # a column's name need not be a valid path
        return None


def _design(group: Any) -> Any:
    if is_a(design := group.get("X"), "zarr", "Array"):
        return design
    arrays = dict(group.arrays())
    matrices = [array for array in arrays.values() if array.ndim == 2]
    if len(matrices) != 1:
        raise InputError(
            f"The Zarr group has no array X; it holds {listing(sorted(arrays)) or 'no arrays'}. "
            "Give the path of the array that has a row for each observation."
        )
    return matrices[0]


def _names(p: int, *nodes: Any) -> Sequence[str]:
    for found in (node.attrs.get(key) for node in nodes for key in _NAME_KEYS):
        if isinstance(found, list | tuple) and len(found) == p:
            refuse_duplicates(names := [tidy(name) for name in found], "the Zarr attributes")
            return names
    return Numbered(range(p))
