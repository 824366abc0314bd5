"""What a scan learns of its rows. The findings of a table's parts add up to those of the whole."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dhboot.contracts.arrays import Floats, Ints
from dhboot.data.contents import is_label, is_role
from dhboot.data.encoding.levels import Levels, baseline_notes
from dhboot.data.encoding.missing import dropped_warning
from dhboot.data.encoding.selection import ChosenColumns
from dhboot.data.encoding.totals import Totals
from dhboot.data.faults import Faults

#: Of the files' own remarks, which a thousand files would repeat.
MAX_REMARKS = 10


@dataclass
class Findings:
    #: Of the design's categorical columns, then of a response or weights that are text.
    levels: list[Levels]
    #: The rows that were read, those kept, and those dropped for missing values.
    seen: int = 0
    rows: int = 0
    dropped: int = 0
    empty_rows: int = 0
    #: How many values each column lacks.
    gaps: Counter[str] = field(default_factory=Counter)
    #: The readers' notes, the warnings on the first rows, and the notes on totals.
    notes: list[Any] = field(default_factory=list)
    doubts: list[Any] = field(default_factory=list)
    dropped_totals: list[str] = field(default_factory=list)
    #: The sums of the last table.
    totals: Totals | None = None

    @classmethod
    def of(cls, chosen: ChosenColumns) -> "Findings":
        uses = zip(chosen.labelled, chosen.uses, strict=True)
        return cls([Levels(chosen.names[j], use) for j, use in uses if not is_label(use)])

    @property
    def factors(self) -> list[Levels]:
        return [levels for levels in self.levels if not is_role(levels.use)]

    def add(self, later: "Findings") -> list[Ints]:
        """Takes in the next part. For each column of levels, the code here of each code there."""
        self.doubts = self.doubts if self.rows else later.doubts
        for name in ("seen", "rows", "dropped", "empty_rows", "gaps", "notes", "dropped_totals"):
            setattr(self, name, getattr(self, name) + getattr(later, name))
        tables = []
        for own, theirs in zip(self.levels, later.levels, strict=True):
            own.orders = [set().union(*own.orders, *theirs.orders)]
            tables.append(own.encode((np.arange(len(theirs.codes)), list(theirs.codes))))
        return tables

    def finish(
        self, *, cut: bool = False
    ) -> tuple[dict[str, list[str]], dict[str, Floats], list[Any]]:
        """The design's levels; the number for each code of a response or weights; and all notes."""
        notes = [n for k, n in enumerate(self.notes) if k < MAX_REMARKS or isinstance(n, Warning)]
        notes += [*self.doubts, *self.dropped_totals]
        if self.empty_rows:
            notes.append(f"Skipped {self.empty_rows:,} empty row{'s' * (self.empty_rows > 1)}.")
        if self.dropped:
            notes.append(dropped_warning(self.dropped, self.seen, self.gaps))
        found, values, faults = {}, {}, list[Any]()
        for levels in self.levels:
            try:
                if not is_role(levels.use):
                    found[levels.name] = levels.finish(self.rows, notes)
                elif not cut:
                    values[levels.use] = levels.values(notes)
            except Faults as error:
                faults += error.args
        if faults:
            raise Faults(*faults)
        return found, values, notes + baseline_notes(found)
