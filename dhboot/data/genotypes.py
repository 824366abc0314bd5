"""Genotypes as a matrix of allele counts, with a row for each sample, whatever their file."""

import copy
from abc import abstractmethod
from collections import Counter
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from dhboot.contracts.arrays import Array, Ints, slices
from dhboot.data.contents import Annotations, Contents, Samples
from dhboot.data.matrix import Matrix, Source

#: The calls that are decoded at once, few enough to stay in the cache.
STRIP = 2**18


class Genotypes(Source):
    """Blocks come a variant at a time in memory: bytes if no call is missing, else floats."""

    dtype: np.dtype[Any] = np.dtype(np.float32)
    #: The samples that are rows, in rising order, if not all are.
    samples: Ints | None = None

    @abstractmethod
    def calls(self, samples: range, variants: range) -> Array:
        """Of the file's samples, as int8 with a row for each variant, and -1 for a missing call."""

    def read(self, rows: slice, columns: slice, fill: Array | None = None) -> Array:
        """`fill` has each column's value for a missing call, in place of NaN."""
        calls = self._kept(rows, range(self.shape[1])[columns])
        if self.dtype == np.int8:
            return calls.T
        block = np.empty(calls.shape, self.dtype)
        for strip in strips(*calls.shape):
            block[strip] = calls[strip]
            gaps = np.flatnonzero(calls[strip] < 0)
            values = np.nan if fill is None else fill[strip][gaps // calls.shape[1]]
            block[strip].reshape(-1)[gaps] = values
        return block.T

    def _kept(self, rows: slice, variants: range) -> Array:
        down = range(self.shape[0])[rows]
        if not (down and variants):
            return np.empty((len(variants), len(down)), np.int8)
        if self.samples is None:
            return self.calls(down, variants)
        wanted = self.samples[rows]
        return self.calls(range(wanted[0], wanted[-1] + 1), variants).take(wanted - wanted[0], 1)

    def tally(self, variants: range) -> tuple[Ints, Ints]:
        """Each variant's missing calls, and the sum of its others."""
        gaps, sums = np.zeros((2, len(variants)), np.int64)
        for rows in slices(self.shape[0], self.chunk_shape[0]):
            calls = self._kept(rows, variants)
            gaps += (calls < 0).sum(axis=1, dtype=np.int32)
            sums += calls.sum(axis=1, dtype=np.int32)
        return gaps, sums + gaps

    def keeping(self, rows: Ints) -> Self:
        some = copy.copy(self)
        some.samples = rows if self.samples is None else self.samples[rows]
        some.shape = (len(rows), self.shape[1])
        some.chunk_shape = (min(len(rows), self.chunk_shape[0]), self.chunk_shape[1])
        return some

    def complete(self) -> Self:
        """Once it is known that no call is missing."""
        same = copy.copy(self)
        same.dtype, same.finite = np.dtype(np.int8), True
        return same


def strips(variants: int, samples: int) -> list[slice]:
    return slices(variants, max(STRIP // max(samples, 1), 1))


def genotype_contents(
    source: Genotypes, samples: Samples, ids: Sequence[str], variants: Sequence[Array]
) -> Contents:
    """`variants` has the chromosomes, the positions, the other alleles and the counted ones."""
    names, times = list(ids), Counter(ids)
    if len(times) < len(names) or "." in times or "" in times:
        seen = Counter[str]()
        for j, name in enumerate(names):
            if name in (".", "") or times[name] > 1:
                name = ":".join(str(part[j]) for part in variants)
                seen[name] += 1 + (name not in seen and times[name] == 1)
                names[j] = name if seen[name] == 1 else f"{name}#{seen[name]}"
    columns = {"chromosome": variants[0], "position": variants[1], "allele": variants[3]}
    annotations = Annotations(names, columns)
    return Contents(Matrix.of(source), names, samples=samples, annotations=annotations)
