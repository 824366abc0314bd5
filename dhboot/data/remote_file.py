"""A file that is read by a request for each range of bytes."""

import io
from collections.abc import Callable
from typing import Any


class RemoteFile(io.RawIOBase):
    """`request(start, end)` gives those bytes."""

    def __init__(self, request: Callable[[int, int], bytes], size: int) -> None:
        self.request, self.size, self.position = request, size, 0

    def readable(self) -> bool:
        return True

    seekable = readable

    def seek(self, offset: int, whence: int = 0) -> int:
        self.position = max(offset + (0, self.position, self.size)[whence], 0)
        return self.position

    def fetch(self, start: int, end: int) -> bytes:
        if start >= (end := min(end, self.size)):
            return b""
        return self.request(start, end)

    def readinto(self, buffer: Any) -> int:
        data = self.fetch(self.position, self.position + len(buffer))
        buffer[: len(data)] = data
        self.position += len(data)
        return len(data)
