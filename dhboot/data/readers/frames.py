"""Tables in memory: pandas, Polars, Arrow and Dask frames, dicts and record arrays."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from dhboot.data.limits import check_width
from dhboot.data.names import tidy
from dhboot.data.readers.base import (
    SAMPLE_ROWS,
    Batch,
    Job,
    Labels,
    Reader,
    batch_rows,
    counted,
    is_index_name,
)
from dhboot.data.readers.cells import Notation, kind_of
from dhboot.data.sources import is_a
from dhboot.errors import InputError


def frame_readers(frame: Any) -> Iterator[Reader]:
    if is_a(frame, "dask.dataframe", "DataFrame"):
        for number, part in enumerate(frame.partitions):
            yield PandasReader(part.compute(), f"partition {number}")
    elif (table := _as_arrow(frame)) is not None:
        from dhboot.data.readers.arrow import ArrowReader

        yield ArrowReader(table)
    else:
        yield PandasReader(as_pandas(frame))


def _as_arrow(frame: Any) -> Any:
    if is_a(frame, "polars", "LazyFrame"):
        frame = frame.collect()
    if is_a(frame, "polars", "Series"):
        frame = frame.to_frame(frame.name or "x0")
    if is_a(frame, "polars", "DataFrame"):
        return frame.to_arrow()
    return frame if is_a(frame, "pyarrow", "Table", "RecordBatch") else None


def as_pandas(frame: Any) -> Any:
    import pandas as pd

    if (table := _as_arrow(frame)) is not None:
        return table.to_pandas()
    if isinstance(frame, pd.Series):
        return frame.to_frame("x0" if frame.name is None else frame.name)
    if isinstance(frame, dict):
        from dhboot.data.inputs import refuse_misaligned

        refuse_misaligned({str(name): column for name, column in frame.items()})
    try:
        return frame if isinstance(frame, pd.DataFrame) else pd.DataFrame(frame)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The columns do not make a table ({error}). Give each one value for every row."
        ) from None


def _kind(dtype: Any) -> str:
    if dtype.name == "category" or dtype.kind == "b":
        return "category"
    if dtype.kind in "Mm" or dtype.name.startswith("period"):
        return "dates or times"
    if dtype.kind == "c":
        return "complex numbers"
    return "number" if dtype.kind in "iuf" else "text"


class PandasReader(Reader):
    def __init__(self, frame: Any, title: str = "the data frame") -> None:
        super().__init__(title, in_memory=True)
        check_width(frame.shape[1], self.title)
        self.frame, dtypes = frame, list(frame.dtypes)
        titles = (" ".join(map(str, c)) if isinstance(c, tuple) else c for c in frame.columns)
        self.names = [tidy(name) or f"x{j}" for j, name in enumerate(titles)]
        kinds = {dtype: _kind(dtype) for dtype in set(dtypes)}
        self.kinds = [kinds[dtype] for dtype in dtypes]
        self.typed = np.array([kind == "number" for kind in self.kinds], bool)
        self.hidden = {j for j, name in enumerate(self.names) if is_index_name(name)}
        for j in np.flatnonzero(~self.typed).tolist():
            if self.kinds[j] == "text":
                self.kinds[j] = kind_of(map(str, frame.iloc[:SAMPLE_ROWS, j].dropna()))
            elif dtypes[j].name == "category":
                self.orders[j] = list(dtypes[j].categories)

    def jobs(self, numeric: Sequence[int], labelled: Sequence[int]) -> Iterator[Job]:
        for start in range(0, len(self.frame), step := batch_rows(len(numeric))):
            part = self.frame.iloc[start : start + step]
            yield partial(self._batch, part, np.array(numeric, int), labelled, start)

    def _batch(self, part: Any, numeric: Any, labelled: Sequence[int], start: int) -> Batch:
        place, typed = counted(self.title, start), self.typed[numeric]
        numbers = part.iloc[:, numeric[typed]].to_numpy(np.float64, na_value=np.nan)
        if not typed.all():
            known, numbers = numbers, np.empty((len(part), len(numeric)))
            numbers[:, typed] = known
            for k in np.flatnonzero(~typed):
                words = self._labels(part, numeric[k])
                numbers[:, k] = self.numbers_from(numeric[k], words, place, Notation())
        return Batch(numbers, [self._labels(part, j) for j in labelled], place)

    def _labels(self, part: Any, position: int) -> Labels:
        try:
            codes, values = part.iloc[:, position].factorize()
        except (TypeError, NotImplementedError):
            raise InputError(
                f"Column {self.names[position]!r} holds lists or other collections. "
                "Give each value a column of its own, or name it in exclude=."
            ) from None
        return codes, list(values)
