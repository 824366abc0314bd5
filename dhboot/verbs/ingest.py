"""From files, frames and arrays to a dataset."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from dhboot.contracts.arguments import flag, one_of
from dhboot.data.coding import Coder
from dhboot.data.contents import LABELS, ROLES, Contents, is_label
from dhboot.data.encoding.diagnosis import scanned
from dhboot.data.encoding.means import fill_gaps
from dhboot.data.encoding.scanning import Scan
from dhboot.data.limits import check_width
from dhboot.data.locations import Location, PathOrURL
from dhboot.data.names import is_unnamed
from dhboot.data.opening import open_input
from dhboot.data.options import Options, ReadingOptions
from dhboot.data.readers.frames import as_pandas
from dhboot.data.readers.npy import NpySource
from dhboot.data.readers.parts import Tables
from dhboot.data.roles import check_shape, split
from dhboot.data.samples import match_samples
from dhboot.data.scratch import Scratch
from dhboot.data.store.arrays import COMPRESSIONS
from dhboot.data.store.dataset import Dataset, open_store
from dhboot.data.store.staging import Format, Staging, staging_in
from dhboot.data.store.writing import (
    begin_tables,
    check_chunks,
    check_dtype,
    readers_of,
    write_contents,
)
from dhboot.data.types import is_frame, is_path, refuse_misaligned
from dhboot.data.workers import Workers
from dhboot.engine.workers import open_workers
from dhboot.errors import InputError

if TYPE_CHECKING:
    from dhboot.verbs.types import ClientLike


def ingest(
    source: object,
    store: PathOrURL,
    *,
    response: str | ArrayLike | None = None,
    columns: Sequence[str] | None = None,
    groups: str | ArrayLike | None = None,
    strata: str | ArrayLike | None = None,
    sample_weight: str | ArrayLike | None = None,
    labels: Sequence[str] | None = None,
    chunks: int | tuple[int | None, int | None] | None = None,
    missing: Literal["error", "drop", "mean"] = "error",
    overwrite: bool = False,
    dtype: DTypeLike | None = None,
    storage_options: Mapping[str, Any] | None = None,
    categorical: Sequence[str] | None = None,
    exclude: Sequence[str] | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    skip_rows: int | None = None,
    header: bool | None = None,
    sheet: str | int | None = None,
    missing_values: Sequence[str | float] | None = None,
    total_row: Literal["error", "drop", "keep"] = "error",
    value_labels: bool | None = None,
    samples: object = None,
    compression: Literal["zstd"] | None = None,
    client: "ClientLike" = None,
    progress: bool | None = None,
) -> Dataset:
    """Stream data into a store, which workers then read for themselves.

    Parameters
    ----------
    source : path, list of paths, data frame, array or (X, y)
        A file (CSV, TSV, Parquet, xlsx, .dta, .npy, .bed or .h5ad), a pattern, a folder or a list
        of files; a pandas, Polars, Arrow or Dask table; or a NumPy, Zarr, Dask or sparse array.
    store : path or URL
        Where the dataset goes.
    response, groups, strata, sample_weight : str or array, optional
        The columns to keep beside X, by name. With a frame or an array as the source, each may
        also be an array. Verbs use all but `strata` without being told.
    labels : list of str, optional
        Further columns to keep beside X as codes, with any number of levels: factors to absorb,
        or a second dimension of clusters. Verbs find them by name.
    columns, exclude : list of str, optional
        The columns that make up X (default: all others), and those that do not.
    categorical : list of str, optional
        Columns to turn into indicators whatever they hold. Text always is.
    missing : {"error", "drop", "mean"}
        "drop" leaves out incomplete rows, and "mean" fills the numeric columns of X with their
        means. A warning counts them. Under either, a sample that lacks a trait is left out.
    missing_values : list, optional
        The cells that stand for a missing value, such as ``["?", -999]``. Among labels they take
        the place of a text file's usual NA, NULL and the like.
    total_row : {"error", "drop", "keep"}
        What to do with a last row that is the sum of the others.
    delimiter, decimal, encoding : str, optional
        A text file's marks and encoding, where the file itself does not tell.
    skip_rows : int, optional
        The lines above the header.
    header : bool, optional
        Whether the first line holds names.
    sheet : str or int, optional
        The worksheet of a workbook.
    value_labels : bool, optional
        False reads a Stata file's labelled columns as their numbers, not as categories.
    samples : path, data frame or list of them, optional
        For genotypes and AnnData: tables with sample ids, whose columns the call may name.
    chunks : int or (int, int), optional
        A chunk's rows, or its rows and columns. Default: about 4 MiB.
    dtype : dtype, optional
        The type of X in the store. Default: float64 for tables, their own for arrays.
    compression : {"zstd"}, optional
        Compress the chunks. It pays for indicators and whole numbers on an object store.
    client : distributed.Client, cluster or str, optional
        Its workers read the files and write the chunks, so they must see both. Default: the
        current client if they do, else this machine's cores. The store is the same either way.
    progress : bool, optional
        Whether to show progress. Default: after two seconds.
    overwrite : bool
        Replace a dataset at `store`, once the new one is complete.
    storage_options : dict, optional
        fsspec's options, for the store and for any source that is a URL.

    Returns
    -------
    Dataset

    Examples
    --------
    >>> trial = pd.DataFrame({"dose": [1, 2, 4], "arm": ["a", "b", "b"], "gain": [0.5, 0.7, 1.6]})
    >>> trial.to_parquet("trial.parquet")
    >>> data = dh.ingest("trial.parquet", "trial.zarr", response="gain")
    >>> data.shape, data.names
    ((3, 2), ['dose', 'arm=b'])
    """
    arguments = locals()
    options = Options.of({k: arguments[k] for k in ReadingOptions.__annotations__}, storage_options)
    sizes, stored = check_chunks(chunks), None if dtype is None else check_dtype(dtype)
    packed = None if compression is None else one_of("compression", compression, COMPRESSIONS)
    form, location = Format(stored, sizes, packed), Location.of(store, storage_options)
    if isinstance(source, tuple) and not is_path(source):
        if len(source) != 2 or response is not None:
            raise InputError("A tuple as the source is (X, y), and then needs no response.")
        source, response = source
    given: dict[str, Any] = dict(zip(ROLES, (response, groups, strata, sample_weight), strict=True))
    others = [labels] if isinstance(labels, str) else labels or ()
    given |= {f"{LABELS}{k}": str(name) for k, name in enumerate(others)}
    if is_frame(source):
        refuse_misaligned({"X": source, **given})
        source, given = _joined(source, given)
    named = {role: value for role, value in given.items() if isinstance(value, str)}
    with ExitStack() as stack:
        workers = stack.enter_context(open_workers(client, progress, strict=True))
        found = open_input(source, named, options, workers)
        if not isinstance(found, Contents) and (loose := _arrays(given)):
            raise InputError(f"With files as the source, give {loose[0]} as the name of a column.")
        if isinstance(found, Contents) and found.samples:
            found, given = match_samples(found, given, options)
        refuse_misaligned({"X": source, **given})
        staging = stack.enter_context(staging_in(location, flag("overwrite", overwrite), form))
        if isinstance(found, Contents):
            if isinstance(found.X.source, NpySource):
                found.X.source.by_address()
            contents = _split(found, given, workers, staging.spill, missing == "drop")
            contents = fill_gaps(contents, missing, workers)
            write_contents(staging, contents, workers)
        else:
            contents = scanned(found, named, options, partial(_store_scan, staging, found, workers))
        staging.commit(
            names=None if is_unnamed(contents.names) else list(contents.names),
            roles=contents.roles,
            levels=contents.levels,
            notes=[str(note) for note in contents.notes],
        )
    for note in contents.notes:
        if isinstance(note, Warning):
            warnings.warn(note, stacklevel=2)
    return open_store(location, {})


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


def _split(
    whole: Contents, given: dict[str, Any], workers: Workers, spill: Location, drop: bool
) -> Contents:
    check_width(whole.X.shape[1], "X")
    own = {role: title for role, title in whole.roles.items() if is_label(role)}
    given = given | {role: title for role, title in own.items() if given.get(role) is None}
    contents = split(whole, given, workers, drop=drop)
    if "y" in contents.vectors and (m := contents.vectors["y"].shape[1]) > 1:
        raise InputError(
            f"response has {m:,} columns, but a store keeps one column as y. Leave them in X, and "
            "give the verb a list of their names."
        )
    levels = {k: found for k, found in whole.levels.items() if k not in contents.roles.values()}
    contents = replace(contents, levels=levels)
    coder = Coder(workers, folder=spill)
    labels = {r: coder.codes([v], r)[0] for r, v in contents.vectors.items() if is_label(r)}
    return replace(contents, vectors=contents.vectors | labels)


def _store_scan(staging: Staging, tables: Tables, workers: Workers, scan: Scan) -> Contents:
    workers, spill = readers_of(tables, scan, staging, workers), staging.spill
    with ExitStack() as stack:
        if not (spill.local or workers.remote):  # on one machine, its own disk is nearer
            spill = (scratch := Scratch(spill.options)).folder
            stack.callback(scratch.remove)
        contents = begin_tables(staging, tables, scan, spill, workers)
        contents = fill_gaps(contents, scan.options.missing, workers)
        write_contents(staging, contents, workers)
    return contents
