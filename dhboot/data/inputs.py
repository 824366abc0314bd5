"""From whatever the caller passed to one table, without reading anything large."""

import os
from collections.abc import Mapping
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
) -> Inputs:
    """The data of one call.

    Each of y, groups, strata and sample_weight is an array or a column's name. Left at None, all
    but strata are the dataset's own, if it has any; False leaves the dataset's own unused.
    """
    given = dict(zip(ROLES, (y, groups, strata, sample_weight), strict=True))
    refuse_misaligned({"X": X, **given})
    named = {role: value for role, value in given.items() if isinstance(value, str)}
    contents = as_contents(X, named, storage_options)
    design, names, vectors, titles = split(contents, given)
    n, p = design.shape
    matrices = {"X": design}
    for role, key in (("y", "y"), ("sample_weight", "weights")):
        if role in vectors:
            matrices[key] = vectors[role]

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
    )
    forms = (_form(X), _form(X if isinstance(y, str) else y, single=True))
    return Inputs(Table.of(layout, matrices), names, titles.get("y"), forms, tuple(contents.notes))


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
    X: Any, named: dict[str, str], storage_options: Mapping[str, Any] | None = None
) -> Contents:
    """`named` maps roles to columns, which a table must know before it makes indicators."""
    if isinstance(X, Contents):
        return X
    if is_a(X, "dhboot.data.dataset", "Dataset"):
        return X._contents
    if is_a(X, "zarr", "Group"):
        from dhboot.data.foreign import zarr_contents

        return zarr_contents(X, named)
    if is_path(X) or is_frame(X):
        from dhboot.data.loading import load

        return load(X, named, storage_options)
    if is_a(X, "dask.dataframe", "DataFrame"):
        names = [str(name) for name in X.columns]
        return Contents(Matrix.of(as_source(X.to_dask_array(lengths=True), "X")), names)
    source = as_source(X, "X")
    return Contents(Matrix.of(source), Numbered(range(source.shape[1])))


def split(
    contents: Contents, given: Mapping[str, Any]
) -> tuple[Matrix, Any, dict[str, Matrix], dict[str, str]]:
    """The design and its names, then the vectors that go with it and their names, by role."""
    n, p = contents.X.shape
    if n == 0:
        raise InputError("X has no rows. Check the file or the filter that produced it.")
    vectors: dict[str, Matrix] = {}
    titles: dict[str, str] = {}
    taken: list[int] = []
    for role, value in given.items():
        if value is None and role != "strata" and role in contents.vectors:
            vectors[role], titles[role] = contents.vectors[role], contents.roles.get(role, role)
        elif isinstance(value, str):
            vectors[role], titles[role], positions = _column(contents, role, value)
            taken += positions
        elif value is not None and value is not False:
            vectors[role] = _vector(value, role, n)
            if isinstance(title := getattr(value, "name", None), str) and is_frame(value):
                titles[role] = title or role
    design, names = contents.X, contents.names
    if taken:
        design = design.part(columns=(kept := np.delete(np.arange(p), taken)))
        names = some(names, kept)
    if design.shape[1] == 0:
        besides = f" besides {', '.join(map(repr, titles.values()))}" if titles else ""
        raise InputError(f"X has no columns{besides}. Pass at least one variable in X.")
    return design, names, vectors, titles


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


def _vector(value: Any, role: str, n: int) -> Matrix:
    if role in LABELS:
        value = value.to_numpy() if is_frame(value) and hasattr(value, "to_numpy") else value
        labels = value if isinstance(value, np.ma.MaskedArray) else as_array(value, role)
        if isinstance(value, list | tuple) and labels.dtype.kind == "U":
            labels = np.array(value, object)  # or NaN would become the label "nan"
        check_shape(labels.shape, role, n)
        return Matrix.of(codes(labels.reshape(n), role))
    if isinstance(value, list | tuple):
        value = as_array(value, role)
    if is_frame(value) or (isinstance(value, np.ndarray) and value.dtype.kind in "OUT"):
        from dhboot.data.loading import load_vector

        check_shape(np.shape(value), role, n)
        return load_vector(value, role)
    source = as_source(value, role)
    check_shape(source.shape, role, n)
    return Matrix.of(source)


def check_shape(shape: tuple[int, ...], role: str, n: int) -> None:
    if shape[1:] not in ((), (1,)) or not shape:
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


def _form(value: Any, *, single: bool = False) -> str:
    if is_a(value, "pandas", "DataFrame", "Series"):
        return "series" if single or value.ndim == 1 else "frame"
    if is_a(value, "polars", "DataFrame", "Series", "LazyFrame"):
        return "polars"
    if isinstance(value, list | tuple | range) and not single and not is_path(value):
        single = np.ndim(value[0]) == 0
    return "vector" if single or getattr(value, "ndim", 2) == 1 else "matrix"
