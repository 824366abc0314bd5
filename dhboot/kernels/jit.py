"""Numba's options, in one place. Numba itself is imported when the first kernel is called.

Kernels are serial and release the GIL, because Dask supplies the threads. Numba's cache misses a
change to a kernel in another file, so none calls one from any but `streams`; a test holds that.
"""

import inspect
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial, update_wrapper
from pathlib import Path
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])

#: Each is called and forgotten when Numba next has to compile.
before_compiling: set[Callable[[], None]] = set()
_lock = threading.RLock()


class Kernel:
    """Stands for a compiled function, in Python and in other kernels."""

    def __init__(self, function: Callable[..., Any], build: Callable[[Any], Any]) -> None:
        update_wrapper(self, function)
        self.py_func, self._build, self._built = function, build, None

    @property
    def compiled(self) -> Any:
        if self._built is None:
            with _lock:
                self._built = self._built or self._build(self.py_func)
        return self._built

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        return self.compiled(*args, **keywords)

    @property
    def _numba_type_(self) -> Any:
        from numba.core.registry import cpu_target

        compiled, context = self.compiled, cpu_target.typing_context
        context.refresh()  # an intrinsic may have been registered just now
        return context.resolve_value_type(compiled)

    def __reduce__(self) -> str:
        """By name. Numba's own functions travel as code, which a worker compiles again."""
        return self.py_func.__qualname__


def kernel(function: Function) -> Function:
    return cast(Function, Kernel(function, _dispatcher))


def summing_kernel(function: Function) -> Function:
    """A kernel whose sums may be reordered, so that they vectorise. NaN and inf still behave."""
    build = partial(_dispatcher, fastmath={"reassoc", "contract", "nsz"})
    return cast(Function, Kernel(function, build))


def intrinsic(function: Callable[..., Any]) -> Kernel:
    """Numba's `intrinsic`, for kernels to call."""
    return Kernel(function, lambda function: _numba().extending.intrinsic(function))


@cache
def _numba() -> Any:
    import numba
    import numba.extending
    from numba.core import event

    class Announcer(event.Listener):
        def on_start(self, _: Any) -> None:
            while before_compiling:
                before_compiling.pop()()

        def on_end(self, _: Any) -> None:
            pass

    event.register("numba:compile", Announcer())
    return numba


def _dispatcher(function: Callable[..., Any], **options: Any) -> Any:
    options.update(nogil=True, error_model="numpy")
    try:
        dispatcher = _numba().njit(cache=True, **options)(function)
    except RuntimeError:  # no folder is writable
        return _numba().njit(**options)(function)
    with suppress(AttributeError, TypeError):  # Numba has no public way
        _also_read(dispatcher._cache, Path(inspect.getfile(function)).with_name("__pycache__"))
    return dispatcher


def _also_read(cache: Any, folder: Path) -> None:
    """Numba ignores a cache that it cannot write to, as in an image or a shared installation."""
    if Path(cache.cache_path) != folder:
        own, load = cache._cache_file, cache._cache_file.load
        installed = type(own)(str(folder), cache._impl.filename_base, own._source_stamp)

        def load_either(key: Any) -> Any:
            with suppress(OSError):
                if found := installed.load(key):
                    return found
            return load(key)

        own.load = load_either
