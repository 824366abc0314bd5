"""Zarr arrays and groups that other programs wrote, in format 2 or 3, read where they lie."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from dhboot.contracts.arrays import Array
from dhboot.data.contents import ROLES, Contents
from dhboot.data.locations import Location
from dhboot.data.matrix import Matrix, Source, dense, working_type
from dhboot.data.names import Numbered, refuse_duplicates, tidy
from dhboot.data.sources import as_source, is_a
from dhboot.data.stores import StoredSource, damaged
from dhboot.data.units import codes
from dhboot.errors import InputError, StoreError, listing

MARKERS = ("zarr.json", ".zarray", ".zgroup")
_NAME_KEYS = ("names", "columns", "feature_names")


class ZarrSource(Source):
    """An absent chunk reads as the fill value, since other writers leave such chunks out."""

    def __init__(self, array: Any, location: Location | None) -> None:
        self.array, self.dtype = array, working_type(array.dtype)
        self.shape = (array.shape[0], array.shape[1] if array.ndim == 2 else 1)
        self.chunk_shape = (array.chunks[0], array.chunks[1] if array.ndim == 2 else 1)
        self.addressable = location is not None
        if location is not None:
            self.location = location

    def read(self, rows: slice, columns: slice) -> Array:
        try:
            if self.array.ndim == 2:
                return dense(self.array[rows, columns])
            return dense(self.array[rows])[:, None][:, columns]
        except MemoryError:
            raise
        except Exception as error:  # each codec and store has errors of its own
            place = getattr(self, "location", None)
            cause = place.scrub(str(error)) if place else str(error)
            span = range(self.shape[0])[rows]
            raise StoreError(
                f"Cannot read rows {span.start} to {span.stop - 1} of {place or 'the Zarr array'}: "
                f"{cause}. A chunk is damaged or out of reach."
            ) from None


def _location_of(node: Any) -> Location | None:
    """Where other processes find an array or group, if they can."""
    store = node.store
    if is_a(store, "zarr.storage", "LocalStore"):
        return Location.of(store.root) / node.path
    if is_a(store, "zarr.storage", "FsspecStore"):
        fs = getattr(store.fs, "sync_fs", store.fs)
        url = fs.unstrip_protocol(store.path)
        options = {k: v for k, v in fs.storage_options.items() if k != "asynchronous"}
        return None if url.startswith("memory:") else Location.of(url, options) / node.path
    return None


def zarr_source(array: Any) -> Source:
    location, attributes = _location_of(array), array.attrs
    if location is not None and "dhboot_array" in attributes:
        return StoredSource(location)
    if packed := [key for key in ("scale_factor", "add_offset") if key in attributes]:
        raise InputError(
            f"The Zarr array {array.name} is packed with {packed[0]}. "
            "Open it with xarray, and pass the decoded values."
        )
    if is_a(array.store, "zarr.storage", "LocalStore") and not array.store.root.is_absolute():
        import zarr

        # Workers have working directories of their own.
        array = zarr.open_array(os.path.abspath(array.store.root), path=array.path, mode="r")
    return ZarrSource(array, location)


def open_foreign(location: Location, named: Mapping[str, str]) -> Contents:
    if not any(location.exists(marker) for marker in MARKERS):
        if not location.exists():
            raise InputError(f"There is no store at {location}. Check the path.")
        if location.exists("X/zarr.json"):
            raise damaged(location / "zarr.json", "is missing")
        raise InputError(
            f"{location} is not a Zarr store. Make one from it with dh.ingest (dhboot ingest)."
        )
    import zarr

    options = None if location.local else dict(location.options) or None
    try:
        node = zarr.open(location.url, mode="r", storage_options=options)
    except (OSError, KeyError, TypeError, ValueError) as error:
        raise StoreError(f"Cannot open {location}: {location.scrub(str(error))}") from None
    return zarr_contents(node, named)


def zarr_contents(node: Any, named: Mapping[str, str]) -> Contents:
    """An array is the design. A group has X, or just one 2-D array, and may have y and so on."""
    if is_a(node, "zarr", "Array"):
        X = Matrix.of(as_source(node, "X"))
        return Contents(X, _names(X.shape[1], node))
    if "dhboot" in node.attrs and (location := _location_of(node)) is not None:
        from dhboot.data.dataset import open_store

        return open_store(location, named)._contents
    design = _design(node)
    X = Matrix.of(as_source(design, "X"))
    vectors, roles = {}, {}
    for role in ROLES:
        # Only y is taken unasked: an array named "groups" may mean anything.
        title = named.get(role, "y" if role == "y" else None)
        if title is None or not is_a(array := _member(node, title), "zarr", "Array"):
            continue
        if array.shape not in ((X.shape[0],), (X.shape[0], 1)):
            raise InputError(
                f"In the Zarr group, {title!r} has shape {array.shape} but X has {X.shape[0]:,} "
                "rows. Pass the arrays that belong together as X and y."
            )
        labels = role in ("groups", "strata")
        source = codes(array[:].reshape(-1), role) if labels else as_source(array, role)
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
