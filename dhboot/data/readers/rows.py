"""Tables that come as rows of text, as CSV files and worksheets do."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain, pairwise
from operator import itemgetter
from statistics import median_high

import numpy as np

from dhboot.data.faults import drop_total
from dhboot.data.limits import check_width
from dhboot.data.names import is_index_name, tidy
from dhboot.data.options import Options
from dhboot.data.readers.base import SAMPLE_ROWS, Batch, Labels, Reader
from dhboot.data.readers.cells import MISSING, Notation, is_numeral, kind_of
from dhboot.data.readers.dialect import find_notation
from dhboot.errors import InputError

Row = list[str]
#: A row, and the line that it starts in.
Line = tuple[Row, int]
SAMPLE_CELLS = 50_000
_TOTAL = re.compile(r"((grand )?totals?|sum):?", re.IGNORECASE)


def is_empty(row: Row) -> bool:
    return not any(map(str.strip, row))


def sample_size(width: int) -> int:
    return min(max(SAMPLE_CELLS // max(width, 1), 3), SAMPLE_ROWS)


def _filled(row: Row) -> int:
    return len(row) - row.count("")


def _extent(row: Row) -> int:
    return next((j + 1 for j in reversed(range(len(row))) if row[j].strip()), 0)


def _has_numbers(row: Row) -> bool:
    return any(is_numeral(cell.strip()) for cell in row)


class RowReader(Reader):
    #: What the file's rows are called.
    unit = "line"
    #: The cells in a usual row, and for each column the cell that holds it.
    width: int
    cells: list[int]
    #: The cells with neither a name nor values, which must stay so.
    unused: list[int]
    #: The first line after the header.
    first_line: int
    sample: list[Row]

    def use_notation(self, rows: Sequence[Row], delimiter: str) -> None:
        """The decimal mark that the caller gave, or else that these rows prove."""
        given = self.options.decimal
        found = (
            Notation(given, grouped=True) if given else find_notation(rows, delimiter, self.title)
        )
        self.notation = replace(found, missing=self.notation.missing)

    def place(self, line: int) -> str:
        return f"{self.unit} {line} of {self.title}"

    def below_titles(self, lines: list[Line]) -> list[Line]:
        """Of the first rows, none of them empty, those of the table."""
        if titles := self._count_titles([row for row, _ in lines], self.options):
            line = lines[titles][1]
            self.notes.append(f"The table in {self.title} starts in {self.unit} {line}.")
        return lines[titles:]

    def _count_titles(self, rows: Sequence[Row], options: Options) -> int:
        if not rows:
            raise InputError(
                f"{self.title} is empty{' after skip_rows' * bool(options.skip_rows)}. "
                "Check the step that wrote it."
            )
        if options.skip_rows is not None:
            return 0
        later = rows[len(rows) // 2 :]
        filled, extent = median_high(map(_filled, later)), median_high(map(_extent, later))
        for count, (row, following) in enumerate(pairwise(rows)):
            short = 2 * _filled(row) <= filled and _extent(row) < extent
            comment = row[0].startswith("#") and _has_numbers(rows[-1])
            if options.header is False:
                above = comment or (short and len(row) == 1 and not _has_numbers(row))
            else:
                above = short or (comment and not _has_numbers(following))
            if not above:
                return count
        return len(rows) - 1

    def describe(self, rows: Sequence[Row], line: int) -> None:
        """Name the columns and judge their kinds. `rows` starts in `line`, with any header."""
        options = self.options
        header = [] if options.header is False else [tidy(cell) for cell in rows[0]]
        check_width(len(rows[0]), self.title)
        body = rows[bool(header) :][: sample_size(len(rows[0]))]
        self.width = Counter(map(len, body or rows)).most_common(1)[0][0]
        if header:
            # numpy.savetxt writes its header as a comment.
            header[0] = header[0].removeprefix("# ")
            header = header[header[0] == "#" and len(header) > self.width :]
            header = self._with_row_names(header, body, line)
        span = max(_extent(header), self.width)
        header += [""] * (span - len(header))
        self.sample = [row[:span] + [""] * (span - len(row)) for row in body]
        columns = list(zip(*self.sample, strict=True)) or [()] * span
        used = [bool(header[j]) or any(map(str.strip, columns[j])) for j in range(span)]
        self.cells = [j for j in range(span) if used[j]]
        self.unused = [j for j in range(span) if not used[j]]
        self.names = [header[j] or f"x{k}" for k, j in enumerate(self.cells)]
        self.kinds = [kind_of(columns[j], self.notation.missing) for j in self.cells]
        if options.header is False:
            return
        titles, values = [header[j] for j in self.cells], [columns[j] for j in self.cells]
        if options.header is None:
            self._refuse_data_as_header(titles, values, line)
        self.hidden = {k for k, title in enumerate(titles) if is_index_name(title)}
        if not titles[0] and self._are_row_names(values[0]):
            self.hidden.add(0)
            self.names[0] = "(unnamed)"
        for k in (k for k, title in enumerate(titles) if not title and k not in self.hidden):
            raise InputError(
                f"Column {self.cells[k] + 1} has values but no name in {self.place(line)}. "
                "Name it, or if that is not the header, give skip_rows= (--skip-rows)."
            )

    def _are_row_names(self, cells: Sequence[str]) -> bool:
        values = [self.notation.number(cell) for cell in cells]
        return all(value is None or value.is_integer() for value in values)

    def _with_row_names(self, header: Row, body: Sequence[Row], line: int) -> Row:
        """R's write.table leaves the column of row names out of the header."""
        if self.width <= len(header) or all(_extent(row) <= len(header) for row in body):
            return header
        first = [row[0] for row in body]
        distinct = len(set(first)) == len(first) > 1
        # Decimal commas in a file of commas also make rows longer than the header.
        counts = first == [str(k + 1) for k in range(len(first))] and len(header) > 1
        if self.width == len(header) + 1 and distinct and (counts or self.names_rows(first)):
            return ["", *header]
        raise InputError(
            f"The header in {self.place(line)} has {len(header):,} cells but the rows have "
            f"{self.width:,}. Check the header, or give skip_rows=, delimiter= or decimal= "
            "(--skip-rows, --delimiter, --decimal)."
        )

    def names_rows(self, cells: Sequence[str]) -> bool:
        """Whether the first cells of the rows are plainly names."""
        return kind_of(cells, MISSING) == "text"

    def _refuse_data_as_header(
        self, titles: Row, values: Sequence[Sequence[str]], line: int
    ) -> None:
        numeric = [k for k, kind in enumerate(self.kinds) if kind == "number"]
        named = [k for k in numeric if titles[k] not in MISSING]
        if not values[0]:
            named = list(range(len(titles)))
        if not named or not all(is_numeral(titles[k]) for k in named):
            return
        if all(titles[k].isdecimal() for k in named):
            # Years or pandas' column numbers, above row names or above fractions.
            numbers = [int(titles[k]) for k in named]
            rising = all(a < b for a, b in pairwise(numbers))
            if not titles[0] and numbers == list(range(len(numbers))):
                return
            fractions = (not self._are_row_names(values[k]) for k in named)
            if rising and len(numbers) > 2 and all(fractions):
                return
        raise InputError(
            f"The header in {self.place(line)} looks like data, not names. "
            "Give header=False (--no-header) if it is data, or header=True (--header) if not."
            + (" If the names are higher, check decimal= (--decimal)." if line > 1 else "")
        )

    def drops_total(self, row: Row, line: int) -> bool:
        """Whether this, the last row, is labelled as a total and is to be left out."""
        j, cell = next(((j, cell) for j, cell in enumerate(row) if cell.strip()), (0, ""))
        if self.options.total_row == "keep" or not _TOTAL.fullmatch(cell.strip()):
            return False
        if any(other[j : j + 1] == [cell] for other in self.sample[:-1]):
            return False
        self.notes.append(drop_total(self.place(line), f"is labelled {cell!r}", self.options))
        return True

    def batch(
        self, found: list[Line], numeric: Sequence[int], labelled: Sequence[int], bulk: bool = False
    ) -> Batch:
        # In a table of one column, an empty cell that is written out is a missing value.
        lone = self.width == 1 and self.unit == "line"
        kept = [each for each in found if not is_empty(each[0]) or (lone and each[0])]
        for row, line in kept:
            if len(row) != self.width or self.unused or self.width <= self.cells[-1]:
                self._check_length(row, line)
        rows, lines = [row for row, _ in kept], [line for _, line in kept]
        picked = _picked(rows, [self.cells[k] for k in numeric])
        if isinstance(values := self.notation.numbers(picked, bulk=bulk), int):
            index, column = divmod(values, len(numeric))
            hint = " If the header is lower, give skip_rows= (--skip-rows)."
            early = lines[index] <= self.first_line + 2 and not _has_numbers(rows[index])
            place = self.place(lines[index])
            raise self.stray(numeric[column], picked[values], place, hint * early)
        labels = [_labels([row[self.cells[k]] for row in rows]) for k in labelled]
        numbers = values.reshape(len(rows), len(numeric))
        return Batch(numbers, labels, lambda row: self.place(lines[row]), len(found) - len(kept))

    def _check_length(self, row: Row, line: int) -> None:
        needed = self.cells[-1] + 1
        if len(row) < needed or _extent(row) > needed:
            raise InputError(
                f"The header has {needed:,} cells, but {self.place(line)} has {len(row):,}, "
                f"starting {row[0][:30]!r}. Mend or remove that {self.unit}, or check delimiter= "
                "(--delimiter)."
                + " If that is the header, give skip_rows= (--skip-rows)."
                * (line == self.first_line)
            )
        for j in self.unused:
            if j < needed and row[j].strip():
                raise InputError(
                    f"Column {j + 1} has no name, but holds {row[j][:30]!r} in {self.place(line)}. "
                    "Name the column or clear it."
                )


def _picked(rows: Sequence[Row], cells: Sequence[int]) -> list[str]:
    """These cells of each row, in one list."""
    if len(cells) < 2:
        return [row[j] for row in rows for j in cells]
    return list(chain.from_iterable(map(itemgetter(*cells), rows)))


def _labels(cells: Sequence[str]) -> Labels:
    seen: dict[str, int] = {}
    return np.array([seen.setdefault(cell, len(seen)) for cell in cells], np.int64), list(seen)
