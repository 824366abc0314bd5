"""Parting the design from the response, labels and weights, each given by name or as an array."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from dhboot.data.contents import ROLES, Contents, indicator_names, is_label, is_role
from dhboot.data.encoding.labels import Combined, codes
from dhboot.data.encoding.levels import response_note
from dhboot.data.encoding.missing import complete_rows, keep_rows
from dhboot.data.matrix import Matrix
from dhboot.data.names import Finder, folded, some, tidy
from dhboot.data.opening import as_series, as_source, load
from dhboot.data.readers.arrays import as_array
from dhboot.data.readers.frames import as_pandas
from dhboot.data.types import is_frame
from dhboot.data.workers import Workers
from dhboot.errors import InputError, unknown


class Names(tuple[str, ...]):
    """Several columns in one role."""


def split(
    whole: Contents,
    given: Mapping[str, Any],
    workers: Workers,
    *,
    drop: bool,
    staying: Collection[str] = (),
) -> Contents:
    """With `drop`, of the complete rows. Columns in `staying` stay in X whatever their roles."""
    n, p = whole.X.shape
    if n == 0:
        raise InputError("X has no rows. Check the file or the filter that produced it.")
    vectors: dict[str, Matrix] = {}
    titles: dict[str, str] = {}
    taken: list[int] = []
    notes, responses = list(whole.notes), None
    for role, value in given.items():
        if value is None and role != "strata" and role in whole.vectors:
            vectors[role], titles[role] = whole.vectors[role], whole.roles.get(role, role)
        elif isinstance(value, str):
            vectors[role], titles[role], positions = _column(whole, role, value)
            taken += [] if role != "y" and folded(value) in map(folded, staying) else positions
        elif isinstance(value, Names):
            found = [_column(whole, role, name) for name in value]
            taken += (positions := [j for _, _, own in found for j in own])
            titles[role], responses = role, [title for _, title, _ in found]
            if len(positions) == len(found):
                vectors[role] = whole.X.part(columns=np.array(positions))
            else:
                vectors[role] = Matrix.of(np.hstack([column.read() for column, _, _ in found]))
        elif value is not None and value is not False:
            title = getattr(value, "name", None) if is_frame(value) else None
            titles[role] = title if title and isinstance(title, str) else role
            rows = whole.given_rows
            vectors[role], remarks = _beside(as_series(value), role, titles[role], rows, drop)
            notes += remarks
            if role == "y" and is_frame(value) and vectors[role].shape[1] > 1:
                responses = [tidy(name) for name in as_pandas(value).columns]
            if whole.kept is not None:
                vectors[role] = keep_rows(vectors[role], np.flatnonzero(whole.kept.read()))
    design, names = whole.X, whole.names
    if taken:
        design = design.part(columns=(kept := np.delete(np.arange(p), taken)))
        names = some(names, kept)
    if design.shape[1] == 0:
        besides = f" besides {', '.join(map(repr, titles.values()))}" if titles else ""
        raise InputError(f"X has no columns{besides}. Pass at least one variable in X.")
    notes += [
        response_note(name, whole.levels[name])
        for name in responses or [titles.get("y", "")]
        if name in whole.levels and isinstance(given.get("y"), str | Names)
    ]
    contents = Contents(design, names, vectors, titles, whole.levels, notes, whole.kept, responses)
    return complete_rows(contents, workers) if drop else contents


def _column(contents: Contents, role: str, name: str) -> tuple[Matrix, str, list[int]]:
    """A column by name, its name as the data spell it, and the design's columns that it was."""
    find = Finder(contents.names)
    beside = [kept for kept, title in contents.roles.items() if folded(title) == folded(name)]
    if beside and name not in contents.names:
        kept = role if role in beside else beside[0]
        if is_label(kept) and not is_label(role):
            raise InputError(f"Column {name!r} holds the labels of {kept}, so it cannot be {role}.")
        return contents.vectors[kept], contents.roles[kept], []
    if (position := find.get(name)) is not None:
        column = contents.X.part(columns=slice(position, position + 1))
        return column, contents.names[position], [position]
    for title, levels in contents.levels.items():
        if folded(title) == folded(name) and (is_label(role) or len(levels) == 2):
            positions = [find(indicator) for indicator in indicator_names(title, levels)]
            numbers = Combined(contents.X.part(columns=np.array(positions)))
            return Matrix.of(numbers), title, positions
    raise unknown("column", name, [*contents.roles.values(), *contents.names[:50_000]])


def _beside(value: Any, role: str, title: str, n: int, drop: bool) -> tuple[Matrix, list[str]]:
    """An array argument as numbers, with NaN for what is missing, and remarks on its coding."""
    if isinstance(value, list | tuple):
        array = as_array(value, role)
        # As text, NaN would become the label "nan".
        value = np.array(value, object) if array.dtype.kind == "U" else array
    if not (is_frame(value) or hasattr(value, "shape")):
        value = as_array(value, role)
    if is_frame(value) and not isinstance(value, np.ndarray):
        value = as_pandas(value)
    check_shape(value.shape, role, n, wide=role == "y" or not is_role(role))
    if is_label(role):
        labels = value if isinstance(value, np.ma.MaskedArray) else as_array(value, role)
        return Matrix.of(codes(labels.reshape(n), role, missing=drop)), []
    if not (is_frame(value) or value.dtype.kind in "OUT"):
        return Matrix.of(as_source(value, role)), []
    import pandas as pd

    frame = pd.DataFrame(value).infer_objects()
    if all(dtype.kind in "biuf" for dtype in frame.dtypes):
        return Matrix.of(frame.to_numpy(np.float64, na_value=np.nan)), []
    named = {role: title} if role in ROLES else {}
    if named and frame.shape[1] > 1:
        columns = [_beside(column, role, str(name), n, drop) for name, column in frame.items()]
        remarks = [remark for _, own in columns for remark in own]
        return Matrix.of(np.hstack([matrix.read() for matrix, _ in columns])), remarks
    if named:  # a table needs a design
        frame = pd.DataFrame({title: frame.iloc[:, 0].array, f"{title}'s row": 0.0})
    contents = load(frame, named, missing="drop", total_row="keep")
    found = contents.vectors.get(role, contents.X).read()
    values = np.full((n, found.shape[1]), np.nan)
    values[np.flatnonzero(contents.kept.read()) if contents.kept else slice(None)] = found
    return Matrix.of(values), [note for note in contents.notes if isinstance(note, str)]


def check_shape(shape: tuple[int, ...], role: str, n: int, *, wide: bool = False) -> None:
    if not shape or (not wide and shape[1:] not in ((), (1,))):
        raise InputError(f"{role} has shape {shape}, but must be one column with {n:,} rows.")
    if shape[0] != n:
        raise InputError(
            f"X has {n:,} rows but {role} has {shape[0]:,}. They must describe the same "
            "observations: filter them together, and put observations in the rows of X."
        )
