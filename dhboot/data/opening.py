"""The one door: any input as contents, or as tables that are still to be read."""

import math
import sys
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dhboot.data import limits
from dhboot.data.contents import Contents, is_label
from dhboot.data.encoding.missing import complete_rows
from dhboot.data.encoding.selection import chosen_columns
from dhboot.data.loading import load_or_stage
from dhboot.data.locations import Location
from dhboot.data.matrix import Matrix, Source
from dhboot.data.names import is_index_name, tidy
from dhboot.data.options import Options
from dhboot.data.readers.arrays import array_source
from dhboot.data.readers.files import find_files, is_store
from dhboot.data.readers.frames import as_pandas
from dhboot.data.readers.npy import NpySource, open_npy_files
from dhboot.data.readers.parts import Files, Frames, Partitions, Tables
from dhboot.data.readers.plink import open_bed_files
from dhboot.data.store.anndata import held_anndata, open_h5ad_files
from dhboot.data.store.dataset import Dataset, open_store, zarr_contents
from dhboot.data.store.external import zarr_source
from dhboot.data.types import is_a, is_frame, is_path
from dhboot.data.workers import Workers

#: For the files of each suffix that are read where they lie, what opens them.
IN_PLACE: dict[str, Callable[..., Contents | Tables]] = {
    ".npy": open_npy_files,
    ".bed": open_bed_files,
    ".h5ad": open_h5ad_files,
}


def open_contents(
    source: Any, named: Mapping[str, str], options: Options, workers: Workers
) -> Contents:
    """Tables are read into memory or staged; stores and arrays stay where they are.

    `named` maps roles to columns, which a table must know before it makes indicators.
    """
    if options == Options() and not any(map(is_label, named)) and _is_numeric_dask_frame(source):
        X = Matrix.of(array_source(source.to_dask_array(lengths=True), "X"))
        return Contents(X, [tidy(name) for name in source.columns])
    found = open_input(source, named, options, workers)
    if not isinstance(found, Contents):
        return load_or_stage(found, named, options, workers)
    if isinstance(npy := found.X.source, NpySource):
        found = _placed(found, npy, workers)
    dropping = options.missing == "drop" and not found.samples
    return complete_rows(found, workers) if dropping else found


def _placed(contents: Contents, npy: NpySource, workers: Workers) -> Contents:
    """Small files go to the workers from here. They read large ones, if they see them."""
    file = npy.files[0].file
    if math.prod(npy.shape) * npy.dtype.itemsize <= limits.SENT_BYTES:
        return contents if file.local else replace(contents, X=Matrix.of(contents.X.read()))
    if workers.reaching(file).remote or not (file.local or workers.reaching().remote):
        npy.by_address()
    return contents


def load(source: Any, named: Mapping[str, str], **reading: Any) -> Contents:
    return open_contents(source, named, Options.of(reading), Workers())


def _is_numeric_dask_frame(source: Any) -> bool:
    return is_a(source, "dask.dataframe", "DataFrame") and all(
        isinstance(dtype, np.dtype) and dtype.kind in "iuf" and not is_index_name(name)
        for name, dtype in source.dtypes.items()
    )


def open_input(
    source: Any, named: Mapping[str, str], options: Options, workers: Workers
) -> Contents | Tables:
    found: Contents | Tables
    if is_frame(source := as_series(source)) or is_a(source, "dask.dataframe", "DataFrame"):
        options.refuse_file_options("a data frame")
        options.refuse("a data frame", "samples")
        return Frames(source) if is_frame(source) else Partitions(source, workers)
    if is_path(source):
        found = _open_paths(source, named, options)
    elif isinstance(source, Dataset):
        found = source._contents
    elif is_a(source, "zarr", "Group"):
        found = zarr_contents(source, named)
    elif is_a(source, "anndata", "AnnData"):
        found = held_anndata(source)
    else:
        found = Contents.of(as_source(source, "X"))
    if isinstance(found, Contents) and found.samples:
        return found  # Samples' tables have columns and options too, which `match_samples` sees to.
    options.refuse("data without sample ids", "samples")
    if not isinstance(found, Contents):
        return found
    options.refuse_file_options("arrays or a store")
    options.refuse("arrays or a store", "categorical", "missing_values")
    if options.total_row == "drop":
        options.refuse("arrays or a store", "total_row")
    return chosen_columns(found, named, options)


def _open_paths(source: Any, named: Mapping[str, str], options: Options) -> Contents | Tables:
    paths = source if isinstance(source, list | tuple) else [source]
    if len(paths) == 1 and is_store(place := Location.of(paths[0], options.storage)):
        return open_store(place, named)._opened
    files = find_files(paths, options.storage)
    for suffix, opener in IN_PLACE.items():
        if all(str(file).lower().endswith(suffix) for file in files):
            return opener(files, options)
    return Files(files)


def as_source(value: Any, what: str) -> Source:
    return (zarr_source if is_a(value, "zarr", "Array") else array_source)(value, what)


def as_series(value: Any) -> Any:
    """A column whose type NumPy would lose, such as a categorical, as a series."""
    if is_a(value, "pandas.api.extensions", "ExtensionArray") or is_a(value, "pandas", "Index"):
        return sys.modules["pandas"].Series(value)
    if is_a(value, "dask.dataframe", "Series"):
        return value.compute()
    if is_a(value, "pyarrow", "Array", "ChunkedArray"):
        return as_pandas(value).iloc[:, 0].rename(None)
    return value
