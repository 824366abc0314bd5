"""Estimators that read only the columns that they name."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any

from dhboot.contracts.reads import Reads
from dhboot.contracts.request import Request
from dhboot.errors import InputError, unknown
from dhboot.estimators.base import Estimator


def column_names(argument: str, given: Any) -> tuple[str, ...]:
    names = tuple(given) if hasattr(given, "__iter__") and not isinstance(given, str) else (given,)
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(
            f"{argument} must name one or more columns, not {given!r}. Those of an array are "
            "'x0', 'x1' and so on."
        )
    if len(set(names)) < len(names):
        raise InputError(f"{argument} names a column twice: {list(names)}. Drop one.")
    return tuple(map(str, names))


def spelled(name: str, request: Request) -> str:
    """As the data spell it. Reading them forgives letter case and the way words are joined."""
    known = [*request.levels, *request.columns]
    near = [name] if name in known else [other for other in known if _bare(other) == _bare(name)]
    if len(near) != 1:
        raise InputError(
            f"{unknown('column', name, known)} A store's response, groups and strata are not among "
            "its columns, unless they were also ingested with categorical=."
        )
    return near[0]


def _bare(name: str) -> list[str]:
    return name.casefold().replace("_", " ").split()


def find_columns(name: str, request: Request) -> list[int]:
    """Its place in X, or those of its indicators."""
    name, columns = spelled(name, request), list(request.columns)
    if (levels := request.levels.get(name)) is None:
        return [columns.index(name)]
    return [columns.index(f"{name}={level}") for level in levels[1:] or levels]


def find_column(name: str, request: Request) -> int:
    if len(found := find_columns(name, request)) > 1:
        raise InputError(f"Column {name!r} holds text. Name a column of numbers.")
    return found[0]


@dataclass(frozen=True, repr=False)
class ColumnStatistic(Estimator):
    """A statistic of each column, or of each of `columns`."""

    columns: Sequence[str] | None = field(default=None, kw_only=True)

    by_column = True

    def __post_init__(self) -> None:
        if self.columns is not None:
            object.__setattr__(self, "columns", column_names("columns", self.columns))

    def __repr__(self) -> str:
        shown = [f"{f.name}={getattr(self, f.name)!r}" for f in fields(self)[1:]]
        shown += [] if self.columns is None else [f"columns={list(self.columns)}"]
        return f"{type(self).__name__}({', '.join(shown)})"

    @property
    def reads(self) -> Reads:
        return Reads(columns=None if self.columns is None else tuple(self.columns))
