"""What folders say of their files: the columns of `arm=b`, and the logs of table formats."""

import contextlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from urllib.parse import unquote

import numpy as np

from dhboot.data.locations import Location
from dhboot.data.names import Finder, tidy
from dhboot.data.readers.base import Batch, Job, Reader
from dhboot.data.readers.cells import kind_of
from dhboot.errors import InputError, StoreError

_NULL = "__HIVE_DEFAULT_PARTITION__"
#: The folder that marks each format, its name, and what reads it.
_FORMATS = {
    "_delta_log": ("a Delta Lake", "deltalake.DeltaTable(path).to_pyarrow_table()"),
    ".hoodie": ("a Hudi", "Spark"),
    "metadata": ("an Iceberg", "PyIceberg's table.scan().to_arrow()"),
}


def parent(place: Location) -> Location:
    return place.at(place.path.rpartition("/")[0])


def refuse_table_formats(places: Iterable[Location]) -> None:
    """Their folders keep replaced and deleted rows, and only a log tells which."""
    folders: dict[str, Location] = {}
    for place in places:
        while place.url and place.url not in folders:
            folders[place.url] = place
            if not place.local and str(place).count("/") == 2:  # the bucket
                break
            place = parent(place)
    for folder in folders.values():
        if not folder.local and "=" in folder.name:  # a request each is slow
            continue
        for marker, (name, reader) in _FORMATS.items():
            if _has_log(folder, marker):
                raise InputError(
                    f"{folder} is {name} table, whose files may hold replaced and deleted rows. "
                    f"Read it with {reader}, and pass the result or save it as Parquet in "
                    "another folder."
                )


def _has_log(folder: Location, marker: str) -> bool:
    with contextlib.suppress(StoreError):  # the folders above may be closed to the caller
        names = folder.names(marker)
        return any(marker != "metadata" or ".metadata.json" in name for name in names)
    return False


def folder_values(file: Location) -> dict[str, str]:
    pairs = (part.partition("=") for part in str(file).split("/")[:-1])
    return {tidy(unquote(k)): unquote(v.replace(_NULL, "")) for k, mark, v in pairs if k and mark}


def folder_columns(files: Sequence[Location]) -> dict[str, set[str]]:
    """Each column that folders name, and its values."""
    columns: dict[str, set[str]] = {}
    for file in files:
        for name, value in folder_values(file).items():
            columns.setdefault(name, set()).add(value)
    return columns


class PartitionReader(Reader):
    """A file's columns, then those that only its folders name."""

    def __init__(self, inner: Reader, file: Location, columns: Mapping[str, set[str]]) -> None:
        find = Finder(inner.names)
        own = {k: value for k, value in folder_values(file).items() if find.get(k) is None}
        vars(self).update(vars(inner))
        self.inner, self.values = inner, dict(enumerate(own.values(), len(inner.names)))
        self.names = [*inner.names, *own]
        self.kinds = [*inner.kinds, *(kind_of(columns[k], inner.notation.missing) for k in own)]
        self.folders = {j: len(columns[self.names[j]]) > 1 for j in self.values}
        self.hidden = inner.hidden | set(self.values)

    def jobs(self, numeric: Sequence[int], labelled: Sequence[int]) -> Iterator[Job]:
        stored = ([j for j in some if j not in self.values] for some in (numeric, labelled))
        for job in self.inner.jobs(*stored):
            yield partial(self._batch, job, numeric, labelled)

    def _batch(self, job: Job, numeric: Sequence[int], labelled: Sequence[int]) -> Batch:
        batch = job()
        numbers, rest = batch.numbers, iter(batch.labels)
        constant = {j: (np.zeros(len(numbers), np.int32), [v]) for j, v in self.values.items()}
        for k in (k for k, j in enumerate(numeric) if j in constant):
            column = self.numbers_from(numeric[k], constant[numeric[k]], batch.place)
            numbers = np.insert(numbers, k, column, axis=1)
        labels = [constant.get(j) or next(rest) for j in labelled]
        return replace(batch, numbers=numbers, labels=labels)
