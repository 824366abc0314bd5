"""Frames, table files and stores as contents."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dhboot.data import limits
from dhboot.data.contents import Contents
from dhboot.data.dataset import open_store
from dhboot.data.inputs import as_contents, is_frame, is_path
from dhboot.data.locations import Location
from dhboot.data.matrix import Matrix
from dhboot.data.missing import complete_rows
from dhboot.data.names import Numbered
from dhboot.data.options import Options
from dhboot.data.readers.files import file_readers, find_files, is_store
from dhboot.data.readers.frames import frame_readers
from dhboot.data.readers.npy import NpySource, open_npy
from dhboot.data.rescans import Readers, scanned
from dhboot.data.scanning import Scan
from dhboot.data.selection import chosen_columns
from dhboot.data.sources import is_a
from dhboot.errors import InputError


def load(
    source: Any,
    named: Mapping[str, str],
    storage_options: Mapping[str, Any] | None = None,
    *,
    columns: Any = None,
    missing: str = "error",
    **reading: Any,
) -> Contents:
    """Tables are read into memory; stores and arrays stay where they are.

    `named` maps roles ("y", "groups", "strata", "sample_weight") to the names of columns.
    """
    options = Options.of({"columns": columns, "missing": missing, **reading})
    named = {role: name for role, name in named.items() if name is not None}
    found = open_source(source, named, storage_options, options)
    if not isinstance(found, Contents):
        return scanned(found, named, options, None, _in_memory)
    return complete_rows(found) if missing == "drop" else found


def open_source(
    source: Any,
    named: Mapping[str, str],
    storage_options: Mapping[str, Any] | None,
    options: Options,
) -> Contents | Readers:
    """Contents if the source is made of arrays, else the means to read it as tables."""
    if is_frame(source) or is_a(source, "dask.dataframe", "DataFrame"):
        options.refuse_file_options("a data frame")
        return partial(frame_readers, source)
    if not is_path(source):
        contents = as_contents(source, dict(named))
    else:
        paths = source if isinstance(source, list | tuple) else [source]
        if len(paths) == 1 and is_store(place := Location.of(paths[0], storage_options)):
            contents = open_store(place, named)._opened
        else:
            files = find_files(paths, storage_options)
            if not all(str(file).lower().endswith(".npy") for file in files):
                return partial(file_readers, files)
            if files[0].local and open_npy(files[0]).dtype.names:
                options.refuse_file_options("a .npy file")
                return lambda o: (
                    r for f in files for r in frame_readers(np.asarray(open_npy(f)), o)
                )
            X = Matrix.of(NpySource(files))
            contents = Contents(X, Numbered(range(X.shape[1])))
    options.refuse_file_options("arrays or a store")
    options.refuse("arrays or a store", "categorical", "missing_values")
    if options.total_row == "drop":
        options.refuse("arrays or a store", "total_row")
    return chosen_columns(contents, named, options)


def _in_memory(scan: Scan) -> Contents:
    def check_size(cells: int) -> None:
        if 8 * cells > limits.LOADED_BYTES and not scan.first.in_memory:
            raise InputError(
                f"{scan.first.title} makes more than {limits.LOADED_BYTES / 2**30:g} GiB of "
                "numbers, too much to hold in memory. Make a store of it with dh.ingest "
                "(dhboot ingest), and pass the store."
            )

    spool = scan.spool(scan.width, np.float64)
    for numbers in scan.numbers():
        check_size(scan.rows * (scan.width + len(scan.factors)))
        spool.append(numbers)
    contents = scan.contents(spool.matrix())
    check_size(scan.rows * contents.X.shape[1])
    vectors = {role: Matrix.of(vector.read()) for role, vector in contents.vectors.items()}
    return replace(contents, X=Matrix.of(contents.X.read()), vectors=vectors)
