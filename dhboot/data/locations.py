"""A folder on a disk or an object store, with atomic writes and no secrets in its name."""

import contextlib
import errno
import glob
import io
import os
import random
import re
import shutil
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import IO, Any, TypeVar

from dhboot.errors import InputError, StoreError

T = TypeVar("T")

#: Tries of one request to an object store, and the first pause in seconds, which then doubles.
ATTEMPTS, FIRST_PAUSE = 6, 0.1
_PUBLIC_OPTIONS = {"endpoint_url", "region_name", "profile", "project", "host", "account_name"}
_FINAL = (FileNotFoundError, FileExistsError, PermissionError, TypeError, ValueError)


@dataclass(frozen=True, repr=False)
class Location:
    """`url` and `options` may hold secrets: show a location only through `str` or `repr`."""

    url: str
    options: Mapping[str, Any] = field(default_factory=dict, hash=False)

    @classmethod
    def of(cls, place: Any, storage_options: Mapping[str, Any] | None = None) -> "Location":
        if isinstance(place, Location):
            return cls(place.url, dict(storage_options)) if storage_options else place
        if not isinstance(place, str | os.PathLike) or not os.fspath(place):
            raise InputError(f"A store is a path or a URL, not this {type(place).__name__}.")
        url = os.fspath(place).removeprefix("file://")
        if "://" in url:
            return cls(url.rstrip("/"), dict(storage_options or {}))
        return cls(os.path.abspath(os.path.expanduser(url)))

    @property
    def local(self) -> bool:
        return "://" not in self.url

    def __truediv__(self, name: str) -> "Location":
        if not name:
            return self
        path, mark, query = (self.url, "", "") if self.local else self.url.partition("?")
        return Location(f"{path}/{name}{mark}{query}", self.options)

    def __str__(self) -> str:
        return self.url if self.local else re.sub(r"://[^?]*@", "://", self.url).partition("?")[0]

    def __repr__(self) -> str:
        return f"Location({str(self)!r})"

    def exists(self, name: str = "") -> bool:
        place = self / name
        if self.local:
            return os.path.exists(place.url)
        return place._request("look for", lambda fs, path: fs.exists(path))

    def read(self, name: str) -> bytes | None:
        """A file's content, or None if there is no such file."""
        place = self / name
        with place.guard("read", FileNotFoundError, NotADirectoryError):
            if not self.local:
                return place._request("read", lambda fs, path: fs.cat_file(path))
            with open(place.url, "rb") as file:
                return file.read()
        return None

    def open(self) -> IO[bytes]:
        """This location as a file to read."""
        with self.guard("read"):
            if self.local:
                return open(self.url, "rb")
            if self.url.startswith(("http://", "https://")):  # which may not serve ranges
                return io.BytesIO(self._request("read", lambda fs, path: fs.cat_file(path)))
            return io.BufferedReader(_Ranges(self), 2**20)

    def write(self, name: str, *parts: Any, durable: bool = False) -> None:
        """Write the buffers as one file. Readers see the old file or the new, never a part.

        With `durable`, a local file is on the disk, not just in its cache, before it appears.
        """
        place = self / name
        with place.guard("write"):
            if not self.local:
                data = b"".join(parts)
                place._request("write", lambda fs, path: fs.pipe_file(path, data))
                return
            with _draft(place.url, parts, durable) as draft:
                os.replace(draft, place.url)

    def write_new(self, name: str, data: bytes) -> bool:
        """Write a file unless it exists. Of any writers that race, exactly one gets True."""
        place, tries = self / name, 0

        def create(fs: Any, path: str) -> bool:
            nonlocal tries
            tries += 1
            try:
                fs.pipe_file(path, data, mode="create")
            except FileExistsError:
                # An earlier try may have arrived although its answer did not.
                return tries > 1 and fs.cat_file(path) == data
            return True

        with place.guard("write"):
            if not self.local:
                return place._request("write", create)
            with _draft(place.url, (data,), durable=True) as draft:
                return _link(draft, place.url, data)

    def names(self, folder: str = "") -> list[str]:
        """What a folder holds, sorted. A folder that does not exist holds nothing."""
        place = self / folder
        with place.guard("list", FileNotFoundError, NotADirectoryError):
            found = os.listdir(place.url) if self.local else place._request("list", _listing)
            return sorted(name for name in found if not name.endswith(".partial"))
        return []

    def files(self) -> list[str]:
        """The paths, from here, of all files below this place on an object store."""

        def find(fs: Any, path: str) -> list[str]:
            return [file.removeprefix(path).lstrip("/") for file in fs.find(path)]

        return self._request("list", find)

    def copy_to(self, other: "Location") -> None:
        """Copy a file within one object store."""
        target = other.filesystem()[1]
        with self.guard("copy"):
            self._request("copy", lambda fs, path: fs.cp_file(path, target))

    def matches(self) -> list["Location"]:
        """The files that this location matches as a pattern."""
        if self.local:
            return [Location(path) for path in glob.glob(self.url, recursive=True)]
        scheme = self.url.partition("://")[0]
        with self.guard("list"):
            found = self._request("list", lambda fs, path: fs.glob(path))
        return [Location(p if "://" in p else f"{scheme}://{p}", self.options) for p in found]

    def remove(self, name: str = "") -> None:
        """Remove a file, or a folder with all it holds, if it exists."""
        place = self / name
        with place.guard("remove", FileNotFoundError):
            if not self.local:
                place._request("remove", _remove)
            elif os.path.isdir(place.url) and not os.path.islink(place.url):
                shutil.rmtree(place.url)
            else:
                os.remove(place.url)

    def filesystem(self) -> tuple[Any, str]:
        """The fsspec file system, and this location's path in it."""
        import fsspec

        options = dict(self.options)
        if self.url.startswith(("s3://", "s3a://")):
            # Other processes write to stores, so listings go stale. Retries are counted here.
            options.setdefault("use_listings_cache", False)
            config = {"retries": {"total_max_attempts": 1}, "connect_timeout": 5}
            options["config_kwargs"] = config | options.get("config_kwargs", {})
        try:
            fs, path = fsspec.core.url_to_fs(self.url, **options)
        except (ImportError, TypeError, ValueError) as error:
            raise InputError(f"Cannot use {self}: {self.scrub(str(error))}") from None
        if self.url.startswith(("s3://", "s3a://")):
            fs.retries = 1
        return fs, path

    def scrub(self, text: str) -> str:
        """Another library's message, without this location's secrets."""
        secrets = list(_secrets(self.options))
        if not self.local:
            secrets += re.findall(r"://[^:/?]*:([^?]*)@", self.url)
            secrets += re.findall(r"[?&][^=&]*=([^&]{4,})", self.url)
            secrets += [v for k, v in os.environ.items() if re.match("AWS_.*(KEY|TOKEN)", k)]
        for secret in sorted(filter(None, secrets), key=len, reverse=True):
            text = text.replace(secret, "***")
        return text

    @contextlib.contextmanager
    def guard(self, doing: str, *harmless: type[OSError]) -> Iterator[None]:
        """Turns the system's errors into one that names this place."""
        try:
            yield
        except harmless:
            pass
        except StoreError:
            raise
        except OSError as error:
            raise self._failure(doing, error) from None

    def _failure(self, doing: str, error: Exception) -> StoreError:
        cause = self.scrub(getattr(error, "strerror", None) or str(error) or type(error).__name__)
        if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            remedy = "Free some space or choose another place, then run it again."
        elif self.local:
            remedy = "Check the path and its permissions."
        else:
            remedy = "Check the address, the credentials and storage_options."
        return StoreError(f"Cannot {doing} {self}: {cause.rstrip('.')}. {remedy}")

    def _request(self, doing: str, call: Callable[[Any, str], T]) -> T:
        fs, path = self.filesystem()
        for attempt in range(1, ATTEMPTS + 1):
            try:
                return call(fs, path)
            except FileNotFoundError:
                raise
            except Exception as error:  # each file system has errors of its own
                hopeless = isinstance(error, _FINAL) or "Credentials" in type(error).__name__
                if hopeless or attempt == ATTEMPTS:
                    failure = self._failure(doing, error)
                    break
            time.sleep(FIRST_PAUSE * 2**attempt * random.uniform(0.25, 0.75))
        raise failure


class _Ranges(io.RawIOBase):
    """A remote file, read by requests that are each tried again if they fail."""

    def __init__(self, place: Location) -> None:
        self.place, self.position = place, 0
        self.size = place._request("read", lambda fs, path: fs.size(path))

    def readable(self) -> bool:
        return True

    seekable = readable

    def seek(self, offset: int, whence: int = 0) -> int:
        self.position = max(offset + (0, self.position, self.size)[whence], 0)
        return self.position

    def readinto(self, buffer: Any) -> int:
        start, end = self.position, min(self.position + len(buffer), self.size)
        if start >= end:
            return 0
        data = self.place._request("read", lambda fs, path: fs.cat_file(path, start=start, end=end))
        buffer[: len(data)] = data
        self.position += len(data)
        return len(data)


def _secrets(options: Mapping[str, Any]) -> Iterator[str]:
    for key, value in options.items():
        if isinstance(value, Mapping):
            yield from _secrets(value)
        elif isinstance(value, str) and key not in _PUBLIC_OPTIONS:
            yield value


def _listing(fs: Any, path: str) -> set[str]:
    inside = path.strip("/") + "/"
    found = (entry.strip("/") for entry in fs.ls(path, detail=False))
    return {entry.removeprefix(inside) for entry in found if entry.startswith(inside)}


def _remove(fs: Any, path: str) -> None:
    # `rm` would read brackets and stars in a name as a pattern.
    for file in fs.find(path):
        fs.rm_file(file)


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
