"""Data with named columns, in the one form that arrays, frames, files and stores all take."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from dhboot.contracts.arrays import Mask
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
    #: Which of the source's rows these are, or None if all. Empty lines of a file are no rows.
    kept: Mask | None = None
    #: The names of the columns of y, if it has several and they have names.
    responses: Sequence[str] | None = None

    @classmethod
    def of(cls, source: Source) -> "Contents":
        return cls(Matrix.of(source), Numbered(range(source.shape[1])))


def indicator_names(column: str, levels: Sequence[str]) -> list[str]:
    """The baseline gets no indicator, unless it is the only level: no column may vanish."""
    return [f"{column}={level}" for level in levels[1:] or levels]
