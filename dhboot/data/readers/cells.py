"""What a cell of text means: a number, a label or nothing."""

import re
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from itertools import islice
from typing import Any

import numpy as np

from dhboot.contracts.arrays import Floats
from dhboot.data.names import tidy

MISSING = frozenset(
    ["", ".", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NAN", "NULL", "null"]
)
_SPACES = " '\u2019"
#: Digits with marks, signs and units round them: meant as a number, even if not readable as one.
_FORMATTED = re.compile(
    r"[-+−(]?[$€£¥]? ?[-+−]?(\d[\d.,'’ ]*|[.,]\d+)([eE][-+]?\d+)? ?[%‰$€£¥]?\)?"
)
_PLACEHOLDER = re.compile(r"\W+|n[./]?[ad]\.?|none|null|missing|unknown|#[a-z/0]+[!?]", re.I)
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d\d(\d\d)?)([ T].*)?|\d{4}-(0\d|1[012])"
    rf"|\d\d?:\d\d(:[\d.]+)?( ?[ap]m)?|(\d\d?\.?[- ]?{_MONTH}[- ]?|{_MONTH} \d\d?, )\d\d(\d\d)?",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Notation:
    """How a file writes numbers."""

    decimal: str = "."
    #: Whether the other mark is known to group thousands, so that 1,234 has one meaning.
    grouped: bool = False
    #: The cells that stand for a missing number.
    missing: frozenset[str] = MISSING

    def number(self, cell: str) -> float | None:
        """The value, NaN for a missing one, or None for anything else."""
        if cell in self.missing:
            return np.nan
        if (value := self._plain(cell)) is not None:
            return value
        if (cell := tidy(cell).replace("\u2212", "-")) in self.missing:
            return np.nan
        marks = _SPACES + (",." if self.decimal == "." else ".,")[0] * self.grouped
        whole = rf"[-+]?[1-9]\d{{0,2}}([{marks}])\d{{3}}(\1\d{{3}})*"
        if match := re.fullmatch(rf"{whole}([{self.decimal}]\d*)?", cell):
            cell = cell.replace(match[1], "")
        return self._plain(cell)

    def _is_plain(self, text: str) -> bool:
        # Python's float also takes 1_000 and the digits of other scripts.
        return text.isascii() and "_" not in text and (self.decimal == "." or "." not in text)

    def _plain(self, cell: str) -> float | None:
        try:
            return float(cell.replace(self.decimal, ".")) if self._is_plain(cell) else None
        except ValueError:
            return None

    def numbers(self, cells: Sequence[str], *, bulk: bool = False) -> Floats | int:
        """The values, or the position of the first cell that is no number."""
        text = "\n".join(cells)
        if bulk:
            data, lines = (text + "\n").encode(), {"quote_char": False, "ignore_empty_lines": False}
            table = self.by_arrow(data, (len(cells), 1), {0: "f8"}, delimiter="\x1f", **lines)
            if table is not None:
                from dhboot.data.readers.buffers import floats

                return floats(table[0])
        if self.decimal == "." and self._is_plain(text):
            with suppress(ValueError):
                return np.array(cells, np.float64)
        values = list(map(self.number, cells))
        return values.index(None) if None in values else np.array(values, np.float64)

    def by_arrow(self, data: bytes, shape: tuple[int, int], types: Any, **dialect: Any) -> Any:
        """The columns whose positions `types` has, or None if Arrow finds no such table."""
        import pyarrow as pa
        from pyarrow import csv

        names, types = list(map(str, range(shape[1]))), {str(j): t for j, t in types.items()}
        read = csv.ReadOptions(use_threads=False, column_names=names, block_size=len(data) + 1)
        convert = csv.ConvertOptions(
            column_types=types,
            include_columns=list(types),
            null_values=list(self.missing),
            decimal_point=self.decimal,
        )
        try:
            table = csv.read_csv(pa.py_buffer(data), read, csv.ParseOptions(**dialect), convert)
        except pa.ArrowInvalid:
            return None
        return table if len(table) == shape[0] else None  # empty lines, or line ends within quotes


def label(value: object) -> str:
    """A level's name, the same whatever the format that held it. It is empty for a null."""
    if isinstance(value, bytes):
        value = value.decode(errors="backslashreplace")
    elif isinstance(value, Decimal):
        value = f"{value.normalize():f}"
    if value is None or value != value:
        return ""
    if (text := tidy(value)) in ("TRUE", "true", "FALSE", "false"):
        return text.capitalize()
    if text.endswith(" 00:00:00") and is_date(text):
        return text[:-9]
    return text[:-2] if text.endswith(".0") and text[:-2].lstrip("-").isdigit() else text


def sorted_levels(levels: Iterable[str]) -> list[str]:
    """By value if all are numbers, else as text."""
    numbers = {level: Notation(missing=frozenset()).number(level) for level in levels}
    numeric = all(number is not None and number == number for number in numbers.values())
    return sorted(numbers, key=lambda level: (numbers[level] if numeric else 0, level))


def is_placeholder(text: str) -> bool:
    """Whether this, among numbers, most likely stands for a missing one."""
    return _PLACEHOLDER.fullmatch(text) is not None


def is_date(text: str) -> bool:
    return _DATE.fullmatch(text) is not None


def is_numeral(text: str) -> bool:
    """Whether this is meant as a number, in any notation."""
    if _FORMATTED.fullmatch(text):
        return not (text.count(".") == 2 and is_date(text))
    return text not in MISSING and Notation()._plain(text) is not None


def kind_of(sample: Iterable[str], missing: Collection[str]) -> str:
    """What most of a column's first cells are. The rest must turn out the same."""
    cells = [text for cell in sample if (text := tidy(cell)) not in missing]
    if not cells:
        return "blank"
    # The search stops once half of the cells have proved to be numerals.
    beyond_half = islice(filter(is_numeral, cells), (len(cells) - 1) // 2, None)
    return "number" if any(beyond_half) else "text"
