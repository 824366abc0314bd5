"""Tables in memory: pandas, Polars, Arrow and Dask frames, dicts and record arrays."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from dhboot.contracts.arrays import Floats, Ints, slices
from dhboot.data.faults import Fault, Faults
from dhboot.data.limits import MAX_FORCED_LEVELS, check_width
from dhboot.data.names import is_index_name, tidy
from dhboot.data.options import Options
from dhboot.data.readers.base import NESTED, SAMPLE_ROWS, Batch, Job, Labels, Reader, batch_rows
from dhboot.data.readers.cells import kind_of, label, sorted_levels
from dhboot.data.types import is_a, refuse_misaligned
from dhboot.errors import InputError


def frame_reader(frame: Any, options: Options) -> Reader:
    if (table := _as_arrow(frame)) is None:
        return PandasReader(as_pandas(frame), options)
    from dhboot.data.readers.arrow import ArrowReader

    return ArrowReader(table, options)


def _as_arrow(frame: Any) -> Any:
    if is_a(frame, "polars", "LazyFrame"):
        frame = frame.collect()
    if is_a(frame, "polars", "Series"):
        frame = frame.to_frame(frame.name or "x0")
    if is_a(frame, "polars", "DataFrame"):
        return frame.to_arrow()
    if is_a(frame, "pyarrow", "Array", "ChunkedArray"):
        import pyarrow

        return pyarrow.table({"x0": frame})
    return frame if is_a(frame, "pyarrow", "Table", "RecordBatch") else None


def as_pandas(frame: Any) -> Any:
    import pandas as pd

    if (table := _as_arrow(frame)) is not None:
        from dhboot.data.readers.arrow import ArrowReader

        # To pandas, the chance order of any dictionary would be a declared one.
        frame, reader = table.to_pandas(), ArrowReader(table, Options())
        for j, name in enumerate(table.schema.names):
            if reader.kinds[j] == "category" and j not in reader.orders and name in frame:
                column = frame[name].astype("category").cat
                places = {v: k for k, v in enumerate(sorted_levels(map(label, column.categories)))}
                order = sorted(column.categories, key=lambda value: places[label(value)])
                frame[name] = column.reorder_categories(order)
        return frame
    if isinstance(frame, pd.Series):
        return frame.to_frame("x0" if frame.name is None else frame.name)
    if isinstance(frame, dict):
        refuse_misaligned({str(name): column for name, column in frame.items()})
    try:
        return frame if isinstance(frame, pd.DataFrame) else pd.DataFrame(frame)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The columns do not make a table ({error}). Give each one value for every row."
        ) from None


def _kind(dtype: Any) -> str:
    if dtype.name.startswith(("category", "dictionary")):
        return "category"
    if dtype.kind in "Mm" or dtype.name.startswith("period"):
        return "dates or times"
    if dtype.kind == "c":
        return "complex numbers"
    return "number" if dtype.kind in "iuf" else "text"


class PandasReader(Reader):
    def __init__(self, frame: Any, options: Options, title: str = "the data frame") -> None:
        super().__init__(title, options, in_memory=True, length=len(frame))
        check_width(frame.shape[1], self.title)
        self.frame, dtypes = frame, list(frame.dtypes)
        titles = (" ".join(map(str, c)) if isinstance(c, tuple) else c for c in frame.columns)
        self.names = [tidy(name) or f"x{j}" for j, name in enumerate(titles)]
        kinds = {dtype: _kind(dtype) for dtype in set(dtypes)}
        self.kinds = [kinds[dtype] for dtype in dtypes]
        self.numeric = np.array([kind == "number" for kind in self.kinds], bool)
        self.hidden = {j for j, name in enumerate(self.names) if is_index_name(name)}
        for j in np.flatnonzero(~self.numeric).tolist():
            if self.kinds[j] == "text":
                sample = list(frame.iloc[:SAMPLE_ROWS, j].dropna())
                nested = any(isinstance(v, list | dict | set | np.ndarray) for v in sample)
                missing = self.notation.missing
                self.kinds[j] = NESTED if nested else kind_of(map(label, sample), missing)
            elif dtypes[j].name == "category":
                self.orders[j] = {tuple(dtypes[j].categories[: MAX_FORCED_LEVELS + 1])}
            elif self.kinds[j] == "category" and dtypes[j].pyarrow_dtype.ordered:
                chunks = frame.iloc[:, j].array.__arrow_array__().chunks
                self.orders[j] = {tuple(chunk.dictionary.to_pylist()) for chunk in chunks}

    def held(self, position: int) -> Any:
        import pandas as pd

        if not self.numeric[position] or pd.__version__.startswith("2."):
            return None  # before pandas 3, a later change to the frame would reach the column
        column = self.frame.iloc[:, position]
        return column if isinstance(column.dtype, np.dtype) else None

    def jobs(self, numeric: Sequence[int], labelled: Sequence[int]) -> Iterator[Job]:
        held = self.in_place(numeric)  # which is quicker than pandas at gathering them
        for rows in slices(len(self.frame), batch_rows(len(numeric))):
            read = partial(held.read, rows, slice(None)) if held else None
            yield partial(self._batch, self.frame.iloc[rows], numeric, labelled, rows.start, read)

    def _batch(
        self, part: Any, numeric: Any, labelled: Sequence[int], start: int, read: Any = None
    ) -> Batch:
        place = self.places_from(start)
        numbers = read() if read else self._numbers(part, np.array(numeric, int), place)
        return Batch(numbers, [self._labels(part, j) for j in labelled], place)

    def _numbers(self, part: Any, numeric: Ints, place: Callable[[int], str]) -> Floats:
        typed = self.numeric[numeric]
        known = part.iloc[:, numeric[typed]].to_numpy(np.float64, na_value=np.nan)
        if typed.all():
            return known
        numbers = np.empty((len(part), len(numeric)))
        numbers[:, typed] = known
        for k in np.flatnonzero(~typed):
            numbers[:, k] = self.numbers_from(numeric[k], self._labels(part, numeric[k]), place)
        return numbers

    def _labels(self, part: Any, position: int) -> Labels:
        column = part.iloc[:, position]
        in_arrow = getattr(column.dtype, "storage", "") == "pyarrow"
        if position in self.keyed and (in_arrow or column.dtype.kind in "iuf"):
            import pyarrow

            from dhboot.data.readers.buffers import texts

            with contextlib.suppress(pyarrow.ArrowException, TypeError):  # sparse, say
                if not isinstance((found := texts(pyarrow.array(column)))[1], list):
                    return found
        try:
            codes, values = column.factorize()
        except (TypeError, NotImplementedError):
            name = self.names[position]
            raise Faults(Fault(name, f"Column {name!r} holds {NESTED}.")) from None
        return codes, list(values)
