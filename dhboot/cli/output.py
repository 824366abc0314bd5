"""Results on standard output, and in a page."""

import csv
import json
import os
import sys
from functools import cache
from importlib.util import find_spec
from math import isfinite
from pathlib import Path
from typing import Any

from dhboot.cli.messages import say
from dhboot.cli.options import Names, Output, names
from dhboot.contracts.arguments import number_between, one_of, whole_number
from dhboot.errors import InputError, listing, printable
from dhboot.kernels.jit import before_compiling
from dhboot.results.options import ADJUSTMENTS, METHODS, PLAIN, View


def check(options: Output, resampled: bool = True) -> None:
    """Before the run, so that a slip here loses none of it."""
    one_of("format", options.format, ("table", "csv", "json"))
    one_of("method", options.method, METHODS if resampled else ("auto", "t", "normal"))
    one_of("adjustment", options.adjust, ("auto", *(ADJUSTMENTS if resampled else PLAIN)))
    number_between("--confidence-level", options.confidence_level, 0, 1)
    whole_number("--top", options.top)
    _null(options.tested)
    if options.html is not None:
        folder = os.path.dirname(os.path.abspath(options.html))
        if os.path.isdir(options.html) or not os.access(folder, os.W_OK):
            raise InputError(f"Cannot write {options.html}. Name a file in a folder that exists.")
        if os.path.exists(options.html) and not options.html.lower().endswith((".html", ".htm")):
            raise InputError(f"{options.html} exists and is not a page. Choose another name.")
        if find_spec("matplotlib") is None:
            say("warning: the page will have no plots. Install matplotlib to get them.")


def _null(given: Names) -> Any:
    pairs = [text.rpartition("=") for text in given or ["0"]]
    try:
        values = {name: float(value) for name, _, value in pairs}
    except ValueError:
        values = {}
    mixed = "" in values and len(pairs) > 1
    if len(values) < len(pairs) or mixed or not all(map(isfinite, values.values())):
        raise InputError("--null takes one number, or NAME=NUMBER once for each of some names.")
    return values.get("", values)


def show(result: Any, options: Output, expected_false: float = 1.0) -> None:
    from dhboot.results import text
    from dhboot.results.storage import plain_list as plain

    level, null, record = options.confidence_level, _null(options.tested), result._record
    view = View(
        level, options.method, options.adjust, options.top, null, options.tail, expected_false
    )
    joint, tested = _joint_test(result, names(options.joint_test), null)
    if options.format == "table":
        table = result._table(view)
        cautions = table.cautions
        print(text.plain(table, tested))
    else:
        columns, cautions = result._cautioned(view)
        legend = result._legend(view, columns, range(len(result.names)))
        columns = {"name": result.names, **record.annotations, **columns}
        if options.format == "csv":
            for line in (text.heading(record), *legend, *record.remarks, *tested):
                say(line)
            cells = (
                [_cell(v) for v in c] for c in (list(columns), *zip(*columns.values(), strict=True))
            )
            csv.writer(sys.stdout, lineterminator="\n").writerows(cells)
        else:
            about = result._about(view)
            about = record.as_dict() | dict(zip(about, plain(about.values()), strict=True))
            about |= joint
            about["warnings"] = [*record.warnings, *cautions]
            rows = zip(*map(plain, columns.values()), strict=True)
            about["parameters"] = [dict(zip(columns, row, strict=True)) for row in rows]
            json.dump(about, sys.stdout, indent=1, default=lambda value: value.tolist())
            print()
    sys.stdout.flush()
    for caution in cautions:
        say(f"warning: {caution}")
    if options.html is not None:
        Path(options.html).write_text(result._page(view), encoding="utf-8")


def _joint_test(result: Any, members: Names, null: Any) -> tuple[dict[str, Any], list[str]]:
    """For JSON, and in words."""
    if members is None:
        return {}, []
    if not hasattr(result, "joint_test"):
        raise InputError("This result has no Wald test. Leave out --joint-test.")
    if isinstance(null, dict):
        null = {name: value for name, value in null.items() if name in members} or 0.0
    found = result.joint_test(members, null)
    words = (
        f"Joint test of {listing(members, 20)}: Wald statistic {found[0]:.4g}, p = {found[1]:.4g}."
    )
    return {"joint_test": {"members": members, **found._asdict()}}, [words]


def describe(dataset: Any) -> None:
    for note in dataset.notes:
        say(note)
    print(repr(dataset)[1:-1])


def _cell(value: Any) -> Any:
    if not isinstance(value, str):
        return "" if value != value else value
    text = printable(value)
    # A spreadsheet takes a cell that starts with one of these for a formula.
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


@cache  # once a process
def announce_compiling() -> None:
    before_compiling.add(lambda: say("compiling kernels, which later runs will reuse"))
