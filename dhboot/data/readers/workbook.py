"""Excel workbooks."""

import contextlib
import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import chain, islice
from typing import IO, Any

from dhboot.data.damage import unreadable
from dhboot.data.names import folded
from dhboot.data.options import Options
from dhboot.data.readers.base import SAMPLE_ROWS, Job
from dhboot.data.readers.cells import is_numeral
from dhboot.data.readers.rows import Line, Row, RowReader, is_empty, sample_size
from dhboot.errors import InputError, listing, unknown


class WorkbookReader(RowReader):
    unit = "row"

    def __init__(self, title: str, file: IO[bytes], options: Options) -> None:
        import openpyxl

        super().__init__(title, options, typed=False)
        options.refuse("a workbook", "delimiter", "encoding")
        with self._guard(), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # on styles and extensions, which hold no data
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            sheet = self._choose(book.worksheets, options.sheet)
        self.rows = self._rows(sheet, options.skip_rows or 0)
        first = list(islice(self.rows, 50))
        first += islice(self.rows, sample_size(max((len(row) for row, _ in first), default=0)))
        self.use_notation([[c for c in row if isinstance(c, str)] for row, _ in first[1:]], "")
        width = max((len(row) for row, _ in first), default=0)
        head = self.below_titles([(self._texts(row, width), line) for row, line in first])
        self.first_line = head[0][1] + 1
        self.edge = None if options.header is False else _edge([row for row, _ in head])
        self.describe([row[: self.edge] for row, _ in head], head[0][1])
        self.head = first[-len(head) :][options.header is not False :]
        self.remarked = False
        self._within(*head[0])

    def _guard(self) -> contextlib.AbstractContextManager[None]:
        """zipfile, the XML parser and openpyxl each have errors of their own."""
        remedy = "Save it again as xlsx or CSV."
        return unreadable(f"read {self.title} as a workbook", Exception, remedy=remedy)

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

    def _within(self, row: Row, line: int) -> Row:
        """A row without the remarks beside the table. The first of them gets a note."""
        remarks = [cell for cell in row[self.edge or len(row) :] if cell.strip()]
        if remarks and not self.remarked:
            self.remarked = True
            self.notes.append(
                f"Cells beside the table were left out, such as {remarks[0][:30]!r} in "
                f"{self.place(line)}."
            )
        return row[: self.edge]

    def jobs(self, numeric: Sequence[int], labelled: Sequence[int]) -> Iterator[Job]:
        rows: list[Line] = []
        for cells, line in chain(self.head, self.rows):
            if is_empty(row := self._within(self._texts(cells, self.width), line)):
                continue
            if len(rows) * self.width >= 100 * SAMPLE_ROWS:
                yield partial(self.batch, rows, numeric, labelled)
                rows = []
            rows.append((row, line))
        if rows and self.drops_total(*rows[-1]):
            del rows[-1]
        yield partial(self.batch, rows, numeric, labelled)


def _edge(rows: Sequence[Row]) -> int | None:
    """Where the table ends. To its right are only remarks: scattered cells under no name."""
    header, edge = rows[0], None
    for j, name in enumerate(header):
        filled = sum(bool(row[j].strip()) for row in rows[1:])
        if 2 * filled >= len(rows) or (name.strip() and (filled or edge in (None, j))):
            edge = j + 1
    return edge
