"""What keeps a table from being used, and the one set of arguments that gets past all of it."""

import json
import shlex
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

from dhboot.data.names import folded
from dhboot.data.options import Options
from dhboot.errors import InputError, printable

Remedy = Literal["exclude", "categorical", "missing", "missing_values", "total_row"]
MAX_SHOWN = 30


@dataclass(frozen=True)
class Fault:
    #: Empty for a fault of a row.
    column: str
    text: str
    #: The option that gets past it, and the cell that `missing_values` would need.
    remedy: Remedy = "exclude"
    cell: str = ""


class Faults(InputError):
    """Its arguments are faults. `Advice` words them, once the table's others are known too."""


class Advice:
    def __init__(self, options: Options, named: Mapping[str, str]) -> None:
        self.options, self.named = options, named
        self.faults: dict[tuple[str, str], Fault] = {}

    def add(self, faults: Iterable[Fault]) -> None:
        for fault in faults:
            whole = fault.remedy in ("exclude", "categorical")
            key = (fault.column, "" if whole else fault.remedy + fault.cell)
            if whole and key in self.faults:  # indicators did not help
                fault = replace(self.faults[key], remedy="exclude")
            self.faults[key] = fault

    def columns(self, *remedies: Remedy) -> list[str]:
        return [fault.column for fault in self.faults.values() if fault.remedy in remedies]

    def lost_roles(self) -> dict[str, str]:
        """The roles whose columns are at fault in a way that no option mends."""
        lost = {folded(name): name for name in self.columns("exclude", "categorical")}
        return {r: lost[folded(name)] for r, name in self.named.items() if folded(name) in lost}

    def arguments(self, *, lost: Iterable[str] = ()) -> dict[str, Any]:
        """The options to change, with the values that the caller gave and those to add."""
        gone, remedies = set(self.columns("exclude")), self._remedies()
        more = {
            "missing_values": [f.cell for f in self._open() if f.remedy == "missing_values"],
            "categorical": [name for name in self.columns("categorical") if name not in gone],
            "exclude": self.columns("exclude"),
        }
        found: dict[str, Any] = {k: "drop" for k in ("missing", "total_row") if k in remedies}
        for key, values in more.items():
            if values := [v for v in values if key == "missing_values" or v not in lost]:
                found[key] = tuple(dict.fromkeys([*(getattr(self.options, key) or ()), *values]))
        return found

    def _open(self) -> list[Fault]:
        """Gaps do not matter in a column that is left out."""
        gone = set(self.columns("exclude"))
        return [f for f in self.faults.values() if f.remedy == "exclude" or f.column not in gone]

    def _remedies(self) -> set[str]:
        found: set[str] = {fault.remedy for fault in self._open()}
        dropping = "missing_values" in found and self.options.missing == "error"
        return found | {"missing"} if dropping else found

    def error(self, marks: Iterable[str], remark: str) -> InputError:
        """`marks` are the usual marks of missing labels that the table was seen to have."""
        faults = sorted(self._open(), key=lambda fault: fault.remedy == "missing")
        lines = [fault.text for fault in faults[:MAX_SHOWN]]
        if len(faults) > MAX_SHOWN:
            lines.append(f"There are {len(faults) - MAX_SHOWN:,} more such faults.")
        lost = self.lost_roles()
        for role, name in lost.items():
            part = "the response" if role == "y" else role
            lines.append(f"Correct {name!r}, or choose another column as {part}.")
        if arguments := self.arguments(lost=list(lost.values())):
            if "missing_values" in arguments and self.options.missing_values is None:
                arguments["missing_values"] += tuple(sorted(marks))
            call = ", ".join(
                f"{k}={json.dumps(v, ensure_ascii=False)}" for k, v in arguments.items()
            )
            flags = " ".join(f"--{k.replace('_', '-')} {_flag(v)}" for k, v in arguments.items())
            start = "For the rest, pass" if lost else "Correct the data, or pass"
            lines.append(printable(f"{start} {call} ({flags})."))
        return InputError(("\n" if len(faults) > 1 else " ").join([*lines, remark]).strip())


def _flag(value: str | tuple[str, ...]) -> str:
    parts = [value] if isinstance(value, str) else value
    return shlex.quote(",".join(part.replace(",", "\\,") for part in parts))


def drop_total(place: str, evidence: str, options: Options) -> str:
    """The note on a total that the caller asked to drop. Any other is a fault."""
    if options.total_row == "drop":
        return f"Dropped the last row, {place}, which {evidence}."
    keep = 'If it is an observation, keep it with total_row="keep" (--total-row keep).'
    raise Faults(Fault("", f"The last row, {place}, {evidence}. {keep}", "total_row"))
