"""Products of a tile's columns with many vectors, by the quickest means that suits the columns."""

from typing import NamedTuple

import numpy as np

from dhboot.contracts.arrays import Array, Floats
from dhboot.kernels import dosages, null_statistics

#: Below these the tables of genotypes' patterns would not be repaid.
MIN_COLUMNS, MIN_VECTORS = 512, 96
#: The share of values other than 0, 1 and 2 at which a plain product is quicker.
MAX_OTHERS = 0.04
#: Numbers of double precision that stay in the second cache.
_STRIP = 2**15


class ColumnProducts(NamedTuple):
    """Of x = X − shifts, a row for each column."""

    #: With a few vectors, in double precision.
    few: Floats
    #: Σ weight·x².
    squares: Floats
    #: With many vectors, in their own precision.
    many: Array


def column_products(
    X: Array, shifts: Floats, weights: Floats, few: Floats, many: Array
) -> ColumnProducts:
    if X.dtype not in (np.int8, np.float32, np.float64):
        X = X.astype(np.float32 if X.itemsize <= 2 else np.float64)
    packed = _packed(X) if many.dtype == np.float32 and many.shape[1] >= MIN_VECTORS else None
    by_columns = X.strides[0] < X.strides[1]
    shape = X.shape if packed is None and many.size else (0, 0)
    shifted = np.empty(shape, many.dtype, "F" if by_columns else "C")
    crossed, squares = (_by_columns if by_columns else _by_rows)(X, shifts, weights, few, shifted)
    if packed is not None:
        columns, codes, others = packed
        products = dosages.pattern_products(codes, shifts, many)
        dosages.add_others(columns, others, many, products)
    else:
        products = shifted.T @ many if many.size else np.empty((X.shape[1], 0), many.dtype)
    return ColumnProducts(crossed, squares, products)


def _dense(array: Array) -> Array:
    """One type for the kernels, so that each is compiled once."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


def _packed(X: Array) -> tuple[Array, Array, Array] | None:
    if X.shape[1] < MIN_COLUMNS or np.isin(X[:8], (0, 1, 2)).mean() < 1 - 2 * MAX_OTHERS:
        return None
    columns = _dense(X.T)
    codes, others = dosages.pack(columns)
    return (columns, codes, others) if others.sum() <= MAX_OTHERS * X.size else None


def _by_rows(
    X: Array, shifts: Floats, weights: Floats, few: Floats, out: Array
) -> tuple[Floats, Floats]:
    (n, width), squares = X.shape, np.zeros(X.shape[1])
    height = max(_STRIP // width, 64)
    wide, crossed = np.empty((height, width)), np.zeros((few.shape[1], width))
    for first in range(0, n, height):
        rows = slice(first, first + height)
        part = _dense(X[rows])
        squares += null_statistics.shifted_rows(part, shifts, weights[rows], wide, out[rows])
        crossed += few[rows].T @ wide[: len(part)]
    return crossed.T, squares


def _by_columns(
    X: Array, shifts: Floats, weights: Floats, few: Floats, out: Array
) -> tuple[Floats, Floats]:
    (n, width), squares = X.shape, np.empty(X.shape[1])
    step = max(_STRIP // n, 24)
    wide, crossed = np.empty((min(step, width), n)), np.empty((width, few.shape[1]))
    for first in range(0, width, step):
        span = slice(first, first + step)
        part = _dense(X.T[span])
        squares[span] = null_statistics.shifted_columns(
            part, shifts[span], weights, wide, out.T[span]
        )
        crossed[span] = wide[: len(part)] @ few
    return crossed, squares
