"""Stata's .dta files. A column all of whose values have labels is categorical, in their order."""

import os
import struct
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from functools import partial
from typing import IO, Any

import numpy as np
import pandas as pd

from dhboot.data.damage import unreadable
from dhboot.data.options import Options
from dhboot.data.readers.base import SAMPLE_ROWS, Batch, Job, batch_rows
from dhboot.data.readers.cells import Notation, label
from dhboot.data.readers.frames import PandasReader
from dhboot.errors import DataWarning, listing


class StataReader(PandasReader):
    def __init__(self, title: str, file: IO[bytes], options: Options) -> None:
        self.title, self.file = title, file
        with self._open() as reader:
            tagged = file.read(1) == b"<"
            file.seek(max(file.seek(0, os.SEEK_END) - 64, 0))
            if tagged and b"</stata_dta>" not in file.read():  # pandas would just find no labels
                raise ValueError("its end is missing")
            file.seek(0)
            tables = {} if options.value_labels is False else reader.value_labels()
            reader.variable_labels()  # which reads the header
            # pandas has no public way to tell which column has which labels or format.
            self.stored, length = list(reader._varlist), reader._nobs
            labels = dict(zip(self.stored, map(tables.get, reader._lbllist), strict=True))
            formats = zip(self.stored, reader._fmtlist, strict=True)
            self.years = {name for name, form in formats if "%ty" in form}
        self.categories: dict[str, dict[Any, str]] = {}
        self.partial: dict[str, list[str]] = {}
        self._sort_labels({name: table for name, table in labels.items() if table}, options)
        with closing(self._chunks(self.stored, SAMPLE_ROWS)) as chunks:
            first = next(chunks, pd.DataFrame(columns=self.stored, dtype=float))
        super().__init__(self._labelled(first), options, title)
        self.in_memory, self.length = False, length

    @contextmanager
    def _open(self, columns: Sequence[str] | None = None) -> Iterator[Any]:
        self.file.seek(0)
        kinds = ValueError, LookupError, OSError, OverflowError, struct.error
        how: Any = {"convert_categoricals": False, "columns": columns, "iterator": True}
        guard = unreadable(f"read {self.title} as a Stata file", *kinds)
        with guard, pd.read_stata(self.file, **how) as reader:
            yield reader

    def _chunks(self, columns: Sequence[str], step: int = 0) -> Any:
        with self._open(columns) as reader:
            reader.variable_labels()
            step = step or batch_rows(len(self.stored))
            for _ in range(0, reader._nobs, step):
                chunk = reader.read(step)
                reader.value_labels()  # or pandas reads all long strings for each chunk
                yield chunk

    def _sort_labels(self, tables: Mapping[str, Mapping[Any, str]], options: Options) -> None:
        """Which columns are categorical depends on all rows, so it takes a pass."""
        seen: dict[str, set[Any]] = {name: set() for name in tables}
        unlabelled, marks = set(), set(map(Notation().number, options.missing_values or ()))
        for chunk in self._chunks(list(tables)) if tables else ():
            for name, table in tables.items():
                values = set(chunk[name].dropna().unique().tolist()) - marks
                seen[name] |= values & table.keys()
                unlabelled |= {name} if values - table.keys() else set()
        for name, codes in seen.items():
            texts = {code: label(tables[name][code]) for code in sorted(codes)}
            times = Counter([*texts.values(), ""])
            if name in unlabelled:
                self.partial[name] = [f"{label(code)} ({text})" for code, text in texts.items()]
            else:
                self.categories[name] = {
                    code: text if times[text] == 1 else f"{text} ({label(code)})".strip()
                    for code, text in texts.items()
                }

    def _labelled(self, chunk: Any) -> Any:
        for name in self.categories.keys() & set(chunk):
            codes: Any = pd.Index([*self.categories[name]], np.float64).get_indexer(chunk[name])
            levels = pd.Index([*self.categories[name].values()])
            chunk[name] = pd.Categorical.from_codes(codes, levels)
        for name in self.years & set(chunk):
            chunk[name] = chunk[name].dt.year
        return chunk

    def jobs(self, numeric: Sequence[int], labelled: Sequence[int]) -> Iterator[Job]:
        for name in (self.stored[j] for j in numeric if self.partial.get(self.stored[j])):
            text = (
                f"Column {name!r} is read as numbers, since only some have labels: "
                f"{listing(self.partial[name])}. If those stand for missing values, name them in "
                "missing_values= (--missing-values)."
            )
            self.notes.append(DataWarning(text))
        start = 0
        for chunk in self._chunks([self.stored[j] for j in sorted({*numeric, *labelled})]):
            yield partial(self._read, chunk, numeric, labelled, start)
            start += len(chunk)

    def _read(self, chunk: Any, numeric: Any, labelled: Sequence[int], start: int) -> Batch:
        part = self._labelled(chunk).reindex(columns=self.stored)
        return self._batch(part, numeric, labelled, start)
