"""Lets a task's temporary arrays reuse memory, where the C library is glibc.

Dask's nanny sets a threshold that has every array over 128 KiB mapped afresh, and its page faults
can take longer than the arithmetic. These values are the largest that glibc would reach by itself.
"""

import ctypes
import os
import platform
import sys
from contextlib import suppress
from functools import cache
from typing import Any

import psutil

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


@cache
def reuse_freed_memory() -> None:
    if platform.libc_ver()[0] == "glibc" and "MALLOC_MMAP_THRESHOLD_" not in os.environ:
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 32 * 2**20)
        mallopt(_M_TRIM_THRESHOLD, 64 * 2**20)


def return_freed_memory() -> None:
    """To the system, which is what a worker's limit is measured by."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


def current_worker() -> Any:
    """The Dask worker whose task this thread runs, if any."""
    if distributed := sys.modules.get("distributed"):
        with suppress(ValueError, AttributeError):  # another thread may be importing it
            return distributed.get_worker()
    return None


def exceeds(share: float, limit: int) -> bool:
    """Whether this process holds more than a share of the limit, which is zero if it has none."""
    return 0 < share * limit < psutil.Process().memory_info().rss


def return_freed_memory_if_short() -> None:
    """Spilling leaves holes in the heap, for which a worker would spill all else, and pause."""
    if (worker := current_worker()) and exceeds(0.5, worker.memory_manager.memory_limit or 0):
        return_freed_memory()
