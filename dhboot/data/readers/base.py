"""What every reader of tables gives: named columns, and batches of their rows."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dhboot.contracts.arrays import Array, Floats
from dhboot.data.readers.cells import Notation, is_numeral
from dhboot.errors import InputError

BATCH_CELLS = 2**19
#: The rows from which the kind of a column of text is judged.
SAMPLE_ROWS = 1000
#: Each row's position among the values, or -1 if it has none, and the distinct values.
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


class StrayWord(InputError):
    """Text in a column of numbers."""

    column: str
    #: False for a number in a notation that could not be read.
    is_word: bool


@dataclass
class Reader(ABC):
    #: The file's name, or "the data frame".
    title: str
    names: list[str] = field(default_factory=list)
    #: "number", "text", "blank" (empty so far), "category" (declared so), or a type of no use.
    kinds: list[str] = field(default_factory=list)
    #: Columns of row names, which are read only if asked for by name.
    hidden: set[int] = field(default_factory=set)
    #: The declared order of a column's levels.
    orders: dict[int, Sequence[Any]] = field(default_factory=dict)
    in_memory: bool = False
    notes: list[Any] = field(default_factory=list)

    @abstractmethod
    def jobs(self, numeric: Sequence[int], labelled: Sequence[int]) -> Iterator[Job]:
        """Jobs, safe on any thread, that read these columns as numbers and as labels."""

    def stray(self, position: int, cell: str, place: str, hint: str = "") -> StrayWord:
        name, shown = self.names[position], cell if len(cell) < 50 else cell[:47] + "..."
        if is_numeral(cell.strip()):
            remedy = "Write it as a plain number, without units or grouping"
            if "," in cell or "." in cell:
                remedy += ", or give the decimal mark with decimal= (--decimal)"
        else:
            remedy = (
                "Correct it, write NA if it is missing, or name the column in categorical= "
                "(--categorical) or exclude= (--exclude)"
            )
        error = StrayWord(
            f"Column {name!r} holds numbers, but {shown!r} in {place}. {remedy}.{hint}"
        )
        error.column, error.is_word = name, not is_numeral(cell.strip())
        return error

    def numbers_from(
        self, position: int, labels: Labels, place: Callable[[int], str], notation: Notation
    ) -> Floats:
        """Numbers that are stored as text."""
        codes, values = labels
        found = [np.nan if value is None else notation.number(str(value)) for value in values]
        if (words := np.array([value is None for value in found] + [False])[codes]).any():
            row = int(words.argmax())
            raise self.stray(position, str(values[codes[row]]), place(row))
        return np.array([*found, np.nan], np.float64)[codes]


def counted(title: str, start: int) -> Callable[[int], str]:
    return lambda row: f"row {start + row} (counting from 0) of {title}"


def batch_rows(width: int) -> int:
    """Enough rows that the work on each column is worth its overhead."""
    return max(BATCH_CELLS // max(width, 1), min(256, 16 * BATCH_CELLS // max(width, 1)), 1)


def is_index_name(name: str) -> bool:
    """The names that pandas and readr give to a column of row names that had none."""
    return name in ("Unnamed: 0", "Unnamed: 0.1", "__index_level_0__", "...1")
