"""From paths and patterns to files, and from a file's first bytes to its reader."""

import contextlib
import os
import re
import shutil
import tempfile
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from typing import IO, Any

from dhboot.data import limits
from dhboot.data.locations import Location
from dhboot.data.options import Options
from dhboot.data.readers.base import Reader
from dhboot.data.readers.blocks import unpacked
from dhboot.data.readers.delimited import DelimitedReader
from dhboot.errors import InputError, listing, unknown

_TABLE = re.compile(
    r"[^._~].*\.((csv|tsv|txt|tab|dat)(\.(gz|bz2|xz|zst|zip))?|parquet|pq|xlsx|npy)", re.IGNORECASE
)
_OTHER_FORMATS = (".xls", ".ods", ".json", ".jsonl", ".npz", ".pkl", ".rds", ".dta", ".sav", ".h5")


def is_store(location: Location) -> bool:
    if not location.local and _TABLE.fullmatch(str(location).rpartition("/")[2]):
        return False
    return any(location.exists(marker) for marker in ("zarr.json", ".zarray", ".zgroup", "X/c"))


def find_files(paths: Sequence[Any], storage_options: Mapping[str, Any] | None) -> list[Location]:
    """Patterns and folders give their files in natural order: part-2 comes before part-10."""
    files = [file for path in paths for file in _expand(Location.of(path, storage_options))]
    seen = set()
    for file in files:
        if file.url in seen:
            raise InputError(f"{file} is given twice, which would double its rows. Give it once.")
        seen.add(file.url)
    return files


def _expand(place: Location) -> list[Location]:
    if place.url.startswith(("http://", "https://")):
        return [place]
    if not place.exists():
        if not re.search(r"[*?\[]", place.url):
            raise _absent(place)
        if not (found := [f for f in place.matches() if not (f.local and os.path.isdir(f.url))]):
            raise InputError(f"No file matches {place}. Check the pattern.")
    elif (names := place.names()) or (place.local and os.path.isdir(place.url)):
        # Marks of other tools start with a dot or an underscore. Anything else might hold rows.
        names = [name for name in names if name[0] not in "._~"]
        if not names or (others := [name for name in names if not _TABLE.fullmatch(name)]):
            held = f"also holds {listing(others, 3)}" if names else "is empty"
            raise InputError(
                f"The folder {place} {held}. Give a store, a table file or a pattern such as "
                f"'{place}/*.csv'."
            )
        found = [place / name for name in names]
    else:
        return [place]
    return sorted(found, key=_natural)


def _natural(file: Location) -> list[Any]:
    parts = re.split(r"([0-9]+)", file.url)
    return [(int(part), part) if k % 2 else part for k, part in enumerate(parts)]


def _absent(place: Location) -> InputError:
    folder, name = os.path.split(place.url)
    hint = " Check the path."
    with contextlib.suppress(OSError):
        if place.local and (near := re.search(" Did you mean .*?\\?", _nearest(name, folder))):
            hint = near[0]
    return InputError(f"There is no file or store at {place}.{hint}")


def _nearest(name: str, folder: str) -> str:
    return str(unknown("file", name, os.listdir(folder)))


def file_readers(files: Sequence[Location], options: Options) -> Iterator[Reader]:
    """Each file stays open until the next is asked for."""
    for place in files:
        with contextlib.ExitStack() as stack:
            file = stack.enter_context(place.open())
            if not file.seekable():
                pipe, file = file, stack.enter_context(tempfile.TemporaryFile())
                shutil.copyfileobj(pipe, file)
                file.seek(0)
            yield _reader(str(place), file, options)


def _reader(title: str, file: IO[bytes], options: Options) -> Reader:
    magic = file.read(8)
    file.seek(0)
    if title.lower().endswith(_OTHER_FORMATS) and _is_other(title, magic):
        raise InputError(
            f"{title} is in a format that dhboot does not read. Save it as CSV, Parquet, xlsx or "
            ".npy, or read it with pandas and pass the frame."
        )
    if magic.startswith(b"PAR1") or title.lower().endswith((".parquet", ".pq")):
        from dhboot.data.readers.arrow import ParquetReader

        options.refuse_file_options("a Parquet file")
        return ParquetReader(title, file)
    if magic.startswith(b"PK\x03\x04"):
        return _zipped_reader(title, file, options)
    options.refuse("a text file", "sheet")
    return DelimitedReader(title, unpacked(file, magic), options)


def _is_other(title: str, magic: bytes) -> bool:
    """Many programs call their tab-separated text .xls."""
    return not title.lower().endswith(".xls") or magic.startswith((b"\xd0\xcf", b"<"))


def _zipped_reader(title: str, file: IO[bytes], options: Options) -> Reader:
    try:
        archive = zipfile.ZipFile(file)
        members = [m for m in archive.infolist() if not re.search("^__MACOSX|/$", m.filename)]
        if len(members) == 1:
            options.refuse("a text file", "sheet")
            return DelimitedReader(title, archive.open(members[0]), options)
    except (zipfile.BadZipFile, NotImplementedError, RuntimeError) as error:
        raise InputError(
            f"Cannot unpack {title}: {error}. It may be damaged or cut short: copy it again."
        ) from None
    if "[Content_Types].xml" not in archive.namelist():
        raise InputError(f"{title} holds {len(members)} files. Unpack it, and give those to read.")
    if sum(member.file_size for member in members) > limits.WORKBOOK_BYTES:
        raise InputError(
            f"{title} unpacks to more than the limit of {limits.WORKBOOK_BYTES / 2**30:g} GiB. "
            "Save the sheet as CSV."
        )
    from dhboot.data.readers.workbook import WorkbookReader

    return WorkbookReader(title, file, options)
