"""From tables to contents: scanned in order here, or in parts on a cluster, to the same end."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from dhboot.contracts.arrays import Array
from dhboot.data import limits
from dhboot.data.contents import Contents, indicator_names
from dhboot.data.encoding.findings import Findings
from dhboot.data.encoding.indicators import NUMERIC, Decoded, Indicators
from dhboot.data.encoding.missing import keep_rows
from dhboot.data.encoding.numbering import Segment, number_segments, segment_rows, write_segment
from dhboot.data.encoding.scanning import LateCategorical, Rows, Scan
from dhboot.data.encoding.selection import ChosenColumns
from dhboot.data.encoding.spill import Pieces, RowWriter, Spill, Target, Written
from dhboot.data.encoding.totals import Totals
from dhboot.data.matrix import Matrix, Source
from dhboot.data.names import refuse_duplicates
from dhboot.data.options import Options
from dhboot.data.readers.delimited import BadQuotes
from dhboot.data.readers.parts import TablePart, Tables
from dhboot.data.workers import Workers, run_all
from dhboot.errors import InputError, StoreError


@dataclass
class _ScannedPart:
    """Of one part. It does not grow with the rows, but for the names of files."""

    found: Findings
    written: dict[str, Written]
    segments: dict[str, dict[int, Segment]]
    lines: int = 0


@dataclass(frozen=True)
class Conversion:
    chosen: ChosenColumns
    options: Options
    spill: Spill
    #: The store's arrays that can take rows before all are read.
    targets: Mapping[str, Target] = field(default_factory=dict)
    #: The numbers of X and the roles' columns that stay in their frame, and so are not written.
    held: Mapping[str, Source] = field(default_factory=dict)

    @property
    def _drops(self) -> bool:
        return "drop" in (self.options.missing, self.options.total_row)

    @property
    def _arrays(self) -> dict[str, tuple[int, Any]]:
        """The width and type of what is written."""
        chosen = self.chosen
        arrays: dict[str, tuple[int, Any]] = {"X": (chosen.width, np.float64)}
        arrays |= dict.fromkeys(chosen.numeric_roles, (1, np.float64))
        coded = len(chosen.uses) - len(chosen.label_roles)
        arrays["codes"] = coded, np.int32
        if self._drops:
            arrays["kept"] = 1, np.bool_
        return {name: form for name, form in arrays.items() if name not in self.held}

    def in_order(
        self, scan: Scan, tables: Tables, workers: Workers, check: Callable[[int], Any] = int
    ) -> Contents:
        """`check` is told the number of rows so far, and may raise."""
        length = tables.length(scan.first)

        def passed(rows: int) -> None:
            check(rows)
            workers.show("Reading", rows, max(length, rows + 1))

        return self._contents(scan, [self._write(scan, 0, 0, passed)], workers)

    def in_parts(self, scan: Scan, tables: Tables, workers: Workers) -> Contents:
        parts = partial(tables.parts, workers, self.options, len(self.chosen.read))
        try:
            outcomes = self._read(tables, parts(text=True), workers)
        except BadQuotes:  # a cell may have a line end, just where its file was cut
            outcomes = self._read(tables, parts(text=False), workers)
        return self._contents(scan, outcomes, workers)

    def _read(self, tables: Tables, parts: list[TablePart], workers: Workers) -> list[_ScannedPart]:
        """A stretch of a table knows neither its line's number nor the sums above it.

        Where an error, a note or a total depends on those, it is read again knowing them.
        """

        starts: list[int | None] = [0]
        for part in parts:
            known = not (starts[-1] is None or part.rows is None or self._drops)
            starts.append((starts[-1] or 0) + (part.rows or 0) if known else None)
        items = [(k, part, starts[k], None) for k, part in enumerate(parts)]
        attempt = partial(self._attempt, tables)

        def again(k: int, part: TablePart, before: Totals | None) -> Any:
            item, inputs = (k, part, starts[k], [before]), tables.inputs[k : k + 1]
            return next(workers.map("Reading", attempt, [item], inputs))

        outcomes: list[Any] = []
        results = workers.map("Reading", attempt, items, tables.inputs)
        for k, (part, outcome) in enumerate(zip(parts, results, strict=True)):
            if part.begins:
                line, totals, latest, warned = 1, None, None, False
            part = replace(part, line=line)
            if not part.begins and (isinstance(outcome, Exception) or _notes(outcome, warned)):
                outcome = again(k, part, totals)
            outcomes.append(outcome := _raised(outcome))
            outcome.found.notes = _notes(outcome, warned)
            warned |= any(isinstance(note, Warning) for note in outcome.found.notes)
            line += outcome.lines
            if own := outcome.found.totals:
                latest, totals, outcome.found.totals = (k, part, totals), own.after(totals), None
            if part.ends and not part.begins and latest and totals and totals.end_in_total():
                last, own_part, before = latest
                outcomes[last] = _raised(again(last, replace(own_part, ends=True), before))
            if starts[k + 1] is not None and outcome.found.rows != part.rows:
                raise StoreError("A file changed while it was read. Run it again.")
        return outcomes

    def _attempt(self, tables: Tables, item: Any, *value: Any) -> _ScannedPart | Exception:
        number, part, start, told = item
        try:
            with closing(tables.open(part, self.options, *value)) as readers:
                ends = part.ends and (part.begins or told is not None)
                scan = Scan(self.chosen, readers, ends=ends, before=told and told[0])
                outcome = self._write(scan, number, start, lambda _: None)
        except (InputError, LateCategorical) as error:
            return error.with_traceback(None)
        return replace(outcome, lines=part.lines)

    def _write(
        self, scan: Scan, number: int, start: int | None, passed: Callable[[int], None]
    ) -> _ScannedPart:
        spill, chosen = self.spill, self.chosen
        writers = {
            name: RowWriter(spill, f"{name}/{number}", *form, self.targets.get(name), start)
            for name, form in self._arrays.items()
        }
        segments: dict[str, dict[int, Segment]] = {role: {} for role in chosen.label_roles}

        def write_keys(first: int, batches: list[list[Array]]) -> None:
            for role, keys in zip(segments, zip(*batches, strict=True), strict=True):
                name = f"{role}/{number}-{first}"
                segments[role][first] = write_segment(spill, name, np.concatenate(keys))

        def jobs(batches: Iterator[Rows]) -> Iterator[Callable[[], None]]:
            waiting, first, found = [], 0, scan.found
            for rows in batches:
                passed(found.rows)
                for name, writer in writers.items():
                    yield from writer.add(rows.blocks[name])
                waiting.append(rows.keys)
                count = len(rows.blocks["X"])
                if count and found.rows - first + count > segment_rows(spill):
                    yield partial(write_keys, first, waiting)
                    waiting, first = [], found.rows
            if found.rows > first:
                yield partial(write_keys, first, waiting)
            for writer in writers.values():
                yield from writer.close()

        with closing(scan.batches()) as batches:
            run_all(jobs(batches))
        return _ScannedPart(scan.found, {k: w.written for k, w in writers.items()}, segments)

    def _contents(self, scan: Scan, outcomes: Sequence[_ScannedPart], workers: Workers) -> Contents:
        chosen, found = self.chosen, Findings.of(self.chosen)
        tables = [found.add(outcome.found) for outcome in outcomes]
        scan.check_rows(found)
        levels, values, notes = found.finish()
        pieces = {
            name: Pieces(self.spill, [outcome.written[name] for outcome in outcomes], *form)
            for name, form in self._arrays.items()
        }
        vectors = {name: Matrix.of(source) for name, source in {**pieces, **self.held}.items()}
        kept = vectors["kept"] if found.rows < found.seen else None
        if self.held and kept:
            rows = np.flatnonzero(kept.read())
            vectors |= {name: keep_rows(vectors[name], rows) for name in self.held}
        X, codes, edges = vectors["X"], vectors["codes"], pieces["codes"].edges
        X.source.finite = self.options.missing != "mean"
        for k, (role, numbers) in enumerate(values.items(), count := len(found.factors)):
            decoded = [[numbers[own[k]]] for own in tables]
            vectors[role] = Matrix.of(Decoded(codes.part(columns=slice(k, k + 1)), edges, decoded))
        names, origins = _expanded(chosen, found, levels)
        if count:
            codes = codes.part(columns=slice(0, count))
            if len(tables) > 1:
                codes = Matrix.of(Decoded(codes, edges, [own[:count] for own in tables]))
            X = Matrix.of(Indicators(X, codes, origins))
        for role in chosen.label_roles:
            segments = [s for own in outcomes for _, s in sorted(own.segments[role].items())]
            numbered, _ = number_segments(segments, self.spill, workers, self.targets.get(role))
            vectors[role] = Matrix.of(numbered)
        roles = {role: chosen.names[j] for role, j in chosen.roles.items()}
        vectors = {role: vectors[role] for role in roles}
        return Contents(X, names, vectors, roles, levels, [*chosen.notes, *notes], kept)


def _raised(outcome: _ScannedPart | Exception) -> _ScannedPart:
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


def _notes(outcome: _ScannedPart, warned: bool) -> list[Any]:
    """A file's warning about its encoding is given once."""
    return [note for note in outcome.found.notes if not (warned and isinstance(note, Warning))]


def _expanded(
    chosen: ChosenColumns, found: Findings, levels: Mapping[str, list[str]]
) -> tuple[list[str], list[tuple[int, int]]]:
    """The design's names, and where each of its columns comes from."""
    names, origins, passed = [], [], 0
    factors = dict(zip(chosen.labelled, enumerate(found.factors), strict=False))
    for j in chosen.design:
        name = chosen.names[j]
        if j not in factors:
            names.append(name)
            origins.append((passed, NUMERIC))
            passed += 1
            continue
        k, factor = factors[j]
        names += indicator_names(name, levels[name])
        origins += [(k, factor.codes.get(level, -1)) for level in levels[name][1:] or levels[name]]
        limits.check_width(len(names), "the design with its indicators")
    if factors:
        refuse_duplicates(names, "the design with its indicators")
    return names, origins
