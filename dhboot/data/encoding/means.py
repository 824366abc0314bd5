"""Missing values of X that become their columns' means, and missing calls that may not."""

from collections import Counter
from collections.abc import Collection
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from dhboot.contracts.arrays import Array, Floats, Ints
from dhboot.data.chunks import blocks
from dhboot.data.contents import Contents
from dhboot.data.encoding.missing import summary
from dhboot.data.genotypes import Genotypes
from dhboot.data.matrix import ArraySource, Matrix, Source
from dhboot.data.names import folded
from dhboot.data.workers import Workers
from dhboot.errors import DataWarning, InputError, listing


class Filled(Source):
    def __init__(self, matrix: Matrix, means: Floats) -> None:
        self.matrix, self.shape, self.dtype = matrix, matrix.shape, matrix.source.dtype
        self.means = means.astype(self.dtype)
        self.stand_for(matrix.source)

    def read(self, rows: slice, columns: slice) -> Array:
        part, means = self.matrix.part(rows, columns), self.means[columns]
        if isinstance(part.source, Genotypes) and isinstance(part.columns, range):
            span = slice(part.columns.start, part.columns.stop)
            return part.source.read(slice(part.rows.start, part.rows.stop), span, means)
        return np.where(np.isnan(block := part.read()), means, block)


def fill_gaps(
    contents: Contents, missing: str, workers: Workers, spared: Collection[str] = ()
) -> Contents:
    """Fill X if `missing` is "mean", but for the `spared` columns. Genotypes are always checked."""
    X, names, source = contents.X, contents.names, contents.X.source
    calls = isinstance(source, Genotypes)
    if source.finite or source.dtype.kind != "f" or not (calls or missing == "mean"):
        return contents
    gaps, sums = _tally(X, workers)
    if not len(lacking := np.flatnonzero(gaps).tolist()):
        if isinstance(source, Genotypes):
            return replace(contents, X=replace(X, source=source.complete()))
        return contents
    if missing == "error":
        raise InputError(
            f"{gaps.sum():,} calls are missing, in {len(lacking):,} of {len(names):,} variants: "
            f"{listing([names[j] for j in lacking[:3]])}{', ...' * (len(lacking) > 3)}. Pass "
            'missing="mean" (--missing mean) to give each its variant\'s mean.'
        )
    if not calls and len(empty := np.flatnonzero(gaps == X.shape[0]).tolist()):
        raise InputError(
            f"Column {listing([names[j] for j in empty])} has no value at all, so it has no mean. "
            "Leave it out with exclude= (--exclude)."
        )
    # A variant with no call at all is then constant, like a monomorphic one.
    means = sums / np.maximum(X.shape[0] - gaps, 1)
    if kept := set(map(folded, spared)):
        left = [j for j in lacking if folded(names[j]) in kept]
        means[left], gaps[left] = np.nan, 0
    if missing != "mean" or not gaps.any():
        return contents
    filled = Filled(X, means)
    counts = Counter({names[j]: int(gaps[j]) for j in lacking if gaps[j]})
    text = f"Replaced {gaps.sum():,} missing values by their columns' means: {summary(counts)}."
    X = Matrix.of(filled.read(slice(None), slice(None)) if type(source) is ArraySource else filled)
    return replace(contents, X=X, notes=[*contents.notes, DataWarning(text)])


def _tally(X: Matrix, workers: Workers) -> tuple[Ints, Floats]:
    """Each column's missing values, and the sum of its others."""
    p, windows = X.shape[1], blocks(X)
    if isinstance(X.source, Genotypes):  # which are tallied over all samples at once
        edges = np.flatnonzero(np.diff(np.asarray(X.columns) // X.source.chunk_shape[1])) + 1
        windows = [(slice(None), slice(*ends)) for ends in pairwise([0, *edges, p])]
    gaps, sums = np.zeros(p, np.int64), np.zeros(p)
    found = workers.reading(X).map("Counting missing values", partial(_tally_block, X), windows)
    for (_, span), (some, part) in zip(windows, found, strict=True):
        gaps[span] += some
        sums[span] += part
    return gaps, sums


def _tally_block(X: Matrix, window: tuple[slice, slice]) -> tuple[Array, Array]:
    part = X.part(*window)
    if isinstance(part.source, Genotypes):
        columns = np.asarray(part.columns)
        gaps, sums = part.source.tally(range(first := columns.min(), columns.max() + 1))
        return gaps[columns - first], sums[columns - first]
    with np.errstate(all="ignore"):  # an infinite value is reported with its row
        lacking = np.isnan(block := part.read())
        return lacking.sum(axis=0), block.sum(axis=0, dtype=np.float64, where=~lacking)
