"""Values as bytes for checkpoints: JSON and raw arrays. Unlike a pickle, reading runs no code."""

import io
import json
import zipfile
from collections.abc import Mapping
from importlib import import_module
from typing import Any

import numpy as np

from dhboot.errors import InputError


def encode(value: Any) -> bytes:
    arrays: list[Any] = []
    tree = json.dumps(_flatten(value, arrays)).encode()
    buffer = io.BytesIO()
    np.savez(buffer, np.frombuffer(tree, np.uint8), *arrays)
    return buffer.getvalue()


def decode(data: bytes) -> Any:
    """Raises ValueError if the bytes are damaged."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            # Reading a member whole checks its CRC.
            members = [archive.read(f"arr_{i}.npy") for i in range(len(archive.namelist()))]
        tree, *arrays = (np.load(io.BytesIO(member), allow_pickle=False) for member in members)
        return _restore(json.loads(tree.tobytes()), arrays)
    except Exception as error:
        raise ValueError(str(error)) from error


def _flatten(value: Any, arrays: list[Any]) -> Any:
    def each(values: Any) -> list[Any]:
        return [_flatten(item, arrays) for item in values]

    if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        arrays.append(value)
        return {"array" if isinstance(value, np.ndarray) else "scalar": len(arrays) - 1}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list):
        return each(value)
    if isinstance(value, Mapping):
        return {"dict": each(value.items())}
    if isinstance(value, slice | range):
        return {type(value).__name__: each([value.start, value.stop, value.step])}
    if type(value) is tuple:
        return {"tuple": each(value)}
    if not type(value).__module__.startswith("dhboot."):
        raise InputError(
            f"A step returned a {type(value).__name__}, which out= cannot store. Return arrays, "
            "numbers, text, or tuples, lists or dicts of those."
        )
    items = value if isinstance(value, tuple) else value.args if isinstance(value, Warning) else ()
    return {
        "class": f"{type(value).__module__}:{type(value).__name__}",
        "items": each(items),
        "state": _flatten(getattr(value, "__dict__", {}), arrays),
    }


def _restore(tree: Any, arrays: list[Any]) -> Any:
    if isinstance(tree, list):
        return [_restore(item, arrays) for item in tree]
    if not isinstance(tree, dict):
        return tree
    if "class" in tree:
        return _instance(tree["class"], *_restore([tree["items"], tree["state"]], arrays))
    ((kind, content),) = tree.items()
    if kind in ("array", "scalar"):
        return arrays[content] if kind == "array" else arrays[content][()]
    items = _restore(content, arrays)
    if kind in ("slice", "range"):
        return slice(*items) if kind == "slice" else range(*items)
    return dict(items) if kind == "dict" else tuple(items)


def _instance(path: str, items: list[Any], state: dict[str, Any]) -> Any:
    module, name = path.split(":")
    if not module.startswith("dhboot.") or "__main__" in module:
        raise ValueError(f"{path} is not dhboot's")
    kind = getattr(import_module(module), name)
    if not isinstance(kind, type) or kind.__module__ != module:
        raise ValueError(f"{path} is not a class of dhboot's")
    if issubclass(kind, tuple | Warning):
        return kind(*items)
    instance: Any = object.__new__(kind)
    vars(instance).update(state)
    return instance
