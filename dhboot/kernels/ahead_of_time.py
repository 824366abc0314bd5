"""Compiling every kernel before any run, for the types of arguments that signatures.txt lists."""

import importlib
import pkgutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from dhboot.kernels.jit import Kernel

SIGNATURES = Path(__file__).with_name("signatures.txt")


def kernels() -> dict[str, Kernel]:
    found = {}
    for file in pkgutil.iter_modules([str(SIGNATURES.parent)]):
        module = importlib.import_module(f"{__package__}.{file.name}")
        for name, value in vars(module).items():
            if isinstance(value, Kernel) and value.py_func.__module__ == module.__name__:
                found[f"{file.name}.{name}"] = value
    return found


def signatures() -> list[tuple[str, tuple[Any, ...]]]:
    """Each kernel's name, with Numba's types of its arguments."""
    from numba import types

    lines = [line.split(" ", 1) for line in SIGNATURES.read_text().splitlines() if line[0] != "#"]
    # The file is part of the package, and Numba reads a signature in the same way.
    names = vars(types) | {"bool": types.boolean}
    return [(name, eval(f"({text},)", names)) for name, text in lines]


def compile_all() -> Iterator[Any]:
    """Yields Numba's function after each signature. What its cache has already is only loaded."""
    found = kernels()
    # One at a time: processes that write one kernel's cache together can mix up its files.
    for name, types in signatures():
        found[name].compiled.compile(types)
        yield found[name].compiled
