"""From labels of clusters and strata to the numbers of the units that get resampled."""

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from dhboot.contracts.arrays import Array, Ints
from dhboot.data.chunks import overlaps
from dhboot.data.matrix import Matrix, Source
from dhboot.errors import InputError


def codes(labels: Any, what: str, missing: bool = False) -> Array:
    """0, 1, ... in order of first appearance, so that the labels' type makes no difference.

    A missing label is an error or, if `missing` allows it, NaN.
    """
    if missing:
        import pandas as pd

        found = pd.factorize(np.asarray(labels, object))[0]
        return np.where((found < 0) | np.ma.getmaskarray(labels), np.nan, found)
    if np.ma.is_masked(labels):
        raise missing_label(what, int(np.ma.getmaskarray(labels).argmax()))
    labels = np.asarray(labels)
    if labels.dtype.kind == "f" and np.isnan(labels).any():
        raise missing_label(what, int(np.isnan(labels).argmax()))
    if labels.dtype == np.int64 and _are_codes(labels[:1000]) and _are_codes(labels):
        return labels
    # Hashing is ten times quicker than sorting, but for few labels not worth importing pandas.
    quicker = labels.dtype in (np.int32, np.int64, np.float64) and (
        "pandas" in sys.modules or len(labels) > 2**22
    )
    if quicker or labels.dtype.kind not in "biuf":
        import pandas as pd

        labels = labels.astype(object) if labels.dtype.kind in "SUT" else labels
        found = pd.factorize(labels, size_hint=1)[0]  # or its table is too large for the cache
        if found.min(initial=0) < 0:
            raise missing_label(what, int(found.argmin()))
        return found.astype(np.int64, copy=False)
    _, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
    return _ranks(first)[inverse]


def missing_label(what: str, row: int) -> InputError:
    return InputError(
        f"{what} is missing in row {row} (counting from 0). Give every row a label, or drop such "
        'rows with missing="drop" (--missing drop).'
    )


def _are_codes(labels: Ints) -> bool:
    highest = np.maximum.accumulate(labels)
    return bool(labels[0] == 0 and labels.min() == 0 and (np.diff(highest) <= 1).all())


def _ranks(keys: Ints) -> Ints:
    ranks = np.empty(len(keys), np.int64)
    ranks[np.argsort(keys, kind="stable")] = np.arange(len(keys))
    return ranks


def number_units(clusters: Ints | None, strata: Ints | None) -> tuple[Ints, int, Ints | None]:
    """Each row's unit, the number of units, and the strata's bounds. Both arguments are codes."""
    if clusters is None:
        assert strata is not None
        return _ranks(strata), len(strata), _bounds(strata)
    count = int(clusters.max()) + 1
    if strata is None:
        return clusters, count, None
    homes = np.empty(count, np.int64)
    homes[clusters] = strata
    if (outside := homes[clusters] != strata).any():
        row = int(outside.argmax())
        other = int(((clusters == clusters[row]) & (strata != strata[row])).argmax())
        raise astray(f"Rows {min(row, other)} and {max(row, other)}")
    return _ranks(homes)[clusters], count, _bounds(homes)


def astray(rows: str) -> InputError:
    return InputError(
        f"{rows} (counting from 0) share a cluster but lie in different strata. Each cluster must "
        "lie within one stratum: if labels start again in each stratum, join the stratum's label "
        "to the cluster's."
    )


def _bounds(strata: Ints) -> Ints:
    return np.concatenate([[0], np.cumsum(np.bincount(strata))])


class Combined(Source):
    """One label for each combination of values: a weighted sum of columns of whole numbers."""

    def __init__(self, parts: Sequence[Matrix], weights: Ints) -> None:
        self.parts, self.weights = parts, weights
        self.shape, self.dtype = (parts[0].shape[0], 1), np.dtype(np.int64)
        self.chunk_shape = (parts[0].source.chunk_shape[0], 1)
        self.addressable = all(part.source.addressable for part in parts)

    def read(self, rows: slice, columns: slice) -> Array:
        down, step = range(self.shape[0])[rows], max(2**21 // len(self.weights), 1)
        block = np.empty((len(down), 1), np.int64)
        for _, own, _ in overlaps(down, step):
            span = slice(down.start + own.start, down.start + own.stop)
            values = np.hstack([part.part(span).read() for part in self.parts])
            block[own, 0] = values.astype(np.int64) @ self.weights
        return block
