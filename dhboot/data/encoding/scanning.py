"""One pass over tables, or a part of them: checks every value, and drops the rows that it may."""

import contextlib
import re
from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, groupby

import numpy as np

from dhboot.contracts.arrays import Array, Floats, Mask
from dhboot.data.contents import is_label
from dhboot.data.encoding.findings import Findings
from dhboot.data.encoding.keys import keys_of_labels, named
from dhboot.data.encoding.selection import ChosenColumns
from dhboot.data.encoding.totals import Totals
from dhboot.data.faults import Fault, Faults, drop_total
from dhboot.data.readers.base import SAMPLE_ROWS, Batch, Job, Reader
from dhboot.data.readers.cells import MISSING, Notation, label
from dhboot.data.workers import in_order
from dhboot.errors import DataWarning, InputError

_IDENTIFIER = re.compile(r"(.*[_ .])?id|index|row_?names?|obs", re.IGNORECASE)


class LateCategorical(Exception):
    """A later table declares that this column, so far read as numbers, is categorical."""


@dataclass(frozen=True)
class _Checked:
    #: Which table the batch is from. The partitions of a frame are one.
    table: int
    batch: Batch
    keys: list[Array]
    sums: Floats
    #: Which cells are missing, if any: the numbers, then the labels.
    gaps: Mask | None = None


@dataclass(frozen=True)
class Rows:
    """A batch's rows that are kept."""

    #: "X" has the design's numeric columns, and each numeric role its own. "codes" has a column
    #: for each of the findings' levels, and "kept" marks which of the batch's rows these are.
    blocks: dict[str, Array]
    #: The keys of each of the selection's label roles.
    keys: list[Array]


class Scan:
    def __init__(
        self,
        chosen: ChosenColumns,
        readers: Iterator[Reader],
        *,
        ends: bool = True,
        before: Totals | None = None,
    ) -> None:
        """A part of a table `ends` it or not, and may know the sums of the rows `before` it."""
        self.chosen, self.first, self.readers = chosen, next(readers), readers
        self.options, self.width = self.first.options, chosen.width
        self.ends, self.before = ends, before
        self.found = Findings.of(chosen)
        #: The place and cell of the first value that each column lacks.
        self.first_gaps: dict[str, tuple[str, str]] = {}
        #: The words that were taken for missing labels.
        self.marks: set[str] = set()
        #: Whether the scan stopped before the last row.
        self.cut = False

    def batches(self, max_cells: float = np.inf) -> Generator[Rows, None, None]:
        with contextlib.closing(in_order(self._jobs())) as results:
            for checked, is_total in self._with_totals(results):
                if self.found.seen * len(self.chosen.read) > max_cells:
                    self.cut = True
                    return
                yield self._rows(checked, self._kept(checked, is_total))

    def check_rows(self, found: Findings) -> None:
        """Of all tables together."""
        if found.rows == 0 and found.dropped:
            worst = found.gaps.most_common(1)[0][0]
            lacking = Fault(worst, f"Column {worst!r} is missing in {found.gaps[worst]:,} rows.")
            fault = self.gap_fault(worst) if worst in self.first_gaps else lacking
            raise Faults(replace(fault, remedy="exclude"))
        if found.rows == 0:
            raise InputError(
                f"There are no rows in {self.first.title}. Check the step that made it."
            )

    def _jobs(self) -> Iterator[partial[_Checked]]:
        for table, reader in enumerate(chain([self.first], self.readers)):
            numeric, labelled = self.chosen.positions_in(reader)
            self.chosen.refuse_extras(reader, [*numeric, *labelled], self.options)
            for k, j in enumerate(numeric[: self.width]):
                if reader.kinds[j] == "category":
                    raise LateCategorical(self._name(k))
            coded = [j for j, u in zip(labelled, self.chosen.uses, strict=True) if not is_label(u)]
            reader.keyed.update(set(labelled) - set(coded))
            for levels, j in zip(self.found.levels, coded, strict=True):
                levels.orders.append(reader.orders.get(j, set()))
            for job in reader.jobs(numeric, labelled):
                yield partial(self._check, 0 if reader.in_memory else table, reader, job)
            self.found.notes += reader.notes

    def _with_totals(self, results: Iterator[_Checked]) -> Iterator[tuple[_Checked, bool]]:
        """The batches that have rows, and whether each ends its table with the others' sum."""
        for _, table in groupby(results, lambda checked: checked.table):
            held, totals = None, None
            for checked in table:
                self.found.empty_rows += checked.batch.empty_rows
                if len(numbers := checked.batch.numbers):
                    if held:
                        yield held, False
                    held, totals = checked, totals or Totals(numbers)
                    totals.add(len(numbers), checked.sums, numbers[-1])
            if held and totals:
                self.found.totals, judged = totals, self.ends and self.options.total_row != "keep"
                yield held, judged and totals.after(self.before).end_in_total()

    def _name(self, column: int) -> str:
        return self.chosen.names[self.chosen.read[column]]

    def _check(self, table: int, reader: Reader, job: Job) -> _Checked:
        batch, given = job(), self.options.missing_values
        marks = {"", *map(label, (() if reader.typed else MISSING) if given is None else given)}
        numbers, labels, keys = batch.numbers, [], []
        for column, use in zip(batch.labels, self.chosen.uses, strict=True):
            if is_label(use):
                column, own = keys_of_labels(column, marks)
                keys.append(own)
            labels.append(column if is_label(use) else named(column, marks))
        if given:
            codes = [v for mark in given if (v := Notation().number(mark)) is not None]
            numbers = np.where(np.isin(numbers, codes), np.nan, numbers)
        batch = replace(batch, numbers=numbers, labels=labels)
        if "sample_weight" in (roles := self.chosen.numeric_roles):
            j = self.width + roles.index("sample_weight")
            if (negative := numbers[:, j] < 0).any():
                name, place = self._name(j), batch.place(int(negative.argmax()))
                text = f"The weight {name!r} is negative in {place}. Weights must be zero or more."
                raise Faults(Fault(name, text))
        with np.errstate(over="ignore", invalid="ignore"):
            sums = numbers.sum(axis=0)
            if np.isfinite(sums).all() and all((codes >= 0).all() for codes, _ in labels):
                return _Checked(table, batch, keys, sums)
            if (infinite := np.isinf(numbers)).any():
                raise Faults(*self._infinities(batch, infinite))
            gaps = np.column_stack([np.isnan(numbers), *(codes < 0 for codes, _ in labels)])
            if self.options.missing == "mean":  # filled in once the means are known
                gaps[:, : self.width] = False
            return _Checked(table, batch, keys, np.nansum(numbers, axis=0), gaps)

    def _infinities(self, batch: Batch, infinite: Mask) -> Iterator[Fault]:
        for j in np.flatnonzero(infinite.any(axis=0)).tolist():
            name, row = self._name(j), int(infinite[:, j].argmax())
            text = f"Column {name!r} is infinite in {batch.place(row)}."
            yield Fault(name, text, "missing_values", str(batch.numbers[row, j]))

    def _kept(self, checked: _Checked, is_total: bool) -> Mask:
        batch, gaps, dropping = checked.batch, checked.gaps, self.options.missing == "drop"
        kept = np.ones(len(batch.numbers), bool)
        if gaps is not None:
            kept &= ~gaps.any(axis=1)
        self.found.seen += len(kept)
        if is_total and (kept[-1] or not dropping or self.options.total_row == "drop"):
            note = drop_total(batch.place(len(kept) - 1), "is the sum of the others", self.options)
            self.found.dropped_totals.append(note)
            kept[-1], gaps = False, gaps if gaps is None else gaps[:-1]
        if gaps is not None:
            self._count(batch, gaps)
        if self.found.gaps and not dropping:
            raise Faults(*map(self.gap_fault, self.found.gaps))
        return kept

    def _count(self, batch: Batch, gaps: Mask) -> None:
        self.found.dropped += int(gaps.any(axis=1).sum())
        for j in np.flatnonzero(counts := gaps.sum(axis=0)).tolist():
            self.found.gaps[name := self._name(j)] += int(counts[j])
            rows, cell = np.flatnonzero(gaps[:, j]), ""
            if (k := j - batch.numbers.shape[1]) >= 0:
                # A word says more than an empty cell, since it may be meant as a label.
                codes, values = batch.labels[k]
                if len(worded := rows[codes[rows] < -1]):
                    rows, cell = worded, values[-2 - codes[worded[0]]]
                    self.marks.update(values[-2 - code] for code in np.unique(codes[worded]))
            if name not in self.first_gaps or (cell and not self.first_gaps[name][1]):
                self.first_gaps[name] = batch.place(int(rows[0])), cell

    def gap_fault(self, name: str) -> Fault:
        (place, cell), more = self.first_gaps[name], self.found.gaps[name] - 1
        text = f"Column {name!r} is missing in {place}"
        text += f", where it holds {cell!r}" * bool(cell)
        text += f", and in {more:,} more of {self.found.seen:,} rows." if more else "."
        if cell and self.options.missing_values is None:
            text += " If that is a label, pass missing_values=[] (--missing-values '')."
        return Fault(name, text, "missing")

    def _rows(self, checked: _Checked, kept: Mask) -> Rows:
        own = slice(None) if kept.all() else kept
        numbers, found = checked.batch.numbers[own], self.found
        if found.rows == 0 and self.options.columns is None:
            found.doubts = list(self._doubts(numbers[:SAMPLE_ROWS, : self.width]))
        found.rows += len(numbers)
        uses = zip(checked.batch.labels, self.chosen.uses, strict=True)
        codes = np.empty((len(numbers), len(found.levels)), np.int32)
        for k, (column, values) in enumerate(labels for labels, use in uses if not is_label(use)):
            codes[:, k] = found.levels[k].encode((column[own], values))
        blocks: dict[str, Array] = {"X": numbers[:, : self.width], "codes": codes}
        blocks["kept"] = kept[:, None]
        for j, role in enumerate(self.chosen.numeric_roles, self.width):
            # A vector's chunk spans several batches, which a view would keep in memory.
            blocks[role] = numbers[:, j, None].copy()
        return Rows(blocks, [keys[own] for keys in checked.keys])

    def _doubts(self, numbers: Floats) -> Iterator[DataWarning]:
        for column in np.flatnonzero(numbers[1] - numbers[0] == 1) if len(numbers) >= 10 else ():
            name = self._name(int(column))
            if _IDENTIFIER.fullmatch(name) and (np.diff(numbers[:, column]) >= 1).all():
                text = f"Column {name!r} looks like an identifier, but was used as a variable."
                yield DataWarning(f"{text} Leave it out with exclude= (--exclude).")
