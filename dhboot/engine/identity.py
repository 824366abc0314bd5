"""What makes two calls the same run: the fields of `call.json`, and how they are compared."""

import json
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from dhboot.data.locations import Location
from dhboot.data.store.arrays import damaged
from dhboot.data.types import is_a
from dhboot.engine import identity_format_1
from dhboot.engine.fingerprint import fingerprint
from dhboot.errors import InputError, StoreError

FORMAT = 2
#: A longer list is recorded by its digest.
MAX_LISTED = 32


def describe(value: Any) -> Any:
    """A setting as JSON, the same however it is spelled.

    One of our estimators or schemes is its public name and the fields that are not at their
    defaults, so neither a new field nor a private name matters. `compare=False` exempts a field.
    """
    if isinstance(value, np.generic | np.ndarray) and not value.ndim:
        value = value.item()
    if isinstance(value, float) and value.is_integer():
        return int(value)
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Mapping):  # whose order can be that of the parameters
        value = [*value.items()]
    if isinstance(value, list | tuple | range | np.ndarray) or is_a(value, "pandas", "Index"):
        if getattr(value, "size", len(value)) <= MAX_LISTED:
            return [describe(item) for item in value]
        return f"values with digest {fingerprint(_many(value))[:12]}"
    if hasattr(value, "describe_run"):
        title, value = value.describe_run()
    elif is_dataclass(value) and type(value).__module__.startswith("dhboot."):
        given = {f: describe(getattr(value, f.name)) for f in fields(value) if f.compare}
        changed = {f.name: v for f, v in given.items() if _text(v) != _text(describe(f.default))}
        return {"name": getattr(value, "name", type(value).__name__), **changed}
    else:
        title = type(value).__name__
    return f"{title} with digest {fingerprint(value)[:12]}"


def _many(values: Any) -> Any:
    with suppress(ValueError):  # rows of several lengths
        if (array := np.asarray(values)).dtype.kind in "iuf":
            return array.astype(np.float64)
    return [describe(item) for item in values]


def _text(field: Any) -> str:
    """To compare and to show. Python holds True equal to 1, but a mask is no list of positions."""
    if not isinstance(field, dict):
        return field if isinstance(field, str) else repr(field)
    settings = ", ".join(f"{k}={field[k]!r}" for k in sorted(field) if k != "name")
    return f"{field['name']}({settings})"


def _record(store: Location) -> dict[str, Any] | None:
    if (text := store.read("call.json")) is None:
        return None
    with suppress(ValueError, KeyError, TypeError):
        if (version := (record := json.loads(text))["format"]) > FORMAT:
            raise StoreError(
                f"{store} has format {version}, and this dhboot reads up to {FORMAT}. "
                "Upgrade dhboot."
            )
        if record["check"] == fingerprint(record["call"]):
            return record
    raise damaged(store / "call.json", "is not valid")


def begun_with(store: Location | None) -> dict[str, Any]:
    """The fields of the run in this store, for a call that leaves its seed or scheme open."""
    if store is None or (record := _record(store)) is None:
        return {}
    return identity_format_1.choices(record["call"]) if record["format"] == 1 else record["call"]


def claim(store: Location, settings: Mapping[str, Any], digests: Mapping[str, str]) -> None:
    """Make the store that of these settings and data, or check that it already is."""
    if np.isscalar(targets := settings.get("targets")):
        targets = [targets]
    call = {k: describe(v) for k, v in {**settings, "targets": targets}.items()} | dict(digests)
    call = {name: field for name, field in call.items() if field is not None}
    if (record := _record(store)) is None:
        others = [n for n in store.names() if not n.startswith(".") and "call.json" not in n]
        if others and not store.exists("call.json"):
            raise InputError(
                f"{store} already holds something that is not a run of dhboot's. Choose "
                "another out."
            )
        record = {"format": FORMAT, "call": call, "check": fingerprint(call)}
        store.write_new("call.json", json.dumps(record, indent=1).encode())
        record = _record(store) or record  # another call may have come first
    earlier = record["call"]
    if record["format"] == 1:
        earlier = identity_format_1.migrated(earlier, settings, call)
    texts = {n: [_text(c.get(n, "not given")) for c in (earlier, call)] for n in earlier | call}
    if differences := [f"{n} was {a} and is now {b}" for n, (a, b) in texts.items() if a != b]:
        raise InputError(
            f"{store} holds a different run: {'; '.join(differences)}. Nothing was changed. "
            "Repeat the earlier call to resume it, or choose another out."
        )
