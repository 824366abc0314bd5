"""Scanning a table again: when a column turns out otherwise, and to find all of its faults.

After a fault, trial scans follow their own advice until one passes. So the advice is known to work.
"""

import contextlib
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import TypeVar

from dhboot.data.encoding.scanning import LateCategorical, Scan
from dhboot.data.encoding.selection import select
from dhboot.data.faults import Advice, Fault, Faults
from dhboot.data.names import Finder
from dhboot.data.options import Options
from dhboot.data.readers.base import Reader, StrayWord
from dhboot.data.readers.cells import MISSING
from dhboot.data.readers.parts import Tables
from dhboot.errors import InputError

T = TypeVar("T")
#: An error must not wait for the whole of a large table.
MAX_TRIALS, MAX_TRIAL_CELLS = 100, 2**24
#: A mix of numbers and words is advised as categorical if it has no more levels than this.
MAX_ADVISED_LEVELS = 12


def scanned(
    readers: Tables, named: Mapping[str, str], options: Options, consume: Callable[[Scan], T]
) -> T:
    """`consume` a scan, or raise one error that lists every fault."""
    scanner = _Scanner(readers)
    try:
        return scanner.run(named, options, consume)
    except Faults as error:
        faults = error.args
    raise scanner.diagnose(Advice(options, named), faults)


class _Scanner:
    first: Reader

    def __init__(self, readers: Tables) -> None:
        self.readers = readers
        self.kinds: dict[str, str] = {}

    def run(self, named: Mapping[str, str], options: Options, consume: Callable[[Scan], T]) -> T:
        while True:
            with contextlib.closing(self.readers(options)) as readers:
                self.first = first = next(readers)
                try:
                    chosen = select(first, named, options, self.kinds)
                    return consume(Scan(chosen, chain([first], readers)))
                except LateCategorical as late:
                    self.kinds[late.args[0]] = "category"
                except StrayWord as stray:
                    (fault,) = stray.args
                    name = first.names[position := Finder(first.names)(fault.column)]
                    blank = self.kinds.get(name, first.kinds[position]) == "blank"
                    if not blank or fault.remedy != "categorical" or first.piped:
                        raise Faults(replace(fault, column=name)) from None
                    self.kinds[name] = "text"

    def diagnose(self, advice: Advice, faults: tuple[Fault, ...]) -> InputError:
        advice.add(faults)
        for _ in range(0 if self.first.piped else MAX_TRIALS):
            lost, arguments = advice.lost_roles(), advice.arguments()
            arguments["exclude"] = (*arguments.get("exclude", ()), *lost.values())
            arguments["exclude"] += advice.options.exclude or ()
            if "missing_values" in arguments and advice.options.missing_values is None:
                arguments["missing_values"] += () if self.first.typed else tuple(MISSING)
            arguments["missing"] = "drop"
            options = replace(advice.options, **arguments)
            named = {role: name for role, name in advice.named.items() if role not in lost}
            try:
                scan = self.run(named, options, partial(_trial, advice))
            except Faults as error:
                advice.add(error.args)
                continue
            except InputError as error:
                return advice.error((), f"That is not enough: {error}")
            if advice.options.missing == "error":
                if not scan.cut:  # the gaps may have been in a total that is now dropped
                    found = advice.faults.items()
                    advice.faults = {key: f for key, f in found if f.remedy != "missing"}
                advice.add(map(scan.gap_fault, scan.found.gaps))
            remark = f"Only the first {scan.found.seen:,} rows were searched for more faults."
            return advice.error(scan.marks & MISSING, remark * scan.cut)
        return advice.error((), "There may be more faults.")


def _trial(advice: Advice, scan: Scan) -> Scan:
    for _ in scan.batches(MAX_TRIAL_CELLS):
        pass
    found = scan.found
    if not scan.cut:
        scan.check_rows(found)
    # Dropping rows for the sake of a column that is mostly empty would lose most of the data.
    design = {scan.chosen.names[j] for j in scan.chosen.design}
    sparse = [name for name in found.gaps if name in design and 2 * found.gaps[name] > found.seen]
    if sparse and advice.options.missing == "error" and len(sparse) < len(design):
        raise Faults(*(replace(scan.gap_fault(name), remedy="exclude") for name in sparse))
    advised = advice.columns("categorical")
    varied = [f for f in found.factors if f.name in advised and len(f.codes) > MAX_ADVISED_LEVELS]
    if varied:
        raise Faults(*(Fault(levels.name, "") for levels in varied))
    if found.rows:
        found.finish(cut=scan.cut)
    return scan
