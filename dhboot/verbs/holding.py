"""Data in memory reach a function as they were passed, so our table is the rows' numbers."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dhboot.contracts.arrays import Mask
from dhboot.contracts.reads import Reads
from dhboot.contracts.tiles import CROSSED
from dhboot.data.encoding.missing import all_dropped, dropped_warning
from dhboot.data.inputs import gather
from dhboot.data.names import Finder, Numbered
from dhboot.data.options import Options
from dhboot.data.roles import check_shape
from dhboot.data.table import Inputs
from dhboot.data.types import is_a, is_frame, refuse_misaligned
from dhboot.errors import DataWarning, InputError
from dhboot.estimators.adapters.callables import Wrapped
from dhboot.estimators.adapters.containers import column_names, height, library, select, take
from dhboot.estimators.adapters.held import Held
from dhboot.estimators.adapters.labels import Labels, find_places

_OPTIONS = ("columns", "exclude", "missing")


def can_hold(wrapped: Wrapped, X: Any, y: Any, reading: Mapping[str, Any]) -> bool:
    """Otherwise the data are read as numbers, as for any estimator."""
    options = {name for name, value in reading.items() if value is not None}
    if is_a(X, "pandas", "DataFrame") or is_a(X, "polars", "DataFrame"):
        return not wrapped.regresses or options <= set(_OPTIONS)
    if isinstance(X, np.memmap):
        return False
    if column_names(X) is not None or is_a(X, "polars", "LazyFrame"):
        return not wrapped.regresses
    if isinstance(y, str) or options - {"missing"}:
        return False
    if isinstance(X, list | tuple):
        return not any(isinstance(item, str) for item in X[:1])
    sparse = is_a(X, "scipy.sparse", "sparray", "spmatrix")
    return isinstance(X, np.ndarray | range) or sparse or is_frame(X)


def hold(
    wrapped: Wrapped, X: Any, given: dict[str, Any], reading: Mapping[str, Any]
) -> tuple[Held, Inputs]:
    """`given` has y, groups, strata and sample_weight, as arrays or as names."""
    options = Options.of(reading)
    for name in (n for n, value in reading.items() if value is not None and n not in _OPTIONS):
        raise InputError(
            f"{name} does not apply to a function, which gets the table as you passed it. Leave "
            "it out, and prepare the table yourself."
        )
    given = {role: v for role, v in given.items() if v is not None and v is not False}
    refuse_misaligned({"X": X, **given})
    lazy = is_a(X, "polars", "LazyFrame")
    X, given, named = _split(wrapped, _indexable(X.collect() if lazy else X, "X"), given, options)
    if "y" in given:
        given["y"] = _indexable(given["y"], "y")
        if height(given["y"]) != height(X):
            raise InputError(
                f"X has {height(X):,} rows but y has {height(given['y']):,}. For two samples, join "
                "them into X, and pass each row's sample as both y and strata."
            )
    notes: list[Any] = []
    if options.missing == "drop":
        X, given, notes = _complete(X, given, named)
    y = given.pop("y", None)
    crossed = {CROSSED: given.pop(CROSSED)} if CROSSED in given else {}
    inputs = gather(np.arange(height(X)), reads=Reads(labels=crossed), **given)
    layout, labels = replace(inputs.table.layout, has_response=y is not None), None
    if layout.two_way and wrapped.sees_labels:
        notes.append("A cluster that is drawn twice keeps its label: do not group by it.")
    elif layout.clustered and wrapped.sees_labels:
        column = named.get("groups", getattr(given["groups"], "name", None))
        if places := find_places(X, y, given["groups"], column):
            labels = Labels.of(places, inputs.table.matrices["units"].read()[:, 0])
    names: Any = [str(name) for name in column_names(X) or ()]
    names = names or Numbered(range(X.shape[1] if len(X.shape) > 1 else 1))
    table = replace(inputs.table, layout=layout)
    inputs = replace(inputs, names=names, table=table, notes=(*inputs.notes, *notes))
    return Held(X, y, labels, lazy), inputs


def _split(
    wrapped: Wrapped, X: Any, given: dict[str, Any], options: Options
) -> tuple[Any, dict[str, Any], dict[str, Any]]:
    """The columns that the function gets, arrays in the place of names, and those names."""
    if (columns := column_names(X)) is None:
        if any(isinstance(value, str) for value in given.values()):
            raise InputError("X has no named columns. Pass groups, strata and weights as arrays.")
        return X, given, {}
    find = Finder([str(name) for name in columns])
    named = {role: columns[find(v)] for role, v in given.items() if isinstance(v, str)}
    seen = ("groups", CROSSED, "strata") if wrapped.sees_labels else ()
    gone = [name for role, name in named.items() if role not in seen]
    gone += [columns[find(name)] for name in options.exclude or ()]
    chosen = columns
    if options.columns is not None:
        labels = [named[role] for role in seen if role in named]
        chosen = list(dict.fromkeys([columns[find(name)] for name in options.columns] + labels))
    if not (kept := [name for name in chosen if name not in gone]):
        raise InputError("X has no columns left. Pass at least one variable in X.")
    given = given | {role: X[name] for role, name in named.items()}
    return X if kept == columns else select(X, kept), given, named


def _indexable(value: Any, what: str) -> Any:
    if hasattr(value, "tocsr"):
        return value.tocsr()
    if isinstance(value, dict):
        sized = all(hasattr(column, "__len__") for column in value.values())
        if not sized or len({len(column) for column in value.values()}) != 1:
            raise InputError(f"{what} is a dict, so its values must be columns of one length.")
        refuse_misaligned({f"{what}[{name!r}]": column for name, column in value.items()})
        return value
    if is_frame(value):
        return value
    try:
        array = np.asanyarray(value)
    except ValueError:
        raise InputError(
            f"The rows of {what} differ in length. For samples of unequal size, join them into X, "
            "and pass each row's sample as both y and strata."
        ) from None
    if array.ndim == 0:
        raise InputError(f"{what} is a single value. Pass a row for each observation.")
    return array


def _complete(
    X: Any, given: dict[str, Any], named: dict[str, Any]
) -> tuple[Any, dict[str, Any], list[DataWarning]]:
    """Without the rows in which anything is missing."""
    n, names = height(X), column_names(X)
    for role in given.keys() - {"y"}:
        check_shape(np.shape(given[role]), role, n)
    parts = {"X": X} if names is None else {name: X[name] for name in names}
    parts |= {named.get(role, role): value for role, value in given.items()}
    marks = {str(name): _lacking(part) for name, part in parts.items()}
    gaps = +Counter({name: int(mark.sum()) for name, mark in marks.items()})
    if not gaps:
        return X, given, []
    if not len(kept := np.flatnonzero(~np.any(list(marks.values()), axis=0))):
        raise all_dropped(gaps)

    def rows(data: Any) -> Any:
        return data.iloc[kept] if hasattr(data, "iloc") else take(data, kept)

    given = {role: rows(value) for role, value in given.items()}
    return rows(X), given, [dropped_warning(n - len(kept), n, gaps)]


def _lacking(data: Any) -> Mask:
    import pandas as pd

    if hasattr(data, "tocoo"):
        cells = data.tocoo()
        return np.isin(np.arange(height(data)), cells.coords[0][np.isnan(cells.data)])
    if isinstance(data, list | tuple):  # as text, NaN would become "nan"
        data = np.array(data, object)
    marks = pd.isna(np.asarray(data)) | (False if library(data) else np.ma.getmask(data))
    return np.asarray(marks.reshape(len(marks), -1).any(axis=1))
