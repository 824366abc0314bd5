"""AnnData, in memory, in Zarr or in an .h5ad file. X is read in place, and `obs` names the rows."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import partial
from typing import Any

import numpy as np

from dhboot.contracts.arrays import Array
from dhboot.data.contents import Contents, Samples
from dhboot.data.damage import unreadable
from dhboot.data.locations import Location
from dhboot.data.matrix import Matrix, Source, dense, working_type
from dhboot.data.names import refuse_duplicates, tidy
from dhboot.data.options import Options
from dhboot.data.readers.arrays import array_source, check_array
from dhboot.data.store.external import reading, zarr_source
from dhboot.errors import InputError

#: The most stored values of a sparse matrix that are held at once.
MAX_STORED = 2**22
#: Gives a Zarr or HDF5 group for as long as it is needed.
Opener = Callable[[], AbstractContextManager[Any]]


class AnnDataSource(Source):
    """X as an array, or as the three arrays of compressed rows or columns."""

    def __init__(self, opener: Opener, X: Any, location: Location | None) -> None:
        self.opener, self.location, self.addressable = opener, location, location is not None
        kind = None if hasattr(X, "dtype") else X.attrs.get("encoding-type")
        #: The axis that `indptr` runs along, if it is sparse.
        self.major = {"csr_matrix": 0, "csc_matrix": 1}.get(str(kind))
        check_array(values := X if self.major is None else X["data"], "X")
        n, p = map(int, X.shape if self.major is None else X.attrs["shape"])
        self.shape, self.dtype = (n, p), working_type(values.dtype)
        self.chunk_shape = (n, min(p, 256)) if self.major else (min(n, 4096), p)

    def read(self, rows: slice, columns: slice) -> Array:
        spans = self.window(rows, columns)
        if not all(spans):
            return np.empty((len(spans[0]), len(spans[1])), self.dtype)
        with reading(self, "X"), self.opener() as group:
            if self.major is None:
                return dense(group["X"][rows, columns])
            block = self._expanded(group["X"], spans[self.major], spans[1 - self.major])
            return block.T if self.major else block

    def _expanded(self, X: Any, major: range, minor: range) -> Array:
        from scipy.sparse import csr_array

        block = np.empty((len(major), len(minor)), self.dtype)
        bounds = X["indptr"][major.start : major.stop + 1].astype(np.int64)
        first, width = 0, self.shape[0 if self.major else 1]
        while first < len(major):
            last = max(int(bounds.searchsorted(bounds[first] + MAX_STORED, "right")) - 1, first + 1)
            span = slice(int(bounds[first]), int(bounds[last]))
            values, indptr = dense(X["data"][span]), bounds[first : last + 1] - span.start
            some = csr_array((values, X["indices"][span], indptr), shape=(last - first, width))
            some.check_format()  # SciPy would follow a damaged index
            block[first:last], first = some[:, minor.start : minor.stop].toarray(), last
        return block


def is_anndata(group: Any) -> bool:
    return group.attrs.get("encoding-type") == "anndata"


def zarr_anndata(group: Any, location: Location | None) -> Contents:
    X = _matrix(group, location)
    if hasattr(X, "dtype"):
        return _stored(group, zarr_source(X, "X"))
    parts = {"X": {name: X[name] for name in ("data", "indices", "indptr")}}
    return _stored(group, AnnDataSource(partial(nullcontext, parts), X, location))


def open_h5ad_files(files: Sequence[Location], options: Options) -> Contents:
    if len(files) > 1:
        raise InputError("Give one .h5ad file, or join them with anndata.concat.")
    if (file := files[0]).http:
        raise InputError(f"{file} would be fetched whole for each tile. Download it, or use Zarr.")
    with _hdf5(file) as group:
        return _stored(group, AnnDataSource(partial(_hdf5, file), _matrix(group, file), file))


@contextmanager
def _hdf5(file: Location) -> Iterator[Any]:
    try:
        import h5py
    except ImportError:
        raise InputError(f"Reading {file} needs h5py. Install dhboot[anndata].") from None
    with ExitStack() as stack:
        place = file.url if file.local else stack.enter_context(file.open())
        with unreadable(f"read {file} as HDF5", OSError):
            group = stack.enter_context(h5py.File(place, "r"))
        yield group


def held_anndata(data: Any) -> Contents:
    """Of an `anndata.AnnData`. One that is backed by a file is read from there."""
    if data.isbacked and not data.is_view:
        source = open_h5ad_files([Location.of(data.filename)], Options()).X.source
    elif (X := data.X) is None:
        raise InputError("The AnnData has no X. Set its X to the layer that you mean.")
    else:
        source = array_source(X, "X")
    return _contents(source, data.obs, list(data.var_names))


def _matrix(group: Any, location: Location | None) -> Any:
    if not is_anndata(group):
        raise InputError(f"{location} is no AnnData of version 0.8 or later. Read and write it.")
    if "X" not in group or group["X"].attrs.get("encoding-type") == "null":
        raise InputError(
            f"{location or group} has no X. Write it with the layer that you mean as X."
        )
    return group["X"]


def _stored(group: Any, source: Source) -> Contents:
    import pandas as pd

    with reading(source, "obs and var"):
        obs, var = group["obs"], group["var"]
        columns = {name: _column(obs[name]) for name in obs.attrs["column-order"]}
        table = pd.DataFrame(columns, pd.Index(_column(obs[obs.attrs["_index"]])))
        return _contents(source, table, list(_column(var[var.attrs["_index"]])))


def _column(node: Any) -> Any:
    import pandas as pd

    if hasattr(node, "dtype"):
        values = (node.asstr() if hasattr(node, "asstr") and node.dtype.kind in "OS" else node)[:]
        return values.astype(object) if values.dtype.kind in "TU" else values
    if node.attrs["encoding-type"] == "categorical":
        return pd.Categorical.from_codes(_column(node["codes"]), _column(node["categories"]))
    values = pd.Series(_column(node["values"])).convert_dtypes()
    return values.mask(_column(node["mask"])).array


def _contents(source: Source, obs: Any, variables: Sequence[Any]) -> Contents:
    if source.shape != (len(obs), len(variables)):
        raise InputError(
            f"The AnnData's X has shape {source.shape}, but it has {len(obs):,} obs and "
            f"{len(variables):,} var. Write it again."
        )
    refuse_duplicates(names := [tidy(name) for name in variables], "the AnnData's var_names")
    own = obs.reset_index(drop=True).rename(columns=tidy)
    return Contents(Matrix.of(source), names, samples=Samples([*map(tidy, obs.index)], None, own))
