"""Results as plain text: what the terminal and `repr` show, and the words that the page shares."""

import textwrap
import unicodedata
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dhboot.contracts.arrays import Floats, Ints
from dhboot.errors import printable

if TYPE_CHECKING:
    from dhboot.results.base import Result

LONGEST_NAME = 40
METHOD_NAMES = {"bca": "BCa", "bc": "bias-corrected"}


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


def pvalue(value: float) -> str:
    if np.isnan(value):
        return "NaN"
    return f"{value:.4f}" if value >= 1e-4 else f"{value:.0e}" if value else "<1e-300"


def strength(result: "Result") -> Floats:
    """|estimate| in standard errors, which breaks the ties between resampled p-values."""
    error = result.standard_error
    return np.nan_to_num(np.abs(result.estimate) / np.where(error > 0, error, np.nan), nan=-1)


def strongest(result: "Result", most: int, columns: Mapping[str, Floats] | None = None) -> Ints:
    """All parameters in their order if there are no more than `most`, else the strongest first."""
    if len(result.estimate) <= most:
        return np.arange(len(result.estimate))
    keys = [] if columns is None else [columns["pvalue"], columns["pvalue_adjusted"]]
    return np.lexsort([-strength(result), *keys])[:most]


def headline(result: "Result") -> str:
    record = result._record
    parts = [f"{record.n_rows:,} rows"]
    if record.n_units != record.n_rows:
        parts[0] += f" in {record.n_units:,} clusters"
    if record.scheme:
        parts += [f"{record.scheme}, {record.n_resamples:,} replicates"]
    if record.scheme and not record.scheme.startswith(("delete-1,", "exh")):
        parts += [] if record.scheme == "delete-1" else [f"seed {record.seed}"]
    verb = record.verb.replace("_", " ").capitalize()
    return printable(f"{verb} of {record.estimator}: {', '.join(parts)}")


class Table(NamedTuple):
    header: list[str]
    rows: list[list[str]]
    footer: list[str]


def table(result: "Result", level: float, method: str, most: int, adjust: str = "auto") -> Table:
    columns = result._columns(level, method, adjust)
    shown, k = strongest(result, most, columns), len(result.estimate)
    titles = {"estimate": "estimate", "standard_error": "std. error", "low": "low", "high": "high"}
    titles |= {"pvalue": "p-value"}
    if k > 1:
        titles |= {"simultaneous_low": "simult. low", "simultaneous_high": "simult. high"}
        titles |= {"pvalue_adjusted": "adj. p"}

    def cell(key: str, j: int) -> str:
        value = columns[key][j]
        return pvalue(value) if "pvalue" in key else number(value, result.standard_error[j])

    rows = [[shortened(result._names[j]), *(cell(key, j) for key in titles)] for j in shown]
    footer = []
    if len(shown) < k:
        passing = np.count_nonzero(columns["pvalue_adjusted"] <= 1 - level + 1e-12)
        footer.append(
            f"… and {k - len(shown):,} more, weaker than these. Of all {k:,}, {passing:,} have an "
            f"adjusted p-value of {1 - level:.3g} or less."
        )
    name = result._record.method if method == "auto" else method
    legend = f"{100 * level:.10g}% {METHOD_NAMES.get(name, name)} intervals"
    if k > 1:
        adjustment = result._adjustment if adjust == "auto" else adjust
        legend += (
            f"; the simultaneous ones and the {adjustment} p-values hold for all {k:,} at once"
        )
    footer.append(f"{legend}.")
    if hasattr(result, "monte_carlo_error"):
        ends = np.maximum(*result.monte_carlo_error(level, method=method))[shown]
        widths = (columns["high"] - columns["low"])[shown]
        if (shares := ends[widths > 0] / widths[widths > 0]).any():
            footer.append(
                f"Their ends have a Monte Carlo error of up to {shares.max():.1%} of the width."
            )
    return Table(["name", *titles.values()], rows, footer)


def _width(text: str) -> int:
    wide = sum(unicodedata.east_asian_width(c) in "WF" for c in text)
    return len(text) + wide - sum(bool(unicodedata.combining(c)) for c in text)


def aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]

    def padded(i: int, cell: str) -> str:
        gap = " " * (widths[i] - _width(cell))
        return gap + cell if i else cell + gap

    return ["  ".join(padded(i, cell) for i, cell in enumerate(row)) for row in rows]


def _wrapped(paragraphs: list[str]) -> list[str]:
    return [textwrap.fill(printable(text), 100, subsequent_indent="  ") for text in paragraphs]


def report(result: "Result", level: float, method: str, most: int, adjust: str = "auto") -> str:
    header, rows, footer = table(result, level, method, most, adjust)
    remarks = list(result._record.remarks)
    lines = [headline(result), "", *aligned([header, *rows]), "", *_wrapped(footer + remarks)]
    return "\n".join(lines)


def brief_table(result: "Result") -> Table:
    """Takes no pass over the data or the replicates."""
    shown, errors = strongest(result, 10), result.standard_error
    rows = [
        [shortened(result._names[j]), number(result.estimate[j], errors[j]), number(errors[j])]
        for j in shown
    ]
    rest = len(errors) - len(shown)
    footer = [f"… and {rest:,} more, weaker than these."] if rest else []
    footer += result._record.remarks
    footer += [f"Warning: {text}" for text in result._record.warnings]
    return Table(["name", "estimate", "std. error"], rows, footer)


def brief(result: "Result") -> str:
    header, rows, footer = brief_table(result)
    hint = "summary() adds intervals and p-values."
    return "\n".join([headline(result), *aligned([header, *rows]), *_wrapped([*footer, hint])])
