"""From the caller's estimator and data to ours."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dhboot.data.contents import Contents
from dhboot.data.inputs import as_contents, gather, refuse_misaligned
from dhboot.data.names import Finder, Numbered
from dhboot.data.sources import is_a
from dhboot.data.table import Inputs
from dhboot.errors import InputError
from dhboot.estimators.adapters.callables import adapt
from dhboot.estimators.adapters.estimator import Foreign, Held
from dhboot.estimators.base import Estimator


def bind(
    estimator: Any, X: Any, y: Any, storage_options: Any, reading: Mapping[str, Any], **vectors: Any
) -> tuple[Estimator, Inputs]:
    if isinstance(estimator, Estimator):
        if estimator.uses_response is False:
            if y is not None and y is not False:
                raise InputError(f"{estimator!r} takes no response. Leave out y.")
            y = False
        side = estimator.side_columns
        inputs = gather(
            X, y, storage_options=storage_options, reading=reading, side=side, **vectors
        )
    else:
        estimator, inputs = _bind_foreign(estimator, X, y, storage_options, reading, vectors)
    if estimator.uses_response and not inputs.table.layout.has_response:
        raise InputError(
            f"{estimator!r} needs a response. Pass y, an array or the name of a column of X "
            "(--response on the command line)."
        )
    if inputs.table.layout.n_rows < 2:
        raise InputError("X has one row, and one row has no spread. Put observations in its rows.")
    return estimator, inputs


def _is_table(X: Any) -> bool:
    return is_a(X, "pandas", "DataFrame") or is_a(X, "polars", "DataFrame")


def _in_memory(X: Any) -> bool:
    if isinstance(X, list | tuple):
        return not any(isinstance(item, str) for item in X[:1])
    series = is_a(X, "pandas", "Series") or is_a(X, "polars", "Series")
    sparse = is_a(X, "scipy.sparse", "sparray", "spmatrix")
    plain = isinstance(X, np.ndarray | range) and not isinstance(X, np.memmap)
    return plain or series or sparse or _is_table(X)


def _bind_foreign(
    function: Any,
    X: Any,
    y: Any,
    storage_options: Any,
    reading: Mapping[str, Any],
    vectors: dict[str, Any],
) -> tuple[Estimator, Inputs]:
    explicit = y is not None and y is not False
    wrapped = adapt(function, explicit)
    if reading or not _in_memory(X) or (isinstance(y, str) and not _is_table(X)):
        y = y if wrapped.takes_response is not False else False
        inputs = gather(X, y, storage_options=storage_options, reading=reading, **vectors)
        return Foreign(wrapped, inputs.flat), inputs
    # The function gets the caller's own object, text and all, so our table is the rows' numbers.
    refuse_misaligned({"X": X, "y": y, **vectors})
    X, given = _as_indexable(X, "X"), {"y": y if explicit else None, **vectors}
    if _is_table(X):
        columns, find = list(X.columns), Finder([str(name) for name in X.columns])
        named = {role: columns[find(v)] for role, v in given.items() if isinstance(v, str)}
        given |= {role: X[name] for role, name in named.items()}
        labels = ("groups", "strata") if wrapped.sees_labels else ()
        taken = [name for role, name in named.items() if role not in labels]
        X = X[[name for name in columns if name not in taken]] if taken else X
    elif any(isinstance(value, str) for value in given.values()):
        raise InputError("X has no named columns. Pass groups, strata and weights as arrays.")
    y = None if (y := given.pop("y")) is None else _as_indexable(y, "y")
    if y is not None and y.shape[0] != X.shape[0]:
        raise InputError(
            f"X has {X.shape[0]:,} rows but y has {y.shape[0]:,}. For two samples, join them into "
            "X, and pass each row's sample as both y and strata."
        )
    numbers: Contents = as_contents(np.arange(X.shape[0]), {})
    inputs = gather(numbers, **given)
    width = X.shape[1] if len(X.shape) > 1 else 1
    names = [str(name) for name in X.columns] if _is_table(X) else Numbered(range(width))
    layout = replace(inputs.table.layout, has_response=y is not None)
    inputs = replace(inputs, names=names, table=replace(inputs.table, layout=layout))
    return Foreign(wrapped, held=Held(X, y)), inputs


def _as_indexable(value: Any, what: str) -> Any:
    if hasattr(value, "tocsr"):
        return value.tocsr()
    if is_a(value, "pandas", "DataFrame", "Series") or is_a(value, "polars", "DataFrame", "Series"):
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
