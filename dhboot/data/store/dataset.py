"""A dataset: a Zarr group with the design X, the response y and the columns' names."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any
from uuid import uuid4

import numpy as np

from dhboot.contracts.arrays import Array, Floats
from dhboot.data.contents import Contents, is_role
from dhboot.data.locations import Location, PathOrURL
from dhboot.data.matrix import Matrix
from dhboot.data.names import Numbered
from dhboot.data.store.anndata import is_anndata, zarr_anndata
from dhboot.data.store.arrays import NotOurs, StoredSource, damaged
from dhboot.data.store.external import external_contents, location_of, open_node, zarr_source
from dhboot.data.store.manifest import Manifest, read_manifest
from dhboot.data.store.vcf import is_vcf, vcf_contents
from dhboot.data.types import is_a
from dhboot.errors import InputError, StoreError, listing

if TYPE_CHECKING:
    import dask.array


class Dataset:
    """Data in a store, as `ingest`, `simulate` and `open_dataset` return them.

    Pass it to any verb as X. It holds only the store's address and description.

    Examples
    --------
    >>> data = dh.simulate("d.zarr", rows=100, columns=2, rng=1)
    >>> list(dh.fit(dh.OLS(), data).names)
    ['intercept', 'x0', 'x1']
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
        """The path or URL, without any credentials.

        Examples
        --------
        >>> dh.simulate("d.zarr", rows=4, columns=2, rng=1).store
        '...d.zarr'
        """
        return str(self._location)

    @property
    def names(self) -> Sequence[str]:
        """The names of the columns of X.

        Examples
        --------
        >>> dh.ingest({"arm": ["a", "b", "b"]}, "d.zarr").names
        ['arm=b']
        """
        return self._opened.names

    @property
    def shape(self) -> tuple[int, int]:
        """The rows and columns of X.

        Examples
        --------
        >>> dh.simulate("d.zarr", rows=4, columns=2, rng=1).shape
        (4, 2)
        """
        return self._opened.X.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type that X is stored in.

        Examples
        --------
        >>> dh.simulate("d.zarr", rows=4, columns=2, rng=1).dtype
        dtype('float64')
        """
        return self._opened.X.source.dtype

    @property
    def response(self) -> str | None:
        """The name of y.

        Examples
        --------
        >>> dh.simulate("d.zarr", rows=4, columns=2, rng=1).response
        'y'
        """
        return self._opened.roles.get("y")

    @property
    def levels(self) -> dict[str, list[str]]:
        """The levels of each column that became indicators, the baseline first.

        Examples
        --------
        >>> dh.ingest({"arm": ["a", "b", "b"]}, "d.zarr").levels
        {'arm': ['a', 'b']}
        """
        return {name: list(levels) for name, levels in self._opened.levels.items()}

    @property
    def notes(self) -> tuple[str, ...]:
        """How the data were read, and what was dropped.

        Examples
        --------
        >>> dh.ingest({"arm": ["a", "b", "b"]}, "d.zarr").notes
        ("Indicators compare with 'arm=a'.",)
        """
        return tuple(map(str, self._opened.notes))

    @property
    def X(self) -> "dask.array.Array":
        """The design, as a Dask array.

        Examples
        --------
        >>> dh.ingest({"arm": ["a", "b", "b"]}, "d.zarr").X.sum().compute().item()
        2.0
        """
        return _lazy(self._contents.X)

    @property
    def y(self) -> "dask.array.Array | None":
        """The response as a Dask array, or None.

        Examples
        --------
        >>> dh.simulate("d.zarr", rows=4, columns=2, rng=1).y.shape
        (4,)
        """
        vectors = self._contents.vectors
        return _lazy(vectors["y"])[:, 0] if "y" in vectors else None

    @property
    def simulation(self) -> dict[str, Any] | None:
        """The settings of `simulate`, with its seed, or None for other data.

        Examples
        --------
        >>> dh.simulate("d.zarr", rows=4, columns=2, rng=1).simulation["seed"]
        1
        """
        return dict(self._manifest["simulation"]) if "simulation" in self._manifest else None

    @property
    def coefficients(self) -> Floats | None:
        """The true slopes of simulated data, or None for other data.

        Examples
        --------
        >>> dh.simulate("d.zarr", rows=4, columns=2, rng=1).coefficients
        array([1., 1.])
        """
        if "simulation" not in self._manifest:
            return None
        return _stored(self._location, self._manifest, "coefficients").read()[:, 0]

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        n, p = self.shape
        roles = self._opened.roles.items()
        beside = "".join(f", {'response' if r == 'y' else r.split('-')[0]} {t!r}" for r, t in roles)
        return (
            f"<Dataset {self.store!r}: {n:,} rows × {p:,} column{'s' * (p != 1)} of {self.dtype} "
            f"({listing(self.names, 3)}){beside}>"
        )


def _lazy(matrix: Matrix) -> "dask.array.Array":
    import dask.array

    source = matrix.source
    chunks = dask.array.core.normalize_chunks(source.chunk_shape, matrix.shape)
    meta = np.empty((0, 0), source.dtype)
    name = f"dhboot-{uuid4().hex}"  # Dask's own would not change with the store's content
    return dask.array.map_blocks(partial(_block, matrix), chunks=chunks, meta=meta, name=name)


def _block(matrix: Matrix, block_info: Any = None) -> Array:
    return matrix.part(*(slice(*span) for span in block_info[None]["array-location"])).read()


def open_dataset(store: PathOrURL, *, storage_options: Mapping[str, Any] | None = None) -> Dataset:
    """Open a dataset, or a Zarr array or group that another program wrote. No rows are read.

    Parameters
    ----------
    store : path or URL
        Where it lies.
    storage_options : dict, optional
        fsspec's options, such as an object store's endpoint.

    Returns
    -------
    Dataset

    Examples
    --------
    >>> _ = dh.ingest(np.eye(3), "eye.zarr")
    >>> dh.open_dataset("eye.zarr").shape
    (3, 3)
    """
    return open_store(Location.of(store, storage_options), {})


def open_store(location: Location, named: Mapping[str, str]) -> Dataset:
    """`named` maps roles to names, which in another program's group may be those of arrays."""
    if not location.exists("zarr.json") or (manifest := read_manifest(location)) is None:
        return Dataset(location, zarr_contents(_open_external(location), named))
    if not manifest["finished"]:
        raise InputError(
            f"{location} is unfinished: its ingest is still running or was cut off. "
            "Wait for it, or run it again."
        )
    return Dataset(location, _described(manifest, partial(_stored, location, manifest)), manifest)


def _described(manifest: Manifest, array: Callable[[str], Matrix]) -> Contents:
    X = array("X")
    vectors = {role: array(role) for role in manifest["arrays"] if is_role(role)}
    names = manifest["names"] or Numbered(range(X.shape[1]))
    return Contents(X, names, vectors, manifest["roles"], manifest["levels"], manifest["notes"])


def _stored(location: Location, manifest: Manifest, name: str) -> Matrix:
    if "incoming" in manifest and location.exists(f"{manifest['incoming']}/{name}/zarr.json"):
        location = location / manifest["incoming"]
    entry = manifest["arrays"][name]
    try:
        source = StoredSource(location / name, digest=entry["digest"])
    except NotOurs:  # a copy that was compressed, say
        return _copied(open_node(location / name), entry)
    form = source.grid.form(source.shape)
    if (form["shape"], form["dtype"]) != (entry["shape"], entry["dtype"]):
        raise damaged(location / name / "zarr.json", "disagrees with the dataset's description")
    return Matrix.of(source)


def _copied(array: Any, entry: Mapping[str, Any]) -> Matrix:
    """A dataset's array that another program wrote again."""
    if list(getattr(array, "shape", ())) != entry["shape"]:
        raise StoreError(
            f"{array!r} should have the shape {tuple(entry['shape'])}, by the attribute 'dhboot' "
            "of its group. Copy the dataset whole, or delete that attribute."
        )
    return Matrix.of(zarr_source(array, "X"))


def zarr_contents(node: Any, named: Mapping[str, str]) -> Contents:
    """Of an open Zarr array or group, which may be a dataset of ours or a copy of one."""
    if is_a(node, "zarr", "Array"):
        return external_contents(node, named)
    if not (manifest := node.attrs.get("dhboot")):
        for recognizes, contents in ((is_anndata, zarr_anndata), (is_vcf, vcf_contents)):
            if recognizes(node):
                return contents(node, location_of(node))
        return external_contents(node, named)
    if node.metadata.zarr_format == 3 and (location := location_of(node)) is not None:
        return open_store(location, named)._contents
    return _described(manifest, lambda name: _copied(node.get(name), manifest["arrays"][name]))


def _open_external(location: Location) -> Any:
    if location.is_zarr():
        return open_node(location)
    if not location.exists():
        raise InputError(f"There is no store at {location}. Check the path.")
    if location.exists("X/zarr.json"):
        raise damaged(location / "zarr.json", "is missing")
    raise InputError(
        f"{location} is not a Zarr store. Make one from it with dh.ingest (dhboot ingest)."
    )
