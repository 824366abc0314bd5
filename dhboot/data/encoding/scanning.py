"""One pass over a set of tables: checks every value, drops what it may, and gathers the levels."""

import contextlib
import re
from collections import Counter
from collections.abc import Generator, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, groupby
from typing import Any

import numpy as np

from dhboot.contracts.arrays import Floats, Mask
from dhboot.data import limits
from dhboot.data.contents import Contents, indicator_names, is_role
from dhboot.data.encoding.levels import baseline_notes
from dhboot.data.encoding.missing import dropped_warning
from dhboot.data.encoding.selection import select
from dhboot.data.encoding.spill import NUMERIC, Decoded, Indicators, Spill
from dhboot.data.encoding.totals import Totals
from dhboot.data.faults import Fault, Faults, drop_total
from dhboot.data.locations import Location
from dhboot.data.matrix import Matrix
from dhboot.data.names import refuse_duplicates
from dhboot.data.readers.base import Batch, Job, Labels, Reader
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
    sums: Floats
    #: Which cells are missing, if any: the numbers, then the labels.
    gaps: Mask | None = None


class Scan:
    """All but the numeric columns of the design are spilled in `folder`, or else in memory."""

    def __init__(
        self,
        first: Reader,
        readers: Iterator[Reader],
        named: Mapping[str, str],
        kinds: Mapping[str, str],
        folder: Location | None,
        stack: contextlib.ExitStack,
    ) -> None:
        self.first, self.readers, self.folder, self.stack = first, readers, folder, stack
        self.options = first.options
        self.chosen = chosen = select(first, named, self.options, kinds)
        #: The design's numeric and categorical columns.
        self.width = len(chosen.numeric) - len(chosen.numeric_roles)
        self.factors = [levels for levels in chosen.levels if not is_role(levels.use)]
        self.codes = self.spill(len(self.factors), np.int32)
        self.vectors = {
            role: self.spill(1, np.float64 if role in chosen.numeric_roles else np.int64)
            for role in chosen.roles
        }
        #: For a response or weights read as labels, the number that each code stands for.
        self.values: dict[str, Floats] = {}
        #: The rows that were read, those kept, and those dropped for missing values.
        self.seen = self.rows = self.dropped = self.empty_rows = 0
        self.kept: list[Mask] = []
        #: How many values each column lacks, and the place and cell of the first.
        self.gaps: Counter[str] = Counter()
        self.first_gaps: dict[str, tuple[str, str]] = {}
        #: The words that were taken for missing labels.
        self.marks: set[str] = set()
        self.notes: list[Any] = []
        #: Whether the scan stopped before the last row.
        self.cut = False

    def spill(self, width: int, dtype: Any) -> Spill:
        spill = Spill(width, dtype, self.folder)
        if self.folder is not None:
            self.stack.enter_context(spill.file)
        return spill

    def numbers(self, max_cells: float = np.inf) -> Generator[Floats, None, None]:
        """The numeric columns of the design, a batch of complete rows at a time."""
        width = len(self.chosen.numeric) + len(self.chosen.labelled)
        with contextlib.closing(in_order(self._jobs())) as results:
            for checked, is_total in self._with_totals(results):
                if self.seen * width > max_cells:
                    self.cut = True
                    return
                if len((batch := self._complete(checked, is_total)).numbers):
                    self._set_aside(batch)
                    yield batch.numbers[:, : self.width]
        if self.rows == 0 and self.dropped:
            worst = self.gaps.most_common(1)[0][0]
            raise Faults(replace(self.gap_fault(worst), remedy="exclude"))
        if self.rows == 0:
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
            for levels, j in zip(self.chosen.levels, labelled, strict=True):
                levels.orders.append(reader.orders.get(j, set()))
            for job in reader.jobs(numeric, labelled):
                yield partial(self._check, 0 if reader.in_memory else table, reader, job)
            self.notes += reader.notes if len(self.notes) < 10 else _warnings(reader.notes)

    def _with_totals(self, results: Iterator[_Checked]) -> Iterator[tuple[_Checked, bool]]:
        """The batches that have rows, and whether each ends its table with the others' sum."""
        for _, table in groupby(results, lambda checked: checked.table):
            held, totals = None, None
            for checked in table:
                self.empty_rows += checked.batch.empty_rows
                if len(numbers := checked.batch.numbers):
                    if held:
                        yield held, False
                    held, totals = checked, totals or Totals(numbers)
                    totals.add(numbers, checked.sums)
            if held and totals:
                yield held, self.options.total_row != "keep" and totals.end_in_total()

    def _name(self, column: int) -> str:
        """The name of a batch's column, counting the numbers and then the labels."""
        numeric, labelled = self.chosen.numeric, self.chosen.labelled
        position = numeric[column] if column < len(numeric) else labelled[column - len(numeric)]
        return self.chosen.names[position]

    def _check(self, table: int, reader: Reader, job: Job) -> _Checked:
        batch, given = job(), self.options.missing_values
        marks = {"", *map(label, (() if reader.typed else MISSING) if given is None else given)}
        numbers, labels = batch.numbers, [_tidied(labels, marks) for labels in batch.labels]
        if given:
            codes = [v for mark in given if (v := Notation().number(mark)) is not None]
            numbers = np.where(np.isin(numbers, codes), np.nan, numbers)
        batch = replace(batch, numbers=numbers, labels=labels)
        if "sample_weight" in (roles := self.chosen.numeric_roles):
            column = self.width + roles.index("sample_weight")
            if (negative := numbers[:, column] < 0).any():
                name, place = self._name(column), batch.place(int(negative.argmax()))
                text = f"The weight {name!r} is negative in {place}. Weights must be zero or more."
                raise Faults(Fault(name, text))
        with np.errstate(over="ignore", invalid="ignore"):
            sums = numbers.sum(axis=0)
            if np.isfinite(sums).all() and all((codes >= 0).all() for codes, _ in labels):
                return _Checked(table, batch, sums)
            if (infinite := np.isinf(numbers)).any():
                raise Faults(*self._infinities(batch, infinite))
            gaps = np.column_stack([np.isnan(numbers), *(codes < 0 for codes, _ in labels)])
            return _Checked(table, batch, np.nansum(numbers, axis=0), gaps)

    def _infinities(self, batch: Batch, infinite: Mask) -> Iterator[Fault]:
        for j in np.flatnonzero(infinite.any(axis=0)).tolist():
            name, row = self._name(j), int(infinite[:, j].argmax())
            text = f"Column {name!r} is infinite in {batch.place(row)}."
            yield Fault(name, text, "missing_values", str(batch.numbers[row, j]))

    def _complete(self, checked: _Checked, is_total: bool) -> Batch:
        """A batch's rows that are kept."""
        batch, gaps, dropping = checked.batch, checked.gaps, self.options.missing == "drop"
        kept = np.ones(len(batch.numbers), bool)
        if gaps is not None:
            kept &= ~gaps.any(axis=1)
        self.seen += len(kept)
        if is_total and (kept[-1] or not dropping or self.options.total_row == "drop"):
            place = batch.place(len(kept) - 1)
            self.notes.append(drop_total(place, "is the sum of the others", self.options))
            kept[-1], gaps = False, gaps if gaps is None else gaps[:-1]
        if gaps is not None:
            self._count(batch, gaps)
        if self.gaps and not dropping:
            raise Faults(*map(self.gap_fault, self.gaps))
        if self.folder is None:
            self.kept.append(kept)
        if kept.all():
            return batch
        labels = [(codes[kept], values) for codes, values in batch.labels]
        return replace(batch, numbers=batch.numbers[kept], labels=labels)

    def _count(self, batch: Batch, gaps: Mask) -> None:
        self.dropped += int(gaps.any(axis=1).sum())
        for j in np.flatnonzero(counts := gaps.sum(axis=0)).tolist():
            self.gaps[name := self._name(j)] += int(counts[j])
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
        (place, cell), more = self.first_gaps[name], self.gaps[name] - 1
        text = f"Column {name!r} is missing in {place}"
        text += f", where it holds {cell!r}" * bool(cell)
        text += f", and in {more:,} more of {self.seen:,} rows." if more else "."
        if cell and self.options.missing_values is None:
            text += " If that is a label, pass missing_values=[] (--missing-values '')."
        return Fault(name, text, "missing")

    def _set_aside(self, batch: Batch) -> None:
        if self.rows == 0:
            self._doubt_identifiers(batch.numbers)
        self.rows += len(batch.numbers)
        for role, column in zip(
            self.chosen.numeric_roles, batch.numbers.T[self.width :], strict=True
        ):
            self.vectors[role].append(column)
        codes = np.empty((len(batch.numbers), len(self.factors)), np.int32)
        for k, (levels, labels) in enumerate(zip(self.chosen.levels, batch.labels, strict=True)):
            if is_role(levels.use):
                self.vectors[levels.use].append(levels.encode(labels))
            else:
                codes[:, k] = levels.encode(labels)
        self.codes.append(codes)

    def _doubt_identifiers(self, numbers: Floats) -> None:
        if self.options.columns is not None or len(numbers) < 10:
            return
        for column in np.flatnonzero(numbers[1, : self.width] - numbers[0, : self.width] == 1):
            name = self._name(int(column))
            if _IDENTIFIER.fullmatch(name) and (np.diff(numbers[:, column]) >= 1).all():
                text = f"Column {name!r} looks like an identifier, but was used as a variable."
                self.notes.append(DataWarning(f"{text} Leave it out with exclude= (--exclude)."))

    @property
    def numeric_names(self) -> list[str]:
        return [self.chosen.names[j] for j in self.chosen.numeric[: self.width]]

    def finish(self) -> dict[str, list[str]]:
        """The levels of the design's categorical columns, once `numbers()` has run out."""
        found: dict[str, list[str]] = {}
        faults: list[Fault] = []
        for levels in self.chosen.levels:
            try:
                if not is_role(levels.use):
                    found[levels.name] = levels.finish(self.rows, self.notes)
                elif levels.use in ("y", "sample_weight") and not self.cut:
                    self.values[levels.use] = levels.values(self.notes)
            except Faults as error:
                faults += error.args
        if faults:
            raise Faults(*faults)
        return found

    def contents(self, numbers: Matrix) -> Contents:
        """The whole table, once `numbers()` has run out and its rows are in this matrix."""
        notes, chosen = self.notes, self.chosen
        if self.empty_rows:
            notes.append(f"Skipped {self.empty_rows:,} empty row{'s' * (self.empty_rows > 1)}.")
        if self.dropped:
            notes.append(dropped_warning(self.dropped, self.seen, self.gaps))
        found = self.finish()
        vectors = {role: spill.matrix() for role, spill in self.vectors.items()}
        vectors |= {role: Matrix.of(Decoded(vectors[role], v)) for role, v in self.values.items()}
        X, names = numbers, self.numeric_names
        if self.factors:
            names, origins = self._expand(found)
            X = Matrix.of(Indicators(numbers, self.codes.matrix(), origins, numbers.source.dtype))
        roles = {role: chosen.names[j] for role, j in chosen.roles.items()}
        kept = np.concatenate(self.kept) if self.kept and self.rows < self.seen else None
        return Contents(X, names, vectors, roles, found, notes + baseline_notes(found), kept)

    def _expand(self, found: dict[str, list[str]]) -> tuple[list[str], list[tuple[int, int]]]:
        """The design's names, and where each of its columns comes from."""
        names, origins, passed = [], [], 0
        factors = {j: k for k, j in enumerate(self.chosen.labelled[: len(self.factors)])}
        for j in self.chosen.design:
            name = self.chosen.names[j]
            if j not in factors:
                names.append(name)
                origins.append((passed, NUMERIC))
                passed += 1
                continue
            names += indicator_names(name, found[name])
            codes, shown = self.factors[factors[j]].codes, found[name][1:] or found[name]
            origins += [(factors[j], codes.get(level, -1)) for level in shown]
            limits.check_width(len(names), "the design with its indicators")
        refuse_duplicates(names, "the design with its indicators")
        return names, origins


def _warnings(notes: Sequence[Any]) -> list[Any]:
    return [note for note in notes if isinstance(note, Warning)]


def _tidied(labels: Labels, marks: set[str]) -> Labels:
    """A null or an empty label gets the code -1, and any other mark -2 less its own code."""
    codes, values = labels
    names = [label(value) for value in values]
    if not marks.isdisjoint(names):
        table = [k if n not in marks else -2 - k if n else -1 for k, n in enumerate(names)]
        codes = np.array([*table, -1])[codes]
    return codes, names
