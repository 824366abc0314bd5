"""BLAS and LAPACK routines that NumPy lacks. SciPy's wrappers hold the GIL; these release it."""

import ctypes
import importlib
from functools import cache, lru_cache
from typing import Any

import numpy as np

from dhboot.contracts.arrays import Array, Floats


@cache
def _routine(library: str, name: str) -> Any:
    capsule = importlib.import_module(f"scipy.linalg.{library}").__pyx_capi__[name]
    label = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    address = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    signature = label(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
    found = address(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature)
    return ctypes.CFUNCTYPE(None)(found)


def _call(library: str, name: str, *arguments: Any) -> None:
    pointers = [_address(a) if isinstance(a, np.ndarray) else _constant(a) for a in arguments]
    _routine(library, name)(*pointers)


def _address(array: Array) -> Any:
    assert array.dtype.char in "di" and array.flags.forc
    return ctypes.c_void_p(array.ctypes.data)


@lru_cache(256, typed=True)
def _constant(value: bytes | float) -> Any:
    """Shared between calls, so a status is passed as an array."""
    if isinstance(value, bytes):
        return value
    return ctypes.byref(ctypes.c_int(value) if isinstance(value, int) else ctypes.c_double(value))


def absorb_rows(factor: Floats, rows: Floats) -> None:
    """Turn `factor` into the R of the QR decomposition of [factor; rows], destroying `rows`.

    Both are in Fortran order, and `factor` is upper triangular.
    """
    assert factor.flags.f_contiguous and rows.flags.f_contiguous
    m, q = rows.shape
    width = min(q, 8 if q < 200 else 32)
    reflectors, work = np.empty((2, width * q))
    space = (reflectors, width, work, np.empty(1, np.intc))
    _call("cython_lapack", "dtpqrt", m, q, 0, width, factor, q, rows, m, *space)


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
    size, status = len(lu), np.empty(1, np.intc)
    system = (size, found.size // size, lu, size, pivots, found, size)
    _call("cython_lapack", "dgetrs", how, *system, status)
    return found
