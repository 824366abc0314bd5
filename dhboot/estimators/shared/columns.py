"""Estimators that read only the columns that they name."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any

from dhboot.contracts.reads import Reads
from dhboot.errors import InputError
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
