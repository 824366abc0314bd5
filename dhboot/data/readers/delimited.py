"""CSV, TSV and their like.

Arrow parses the blocks that are plain. Any other goes through Python's parser, which is slower but
takes every notation and can name the line at fault.
"""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import chain, islice
from typing import Any

import numpy as np

from dhboot.data.options import Options
from dhboot.data.readers import blocks
from dhboot.data.readers.base import SAMPLE_ROWS, Batch, Job
from dhboot.data.readers.blocks import line_count, occurrences, text_blocks
from dhboot.data.readers.dialect import find_delimiter, split_lines
from dhboot.data.readers.rows import Line, RowReader, is_empty, sample_size
from dhboot.errors import InputError

#: Arrow pays for each column of each block, so beyond this it gets all cells as one column.
ARROW_COLUMNS = 2000


class BadQuotes(InputError):
    """Also what a part of a file shows, if it was cut within a quoted cell."""


class DelimitedReader(RowReader):
    #: Whether its last line is that of the file.
    ends = True

    def __init__(self, title: str, file: Any, options: Options) -> None:
        super().__init__(title, options, typed=False)
        self.blocks = text_blocks(file, title, options.encoding, self.notes)
        head = self._head(skipped := options.skip_rows or 0)
        if head and re.match(rb'\s*(\{"|\[\{|[\[{]\s*$|<(!doctype|\?xml|html))', head[0], re.I):
            raise InputError(f"{title} holds JSON or markup, not a table. Save it as CSV.")
        declared = re.fullmatch(rb'"?sep=(.)"?[\r\n]+', head[0]) if head else None
        if declared:  # Excel's way to name the delimiter
            head, skipped = head[1:], skipped + 1
        text = [line.decode() for line in _first(head, 2 * SAMPLE_ROWS, 2**20)]
        self.delimiter = (
            options.delimiter
            or (declared and declared[1].decode())
            or find_delimiter(text[:200], options.decimal)
        )
        parsed = self._parse(text, skipped + 1, strict=False)
        found = self.below_titles([(row, line) for row, line in parsed if not is_empty(row)])
        rows, lines = zip(*found, strict=True)
        body = rows[options.header is not False :][: sample_size(len(rows[0]))]
        self.use_notation(body, self.delimiter)
        self.first_line = lines[0]
        if options.header is not False:
            self.first_line = lines[1] if len(lines) > 1 else skipped + len(text) + 1
        self.rest = b"".join(head[self.first_line - skipped - 1 :])
        self.start_line, self.line_bytes = self.first_line, len(self.rest) / len(head)
        self.describe(rows, lines[0])

    def skip_to(self, lines: Any, number: int) -> None:
        """Read these lines of the file, from this line's number, in place of the rest."""
        self.notes.clear()
        self.blocks = text_blocks(lines, self.title, self.options.encoding, self.notes, number)
        self.rest, self.start_line = b"", number

    def _head(self, skip: int) -> list[bytes]:
        """The lines of the first blocks, at least a few, after those to skip."""
        lines: list[bytes] = []
        for block in self.blocks:
            lines += block.splitlines(keepends=True)
            if len(list(islice(filter(bytes.strip, lines[skip:]), 6))) == 6:
                break
        return lines[skip:]

    def names_rows(self, cells: Sequence[str]) -> bool:
        return self.rest.startswith(b'"') or super().names_rows(cells)

    def _parse(self, text: Sequence[str], start: int, *, strict: bool = True) -> list[Line]:
        found, line = [], start
        parser: Any = split_lines(text, self.delimiter, strict=strict)
        try:
            for row in parser:
                found.append((row, line))
                line = start + parser.line_num
        except csv.Error as error:
            mark = re.escape(self.delimiter)
            trimmed = [re.sub(rf'" +(?={mark}|[\r\n])', '"', line) for line in text]
            if self.delimiter != " " and trimmed != list(text):
                return self._parse(trimmed, start, strict=strict)
            raise BadQuotes(
                f"Cannot read the row that starts in {self.place(line)}: {error}. Check that "
                'its quotes are closed, that a quote within a cell is doubled (""), and '
                "delimiter= (--delimiter)."
            ) from None
        return found

    def jobs(self, numeric: Sequence[int], labelled: Sequence[int]) -> Iterator[Job]:
        # The last block that has rows is held back, with any empty ones after it.
        line, held = self.start_line, b""
        for block in filter(None, chain([self.rest], self.blocks)):
            if held and not re.fullmatch(rb"[\s,;|]*", block):
                yield partial(self._read, held, line, count := line_count(held), numeric, labelled)
                line, held = line + count, b""
            held += block
        if held := self._without_total(held, line) if self.ends else held:
            yield partial(self._read, held, line, line_count(held), numeric, labelled)

    def _without_total(self, block: bytes, line: int) -> bytes:
        end = len(block.rstrip(b"\r\n\t ,;|"))
        start = max(block.rfind(b"\n", 0, end), block.rfind(b"\r", 0, end)) + 1
        text = block[start : min(start + 200, end)].decode(errors="ignore")
        row = next(split_lines([text], self.delimiter, strict=False), [])
        return block[:start] if self.drops_total(row, line + line_count(block[:start])) else block

    def _read(
        self, block: bytes, line: int, count: int, numeric: Sequence[int], labelled: Sequence[int]
    ) -> Batch:
        # A small file is done before Arrow could be imported.
        bulk = len(block) > blocks.BLOCK_BYTES // 8
        if bulk and self._is_plain(block):
            batch = self._by_arrow(block, line, count, numeric, labelled)
            if batch is not None:
                return batch
        text = io.StringIO(block.decode(), newline="").readlines()
        if b'"' in block or self.delimiter == " " or self.width == 1:
            found = self._parse(text, line)
        else:
            lines = enumerate(text, line)
            found = [(row.rstrip("\r\n").split(self.delimiter), k) for k, row in lines]
        return self.batch(found, numeric, labelled, bulk)

    def _is_plain(self, block: bytes) -> bool:
        if not self.cells[-1] < self.width <= ARROW_COLUMNS or self.delimiter == " ":
            return False
        quotes = occurrences(block, b'"')
        return quotes == 0 or (quotes % 2 == 0 and f'{self.delimiter} "'.encode() not in block)

    def _by_arrow(
        self, block: bytes, line: int, count: int, numeric: Sequence[int], labelled: Sequence[int]
    ) -> Batch | None:
        import pyarrow as pa

        from dhboot.data.readers.arrow import to_batch

        types = {j: pa.null() for j in self.unused if j < self.width}
        types |= {self.cells[k]: pa.float64() for k in numeric}
        coded = pa.dictionary(pa.int32(), pa.string())
        types |= {self.cells[k]: pa.string() if k in self.keyed else coded for k in labelled}
        table = self.notation.by_arrow(block, (count, self.width), types, delimiter=self.delimiter)
        if table is None:
            return None
        batch = to_batch(self, list(map(str, self.cells)), table, numeric, labelled, line)
        # Only the other parser tells an empty row from one whose values are missing.
        suspects = np.flatnonzero(np.isnan(batch.numbers[:, :1]).all(axis=1))
        void = np.isnan(batch.numbers[suspects]).all(axis=1)
        for codes, values in batch.labels if void.any() else ():
            words = values if isinstance(values, list) else values.to_pylist()  # type: ignore[attr-defined]
            void &= np.array([not word.strip() for word in words])[codes[suspects]]
        return None if void.any() else batch


def _first(lines: Sequence[bytes], most: int, size: int) -> Sequence[bytes]:
    """The first lines: a few however long they are, and more while they are short."""
    ends = np.cumsum([len(line) for line in lines[:most]])
    start = next((k for k, line in enumerate(lines) if line.strip()), 0)
    return lines[: max(int(np.searchsorted(ends, size)), start + 6)]
