"""Excel workbooks."""

import contextlib
import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import chain, islice
from typing import IO, Any

from dhboot.data.names import folded
from dhboot.data.options import Options
from dhboot.data.readers.base import SAMPLE_ROWS, Job
from dhboot.data.readers.cells import Notation
from dhboot.data.readers.rows import Row, RowReader, is_empty, sample_size
from dhboot.errors import Error, InputError, listing, unknown


class WorkbookReader(RowReader):
    unit = "row"

    def __init__(self, title: str, file: IO[bytes], options: Options) -> None:
        import openpyxl

        super().__init__(title)
        options.refuse("a workbook", "delimiter", "encoding")
        if options.decimal:
            self.notation = Notation(options.decimal, grouped=True)
        with self._guard(), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # on styles and extensions, which hold no data
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            sheet = self._choose(book.worksheets, options.sheet)
        self.rows = self._rows(sheet, options.skip_rows or 0)
        head = list(islice(self.rows, 50))
        width = max((len(row) for row, _ in head), default=0)
        head += islice(self.rows, sample_size(width))
        width = max((len(row) for row, _ in head), default=0)
        head = [(row + [""] * (width - len(row)), line) for row, line in head]
        if titles := self.count_titles([row for row, _ in head], options):
            self.notes.append(f"The table in {title} starts in row {head[titles][1]}.")
        head = head[titles:]
        self.first_line = head[0][1] + 1
        self.describe([row for row, _ in head], [line for _, line in head], options)
        self.head = head[options.header is not False :]

    @contextlib.contextmanager
    def _guard(self) -> Iterator[None]:
        try:
            yield
        except (Error, MemoryError):
            raise
        except Exception as error:  # from zipfile, the XML parser or openpyxl
            raise InputError(
                f"Cannot read {self.title} as a workbook: {str(error).rstrip('.')}. "
                "Save it again as xlsx or CSV."
            ) from None

    def _choose(self, sheets: Sequence[Any], wanted: str | int | None) -> Any:
        titles = [sheet.title for sheet in sheets]
        if wanted is None:
            visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
            filled = [sheet for sheet in visible if next(self._rows(sheet, 0), None)]
            if len(filled) > 1:
                raise InputError(
                    f"{self.title} has the sheets {listing([s.title for s in filled], 20)}. "
                    "Choose one with sheet= (--sheet)."
                )
            return (filled or sheets)[0]
        for key in (str, folded):
            if key(wanted) in (keys := [key(title) for title in titles]):
                return sheets[keys.index(key(wanted))]
        if isinstance(wanted, int) and 0 <= wanted < len(sheets):
            return sheets[wanted]
        raise unknown("sheet", wanted, titles)

    def _rows(self, sheet: Any, skip: int) -> Iterator[tuple[Row, int]]:
        """The rows that are not empty, with their numbers."""
        with self._guard():
            sheet.reset_dimensions()  # some writers state a range smaller than the data
            for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
                if line > skip and not is_empty(row := list(map(self._text, values))):
                    yield row, line

    def _text(self, value: Any) -> str:
        if isinstance(value, float):
            return repr(value).replace(".", self.notation.decimal)
        return "" if value is None else str(value)

    def jobs(self, numeric: Sequence[int], labelled: Sequence[int]) -> Iterator[Job]:
        remaining, rows, lines = chain(self.head, self.rows), [], []
        while part := list(islice(remaining, max(SAMPLE_ROWS * 100 // self.width, 1))):
            rows = [row + [""] * (self.width - len(row)) for row, _ in part]
            lines = [line for _, line in part]
            yield partial(self.batch, rows, lines, numeric, labelled)
        if rows:
            self.refuse_total(rows[-1], lines[-1])
