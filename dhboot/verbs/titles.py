"""What a result's heading calls the estimator and the data."""

import re
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any

from dhboot.data.locations import Location
from dhboot.data.store.dataset import Dataset
from dhboot.data.table import Inputs
from dhboot.data.types import is_path


def titles(estimator: Any, inputs: Inputs, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The fields of a `Record` that name things."""
    X, layout = arguments["X"], inputs.table.layout
    response = inputs.response or _column(arguments["y"]) or "y"
    if layout.n_responses > 1:
        response = f"{layout.n_responses:,} responses"
    groups = arguments.get("groups")
    if groups is None and isinstance(X, Dataset):
        groups = X._opened.roles.get("groups")
    return {
        "title": _without_defaults(estimator),
        "response": response if layout.has_response else None,
        "data": _data(X),
        "groups": _column(groups),
        **estimator.heading,
    }


def _without_defaults(estimator: Any) -> str:
    text = repr(estimator)
    for field in fields(estimator) if is_dataclass(estimator) else ():
        default = re.escape(f"{field.name}={field.default!r}")
        text = re.sub(rf"(?<=\(){default}(, |(?=\)))|, {default}(?=[,)])", "", text)
    return text.removesuffix("()")


def _column(given: Any) -> str | None:
    if isinstance(given, list | tuple) and len(given) in (1, 2) and is_path(given):
        return " and ".join(map(str, given))
    name = given if isinstance(given, str) else getattr(given, "name", None)
    return name if isinstance(name, str) else None


def _data(X: Any) -> str:
    if isinstance(X, Dataset):
        X = X.store
    if not is_path(X):
        return "a table" if hasattr(type(X), "columns") or isinstance(X, Mapping) else "an array"
    first, *others = X if isinstance(X, list | tuple) else [X]
    # The rest of the address may be private, and results are passed around.
    *_, folder, name = ["", *re.split(r"[/\\]", str(Location.of(first)))]
    name = f"{folder}/{name}" if name.startswith("*") else name
    return name + f" and {len(others):,} more" * bool(others)
