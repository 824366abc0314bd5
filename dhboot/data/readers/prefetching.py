"""A remote file whose reader says what it will want, so that each byte is fetched once."""

from collections.abc import Iterable, Sequence
from typing import Any

from dhboot.data.remote_file import RemoteFile

#: The unit of fetching. One request takes at most this many of them.
BLOCK, MAX_BLOCKS = 2**14, 2**12
#: One request is quicker than two that leave out this many blocks.
MAX_SKIPPED = 4


class Prefetching(RemoteFile):
    def __init__(self, file: RemoteFile) -> None:
        super().__init__(file.request, file.size)
        self.blocks: dict[int, memoryview] = {}

    def hold(self, spans: Sequence[range], *, only: bool = True) -> None:
        """Fetch these bytes. With `only`, forget what lies before them, or far beyond."""
        wanted = sorted({number for span in spans for number in self._numbers(span)})
        if only and wanted:
            # A view would keep all of its request in memory. The end came with the footer.
            end = range(max(self.size - 2**17, wanted[-1] * BLOCK), self.size)
            kept = {*wanted, *self._numbers(end)}
            self.blocks = {k: memoryview(bytes(v)) for k, v in self.blocks.items() if k in kept}
        self._fetch(wanted)

    def readinto(self, buffer: Any) -> int:
        span = range(self.position, min(self.position + len(buffer), self.size))
        self._fetch(numbers := self._numbers(span))
        target, filled = memoryview(buffer).cast("B"), 0
        for number in numbers:
            piece = self.blocks[number][max(span.start - number * BLOCK, 0) :][: len(span) - filled]
            target[filled : filled + len(piece)] = piece
            filled += len(piece)
        self.position += filled
        return filled

    def _numbers(self, span: range) -> range:
        stop = min(span.stop, self.size)
        return range(span.start // BLOCK, -(-stop // BLOCK)) if 0 <= span.start < stop else range(0)

    def _fetch(self, numbers: Iterable[int]) -> None:
        requests: list[list[int]] = []
        for number in (number for number in numbers if number not in self.blocks):
            first, last = requests[-1] if requests else (0, -2 - MAX_SKIPPED)
            if number - last <= 1 + MAX_SKIPPED and number - first < MAX_BLOCKS:
                requests[-1][1] = number
            else:
                requests.append([number, number])
        for first, last in requests:
            data = memoryview(self.fetch(first * BLOCK, (last + 1) * BLOCK))
            for k in range(last + 1 - first):
                self.blocks[first + k] = data[k * BLOCK : (k + 1) * BLOCK]
