"""One call's data, wherever it is: the design, and the vectors that go with its rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dhboot.contracts.arrays import Array, Ints
from dhboot.contracts.tiles import VECTORS, Chosen, Layout, Selection, Tile
from dhboot.data.contents import Annotations
from dhboot.data.matrix import Matrix, pick
from dhboot.errors import InputError


class BadValue(InputError):
    """A value that cannot be used. Workers know no names, so `Inputs.explain` words it."""

    def __init__(self, role: str, row: int, column: int, value: float) -> None:
        super().__init__(role, row, column, value)
        self.role, self.row, self.column, self.value = role, row, column, value


@dataclass(frozen=True)
class Table:
    """Small enough to travel with a task: it holds no names, and stored data only by address."""

    layout: Layout
    #: "X", and those of "y", "weights", "units" and the side columns that there are.
    matrices: dict[str, Matrix]
    #: Where this part lies in the whole table.
    start: int
    columns: range | Ints
    responses: range | Ints
    checked: bool = False

    @classmethod
    def of(cls, layout: Layout, matrices: dict[str, Matrix]) -> "Table":
        return cls(layout, matrices, 0, range(layout.n_columns), range(layout.n_responses))

    @property
    def X(self) -> Matrix:
        return self.matrices["X"]

    def part(self, rows: slice = slice(None), columns: Chosen = slice(None)) -> "Table":
        chosen = columns if isinstance(columns, Selection) else Selection(columns, slice(None))
        across = {"X": chosen.columns, "y": chosen.responses}
        matrices = {r: m.part(rows, across.get(r, slice(None))) for r, m in self.matrices.items()}
        kept = pick(self.columns, chosen.columns), pick(self.responses, chosen.responses)
        layout = self.layout
        if (len(kept[0]), len(kept[1])) != (layout.n_columns, layout.n_responses):
            layout = replace(layout, n_columns=len(kept[0]), n_responses=len(kept[1]))
        if rows != slice(None) and layout.strata is not None:  # or each task would carry them
            layout = replace(layout, strata=None)
        return Table(layout, matrices, self.start + (rows.start or 0), *kept, self.checked)

    def read(self) -> Tile:
        arrays = {role: matrix.read() for role, matrix in self.matrices.items()}
        if not self.checked:
            for role, array in arrays.items():
                self._check(role, array)
        for role in arrays.keys() & VECTORS:
            many = role == "y" and self.layout.n_responses > 1
            arrays[role] = np.ascontiguousarray(
                arrays[role][:, slice(None) if many else 0], VECTORS[role]
            )
        return Tile.of(self.start, arrays)

    def with_vectors_read(self) -> "Table":
        vectors = {role: Matrix.of(m.read()) for role, m in self.matrices.items() if role != "X"}
        return replace(self, matrices=self.matrices | vectors)

    def loaded(self) -> "Table":
        """The same table, read and checked once for all."""
        matrices = {role: Matrix.of(array) for role, array in self.read().arrays.items()}
        return replace(self, matrices=matrices, checked=True)

    def _check(self, role: str, array: Array) -> None:
        if self.matrices[role].source.finite and role != "weights":
            return
        if (bad := first_unusable(array, signed=role != "weights")) is not None:
            row, column = bad
            own = {"X": self.columns, "y": self.responses}.get(role)
            position = column if own is None else int(own[column])
            raise BadValue(role, self.start + row, position, float(array[row, column]))


def first_unusable(array: Array, *, signed: bool = True) -> tuple[int, int] | None:
    """The row and column of the first value that is not finite, or is negative unless `signed`."""
    with np.errstate(over="ignore", invalid="ignore"):
        # A finite sum proves every term finite, in one pass and with no temporary array.
        if signed and (array.dtype.kind != "f" or np.isfinite(array.sum())):
            return None
    usable = np.isfinite(array) if signed else np.isfinite(array) & (array >= 0)
    if usable.all():
        return None
    row, column = divmod(int(usable.argmin()), array.shape[1])
    return row, column


@dataclass(frozen=True)
class Inputs:
    """A table with what only the client needs to know of it."""

    table: Table
    names: Sequence[str]
    response: str | None = None
    #: Whether X was passed as one vector.
    flat: bool = False
    #: Plain remarks, and warnings such as for dropped rows, that belong in the result's notes.
    notes: Sequence[Any] = ()
    #: The levels of each column that became indicators, the baseline first.
    levels: Mapping[str, list[str]] = field(default_factory=dict)
    #: The names of the columns of y, if it has several.
    responses: Sequence[str] | None = None
    annotations: Annotations | None = None

    def explain(self, bad: BadValue) -> InputError:
        response = self.responses[bad.column] if self.responses and bad.role == "y" else None
        return explain(bad, self.names, response or self.response)


def explain(bad: BadValue, names: Sequence[str], response: str | None) -> InputError:
    titles = {"y": f"The response {response or 'y'!r}", "weights": "sample_weight"}
    place = f"Column {names[bad.column]!r}" if bad.role == "X" else titles.get(bad.role, bad.role)
    if np.isfinite(bad.value):
        found, remedy = f"negative ({bad.value:g})", "Weights must be zero or more."
    elif np.isnan(bad.value):
        found = "missing"
        remedy = 'Fill in such values, or drop their rows with missing="drop" (--missing drop).'
    else:
        found, remedy = "infinite", "Correct the value or remove the row."
    return InputError(f"{place} is {found} in row {bad.row} (counting from 0). {remedy}")
