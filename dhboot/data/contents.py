"""Data with named columns, in the one form that arrays, frames, files and stores all take."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dhboot.contracts.arrays import Array
from dhboot.data.matrix import Matrix, Source
from dhboot.data.names import Numbered

#: The parts that a column can play outside the design. Each is also an array's name in a store.
ROLES = ("y", "groups", "strata", "sample_weight")
#: The roles of further columns of labels start with this.
LABELS = "labels-"


def is_label(role: str) -> bool:
    """Whether the role's column is held as codes: 0, 1, ... in order of first appearance."""
    return role in ("groups", "strata") or role.startswith(LABELS)


def is_role(name: str) -> bool:
    return name in ROLES or is_label(name)


@dataclass(frozen=True)
class Samples:
    """Who the rows are, where a file says so."""

    ids: Sequence[str]
    families: Sequence[str] | None = None
    #: The file's own pandas frame with a row for each, and the column that is y unless told.
    table: Any = None
    response: str | None = None


@dataclass(frozen=True)
class Annotations:
    """What a file says of each of its columns, such as a variant's position."""

    names: Sequence[str]
    columns: Mapping[str, Array]

    def of(self, parameters: Sequence[str]) -> Mapping[str, Array]:
        """For parameters named `column` or `response~column`. Others get a blank."""
        if len(parameters) == len(self.names) and tuple(parameters) == tuple(self.names):
            return self.columns
        place = {name: j for j, name in enumerate(self.names)}
        found = np.array([place.get(p, place.get(p.rpartition("~")[2], -1)) for p in parameters])
        if (found >= 0).all():
            return {key: values[found] for key, values in self.columns.items()}
        return {
            key: np.where(found < 0, "" if values.dtype == object else np.nan, values[found])
            for key, values in self.columns.items()
            if (found >= 0).any()
        }


@dataclass(frozen=True)
class Contents:
    X: Matrix
    names: Sequence[str]
    #: The columns kept beside the design, by role.
    vectors: dict[str, Matrix] = field(default_factory=dict)
    #: The names that those columns had.
    roles: dict[str, str] = field(default_factory=dict)
    #: The levels of each column that became indicators, the baseline first.
    levels: dict[str, list[str]] = field(default_factory=dict)
    #: Remarks (text) and warnings (`DataWarning`) on how the data were read.
    notes: Sequence[Any] = ()
    #: A mask of the source's rows, or None if all are here. Empty lines of a file are no rows.
    kept: Matrix | None = None
    #: The names of the columns of y, if it has several and they have names.
    responses: Sequence[str] | None = None
    #: Of the source's rows and columns, before any were chosen.
    samples: Samples | None = None
    annotations: Annotations | None = None

    @property
    def given_rows(self) -> int:
        return (self.kept or self.X).shape[0]

    @classmethod
    def of(cls, source: Source) -> "Contents":
        return cls(Matrix.of(source), Numbered(range(source.shape[1])))


def indicator_names(column: str, levels: Sequence[str]) -> list[str]:
    """The baseline gets no indicator, unless it is the only level: no column may vanish."""
    return [f"{column}={level}" for level in levels[1:] or levels]
