"""What every reader of tables gives: named columns, and batches of their rows."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dhboot.contracts.arrays import Array, Floats
from dhboot.data.chunks import WHOLE_ROWS
from dhboot.data.faults import Fault, Faults, Remedy
from dhboot.data.matrix import ColumnSource
from dhboot.data.names import tidy
from dhboot.data.options import Options
from dhboot.data.readers.cells import MISSING, Notation, is_numeral, is_placeholder, label

BATCH_CELLS = 2**19
#: The rows from which the kind of a column of text is judged.
SAMPLE_ROWS = 1000
#: The kind of a column that has no use at all.
NESTED = "lists or records"
#: Each row's position among the values, or -1 if it has none, and the distinct values. For a
#: reader's `keyed` columns the values may instead be an Arrow array of texts, with repeats.
Labels = tuple[Array, Sequence[Any]]


@dataclass(frozen=True)
class Batch:
    #: NaN where a value is missing.
    numbers: Floats
    labels: list[Labels]
    #: Where a row of the batch is, in words.
    place: Callable[[int], str]
    empty_rows: int = 0


Job = Callable[[], Batch]


class StrayWord(Faults):
    """Text in a column of numbers."""


@dataclass
class Reader(ABC):
    #: The file's name, or "the data frame".
    title: str
    options: Options
    names: list[str] = field(default_factory=list)
    #: "number", "text", "blank" (empty so far), "category" (declared so), or a type of no use.
    kinds: list[str] = field(default_factory=list)
    #: Columns of row names, which are read only if asked for by name.
    hidden: set[int] = field(default_factory=set)
    #: The hidden columns that are folders' names, and whether each differs between files.
    folders: dict[int, bool] = field(default_factory=dict)
    #: The orders declared for a column's levels. More may be found as its rows are read.
    orders: dict[int, set[tuple[Any, ...]]] = field(default_factory=dict)
    #: Whether the table has nulls of its own, so that a label such as NA is none.
    typed: bool = True
    #: Whether it came through a pipe, and cannot be read again.
    piped: bool = False
    in_memory: bool = False
    notes: list[Any] = field(default_factory=list)
    #: The columns of labels that may have as many values as rows. The scan fills it in.
    keyed: set[int] = field(default_factory=set)
    #: Its rows: known, guessed, or else 0.
    length: int = 0

    def __post_init__(self) -> None:
        self.notation = Notation(missing=MISSING.union(self.options.missing_values or ()))

    @abstractmethod
    def jobs(self, numeric: Sequence[int], labelled: Sequence[int]) -> Iterator[Job]:
        """Jobs, safe on any thread, that read these columns as numbers and as labels."""

    def place(self, row: int) -> str:
        return f"row {row} (counting from 0) of {self.title}"

    def places_from(self, start: int) -> Callable[[int], str]:
        return lambda row: self.place(start + row)

    def held(self, position: int) -> Any:
        """A column that lies in memory as plain numbers, for `np.asarray` to view. Else None."""
        return None

    def in_place(self, positions: Sequence[int]) -> ColumnSource | None:
        """These columns where they lie, if all are held, and few enough to gather one by one."""
        columns = [*map(self.held, positions)] if len(positions) <= WHOLE_ROWS else []
        return ColumnSource(columns) if columns and all(c is not None for c in columns) else None

    def stray(self, position: int, cell: str, place: str, hint: str = "") -> StrayWord:
        name, shown = self.names[position], cell if len(cell) < 50 else cell[:47] + "..."
        text = f"Column {name!r} holds numbers, but {shown!r} in {place}."
        remedy: Remedy = "missing_values" if is_placeholder(cell := tidy(cell)) else "categorical"
        if is_numeral(cell):
            remedy, marked = "exclude", not self.typed and ("," in cell or "." in cell)
            text += " Write it as a plain number, without units or grouping"
            text += ", or give the decimal mark with decimal= (--decimal)." if marked else "."
        return StrayWord(Fault(name, text + hint, remedy, cell))

    def numbers_from(self, position: int, labels: Labels, place: Callable[[int], str]) -> Floats:
        """Numbers that are stored as text."""
        codes, values = labels
        found = [self.notation.number(label(value)) for value in values]
        if (words := np.array([value is None for value in found] + [False])[codes]).any():
            row = int(words.argmax())
            raise self.stray(position, str(values[codes[row]]), place(row))
        return np.array([*found, np.nan], np.float64)[codes]


def batch_rows(width: int) -> int:
    """Enough rows that the work on each column is worth its overhead."""
    return max(BATCH_CELLS // max(width, 1), min(256, 16 * BATCH_CELLS // max(width, 1)), 1)
