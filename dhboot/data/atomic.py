"""Local files that appear whole or not at all."""

import contextlib
import errno
import os
import uuid
from collections.abc import Iterator
from typing import Any

#: Each other run on a store may clear a folder away under a write.
MAX_TRIES = 20


def write(path: str, parts: tuple[Any, ...], durable: bool) -> None:
    for left in reversed(range(MAX_TRIES)):
        try:
            with _draft(path, parts, durable) as draft:
                return os.replace(draft, path)
        except (FileNotFoundError, FileExistsError):  # the second is from making a vanishing folder
            if not left:
                raise


def write_new(path: str, data: bytes) -> bool:
    with _draft(path, (data,), durable=True) as draft:
        return _link(draft, path, data)


@contextlib.contextmanager
def _draft(path: str, parts: tuple[Any, ...], durable: bool) -> Iterator[str]:
    draft = f"{path}.{uuid.uuid4().hex[:12]}.partial"
    os.makedirs(os.path.dirname(path), exist_ok=True)
    try:
        with open(draft, "wb") as file:
            file.writelines(parts)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        yield draft
    finally:
        with contextlib.suppress(OSError):
            os.remove(draft)


def _link(draft: str, path: str, data: bytes) -> bool:
    try:
        try:
            os.link(draft, path)
        except OSError as error:
            if error.errno not in (errno.EPERM, errno.ENOTSUP, errno.ENOSYS):
                raise
            with open(path, "xb") as file:  # a file system without hard links
                file.write(data)
    except FileExistsError:
        return False
    return True
