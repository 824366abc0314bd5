"""Results as plain text: what the terminal and `repr` show, and the words that the page shares."""

import textwrap
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from dhboot.contracts.arrays import Array, Ints
from dhboot.errors import printable
from dhboot.results.record import Record

LONGEST_NAME = 40
TITLES = {
    "baseline_units": "base units",
    "standard_error": "std. error",
    "pvalue": "p-value",
    "expected_false": "expected false",
}
#: The columns that say nothing new of one parameter.
OF_FAMILY = {
    "simultaneous_low": "simult. low",
    "simultaneous_high": "simult. high",
    "pvalue_adjusted": "adj. p",
}


def shortened(name: str) -> str:
    name = printable(name)
    half = LONGEST_NAME // 2
    return name if len(name) <= LONGEST_NAME else f"{name[: half - 1]}…{name[-half:]}"


def number(value: float, error: float = np.nan) -> str:
    """Four digits, or as many as it takes to show the error's first two."""
    if np.isnan(value):
        return "NaN"
    digits = 4
    if error > 0 and 0 < abs(value) < np.inf:
        digits = min(max(int(np.log10(abs(value)) // 1 - np.log10(error) // 1) + 2, 4), 15)
    if 1e4 <= abs(value) < 1e9 and digits <= len(f"{abs(value):.0f}"):
        return f"{value:.0f}"
    return f"{value + 0.0:#.{digits}g}".rstrip(".")


def percent(value: float, error: float) -> str:
    """With as many decimals as show the error's first two digits."""
    decimals = int(np.clip(1 - np.log10(100 * error) // 1, 0, 8)) if 0 < error < np.inf else 1
    return f"{value:+.{decimals}%}" if np.isfinite(value) else number(value)


def pvalue(value: float) -> str:
    if np.isnan(value):
        return "NaN"
    return f"{value:.4f}" if value >= 1e-4 else f"{value:.0e}" if value else "<1e-300"


def heading(record: Record) -> str:
    parts = [f"{record.n_rows:,} rows"]
    if record.n_units != record.n_rows:
        parts[0] += f" in {record.n_units:,} clusters" + _then(" by ", record.groups)
    if record.scheme:
        parts += [f"{record.scheme}, {record.n_resamples:,} replicates"]
        parts += [f"seed {record.seed}"] * record.random
    verb = record.verb.replace("_", " ").capitalize()
    subject = (record.title or record.estimator) + _then(" for ", record.response)
    return printable(f"{verb} of {subject}{_then(' in ', record.data)}: {', '.join(parts)}")


def _then(word: str, name: str | None) -> str:
    return word + shortened(name) if name else ""


class TextTable(NamedTuple):
    record: Record
    header: list[str]
    rows: list[list[str]]
    legend: list[str]
    #: What making this table warned of, beyond the record's warnings.
    cautions: Sequence[str] = ()

    @property
    def warnings(self) -> list[str]:
        return [*self.record.warnings, *self.cautions]


def table(
    record: Record,
    names: Sequence[str],
    columns: Mapping[str, Array],
    shown: Ints,
    legend: list[str],
    cautions: Sequence[str] = (),
) -> TextTable:
    columns = {**record.annotations, **columns}
    keys = [key for key in columns if key not in OF_FAMILY]
    keys += [key for key in OF_FAMILY if key in columns and len(names) > 1]
    errors = columns.get("standard_error", np.full(len(names), np.nan))

    def cell(key: str, value: Any, error: float) -> str:
        if isinstance(value, np.bool_):
            return "yes" if value else "no"
        if not isinstance(value, float):
            return shortened(str(value))
        return pvalue(value) if key.startswith("pvalue") else number(value, error)

    header = ["name", *((TITLES | OF_FAMILY).get(key, shortened(key)) for key in keys)]
    rows = [
        [shortened(names[j]), *(cell(key, columns[key][j], errors[j]) for key in keys)]
        for j in shown
    ]
    return TextTable(record, header, rows, legend, cautions)


def width(text: str) -> int:
    wide = sum(unicodedata.east_asian_width(c) in "WF" for c in text)
    return len(text) + wide - sum(bool(unicodedata.combining(c)) for c in text)


def aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(width, column)) for column in zip(*rows, strict=True)]

    def padded(i: int, cell: str) -> str:
        gap = " " * (widths[i] - width(cell))
        return gap + cell if i else cell + gap

    return ["  ".join(padded(i, cell) for i, cell in enumerate(row)) for row in rows]


def plain(table: TextTable, after: Sequence[str] = (), spaced: bool = True) -> str:
    paragraphs = [" ".join(table.legend), *table.record.remarks, *after]
    below = [textwrap.fill(printable(p), 100, subsequent_indent="  ") for p in paragraphs if p]
    parts = [[heading(table.record)], aligned([table.header, *table.rows]), below]
    return ("\n\n" if spaced else "\n").join(map("\n".join, parts))
