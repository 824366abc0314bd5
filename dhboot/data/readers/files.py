"""From paths and patterns to files, and from a file's first bytes to its reader."""

import contextlib
import glob
import os
import re
import shutil
import tempfile
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from typing import IO, Any

from dhboot.data import limits
from dhboot.data.damage import unreadable
from dhboot.data.locations import Location
from dhboot.data.options import Options
from dhboot.data.readers.base import Reader
from dhboot.data.readers.blocks import unpacked
from dhboot.data.readers.delimited import DelimitedReader
from dhboot.data.readers.folders import parent, refuse_table_formats
from dhboot.errors import InputError, listing, unknown

_TABLE = re.compile(
    r"[^._~].*\.((csv|tsv|txt|tab|dat)(\.(gz|bz2|xz|zst|zip))?|parquet|pq|xlsx|dta|npy)",
    re.IGNORECASE,
)
#: What Spark, Hadoop and Dask leave beside their tables.
_LEFTOVER = re.compile(r"/(_SUCCESS|_(common_)?metadata|_(committed|started)_\d+|_temporary/.*)$")
_OTHER_FORMATS = (".xls", ".ods", ".json", ".jsonl", ".npz", ".pkl", ".rds", ".sav", ".h5")
_GENOTYPES = (".vcf", ".vcf.gz", ".bcf", ".bgen", ".pgen")


def is_store(location: Location) -> bool:
    if not location.local and _TABLE.fullmatch(location.name):
        return False
    return location.is_zarr() or location.exists("X/c")


def find_files(paths: Sequence[Any], storage_options: Mapping[str, Any] | None) -> list[Location]:
    """Patterns and folders give their files in natural order: part-2 comes before part-10."""
    files = [file for path in paths for file in _expand(Location.of(path, storage_options))]
    # A single file that is named outright is what the caller wants, wherever it lies.
    if [file.url for file in files] != [Location.of(paths[0]).url]:
        stored = (f for f in files if str(f).endswith(".parquet") and not f.http)
        refuse_table_formats(map(parent, stored))
    seen = set()
    for file in files:
        if file.url in seen:
            raise InputError(f"{file} is given twice, which would double its rows. Give it once.")
        seen.add(file.url)
    return files


def _expand(place: Location) -> list[Location]:
    if place.http:
        return [place]
    if not place.exists():
        if not re.search(r"[*?\[]", place.url):
            raise _absent(place)
        found = []
        for match in place.matches():
            if _is_partition(match.name) and "**" not in place.url:
                found += _within(match)
            elif not (_LEFTOVER.search(str(match)) or (match.local and os.path.isdir(match.url))):
                found.append(match)
        if not found:
            raise InputError(f"No file matches {place}. Check the pattern.")
    elif place.names() or (place.local and os.path.isdir(place.url)):
        if not (found := _within(place)):
            refuse_table_formats([place])
            raise InputError(f"The folder {place} is empty. Check the step that was to fill it.")
    else:
        return [place]
    return sorted(found, key=_natural)


def _is_partition(name: str) -> bool:
    return "=" in name[1:] and name[0] != "." and not _TABLE.fullmatch(name)


def _within(folder: Location) -> list[Location]:
    """The tables in a folder and in its partitions."""
    # Marks of other tools start with a dot or an underscore. Anything else might hold rows.
    names = [name for name in folder.names() if name[0] not in "._~" or _is_partition(name)]
    parts = [name for name in names if _is_partition(name) and _is_folder(folder / name)]
    if others := [name for name in names if not _TABLE.fullmatch(name) and name not in parts]:
        refuse_table_formats([folder])
        raise InputError(
            f"The folder {folder} also holds {listing(others, 3)}. Give a store, a table file or "
            f"a pattern{_pattern(folder, names)}."
        )
    return [f for n in names for f in (_within(folder / n) if n in parts else [folder / n])]


def _is_folder(place: Location) -> bool:
    return os.path.isdir(place.url) if place.local else bool(place.names())


def _pattern(folder: Location, names: Sequence[str]) -> str:
    """An example that matches the tables in a folder, or else those one level down."""
    below = (name for inner in names[:20] for name in folder.names(inner))
    for depth, found in (("", names), ("**/", below)):
        if table := next(filter(None, map(_TABLE.fullmatch, found)), None):
            return f" such as '{glob.escape(str(folder))}/{depth}*.{table[1]}'"
    return ""


def _natural(file: Location) -> list[Any]:
    parts = re.split(r"([0-9]+)", file.url)
    return [(int(part), part) if k % 2 else part for k, part in enumerate(parts)]


def _absent(place: Location) -> InputError:
    folder, name = os.path.split(place.url)
    if place.local and os.path.isfile(f"{place.url}.bed"):
        return InputError(f"There is no file at {place}. Give {place}.bed in full.")
    hint = " Check the path."
    with contextlib.suppress(OSError):
        nearest = str(unknown("file", name, os.listdir(folder))) if place.local else ""
        if near := re.search(" Did you mean .*?\\?", nearest):
            hint = near[0]
    return InputError(f"There is no file or store at {place}.{hint}")


@contextlib.contextmanager
def open_table(place: Location, options: Options, groups: slice | None = None) -> Iterator[Reader]:
    """`groups` are the row groups to read, if it is a Parquet file."""
    with contextlib.ExitStack() as stack:
        file = stack.enter_context(place.open())
        if piped := not file.seekable():
            pipe, file = file, stack.enter_context(tempfile.TemporaryFile())
            shutil.copyfileobj(pipe, file)
        size = file.seek(0, os.SEEK_END)
        file.seek(0)
        reader = _reader(str(place), file, options, groups)
        if isinstance(reader, DelimitedReader) and reader.line_bytes:
            reader.length = int(size / reader.line_bytes)
        reader.piped = piped
        yield reader


def is_parquet(title: str) -> bool:
    return title.lower().endswith((".parquet", ".pq"))


def _reader(title: str, file: IO[bytes], options: Options, groups: slice | None) -> Reader:
    magic = b"PAR1" if is_parquet(title) else file.read(8)
    file.seek(0)
    if title.lower().endswith(_GENOTYPES):
        raise InputError(
            f"{title} cannot be read in place. Give genotypes as a .bed file (plink --make-bed) "
            "or as VCF Zarr (bio2zarr)."
        )
    if title.lower().endswith(_OTHER_FORMATS) and _is_other(title, magic):
        raise InputError(
            f"{title} is in a format that dhboot does not read. Save it as CSV, Parquet, xlsx, "
            ".dta or .npy, or read it with pandas and pass the frame."
        )
    if magic.startswith(b"PAR1"):
        from dhboot.data.readers.parquet import ParquetReader

        options.refuse_file_options("a Parquet file")
        return ParquetReader(title, file, options, groups)
    if magic == b"<stata_d" or title.lower().endswith(".dta"):
        from dhboot.data.readers.stata import StataReader

        options.refuse_file_options("a Stata file", but="value_labels")
        return StataReader(title, file, options)
    options.refuse("any file but Stata's", "value_labels")
    if magic.startswith(b"PK\x03\x04"):
        return _zipped_reader(title, file, options)
    options.refuse("a text file", "sheet")
    return DelimitedReader(title, unpacked(file, magic), options)


def _is_other(title: str, magic: bytes) -> bool:
    """Many programs call their tab-separated text .xls."""
    return not title.lower().endswith(".xls") or magic.startswith((b"\xd0\xcf", b"<"))


def _zipped_reader(title: str, file: IO[bytes], options: Options) -> Reader:
    with unreadable(f"unpack {title}", zipfile.BadZipFile, NotImplementedError, RuntimeError):
        archive = zipfile.ZipFile(file)
        members = [m for m in archive.infolist() if not re.search("^__MACOSX|/$", m.filename)]
        if len(members) == 1:
            options.refuse("a text file", "sheet")
            return DelimitedReader(title, archive.open(members[0]), options)
    if "[Content_Types].xml" not in archive.namelist():
        raise InputError(f"{title} holds {len(members)} files. Unpack it, and give those to read.")
    if sum(member.file_size for member in members) > limits.WORKBOOK_BYTES:
        raise InputError(
            f"{title} unpacks to more than the limit of {limits.WORKBOOK_BYTES / 2**30:g} GiB. "
            "Save the sheet as CSV."
        )
    from dhboot.data.readers.workbook import WorkbookReader

    return WorkbookReader(title, file, options)
