"""From files, frames and arrays to a dataset."""

import contextlib
import tempfile
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dhboot.contracts.arguments import flag
from dhboot.data.contents import Contents
from dhboot.data.dataset import Dataset, open_dataset
from dhboot.data.drafts import Draft, drafting
from dhboot.data.inputs import LABELS, check_shape, is_frame, is_path, refuse_misaligned, split
from dhboot.data.limits import check_width
from dhboot.data.loading import open_source
from dhboot.data.locations import Location
from dhboot.data.matrix import Matrix
from dhboot.data.names import is_unnamed
from dhboot.data.options import Options
from dhboot.data.readers.frames import as_pandas
from dhboot.data.rescans import scanned
from dhboot.data.scanning import Scan
from dhboot.data.stores import WHOLE_ROWS, StoredSource
from dhboot.data.table import BadValue, explain
from dhboot.data.units import codes
from dhboot.data.writing import Chunks, check_chunks, check_dtype, copy_array, stream_design
from dhboot.errors import InputError


def ingest(
    source: Any,
    store: Any,
    *,
    response: Any = None,
    columns: Sequence[str] | None = None,
    groups: Any = None,
    strata: Any = None,
    sample_weight: Any = None,
    chunks: Any = None,
    missing: str = "error",
    overwrite: bool = False,
    dtype: Any = None,
    storage_options: Mapping[str, Any] | None = None,
    categorical: Sequence[str] | None = None,
    exclude: Sequence[str] | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    skip_rows: int | None = None,
    header: bool | None = None,
    sheet: str | int | None = None,
    missing_values: Sequence[str | float] | None = None,
    total_row: str = "error",
) -> Dataset:
    """Stream data into a store, and return its dataset.

    source: a file (CSV, TSV, Parquet, xlsx or .npy), a pattern, a folder or a list of files; a
        data frame; a NumPy, Zarr, Dask or sparse array; or a pair `(X, y)`.
    store: a path or URL. `overwrite` replaces a dataset there, once the new one is complete.
    response, groups, strata, sample_weight: the columns to keep beside X, by name. With a frame or
        an array as the source, each may also be an array.
    columns, exclude: the columns that make up X (default: all others), and those that do not.
    categorical: columns to turn into indicators whatever they hold. Text always is.
    missing: "error", or "drop" to leave out incomplete rows with a warning that counts them.
    missing_values: the cells that stand for a missing value, such as ["?", -999]. Among labels
        they take the place of a text file's usual NA, NULL and the like.
    total_row: "error", "drop" or "keep", for a last row that is the sum of the others.
    chunks, dtype: the chunk's rows or (rows, columns), and the type that X is stored in.
    storage_options: fsspec's options, for the store and for any source that is a URL.
    delimiter, decimal, encoding, skip_rows, header, sheet: how to read a file, where the file
        itself does not tell.
    """
    choice = {"columns": columns, "exclude": exclude, "categorical": categorical, "sheet": sheet}
    text = {"delimiter": delimiter, "decimal": decimal, "encoding": encoding, "header": header}
    rows = {"missing": missing, "missing_values": missing_values, "total_row": total_row}
    options = Options.of({**choice, **text, **rows, "skip_rows": skip_rows})
    chunks, dtype = check_chunks(chunks), None if dtype is None else check_dtype(dtype)
    location = Location.of(store, storage_options)
    if isinstance(source, tuple) and not is_path(source):
        if len(source) != 2 or response is not None:
            raise InputError("A tuple as the source is (X, y), and then needs no response.")
        source, response = source
    given = {"y": response, "groups": groups, "strata": strata, "sample_weight": sample_weight}
    refuse_misaligned({"X": source, **given})
    if is_frame(source):
        source, given = _joined(source, given)
    named = {role: value for role, value in given.items() if isinstance(value, str)}
    found = open_source(source, named, storage_options, options)
    if not isinstance(found, Contents) and (loose := _arrays(given)):
        raise InputError(f"With files as the source, give {loose[0]} as the name of a column.")

    with drafting(location, flag("overwrite", overwrite)) as draft:
        if isinstance(found, Contents):
            contents = _split(found, given, drop=missing == "drop")
            _store(draft, contents, dtype or contents.X.source.dtype, chunks)
        else:
            folder = draft.folder if location.local else Location.of(tempfile.gettempdir())
            consume = partial(_store_scan, draft, np.dtype(dtype or np.float64), chunks)
            contents = scanned(found, named, options, folder, consume)
        draft.commit(
            names=None if is_unnamed(contents.names) else list(contents.names),
            roles=contents.roles,
            levels=contents.levels,
            notes=[str(note) for note in contents.notes],
        )
    for note in contents.notes:
        if isinstance(note, Warning):
            warnings.warn(note, stacklevel=2)
    return open_dataset(location)


def _arrays(given: Mapping[str, Any]) -> list[str]:
    """The roles that are given as values, not by name."""
    return [r for r, v in given.items() if not (v is None or v is False or isinstance(v, str))]


def _joined(frame: Any, given: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The frame with the arrays as further columns, so that rows are dropped from all alike."""
    for role in _arrays(given):
        frame, value = as_pandas(frame).copy(deep=False), given[role]
        check_shape(np.shape(value), role, len(frame))
        name = role
        if is_frame(value):
            name = title if isinstance(title := getattr(value, "name", ""), str) and title else role
            value = as_pandas(value).iloc[:, 0].array
        elif not isinstance(value, list | tuple):
            value = np.asanyarray(value).reshape(-1)
        while name in frame.columns:
            name += "_"
        frame[name], given = value, {**given, role: name}
    return frame, given


def _split(whole: Contents, given: dict[str, Any], *, drop: bool) -> Contents:
    check_width(whole.X.shape[1], "X")
    if given["strata"] is None and "strata" in whole.vectors:
        given = {**given, "strata": whole.roles["strata"]}
    contents = split(whole, given, drop=drop)
    levels = {k: found for k, found in whole.levels.items() if k not in contents.roles.values()}
    contents = replace(contents, levels=levels)
    labels = {r: codes(v.read()[:, 0], r) for r, v in contents.vectors.items() if r in LABELS}
    return replace(
        contents, vectors=contents.vectors | {r: Matrix.of(c) for r, c in labels.items()}
    )


def _store(draft: Draft, contents: Contents, dtype: Any, chunks: Chunks) -> None:
    try:
        for role, vector in contents.vectors.items():
            copy_array(draft, role, vector, np.int64 if role in LABELS else np.float64)
        if "X" not in draft.arrays:
            copy_array(draft, "X", contents.X, dtype, chunks, contents.names)
    except BadValue as bad:
        raise explain(bad, contents.names, contents.roles.get("y")) from None


def _store_scan(draft: Draft, dtype: Any, chunks: Chunks, scan: Scan) -> Contents:
    draft.folder.remove("X")  # of a scan that had to start again
    # Indicators' columns and wide data's chunks are known only after the last row.
    direct = not scan.factors and scan.width <= WHOLE_ROWS and (chunks is None or chunks[0])
    with contextlib.closing(scan.numbers()) as batches:
        if direct:
            stream_design(draft, batches, scan.numeric_names, dtype, chunks)
            numbers = Matrix.of(StoredSource(draft.folder / "X"))
        else:
            spool = scan.spool(scan.width, np.float64)
            for batch in batches:
                spool.append(batch)
            numbers = spool.matrix()
    _store(draft, contents := scan.contents(numbers), dtype, chunks)
    return contents
