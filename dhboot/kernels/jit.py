"""Numba's options, in one place.

Kernels are serial and release the GIL, because Dask supplies the threads. Numba's cache misses a
change to a kernel in another file, so none calls one from any but `streams`; a test holds that.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def _compile(function: Function, **options: Any) -> Function:
    options.update(nogil=True, error_model="numpy")
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no folder is writable, as on a read-only root
        return cast(Function, numba.njit(**options)(function))


def kernel(function: Function) -> Function:
    return _compile(function)


def summing_kernel(function: Function) -> Function:
    """A kernel whose sums may be reordered, so that they vectorise. NaN and inf still behave."""
    return _compile(function, fastmath={"reassoc", "contract", "nsz"})
