"""A file or folder on a disk, an object store or a web server, or in a zip file."""

import contextlib
import glob
import io
import os
import re
import shutil
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import IO, Any, TypeVar
from zipfile import BadZipFile, is_zipfile

from dhboot.data import atomic, redaction, retries
from dhboot.data.damage import unreadable
from dhboot.data.remote_file import RemoteFile
from dhboot.data.store_errors import Denied, store_error
from dhboot.errors import Error, InputError, StoreError

T = TypeVar("T")

#: A Zarr array or group has one of these files.
MARKERS = ("zarr.json", ".zarray", ".zgroup")


PathOrURL = str | os.PathLike[str]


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
        if zipped := re.fullmatch("(zip://.*?)/*::(.+)", url):
            archive = cls.of(zipped[2]).url
            return cls(f"{zipped[1]}::{archive}", dict(storage_options or {}))
        if "://" in url:
            return cls(url.rstrip("/"), dict(storage_options or {}))
        return cls(os.path.abspath(os.path.expanduser(url)))

    @property
    def local(self) -> bool:
        return "://" not in self.url

    @property
    def http(self) -> bool:
        return self.url.startswith(("http://", "https://"))

    @property
    def _zipped(self) -> bool:
        return self.url.startswith("zip://") and "::" in self.url

    @property
    def name(self) -> str:
        return str(self).rpartition("/")[2]

    @property
    def path(self) -> str:
        """The URL without its query."""
        return self.url if self.local else self.url.partition("?")[0]

    def at(self, path: str) -> "Location":
        """Another path, with the same query and options."""
        return Location(path + self.url.removeprefix(self.path), self.options)

    def __truediv__(self, name: str) -> "Location":
        """What lies below a zip file is inside it."""
        if not name:
            return self
        if self._zipped:
            inner, _, archive = self.url.partition("::")
            return Location(f"{inner}{'/' * (inner != 'zip://')}{name}::{archive}", self.options)
        if self._is_archive():
            return Location(f"zip://{name}::{self.url}", self.options)
        return self.at(f"{self.path}/{name}")

    def _is_archive(self) -> bool:
        named = self.path.lower().endswith(".zip")
        return named and (not self.local or (os.path.isfile(self.url) and is_zipfile(self.url)))

    def __str__(self) -> str:
        if self._zipped:
            inner, _, archive = self.url.partition("::")
            return f"{inner}::{Location(archive)}"
        return self.url if self.local else redaction.public(self.url)

    def __repr__(self) -> str:
        return f"Location({str(self)!r})"

    def exists(self, name: str = "") -> bool:
        """Whether there is such a file, folder or store. Only a plain folder needs a listing."""
        place = self / name
        if place.local:
            return os.path.exists(place.url)
        try:
            with contextlib.suppress(FileNotFoundError):
                # `fs.exists` takes any failure for absence.
                place._request("look for", lambda fs, path: fs.info(path))
                return True
        except Denied:
            if not name and not self.is_zarr():
                raise
            return not name
        return not name and self.is_zarr()

    def is_zarr(self) -> bool:
        return any(map(self.exists, MARKERS))

    def read(self, name: str, span: slice | None = None) -> bytes | None:
        """A file's content, or None if there is no such file. A span is `a:b`, or `-a:`."""
        place = self / name

        def fetch(fs: Any, path: str) -> bytes:
            if place._zipped:
                fs.info(path)  # or older fsspecs raise KeyError
            if span is None:
                return fs.cat_file(path)
            data = fs.cat_file(path, start=span.start, end=span.stop)
            # A web server may ignore the range, and send the whole file.
            return data[span] if len(data) > (span.stop or 0) - span.start else data

        with place.guard("read", FileNotFoundError, NotADirectoryError):
            if not place.local:
                return place._request("read", fetch)
            with open(place.url, "rb") as file:
                if span is None:
                    return file.read()
                wanted = range(file.seek(0, os.SEEK_END))[span]
                file.seek(wanted.start)
                return file.read(len(wanted))
        return None

    def size(self) -> int:
        with self.guard("read"):
            if self.local:
                return os.path.getsize(self.url)
            return int(self._request("read", lambda fs, path: fs.size(path)))

    def open(self) -> IO[bytes]:
        """This location as a file to read."""
        with self.guard("read"):
            if self.local:
                return open(self.url, "rb")
            if self._zipped:
                return self._request("read", lambda fs, path: fs.open(path))
            if self.http:  # which may not serve ranges
                return io.BytesIO(self._request("read", lambda fs, path: fs.cat_file(path)))
            return io.BufferedReader(RemoteFile(self._fetch, self.size()), 2**20)

    def _fetch(self, start: int, end: int) -> bytes:
        return self._request("read", lambda fs, path: fs.cat_file(path, start=start, end=end))

    def write(self, name: str, *parts: Any, durable: bool = False) -> None:
        """Write the buffers as one file. Readers see the old file or the new, never a part.

        With `durable`, a local file is on the disk, not just in its cache, before it appears.
        """
        place = self / name
        with place.guard("write"):
            if not place.local:
                data = b"".join(parts)
                place._request("write", lambda fs, path: fs.pipe_file(path, data))
                return
            atomic.write(place.url, parts, durable)

    def write_new(self, name: str, data: bytes) -> bool:
        """Write a file unless it exists. Of any writers that race, exactly one gets True.

        A server that lacks conditional writes cannot promise that.
        """
        place, tries = self / name, 0

        def create(fs: Any, path: str) -> bool:
            nonlocal tries
            tries += 1
            try:
                fs.pipe_file(path, data, mode="create")
            except Exception as error:
                if retries.is_transient(error):
                    raise
                if place.exists():
                    # An earlier try may have arrived although its answer did not.
                    return tries > 1 and fs.cat_file(path) == data
                # Servers refuse the condition in many ways. Any other fault will show again.
                fs.pipe_file(path, data)
            return True

        with place.guard("write"):
            if not place.local:
                return place._request("write", create)
            return atomic.write_new(place.url, data)

    def names(self, folder: str = "") -> list[str]:
        """What a folder holds, sorted. A folder that does not exist holds nothing."""
        place = self / folder
        with place.guard("list", FileNotFoundError, NotADirectoryError):
            found = os.listdir(place.url) if place.local else place._request("list", _listing)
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
        with self.guard("list"):
            fs, found = self._request("list", lambda fs, path: (fs, fs.glob(path)))
        if self._zipped:
            archive = self.url.partition("::")[2]
            return [Location(f"zip://{path}::{archive}", self.options) for path in found]
        # A file system's paths leave out the account, user or host that its URLs may name.
        scheme, _, rest = self.url.partition("://")
        top = f"{scheme}://{rest.partition('/')[0]}/"
        root = fs._strip_protocol(top + "x")[:-1]
        urls = (
            top + p.removeprefix(root) if p.startswith(root) else f"{scheme}://{p}" for p in found
        )
        return [Location(url, self.options) for url in urls]

    def remove(self, name: str = "") -> None:
        """Remove a file, or a folder with all it holds, if it exists."""
        place = self / name
        with place.guard("remove", FileNotFoundError):
            if not place.local:
                place._request("remove", _remove)
            elif os.path.isdir(place.url) and not os.path.islink(place.url):
                shutil.rmtree(place.url)
            else:
                os.remove(place.url)

    def filesystem(self) -> tuple[Any, str]:
        """The fsspec file system, and this location's path in it."""
        import fsspec

        if self._zipped:
            return self._in_archive()
        options = dict(self.options)
        if self.url.startswith(("s3://", "s3a://")):
            # With more concurrency, s3fs asks for each file's size first. Retries are ours.
            options = {"use_listings_cache": False, "max_concurrency": 1} | options
            config = {"retries": {"total_max_attempts": 1}, "connect_timeout": 5}
            options["config_kwargs"] = config | options.get("config_kwargs", {})
        try:
            fs, path = fsspec.core.url_to_fs(self.url, **options)
        except (ImportError, TypeError, ValueError) as error:
            raise InputError(f"Cannot use {self}: {self.scrub(str(error))}") from None
        if self.url.startswith(("s3://", "s3a://")):
            fs.retries = 1
        return fs, path

    def _in_archive(self) -> tuple[Any, str]:
        inner, _, url = self.url.removeprefix("zip://").partition("::")
        # In a chained URL, fsspec's options stand under each protocol's name.
        archive = Location(url, self.options.get(url.partition("://")[0], self.options))
        if archive.local:
            status = os.stat(url)
            version = str((status.st_ino, status.st_size, status.st_mtime_ns))
        else:
            version = str(archive._request("read", lambda fs, path: fs.info(path)))
        fs, top = _open_archive(archive, version, os.getpid())
        return fs, inner if f"{inner}/".startswith(top) else top + inner

    def scrub(self, text: str) -> str:
        """Another library's message, without this location's secrets."""
        return redaction.scrubbed(text, self.url, self.options)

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
        fault = f"Cannot {doing} {self}: {cause.rstrip('.')}"
        return store_error(fault, error, remote=not (self.local or self._zipped))

    def _request(self, doing: str, call: Callable[[Any, str], T]) -> T:
        if (self._zipped or self.http) and doing in ("write", "remove"):
            raise StoreError(
                f"Cannot {doing} {self}, which can only be read. Choose another place."
            )
        fs, path = self.filesystem()

        def attempt() -> T:
            fs.invalidate_cache()  # other processes write to stores, so listings go stale
            try:
                return call(fs, path)
            except FileNotFoundError as error:
                # Over HTTP, `fs.info` reports any failure as absence.
                if self.http and error.__cause__ and retries.status(error) != 404:
                    raise error.__cause__ from None
                raise

        try:
            return call(fs, path) if self._zipped else retries.retried(attempt)
        except (FileNotFoundError, MemoryError, Error):
            raise
        except Exception as error:  # each file system has errors of its own
            failure = self._failure(doing, error)
        raise failure  # outside the handler, since the first error may hold secrets


@lru_cache(maxsize=4)
def _open_archive(archive: Location, version: str, process: int) -> tuple[Any, str]:
    """Its file system, and the folder that holds all of it, if a store was zipped with its folder.

    The index is read once for each version of the file. A forked process needs its own handle.
    """
    from fsspec.implementations.zip import ZipFileSystem

    with unreadable(f"unpack {archive}", BadZipFile):
        fs = ZipFileSystem(archive.open())
    tops = [f"{name}/" for name in _listing(fs, "") - {"__MACOSX"}]
    wrapped = len(tops) == 1 and any(fs.exists(tops[0] + marker) for marker in MARKERS)
    return fs, tops[0] if wrapped else ""


def _listing(fs: Any, path: str) -> set[str]:
    try:
        entries = fs.ls(path, detail=False)
    except Exception as error:
        if retries.is_denial(error) and fs.isfile(path):
            return set()
        raise
    inside = f"{path.strip('/')}/".lstrip("/")
    found = (entry.strip("/") for entry in entries)
    return {entry.removeprefix(inside) for entry in found if entry.startswith(inside)}


def _remove(fs: Any, path: str) -> None:
    # `rm` would read brackets and stars in a name as a pattern.
    for file in fs.find(path):
        fs.rm_file(file)
