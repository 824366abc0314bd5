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
from dhboot.data.readers.cells import Notation, is_numeral
from dhboot.data.readers.dialect import find_notation
from dhboot.data.readers.rows import Row, RowReader, sample_size
from dhboot.errors import Error, InputError, listing, unknown


class WorkbookReader(RowReader):
    unit = "row"

    def __init__(self, title: str, file: IO[bytes], options: Options) -> None:
        import openpyxl

        super().__init__(title)
        options.refuse("a workbook", "delimiter", "encoding")
        with self._guard(), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # on styles and extensions, which hold no data
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            sheet = self._choose(book.worksheets, options.sheet)
        self.rows = self._rows(sheet, options.skip_rows or 0)
        first = list(islice(self.rows, 50))
        first += islice(self.rows, sample_size(max((len(row) for row, _ in first), default=0)))
        if options.decimal:
            self.notation = Notation(options.decimal, grouped=True)
        else:
            texts = [[cell for cell in row if isinstance(cell, str)] for row, _ in first[1:]]
            self.notation = find_notation(texts, "", title)
        width = max((len(row) for row, _ in first), default=0)
        head = [(self._texts(row, width), line) for row, line in first]
        if titles := self.count_titles([row for row, _ in head], options):
            self.notes.append(f"The table in {title} starts in row {head[titles][1]}.")
        head = head[titles:]
        self.first_line = head[0][1] + 1
        self.describe([row for row, _ in head], [line for _, line in head], options)
        self.head = first[titles + (options.header is not False) :]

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
            tables = [sheet for sheet in filled if self._has_numbers(sheet)]
            if len(filled) > 1 and len(tables) == 1:
                self.notes.append(f"Read sheet {tables[0].title!r}, the only one with numbers.")
                return tables[0]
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

    def _has_numbers(self, sheet: Any) -> bool:
        rows = islice(self._rows(sheet, 0), 100)
        return any(is_numeral(str(cell)) for row, _ in rows for cell in row)

    def _rows(self, sheet: Any, skip: int) -> Iterator[tuple[Sequence[Any], int]]:
        """The rows that are not empty, with their numbers."""
        with self._guard():
            sheet.reset_dimensions()  # some writers state a range smaller than the data
            for line, row in enumerate(sheet.iter_rows(values_only=True), 1):
                if line > skip and any(cell is not None and str(cell).strip() for cell in row):
                    yield row, line

    def _texts(self, row: Sequence[Any], width: int) -> Row:
        """Cells as a text file would hold them, numbers in the notation of those stored as text."""
        mark = self.notation.decimal
        texts = ["" if cell is None else str(cell) for cell in row]
        if mark != ".":
            texts = [
                text.replace(".", mark) if isinstance(cell, float) else text
                for cell, text in zip(row, texts, strict=True)
            ]
        return texts + [""] * (width - len(texts))

    def jobs(self, numeric: Sequence[int], labelled: Sequence[int]) -> Iterator[Job]:
        remaining, rows, lines = chain(self.head, self.rows), [], []
        while part := list(islice(remaining, max(SAMPLE_ROWS * 100 // self.width, 1))):
            rows = [self._texts(row, self.width) for row, _ in part]
            lines = [line for _, line in part]
            yield partial(self.batch, rows, lines, numeric, labelled)
        if rows:
            self.refuse_total(rows[-1], lines[-1])
