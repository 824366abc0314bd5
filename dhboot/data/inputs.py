"""From whatever the caller passed to one table, without reading anything large."""

import os
import sys
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dhboot.contracts.arrays import Ints
from dhboot.contracts.tiles import Layout
from dhboot.data.contents import ROLES, Contents, indicator_names
from dhboot.data.matrix import Matrix
from dhboot.data.names import Finder, Numbered, folded, some
from dhboot.data.sources import as_array, as_source, is_a
from dhboot.data.table import Inputs, Table
from dhboot.data.units import codes, number_units
from dhboot.errors import InputError, unknown

LABELS = ("groups", "strata")


def gather(
    X: Any,
    y: Any = None,
    *,
    groups: Any = None,
    strata: Any = None,
    sample_weight: Any = None,
    storage_options: Mapping[str, Any] | None = None,
    reading: Mapping[str, Any] | None = None,
    side: Callable[[int], Mapping[str, Any]] = lambda _: {},
) -> Inputs:
    """The data of one call.

    Each of y, groups, strata and sample_weight is an array or a column's name. Left at None, all
    but strata are the dataset's own, if it has any; False leaves the dataset's own unused.
    `side(n)` gives the estimator's own arrays for data of n rows.
    """
    given = dict(zip(ROLES, (y, groups, strata, sample_weight), strict=True))
    named = {role: value for role, value in given.items() if isinstance(value, str)}
    refuse_misaligned({"X": X, **given})
    whole = as_contents(X, named, storage_options, reading)
    given |= side(whole.X.shape[0] if whole.kept is None else len(whole.kept))
    refuse_misaligned({"X": X, **given})
    beside = any(not isinstance(value, str | bool | None) for value in given.values())
    contents = split(whole, given, drop=beside and (reading or {}).get("missing") == "drop")
    design, names, vectors = contents.X, contents.names, contents.vectors
    n, p = design.shape
    renamed = {"sample_weight": "weights"}
    matrices = {"X": design} | {renamed.get(r, r): v for r, v in vectors.items() if r not in LABELS}

    n_units, bounds = n, None
    if "groups" in vectors or "strata" in vectors:
        labels = (codes(vectors[r].read()[:, 0], r) if r in vectors else None for r in LABELS)
        units, n_units, bounds = number_units(*labels)
        matrices["units"] = Matrix.of(units)
    layout = Layout(
        n_rows=n,
        n_columns=p,
        n_units=n_units,
        has_response="y" in vectors,
        clustered="groups" in vectors,
        weighted="sample_weight" in vectors,
        strata=bounds,
        itemsize=design.source.dtype.itemsize,
        side={role: v.shape[1] for role, v in vectors.items() if role not in ROLES},
    )
    notes = [
        *contents.notes,
        *_labels_left_out(contents, given, stored=bool(whole.X.source.digest)),
    ]
    return Inputs(Table.of(layout, matrices), names, contents.roles.get("y"), _is_flat(X), notes)


def _labels_left_out(contents: Contents, given: Mapping[str, Any], stored: bool) -> list[str]:
    """In a regression, a column that leaves X changes what the other coefficients mean."""
    notes = []
    for role in LABELS if "y" in contents.vectors else ():
        name = contents.roles.get(role)
        if name is not None and isinstance(given[role], str | None):
            levels = contents.levels.get(name, ["", ""])
            if not {name, indicator_names(name, levels)[0]} & set(contents.names):
                how = "ingest the table with" if stored else "pass"
                notes.append(
                    f"Column {name!r} gives the {role}, and is not in the model. To adjust for it "
                    f"as well, {how} categorical=[{name!r}] (--categorical)."
                )
    return notes


def is_frame(value: object) -> bool:
    return (
        is_a(value, "pandas", "DataFrame", "Series")
        or is_a(value, "polars", "DataFrame", "Series", "LazyFrame")
        or is_a(value, "pyarrow", "Table", "RecordBatch")
        or isinstance(value, dict)
        or (isinstance(value, np.ndarray) and value.dtype.names is not None)
    )


def is_path(value: object) -> bool:
    """Whether this is a path or URL, or a list of them."""
    if isinstance(value, list | tuple):
        return len(value) > 0 and all(isinstance(item, str | os.PathLike) for item in value)
    return isinstance(value, str | os.PathLike)


def as_contents(
    X: Any,
    named: dict[str, str],
    storage_options: Mapping[str, Any] | None = None,
    reading: Mapping[str, Any] | None = None,
) -> Contents:
    """`named` maps roles to columns, which a table must know before it makes indicators."""
    from dhboot.data.loading import load

    if isinstance(X, Contents):
        return X
    lazy_frame = is_a(X, "dask.dataframe", "DataFrame")
    typed = lazy_frame and any(
        not isinstance(t, np.dtype) or t.kind not in "biuf" for t in X.dtypes
    )
    if reading or typed or is_path(X) or is_frame(X := _labelled(X)):
        return load(_labelled(X), named, storage_options, **reading or {})
    if is_a(X, "dhboot.data.dataset", "Dataset"):
        return X._contents
    if is_a(X, "zarr", "Group"):
        from dhboot.data.foreign import zarr_contents

        return zarr_contents(X, named)
    if lazy_frame:
        names = [str(name) for name in X.columns]
        return Contents(Matrix.of(as_source(X.to_dask_array(lengths=True), "X")), names)
    source = as_source(X, "X")
    return Contents(Matrix.of(source), Numbered(range(source.shape[1])))


def _labelled(value: Any) -> Any:
    """A column whose type NumPy would lose, such as a categorical, as a series."""
    if is_a(value, "pandas.api.extensions", "ExtensionArray") or is_a(value, "pandas", "Index"):
        return sys.modules["pandas"].Series(value)
    if is_a(value, "dask.dataframe", "Series"):
        return value.compute()
    if is_a(value, "pyarrow", "Array", "ChunkedArray"):
        from dhboot.data.readers.frames import as_pandas

        return as_pandas(value).iloc[:, 0].rename(None)
    return value


def split(whole: Contents, given: Mapping[str, Any], *, drop: bool) -> Contents:
    """The design apart from the arrays that go with it. With `drop`, of the complete rows."""
    from dhboot.data.missing import KeptRows, complete_rows

    n, p = whole.X.shape
    if n == 0:
        raise InputError("X has no rows. Check the file or the filter that produced it.")
    vectors: dict[str, Matrix] = {}
    titles: dict[str, str] = {}
    taken: list[int] = []
    notes = list(whole.notes)
    for role, value in given.items():
        if value is None and role != "strata" and role in whole.vectors:
            vectors[role], titles[role] = whole.vectors[role], whole.roles.get(role, role)
        elif isinstance(value, str):
            vectors[role], titles[role], positions = _column(whole, role, value)
            taken += positions
        elif value is not None and value is not False:
            title = getattr(value, "name", None) if is_frame(value) else None
            titles[role] = title if title and isinstance(title, str) else role
            rows = n if whole.kept is None else len(whole.kept)
            vectors[role], remarks = _beside(_labelled(value), role, titles[role], rows, drop)
            notes += remarks
            if whole.kept is not None:
                vectors[role] = Matrix.of(KeptRows(vectors[role], np.flatnonzero(whole.kept)))
    design, names = whole.X, whole.names
    if taken:
        design = design.part(columns=(kept := np.delete(np.arange(p), taken)))
        names = some(names, kept)
    if design.shape[1] == 0:
        besides = f" besides {', '.join(map(repr, titles.values()))}" if titles else ""
        raise InputError(f"X has no columns{besides}. Pass at least one variable in X.")
    contents = replace(whole, X=design, names=names, vectors=vectors, roles=titles, notes=notes)
    return complete_rows(contents) if drop else contents


def _column(contents: Contents, role: str, name: str) -> tuple[Matrix, str, list[int]]:
    """A column by name, its name as the data spell it, and the design's columns that it was."""
    find = Finder(contents.names)
    beside = [kept for kept, title in contents.roles.items() if folded(title) == folded(name)]
    if beside and name not in contents.names:
        kept = role if role in beside else beside[0]
        if kept in LABELS and role not in LABELS:
            raise InputError(f"Column {name!r} holds the labels of {kept}, so it cannot be {role}.")
        return contents.vectors[kept], contents.roles[kept], []
    if (position := find.get(name)) is not None:
        column = contents.X.part(columns=slice(position, position + 1))
        return column, contents.names[position], [position]
    for title, levels in contents.levels.items():
        if folded(title) == folded(name) and (role in LABELS or len(levels) == 2):
            positions = [find(indicator) for indicator in indicator_names(title, levels)]
            return Matrix.of(_level_numbers(contents.X, positions)), title, positions
    raise unknown("column", name, [*contents.roles.values(), *contents.names[:50_000]])


def _level_numbers(X: Matrix, positions: list[int]) -> Ints:
    """Undoes the making of indicators, a few rows at a time."""
    indicators, step = X.part(columns=np.array(positions)), max(2**21 // X.shape[1], 1024)
    weights = np.arange(1, len(positions) + 1)
    starts = range(0, X.shape[0], step)
    parts = [indicators.part(slice(start, start + step)).read() @ weights for start in starts]
    return np.concatenate(parts).astype(np.int64)


def _beside(value: Any, role: str, title: str, n: int, drop: bool) -> tuple[Matrix, list[str]]:
    """An array argument as numbers, with NaN for what is missing, and remarks on its coding."""
    if isinstance(value, list | tuple):
        array = as_array(value, role)
        # As text, NaN would become the label "nan".
        value = np.array(value, object) if array.dtype.kind == "U" else array
    if not (is_frame(value) or hasattr(value, "shape")):
        value = as_array(value, role)
    if is_frame(value) and not isinstance(value, np.ndarray):
        from dhboot.data.readers.frames import as_pandas

        value = as_pandas(value)
    check_shape(value.shape, role, n)
    if role in LABELS:
        labels = value if isinstance(value, np.ma.MaskedArray) else as_array(value, role)
        return Matrix.of(codes(labels.reshape(n), role, missing=drop)), []
    if not (is_frame(value) or value.dtype.kind in "OUT"):
        return Matrix.of(as_source(value, role)), []
    import pandas as pd

    from dhboot.data.loading import load

    frame = pd.DataFrame(value).infer_objects()
    if all(dtype.kind in "biuf" for dtype in frame.dtypes):
        return Matrix.of(frame.to_numpy(np.float64, na_value=np.nan)), []
    named = {role: title} if role in ROLES else {}
    if named:  # a table needs a design
        frame = pd.DataFrame({title: frame.iloc[:, 0].array, f"{title}'s row": 0.0})
    contents = load(frame, named, missing="drop", total_row="keep")
    found = contents.vectors.get(role, contents.X).read()
    values = np.full((n, found.shape[1]), np.nan)
    values[slice(None) if contents.kept is None else contents.kept] = found
    return Matrix.of(values), [note for note in contents.notes if isinstance(note, str)]


def check_shape(shape: tuple[int, ...], role: str, n: int) -> None:
    if not shape or (role in ROLES and shape[1:] not in ((), (1,))):
        raise InputError(f"{role} has shape {shape}, but must be one column with {n:,} rows.")
    if shape[0] != n:
        raise InputError(
            f"X has {n:,} rows but {role} has {shape[0]:,}. They must describe the same "
            "observations: filter them together, and put observations in the rows of X."
        )


def refuse_misaligned(values: Mapping[str, Any]) -> None:
    """Rows are matched by position, so pandas indexes that disagree mean mismatched rows."""
    indexed = [(k, v.index) for k, v in values.items() if is_a(v, "pandas", "DataFrame", "Series")]
    for role, index in indexed[1:]:
        first, reference = indexed[0]
        if len(index) == len(reference) and not index.equals(reference):
            raise InputError(
                f"The index of {role} disagrees with that of {first}, so their rows may not "
                f"match. Align them with {role}.loc[{first}.index], or pass {role}.to_numpy() to "
                "match rows by position."
            )


def _is_flat(X: Any) -> bool:
    if isinstance(X, list | tuple | range):
        return not is_path(X) and np.ndim(X[0]) == 0
    return getattr(X, "ndim", 2) == 1
