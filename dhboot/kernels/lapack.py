"""BLAS and LAPACK routines that NumPy lacks. SciPy's wrappers hold the GIL; these release it."""

import ctypes
import importlib
from functools import cache
from typing import Any

import numpy as np

from dhboot.contracts.arrays import Floats


@cache
def _routine(library: str, name: str) -> Any:
    capsule = importlib.import_module(f"scipy.linalg.{library}").__pyx_capi__[name]
    label = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    address = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    signature = label(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
    found = address(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature)
    return ctypes.CFUNCTYPE(None)(found)


def _call(library: str, name: str, *arguments: Any) -> None:
    def pointer(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            assert value.dtype in (np.float64, np.intc) and value.flags.forc
            return ctypes.c_void_p(value.ctypes.data)
        if isinstance(value, bytes):
            return value
        return ctypes.byref((ctypes.c_double if isinstance(value, float) else ctypes.c_int)(value))

    _routine(library, name)(*map(pointer, arguments))


def absorb_rows(factor: Floats, rows: Floats) -> None:
    """Turn `factor` into the R of the QR decomposition of [factor; rows], destroying `rows`.

    Both are in Fortran order, and `factor` is upper triangular.
    """
    assert factor.flags.f_contiguous and rows.flags.f_contiguous
    m, q = rows.shape
    width = min(q, 8 if q < 200 else 32)
    reflectors, work = np.empty((2, width * q))
    _call("cython_lapack", "dtpqrt", m, q, 0, width, factor, q, rows, m, reflectors, width, work, 0)


def times_triangle(rows: Floats, upper: Floats) -> Floats:
    """`rows @ upper` in half the flops, destroying `rows`. Both are in C order."""
    assert rows.flags.c_contiguous and upper.flags.c_contiguous
    m, q = rows.shape
    if q < 40:  # the call would cost more than it saves
        return rows @ upper
    _call("cython_blas", "dtrmm", b"L", b"L", b"N", b"N", q, m, 1.0, upper, q, rows, q)
    return rows


def lu_factors(matrix: Floats) -> tuple[Floats, Any]:
    size, factors = len(matrix), np.array(matrix, order="F")
    pivots, status = np.empty(size, np.intc), np.ones(1, np.intc)
    if matrix.shape == (size, size):
        _call("cython_lapack", "dgetrf", size, size, factors, size, pivots, status)
    if status[0]:
        raise np.linalg.LinAlgError("The matrix has no inverse.")
    return factors, pivots


def lu_solve(factors: tuple[Floats, Any], sides: Floats, transposed: bool = False) -> Floats:
    """A solution for each row of `sides`."""
    (lu, pivots), found, how = factors, np.array(sides, order="C"), b"T" if transposed else b"N"
    size = len(lu)
    _call(
        "cython_lapack", "dgetrs", how, size, found.size // size, lu, size, pivots, found, size, 0
    )
    return found
