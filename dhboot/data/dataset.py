"""A dataset: a Zarr group with the design X, the response y and the columns' names."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from dhboot.contracts.arrays import Array, Floats
from dhboot.data.contents import ROLES, Contents
from dhboot.data.locations import Location
from dhboot.data.manifest import Manifest, read_manifest
from dhboot.data.matrix import Matrix
from dhboot.data.names import Numbered
from dhboot.data.sources import as_source
from dhboot.data.stores import NotOurs, StoredSource, damaged
from dhboot.errors import InputError, StoreError, listing


class Dataset:
    """Data in a store, as `ingest`, `simulate` and `open_dataset` return them.

    Pass it to any verb as X. It holds only the store's address and description.
    """

    def __init__(
        self, location: Location, contents: Contents, manifest: Manifest | None = None
    ) -> None:
        self._location, self._opened, self._manifest = location, contents, manifest or {}

    @property
    def _contents(self) -> Contents:
        """The contents, once it is known that the store still holds them."""
        if self._manifest:
            now = read_manifest(self._location) or {}
            if now.get("digest") != self._manifest["digest"]:
                raise StoreError(
                    f"{self._location} was replaced or removed after it was opened. "
                    "Open it again with dh.open_dataset."
                )
        return self._opened

    @property
    def store(self) -> str:
        """The path or URL, without any credentials."""
        return str(self._location)

    @property
    def names(self) -> Sequence[str]:
        """The names of the columns of X."""
        return self._opened.names

    @property
    def shape(self) -> tuple[int, int]:
        return self._opened.X.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return self._opened.X.source.dtype

    @property
    def response(self) -> str | None:
        """The name of y."""
        return self._opened.roles.get("y")

    @property
    def levels(self) -> dict[str, list[str]]:
        """The levels of each column that became indicators, the baseline first."""
        return {name: list(levels) for name, levels in self._opened.levels.items()}

    @property
    def notes(self) -> tuple[str, ...]:
        """How the data were read, and what was dropped."""
        return tuple(map(str, self._opened.notes))

    @property
    def X(self) -> Any:
        """The design, as a Dask array."""
        return _lazy(self._contents.X)

    @property
    def y(self) -> Any:
        """The response as a Dask array, or None."""
        vectors = self._contents.vectors
        return _lazy(vectors["y"])[:, 0] if "y" in vectors else None

    @property
    def simulation(self) -> dict[str, Any] | None:
        """The settings of `simulate`, with its seed, or None for other data."""
        return dict(self._manifest["simulation"]) if "simulation" in self._manifest else None

    @property
    def coefficients(self) -> Floats | None:
        """The true slopes of simulated data, or None for other data."""
        if "simulation" not in self._manifest:
            return None
        return _stored(self._location, self._manifest, "coefficients").read()[:, 0]

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        n, p = self.shape
        roles = self._opened.roles.items()
        beside = "".join(f", {'response' if r == 'y' else r} {title!r}" for r, title in roles)
        return (
            f"<Dataset {self.store!r}: {n:,} rows × {p:,} column{'s' * (p != 1)} of {self.dtype} "
            f"({listing(self.names, 3)}){beside}>"
        )


class _Sliced:
    """What `dask.array.from_array` needs of a matrix."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix, self.shape, self.dtype, self.ndim = (
            matrix,
            matrix.shape,
            matrix.source.dtype,
            2,
        )

    def __getitem__(self, window: tuple[slice, slice]) -> Array:
        return self.matrix.part(*window).read()


def _lazy(matrix: Matrix) -> Any:
    import dask.array

    sliced, chunks = _Sliced(matrix), matrix.source.chunk_shape
    meta = np.empty((0, 0), sliced.dtype)
    return dask.array.from_array(sliced, chunks, name=False, getitem=_window, meta=meta)


def _window(sliced: _Sliced, window: tuple[slice, slice], *_: Any) -> Array:
    return sliced[window]


def open_dataset(store: Any, *, storage_options: Mapping[str, Any] | None = None) -> Dataset:
    """Open a dataset, or a Zarr array or group that another program wrote, by path or URL."""
    return open_store(Location.of(store, storage_options), {})


def open_store(location: Location, named: Mapping[str, str]) -> Dataset:
    """`named` maps roles to names, which in another program's group may be those of arrays."""
    if not location.exists("zarr.json") or (manifest := read_manifest(location)) is None:
        from dhboot.data.foreign import open_foreign

        return Dataset(location, open_foreign(location, named))
    if not manifest["finished"]:
        raise InputError(
            f"{location} is unfinished: its ingest is still running or was cut off. "
            "Wait for it, or run it again with overwrite=True (--overwrite)."
        )
    return Dataset(location, described(manifest, partial(_stored, location, manifest)), manifest)


def described(manifest: Manifest, array: Callable[[str], Matrix]) -> Contents:
    X = array("X")
    vectors = {role: array(role) for role in ROLES if role in manifest["arrays"]}
    return Contents(
        X,
        manifest["names"] or Numbered(range(X.shape[1])),
        vectors,
        manifest["roles"],
        manifest["levels"],
        manifest["notes"],
    )


def _stored(location: Location, manifest: Manifest, name: str) -> Matrix:
    if "incoming" in manifest and location.exists(f"{manifest['incoming']}/{name}/zarr.json"):
        location = location / manifest["incoming"]
    entry = manifest["arrays"][name]
    try:
        source = StoredSource(location / name, digest=entry["digest"])
    except NotOurs:  # a copy that was compressed, say
        from dhboot.data.foreign import open_node

        return copied(open_node(location / name), entry)
    form = source.grid.form(source.shape)
    if (form["shape"], form["dtype"]) != (entry["shape"], entry["dtype"]):
        raise damaged(location / name / "zarr.json", "disagrees with the dataset's description")
    return Matrix.of(source)


def copied(array: Any, entry: Mapping[str, Any]) -> Matrix:
    """A dataset's array that another program wrote again."""
    if list(getattr(array, "shape", ())) != entry["shape"]:
        raise StoreError(
            f"{array!r} should have the shape {tuple(entry['shape'])}, by the attribute 'dhboot' "
            "of its group. Copy the dataset whole, or delete that attribute."
        )
    return Matrix.of(as_source(array, "X"))
