"""From labels of clusters and strata to the numbers of the units that get resampled."""

import sys
from typing import Any

import numpy as np

from dhboot.contracts.arrays import Array, Ints, slices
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
    if labels.dtype == np.int64 and extent(labels[:1000])[0] == 0 and extent(labels)[0] == 0:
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


def extent(values: Ints) -> tuple[float, int]:
    """How many codes the rows above must have, if these are to be codes too; and the highest."""
    highest = np.maximum.accumulate(values)
    leaps = np.flatnonzero(np.diff(highest) > 1)
    needed = highest[leaps[-1] + 1] if len(leaps) else values[0]
    return np.inf if values.min() < 0 else int(needed), int(highest[-1])


def _ranks(keys: Ints) -> Ints:
    ranks = np.empty(len(keys), np.int64)
    ranks[np.argsort(keys, kind="stable")] = np.arange(len(keys))
    return ranks


def number_units(clusters: Ints | None, strata: Ints) -> tuple[Ints, Ints]:
    """Each row's unit, and the strata's bounds among the units. Both arguments are codes."""
    if clusters is None:
        return _ranks(strata), _bounds(strata)
    homes = np.empty(clusters.max() + 1, np.int64)
    homes[clusters] = strata
    if (outside := homes[clusters] != strata).any():
        row = int(outside.argmax())
        other = int(((clusters == clusters[row]) & (strata != strata[row])).argmax())
        raise astray(f"Rows {min(row, other)} and {max(row, other)}")
    return _ranks(homes)[clusters], _bounds(homes)


def astray(rows: str) -> InputError:
    return InputError(
        f"{rows} (counting from 0) share a cluster but lie in different strata. Each cluster must "
        "lie within one stratum: if labels start again in each stratum, join the stratum's label "
        "to the cluster's."
    )


def _bounds(strata: Ints) -> Ints:
    return np.concatenate([[0], np.cumsum(np.bincount(strata))])


class Combined(Source):
    """The code of the level that some indicators stand for: 0 for the baseline, then 1, 2, ..."""

    def __init__(self, indicators: Matrix) -> None:
        self.indicators, self.shape = indicators, (indicators.shape[0], 1)
        self.dtype, self.addressable = np.dtype(np.int64), indicators.source.addressable
        self.chunk_shape = (indicators.source.chunk_shape[0], 1)

    def read(self, rows: slice, columns: slice) -> Array:
        n, count = (part := self.indicators.part(rows)).shape
        block = np.empty((n, 1), np.int64)
        for own in slices(n, max(2**21 // count, 1)):
            block[own, 0] = part.part(own).read().astype(np.int64) @ np.arange(1, count + 1)
        return block
