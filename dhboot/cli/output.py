"""Results on standard output, and in a page."""

import csv
import json
import math
import os
import sys
from dataclasses import asdict
from importlib.util import find_spec
from typing import Any

from dhboot.cli.messages import say
from dhboot.cli.options import Output
from dhboot.contracts.arguments import number_between, one_of, whole_number
from dhboot.errors import InputError, printable


def check(options: Output, resampled: bool = True) -> None:
    """Before the run, so that a slip here loses none of it."""
    from dhboot.results import adjustments
    from dhboot.results.intervals import METHODS

    one_of("format", options.format, ("table", "csv", "json"))
    one_of("method", options.method, ("auto", *(METHODS if resampled else ("t", "normal"))))
    known = ("auto", *adjustments.PLAIN, *(adjustments.RESAMPLED if resampled else ()))
    one_of("adjustment", options.adjust, known)
    number_between("--confidence-level", options.confidence_level, 0, 1)
    whole_number("--top", options.top)
    if options.html is not None:
        folder = os.path.dirname(os.path.abspath(options.html))
        if os.path.isdir(options.html) or not os.access(folder, os.W_OK):
            raise InputError(f"Cannot write {options.html}. Name a file in a folder that exists.")
        if os.path.exists(options.html) and not options.html.lower().endswith((".html", ".htm")):
            raise InputError(f"{options.html} exists and is not a page. Choose another name.")
        if find_spec("matplotlib") is None:
            say("warning: the page will have no plots. Install matplotlib to get them.")


def show(result: Any, options: Output) -> None:
    from dhboot.results.page import page
    from dhboot.results.text import headline, report

    asked = (options.confidence_level, options.method)
    if options.format == "table":
        print(report(result, *asked, options.top, options.adjust))
    else:
        columns = result._columns(*asked, options.adjust)
        values = zip(*(column.tolist() for column in columns.values()), strict=True)
        rows = zip(result._names, values, strict=True)
        if options.format == "csv":
            for line in (headline(result), *result._record.remarks):
                say(line)
            writer = csv.writer(sys.stdout, lineterminator="\n")
            writer.writerow(["name", *columns])
            writer.writerows(
                [_text(name), *("" if v != v else v for v in row)] for name, row in rows
            )
        else:
            about = asdict(result._record) | {"confidence_level": options.confidence_level}
            about["method"] = about["method"] if options.method == "auto" else options.method
            about["warnings"] += result._cautions(options.adjust, 1 - options.confidence_level)
            about["parameters"] = [
                {"name": name} | dict(zip(columns, map(_finite, row), strict=True))
                for name, row in rows
            ]
            json.dump(about, sys.stdout, indent=1, default=lambda value: value.tolist())
            print()
    sys.stdout.flush()
    if options.html is not None:
        text = page(result, *asked, options.adjust)
        with open(options.html, "w", encoding="utf-8") as file:
            file.write(text)


def describe(dataset: Any) -> None:
    for note in dataset.notes:
        if isinstance(note, str):
            say(note)
    print(repr(dataset)[1:-1])


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _text(name: str) -> str:
    """A spreadsheet takes a cell that starts with one of these for a formula."""
    name = printable(name)
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name


def announce_compiling() -> None:
    from numba.core import event

    class Once(event.Listener):
        said = False

        def on_start(self, _: Any) -> None:
            if not self.said:
                self.said = True
                say("compiling kernels, which later runs will reuse")

        def on_end(self, _: Any) -> None:
            pass

    event.register("numba:compile", Once())
