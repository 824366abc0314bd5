"""A digest of a Python value's content that is the same in every process."""

import sys
import types
from functools import cached_property, partial
from hashlib import blake2b
from typing import Any

import numpy as np


def fingerprint(value: Any) -> str:
    digest = blake2b(digest_size=16)
    _feed(digest, value, set())
    return digest.hexdigest()


def _feed(digest: Any, value: Any, path: set[int]) -> None:
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | float | complex | str | bytes | range):
        digest.update(repr(value).encode(errors="backslashreplace") + b";")
    elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
        digest.update(f"{value.dtype}{value.shape}".encode())
        digest.update(np.ascontiguousarray(value).reshape(-1).view(np.uint8))
    elif id(value) in path:
        digest.update(b"cycle;")
    else:
        path.add(id(value))
        digest.update(f"{type(value).__name__}(".encode())
        for part in _parts(value):
            _feed(digest, part, path)
        digest.update(b")")
        path.remove(id(value))


def _parts(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return value
    if isinstance(value, dict | types.MappingProxyType):
        return sorted(value.items(), key=lambda item: str(item[0]))
    if isinstance(value, set | frozenset):
        return sorted(map(fingerprint, value))
    if isinstance(value, types.ModuleType):
        return [value.__name__]
    if isinstance(value, types.MethodType):
        return value.__func__, value.__self__
    if isinstance(value, partial):
        return value.func, value.args, value.keywords
    if isinstance(value, types.CodeType):
        return value.co_code, value.co_consts, value.co_names
    if isinstance(value, types.FunctionType):
        return _function_parts(value)
    if isinstance(value, type):
        methods = {k: v for k, v in vars(value).items() if isinstance(v, types.FunctionType)}
        return value.__qualname__, None if _from_library(value) else methods
    if hasattr(value, "py_func"):  # compiled by numba
        return [value.py_func]
    if type(value).__module__.startswith("scipy.stats") and hasattr(value, "ppf"):
        # A law holds NumPy's global generator, which is no part of what it is.
        names = ("name", "dist", "args", "kwds", "a", "b", "xk", "pk", "_histogram")
        return [getattr(value, name, None) for name in names]
    return _pickled_parts(value)


def _from_library(value: Any) -> bool:
    name = value.__name__ if isinstance(value, types.ModuleType) else str(value.__module__)
    place = getattr(sys.modules.get(name), "__file__", None) or ""
    installed = "site-packages" in place or "dist-packages" in place
    return installed or name.partition(".")[0] in {"dhboot", *sys.stdlib_module_names}


def _function_parts(function: types.FunctionType) -> Any:
    closure = [
        cell.cell_contents for cell in function.__closure__ or () if cell != types.CellType()
    ]
    own = function.__code__, function.__defaults__, function.__kwdefaults__, closure
    if _from_library(function):
        # Our own named functions are known by name, which outlasts a change of Python.
        ours = str(function.__module__).startswith("dhboot.") and "<" not in function.__qualname__
        return function.__module__, function.__qualname__, closure if ours else own
    used: dict[str, Any] = {}
    codes = [function.__code__]
    for code in codes:
        codes += [c for c in code.co_consts if isinstance(c, types.CodeType)]
        used |= {n: function.__globals__[n] for n in code.co_names if n in function.__globals__}
    names = {name for code in codes for name in code.co_names}
    for module in [v for v in used.values() if isinstance(v, types.ModuleType)]:
        if not _from_library(module):  # helpers.f(X) depends on what f is
            used |= {f"{module.__name__}.{k}": v for k, v in vars(module).items() if k in names}
    return own, used


def _pickled_parts(value: Any) -> Any:
    try:
        recipe = value.__reduce_ex__(4)
    except Exception:  # a lock or an open file, say, which has no content to compare
        return ()
    if isinstance(recipe, str):
        return [recipe]
    _, arguments, *rest = recipe
    if type(value).__module__.startswith("dhboot.") and rest and isinstance(rest[0], dict):
        # Whether a cached value has been asked for yet depends on what was resumed.
        cached = {k for k in rest[0] if isinstance(getattr(type(value), k, None), cached_property)}
        rest[0] = {k: part for k, part in rest[0].items() if k not in cached}
    contents = [list(part) if hasattr(part, "__next__") else part for part in rest]
    return type(value), arguments, contents
