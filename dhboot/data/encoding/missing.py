"""Dropping the rows that have missing values, and saying so."""

from collections import Counter
from dataclasses import replace
from functools import partial

import numpy as np

from dhboot.contracts.arrays import Array, Ints, Mask
from dhboot.data.chunks import blocks
from dhboot.data.contents import Contents
from dhboot.data.genotypes import Genotypes
from dhboot.data.matrix import Matrix, Source
from dhboot.data.workers import Workers
from dhboot.errors import DataWarning, InputError

#: The numbers of the kept rows go with each task that reads them in place.
MAX_SENT_ROWS = 2**20


def summary(gaps: Counter[str]) -> str:
    # Ties go by name, since the order in which gaps are met depends on the batches.
    most = sorted(gaps.items(), key=lambda item: (-item[1], item[0]))
    shown = ", ".join(f"{count:,} in {name!r}" for name, count in most[:5])
    return shown if len(gaps) <= 5 else f"{shown} and some in {len(gaps) - 5:,} more columns"


def dropped_warning(dropped: int, total: int, gaps: Counter[str]) -> DataWarning:
    text = f"Dropped {dropped:,} of {total:,} rows for missing values: {summary(gaps)}."
    return DataWarning(text)


def all_dropped(gaps: Counter[str]) -> InputError:
    return InputError(
        f"Every row has a missing value ({summary(gaps)}). Leave out the columns that have few "
        'values with exclude= (--exclude), or fill them with missing="mean" (--missing mean).'
    )


class KeptRows(Source):
    def __init__(self, matrix: Matrix, rows: Ints) -> None:
        self.matrix, self.rows = matrix, rows
        self.shape, self.dtype = (len(rows), matrix.shape[1]), matrix.source.dtype
        self.chunk_shape, self.in_memory = matrix.source.chunk_shape, matrix.source.in_memory
        if len(rows) <= MAX_SENT_ROWS:
            self.stand_for(matrix.source)

    def read(self, rows: slice, columns: slice) -> Array:
        wanted = self.rows[rows]
        # Long runs of dropped rows are skipped, so no read is much larger than its result.
        windows = wanted // max(2 * len(wanted), self.chunk_shape[0])
        parts = [
            self.matrix.part(slice(run[0], run[-1] + 1), columns).read()[run - run[0]]
            for run in np.split(wanted, np.flatnonzero(np.diff(windows)) + 1)
        ]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)


def keep_rows(matrix: Matrix, rows: Ints) -> Matrix:
    if isinstance(source := matrix.source, Genotypes):
        return Matrix(source.keeping(rows + matrix.rows.start), range(len(rows)), matrix.columns)
    return Matrix.of(KeptRows(matrix, rows))


def complete_rows(contents: Contents, workers: Workers) -> Contents:
    """Without the rows in which anything is NaN."""
    n = contents.X.shape[0]
    lacking, gaps = np.zeros(n, bool), Counter[str]()
    titled = [(v, [contents.roles[role]] * v.shape[1]) for role, v in contents.vectors.items()]
    for matrix, names in [(contents.X, contents.names), *titled]:
        if matrix.source.finite or matrix.source.dtype.kind != "f" or 0 in matrix.shape:
            continue
        windows, job = blocks(matrix), partial(_gaps, matrix)
        found = workers.reading(matrix).map("Finding missing values", job, windows)
        for (rows, columns), (marks, counts) in zip(windows, found, strict=True):
            lacking[rows] |= marks
            gaps.update({names[columns.start + j]: int(counts[j]) for j in np.flatnonzero(counts)})
    if not lacking.any():
        return contents
    if lacking.all():
        raise all_dropped(gaps)
    kept = np.flatnonzero(~lacking)
    X = keep_rows(contents.X, kept)
    notes = [*contents.notes, dropped_warning(n - len(kept), n, gaps)]
    vectors = {role: keep_rows(vector, kept) for role, vector in contents.vectors.items()}
    return replace(contents, X=X, vectors=vectors, notes=notes, kept=Matrix.of(~lacking))


def _gaps(matrix: Matrix, window: tuple[slice, slice]) -> tuple[Mask, Ints]:
    missing = np.isnan(matrix.part(*window).read())
    return np.asarray(missing.any(axis=1)), missing.sum(axis=0)
