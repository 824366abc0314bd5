"""One pass over a set of tables: checks every value, drops what it may, and gathers the levels."""

import contextlib
import re
from collections import Counter
from collections.abc import Callable, Collection, Generator, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any, TypeVar

import numpy as np

from dhboot.contracts.arrays import Array, Floats, Mask
from dhboot.data import limits
from dhboot.data.contents import ROLES, Contents, indicator_names
from dhboot.data.levels import baseline_notes
from dhboot.data.locations import Location
from dhboot.data.matrix import Matrix
from dhboot.data.missing import all_dropped, dropped_warning
from dhboot.data.names import Finder, refuse_duplicates
from dhboot.data.options import Options
from dhboot.data.readers.base import Batch, Job, Labels, Reader, StrayWord
from dhboot.data.readers.cells import label
from dhboot.data.selection import select
from dhboot.data.spools import NUMERIC, Indicators, Spool
from dhboot.data.table import first_unusable
from dhboot.data.threads import in_order
from dhboot.errors import DataWarning, InputError

T = TypeVar("T")
Readers = Callable[[], Iterator[Reader]]
_IDENTIFIER = re.compile(r"(.*[_ .])?id|index|row_?names?|obs", re.IGNORECASE)


def scanned(
    readers: Readers,
    named: Mapping[str, str],
    options: Options,
    folder: Location | None,
    consume: Callable[["Scan"], T],
) -> T:
    """`consume` a scan, and again from the start if a column that began empty turns out text."""
    texts: set[str] = set()
    while True:
        with contextlib.ExitStack() as stack:
            scan = Scan(readers(), named, options, texts, folder, stack)
            try:
                return consume(scan)
            except StrayWord as stray:
                position = Finder(scan.first.names)(stray.column)
                name = scan.first.names[position]
                if scan.first.kinds[position] != "blank" or name in texts or not stray.is_word:
                    raise
                texts.add(name)


class Scan:
    """All but the numeric columns of the design are spooled in `folder`, or else in memory."""

    def __init__(
        self,
        readers: Iterator[Reader],
        named: Mapping[str, str],
        options: Options,
        texts: Collection[str],
        folder: Location | None,
        stack: contextlib.ExitStack,
    ) -> None:
        self.readers, self.options, self.folder, self.stack = readers, options, folder, stack
        stack.callback(getattr(readers, "close", list))
        self.first = next(readers)
        self.chosen = chosen = select(self.first, named, options, texts)
        #: The design's numeric and categorical columns.
        self.width = len(chosen.numeric) - len(chosen.numeric_roles)
        self.factors = [levels for levels in chosen.levels if levels.use not in ROLES]
        self.codes = self.spool(len(self.factors), np.int32)
        self.vectors = {
            role: self.spool(1, np.float64 if role in chosen.numeric_roles else np.int64)
            for role in chosen.roles
        }
        self.rows = self.dropped = self.empty_rows = 0
        self.gaps: Counter[str] = Counter()
        self.notes: list[Any] = []
        self.kept: list[Mask] = []

    def spool(self, width: int, dtype: Any) -> Spool:
        spool = Spool(width, dtype, self.folder)
        if self.folder is not None:
            self.stack.enter_context(spool.file)
        return spool

    def numbers(self) -> Generator[Floats, None, None]:
        """The numeric columns of the design, a batch of complete rows at a time."""
        with contextlib.closing(in_order(self._jobs())) as batches:
            for batch, kept, gaps in batches:
                self.dropped += len(kept) - len(batch.numbers)
                if self.folder is None:
                    self.kept.append(kept)
                self.gaps += gaps
                self.empty_rows += batch.empty_rows
                if len(batch.numbers):
                    self._set_aside(batch)
                    yield batch.numbers[:, : self.width]
        if self.rows == 0 and self.dropped:
            raise all_dropped(self.gaps)
        if self.rows == 0:
            raise InputError(
                f"There are no rows in {self.first.title}. Check the step that made it."
            )

    def _jobs(self) -> Iterator[Callable[[], tuple[Batch, Mask, Counter[str]]]]:
        for reader in chain([self.first], self.readers):
            numeric, labelled = self.chosen.positions_in(reader)
            self.chosen.refuse_extras(reader, [*numeric, *labelled], self.options)
            for job in reader.jobs(numeric, labelled):
                yield partial(self._complete, job)
            self.notes += reader.notes if len(self.notes) < 10 else _warnings(reader.notes)

    def _name(self, column: int) -> str:
        """The name of a batch's column, counting the numbers and then the labels."""
        numeric, labelled = self.chosen.numeric, self.chosen.labelled
        position = numeric[column] if column < len(numeric) else labelled[column - len(numeric)]
        return self.chosen.names[position]

    def _complete(self, job: Job) -> tuple[Batch, Mask, Counter[str]]:
        """A batch's complete rows, which those are, and what the others lacked."""
        batch = job()
        numbers, labels = batch.numbers, [_tidied(labels) for labels in batch.labels]
        if "sample_weight" in (roles := self.chosen.numeric_roles):
            column = self.width + roles.index("sample_weight")
            if (negative := numbers[:, column] < 0).any():
                raise InputError(
                    f"The weight {self._name(column)!r} is negative in "
                    f"{batch.place(int(negative.argmax()))}. Weights must be zero or more."
                )
        if first_unusable(numbers) is None and all((codes >= 0).all() for codes, _ in labels):
            return replace(batch, labels=labels), np.ones(len(numbers), bool), Counter()
        self._refuse(batch, np.isinf(numbers), "infinite", "Correct the value or remove the row.")
        gaps = np.column_stack([np.isnan(numbers), *(codes < 0 for codes, _ in labels)])
        if self.options.missing == "error":
            remedy = 'Fill it in, or drop such rows with missing="drop" (--missing drop).'
            if self.first.in_memory:
                remedy = 'Fill it in, or drop such rows with dh.ingest(..., missing="drop").'
            self._refuse(batch, gaps, "missing", remedy)
        kept, counts = ~gaps.any(axis=1), gaps.sum(axis=0)
        lacking = Counter({self._name(j): int(counts[j]) for j in np.flatnonzero(counts).tolist()})
        labels = [(codes[kept], values) for codes, values in labels]
        return replace(batch, numbers=numbers[kept], labels=labels), kept, lacking

    def _refuse(self, batch: Batch, faults: Mask, found: str, remedy: str) -> None:
        if faults.any():
            row, column = divmod(int(faults.argmax()), faults.shape[1])
            name, place = self._name(column), batch.place(row)
            raise InputError(f"Column {name!r} is {found} in {place}. {remedy}")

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
            if levels.use in ROLES:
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

    def contents(self, numbers: Matrix) -> Contents:
        """The whole table, once `numbers()` has run out and its rows are in this matrix."""
        notes, chosen = self.notes, self.chosen
        if self.empty_rows:
            notes.append(f"Skipped {self.empty_rows:,} empty row{'s' * (self.empty_rows > 1)}.")
        if self.dropped:
            notes.append(dropped_warning(self.dropped, self.rows + self.dropped, self.gaps))
        vectors = {role: spool.matrix() for role, spool in self.vectors.items()}
        for levels in chosen.levels:
            if levels.use == "y":
                places = levels.finish(self.rows, notes)[1]
                origin = [(0, _code_at(places, 1))]
                vectors["y"] = Matrix.of(Indicators(numbers, vectors["y"], origin, np.float64))
        X, names = numbers, self.numeric_names
        found: dict[str, list[str]] = {}
        if self.factors:
            names, origins, found = self._expand()
            X = Matrix.of(Indicators(numbers, self.codes.matrix(), origins, numbers.source.dtype))
        roles = {role: chosen.names[j] for role, j in chosen.roles.items()}
        kept = np.concatenate(self.kept) if self.kept and self.dropped else None
        return Contents(X, names, vectors, roles, found, notes, kept)

    def _expand(self) -> tuple[list[str], list[tuple[int, int]], dict[str, list[str]]]:
        """The design's names and origins, and the levels of its categorical columns."""
        names, origins = [], []
        found: dict[str, list[str]] = {}
        factors = {j: k for k, j in enumerate(self.chosen.labelled[: len(self.factors)])}
        for passed, j in enumerate(self.chosen.design):
            name = self.chosen.names[j]
            if j not in factors:
                names.append(name)
                origins.append((passed - len(found), NUMERIC))
                continue
            found[name], places = self.factors[factors[j]].finish(self.rows, self.notes)
            names += indicator_names(name, found[name])
            shown = range(len(found[name]))[1:] or [0]
            origins += [(factors[j], _code_at(places, place)) for place in shown]
            limits.check_width(len(names), "the design with its indicators")
        self.notes += baseline_notes(found)
        refuse_duplicates(names, "the design with its indicators")
        return names, origins, found


def _warnings(notes: Sequence[Any]) -> list[Any]:
    return [note for note in notes if isinstance(note, Warning)]


def _code_at(places: Array, place: int) -> int:
    """The code of the level in this place, or one that no row has."""
    return int(np.argmax(places == place)) if place in places else -1


def _tidied(labels: Labels) -> Labels:
    codes, values = labels
    names = [label(value) for value in values]
    if None in names:
        codes = np.where(np.array([name is None for name in names] + [True])[codes], -1, codes)
    return codes, names
