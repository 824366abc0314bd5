"""A text file in any compression and encoding, as blocks of whole lines in UTF-8."""

import bz2
import codecs
import gzip
import lzma
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain
from typing import IO, Any

import numpy as np

from dhboot.data import limits
from dhboot.data.damage import unreadable
from dhboot.errors import DataWarning, InputError

BLOCK_BYTES = 4 * 2**20
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_NAME_IT = "Give its encoding with encoding= (--encoding), or save it as UTF-8."


def unpacked(file: IO[bytes], magic: bytes) -> Any:
    if magic.startswith(b"\x1f\x8b"):
        return gzip.open(file)
    if magic.startswith(b"BZh") and magic[4:8] == b"1AY&":
        return bz2.open(file)
    if magic.startswith(b"\xfd7zXZ"):
        return lzma.open(file)
    if magic.startswith(b"\x28\xb5\x2f\xfd"):
        import pyarrow

        return pyarrow.CompressedInputStream(file, "zstd")
    return file


def occurrences(block: bytes, mark: bytes) -> int:
    """`bytes.count`, but faster and without holding up other threads."""
    return int(np.count_nonzero(np.frombuffer(block, np.uint8) == mark[0])) if mark in block else 0


def line_count(block: bytes) -> int:
    return occurrences(block, b"\n") or occurrences(block, b"\r")


class Lines:
    """The lines of a file that begin within a range of its bytes, to be read like a file."""

    def __init__(self, file: IO[bytes], span: range) -> None:
        self.file, self.count = file, 0
        self.stop, self.position = self._line_start(span.stop), self._line_start(span.start)

    def _line_start(self, position: int) -> int:
        if position == 0:
            return 0
        self.file.seek(position - 1)
        return position - 1 + len(self.file.readline(limits.LINE_BYTES + 1))

    def read(self, size: int) -> bytes:
        self.file.seek(self.position)
        data = self.file.read(min(size, self.stop - self.position))
        self.position, self.count = self.position + len(data), self.count + occurrences(data, b"\n")
        return data


def can_split(head: bytes) -> bool:
    """Whether a file that starts so is plain text with many lines."""
    return _marked(head) in (None, "utf-8") and b"\0" not in head and head.count(b"\n") > 8


def text_blocks(
    file: Any, title: str, encoding: str | None, notes: list[Any], line: int = 1
) -> Iterator[bytes]:
    """Each block ends with a line end, outside quotes."""
    warned = False
    for block in _whole_lines(_transcoded(file, title, encoding), title):
        if b"\0" in block:
            raise InputError(
                f"{title} is not a table that dhboot reads: it holds binary data. "
                "Save it as CSV, Parquet, xlsx or .npy."
            )
        if not block.isascii():
            try:
                block.decode()
            except UnicodeDecodeError as error:
                place = f"Line {line + line_count(block[: error.start]):,} of {title}"
                block = _from_code_page(block, place, encoding)
                if not warned:
                    text = f"{place} is not UTF-8, so it was read as Windows-1252."
                    remedy = "If names or levels look wrong, give encoding= (--encoding)."
                    notes.append(DataWarning(f"{text} {remedy}"))
                warned = True
        if line == 1:
            block = block.removeprefix(codecs.BOM_UTF8)
        line += line_count(block)
        yield block


def _from_code_page(block: bytes, place: str, encoding: str | None) -> bytes:
    # Text that is partly sound UTF-8 is damaged, or in a code page of two-byte letters.
    if encoding is None and block.decode(errors="ignore").isascii():
        with suppress(UnicodeDecodeError):
            return block.decode("cp1252").encode()
    raise InputError(f"{place} is not UTF-8. {_NAME_IT}")


def _pieces(file: Any, title: str) -> Iterator[bytes]:
    kinds = OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile
    with unreadable(f"read {title} to its end", *kinds):
        while piece := file.read(BLOCK_BYTES):
            yield piece


def _marked(start: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[0:400:2].count(0), start[1:400:2].count(0)
    if max(even, odd) > len(start[:400]) / 4 and min(even, odd) <= max(even, odd) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _transcoded(file: Any, title: str, encoding: str | None) -> Iterator[bytes]:
    pieces = _pieces(file, title)
    pieces = chain([first := next(pieces, b"")], pieces)
    # A byte-order mark is surer than an option, which may be meant for other files of a set.
    encoding = _marked(first) or encoding or "utf-8"
    plain = encoding in ("utf-8", "utf-8-sig")
    try:
        yield from pieces if plain else map(str.encode, codecs.iterdecode(pieces, encoding))
    except UnicodeError:
        raise InputError(f"{title} is not in {encoding}, or is cut short. {_NAME_IT}") from None


def _whole_lines(pieces: Iterator[bytes], title: str) -> Iterator[bytes]:
    held: list[bytes] = []
    for piece in pieces:
        quotes = sum(occurrences(part, b'"') for part in held)
        if cut := _last_line_end(piece, quotes):
            yield b"".join([*held, memoryview(piece)[:cut]])
            held = []
        held.append(piece[cut:])
        if sum(map(len, held)) > limits.LINE_BYTES:
            raise InputError(
                f"A line of {title} is longer than the limit of {limits.LINE_BYTES // 2**20} MiB. "
                "Check that it is a table with a line for each row, or save it as Parquet or .npy."
            )
    if rest := b"".join(held).rstrip(b"\x1a"):  # the end-of-file mark of DOS
        yield rest + b"\n"


def _last_line_end(piece: bytes, quotes: int) -> int:
    """Just after the last line end outside quotes, or 0 if there is no line end."""
    # A return at the very end may be half of a pair.
    mark, stop = (b"\n", len(piece)) if b"\n" in piece else (b"\r", len(piece) - 1)
    last = cut = piece.rfind(mark, 0, stop) + 1
    quotes += occurrences(piece, b'"') - piece.count(b'"', cut)
    for _ in range(1000):
        if quotes % 2 == 0 or cut == 0:
            break
        cut, end = piece.rfind(mark, 0, cut - 1) + 1, cut
        quotes -= piece.count(b'"', cut, end)
    # A count that stays odd comes of a lone quote, as in 5" nail. The parser checks the rest.
    return cut if cut and quotes % 2 == 0 else last
