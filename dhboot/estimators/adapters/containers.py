"""The same few operations on arrays, series and tables of pandas, polars, Arrow and NumPy."""

from typing import Any

import numpy as np

from dhboot.contracts.arrays import Ints


def library(data: Any) -> str:
    """Of the class that it derives from, so that a GeoDataFrame is of pandas."""
    packages = (kind.__module__.partition(".")[0] for kind in type(data).__mro__)
    return next((name for name in packages if name in ("pandas", "polars", "pyarrow")), "")


def column_names(data: Any) -> list[Any] | None:
    """None for what is not a table."""
    if isinstance(data, dict):
        return list(data)
    if isinstance(data, np.ndarray):
        return None if data.dtype.names is None else list(data.dtype.names)
    if not library(data) or len(getattr(data, "shape", ())) != 2:
        return None
    return list(data.column_names if library(data) == "pyarrow" else data.columns)


def height(data: Any) -> int:
    if isinstance(data, dict):
        return len(next(iter(data.values()), ()))
    return int(data.shape[0] if hasattr(data, "shape") else len(data))


def select(table: Any, names: list[Any]) -> Any:
    if isinstance(table, dict):
        return {name: table[name] for name in names}
    return table.select(names) if library(table) == "pyarrow" else table[names]


def take(data: Any, rows: Ints) -> Any:
    if data is None:
        return None
    if isinstance(data, dict):
        return {name: take(column, rows) for name, column in data.items()}
    if isinstance(data, list | tuple | range):
        return [data[row] for row in rows.tolist()]
    if hasattr(data, "iloc"):  # a repeated label would make the index useless for aligning
        return data.take(rows).reset_index(drop=True)
    if isinstance(data, np.ndarray):
        return data.take(rows, axis=0)
    return data.take(rows) if library(data) == "pyarrow" else data[rows]


def copy(data: Any) -> Any:
    if isinstance(data, dict):
        return {name: copy(column) for name, column in data.items()}
    if library(data) == "polars":
        return data.clone()
    return data.copy() if hasattr(data, "copy") else data


def with_column(table: Any, name: Any, values: Any) -> Any:
    """May change `table` itself."""
    if library(table) == "polars":
        import polars as pl

        return table.with_columns(pl.Series(name, values))
    if library(table) == "pyarrow":
        import pyarrow as pa

        values = pa.array(values) if isinstance(values, np.ndarray) else values
        return table.set_column(table.column_names.index(name), name, values)
    if isinstance(table, np.ndarray):
        if table.dtype.names is None:
            wider = table.astype(np.result_type(table, values), copy=False)
            wider[:, name] = values
            return wider
        columns = {n: values if n == name else table[n] for n in table.dtype.names}
        types = [(n, column.dtype, column.shape[1:]) for n, column in columns.items()]
        return np.rec.fromarrays(list(columns.values()), types).view(np.dtype(types), type(table))
    table[name] = values
    return table


def numbers(data: Any, most: int = 32) -> np.ndarray:
    """Those of the first columns that hold numbers, as a matrix. It may have none."""
    if names := column_names(data):
        columns = [np.asarray(data[name]) for name in names[:most]]
    elif hasattr(data, "tocsr"):
        columns = list(data[:, :most].toarray().T)
    else:
        columns = [] if data is None else list(np.asarray(data).reshape(height(data), -1).T[:most])
    columns = [column for column in columns if column.ndim == 1 and column.dtype.kind in "biuf"]
    return np.array(columns, float).T if columns else np.empty((2, 0))
