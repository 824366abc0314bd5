"""Codes in order of first appearance, for more labels than any one machine can hold.

Rows come in segments, and keys fall by their hash into buckets. Each bucket finds the segment in
which each of its keys first appears. Each segment ranks its new keys, after those of the segments
before it. The buckets then pass these codes on to the other segments that have the keys.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain, pairwise
from math import ceil
from typing import Any

import numpy as np

from dhboot.contracts.arrays import Array, Ints
from dhboot.data.encoding.keys import KEY
from dhboot.data.encoding.labels import astray
from dhboot.data.encoding.spill import Pieces, RowWriter, Spill, Target, Written
from dhboot.data.matrix import Matrix
from dhboot.data.workers import Workers, run_all

#: The rows of a segment, and the keys of a bucket. A job holds about 60 bytes for each.
SEGMENT_ROWS, BUCKET_KEYS = 2**20, 2**21


@dataclass(frozen=True)
class Segment:
    name: str
    rows: int
    #: How many different keys it has. None if each row is a label of its own.
    keys: int | None = None


def segment_rows(spill: Spill) -> int:
    """Each segment and bucket exchange eight requests, so on an object store they are fewer."""
    return SEGMENT_ROWS * (1 if spill.folder is None or spill.folder.local else 4)


def write_segment(spill: Spill, name: str, keys: Array) -> Segment:
    from dhboot.kernels.labels import distinct_keys

    distinct, bounds, numbers, first_rows = distinct_keys(keys)
    spill.send(f"{name}-keys", distinct, bounds)
    sections = np.cumsum([0, len(keys), bounds[-1]])
    spill.send(f"{name}-rows", np.append(numbers, first_rows), sections)
    return Segment(name, len(keys), len(distinct))


def number_segments(
    segments: Sequence[Segment],
    spill: Spill,
    workers: Workers,
    target: Target | None = None,
    strata: Matrix | None = None,
) -> tuple[Pieces, Ints]:
    """Each row's code, and the bounds of each stratum's codes. `strata` holds codes too."""
    from dhboot.kernels.labels import CELLS

    keys = sum(segment.keys or 0 for segment in segments)
    count = min(max(ceil(keys / BUCKET_KEYS), min(workers.cores, keys // 2**16), keys > 0), CELLS)
    cuts = np.linspace(0, CELLS, count + 1).astype(int).tolist()
    edges = np.cumsum([0, *(segment.rows for segment in segments)])
    job = _Numbering(spill, [s.name for s in segments], edges, list(pairwise(cuts)), target, strata)

    def each(label: str, step: Any, count: int) -> list[Any]:
        return list(workers.map(label, step, range(count)))

    each("Matching labels", job.match, count)
    each("Counting labels", job.count, len(segments))
    (bounds,) = each("Counting labels", job.accumulate, 1)
    each("Numbering labels", job.rank, len(segments))
    each("Sharing codes", job.share, count)
    codes = Pieces(spill, each("Writing codes", job.write, len(segments)), 1, np.int64)
    codes.n_codes = int(bounds[-1])
    return codes, bounds


@dataclass(frozen=True)
class _Numbering:
    """Its methods are the steps, in order. Each takes the number of a segment or of a bucket."""

    spill: Spill
    names: list[str]
    edges: Ints
    #: The cells of each bucket. There is none if each row is a label of its own.
    buckets: list[tuple[int, int]]
    target: Target | None
    strata: Matrix | None

    @property
    def dtype(self) -> type:
        return np.int32 if self.edges[-1] < 2**31 else np.int64

    def _of_segments(self, what: str) -> list[str]:
        return [f"{name}-{what}" for name in self.names]

    def _of_buckets(self, what: str) -> list[str]:
        return [f"{self.names[0]}-bucket-{b}-{what}" for b in range(len(self.buckets))]

    def _strata(self, s: int) -> Ints:
        if self.strata is None:
            return np.broadcast_to(0, self.edges[s + 1] - self.edges[s])
        return self.strata.part(slice(*self.edges[s : s + 2])).read()[:, 0]

    def match(self, b: int) -> None:
        """Numbers a bucket's keys. The number is inverted where a key is new."""
        from dhboot.kernels.labels import distinct_keys

        keys, bounds = self.spill.receive(self._of_segments("keys"), *self.buckets[b], KEY)
        _, _, numbers, new = distinct_keys(keys)
        numbers[new] = ~numbers[new]
        self.spill.send(self._of_buckets("numbers")[b], numbers, bounds)

    def count(self, s: int) -> None:
        """Ranks a segment's new keys by stratum and first row, and counts them by stratum."""
        name, strata = self.names[s], self._strata(s)
        rows, bounds = np.arange(len(strata)), np.array([0, len(strata)])
        if self.buckets:
            numbers, bounds = self.spill.receive(self._of_buckets("numbers"), s, s + 1, np.int32)
            new = np.flatnonzero(numbers < 0)
            rows = self.spill.receive([f"{name}-rows"], 1, 2, np.int32)[0].take(new)
            bounds = np.searchsorted(new, bounds)
        order = np.full(len(strata), -1, np.int32)
        order[rows] = np.arange(len(rows), dtype=np.int32)
        order = order.take(np.flatnonzero(order >= 0))
        counts = np.array([len(rows)])
        if self.strata is not None:
            order = order[np.argsort(strata[rows[order]], kind="stable")]
            counts = np.bincount(strata[rows])
        self.spill.save(f"{name}-order", order)
        self.spill.save(f"{name}-bounds", bounds)
        self.spill.save(f"{name}-counts", counts)

    def accumulate(self, _: int) -> Ints:
        """Finds each segment's first code in each stratum."""
        totals = np.zeros(0, np.int64)
        for name in self._of_segments("counts"):
            counts = self.spill.load(name, np.int64)
            totals = np.pad(totals, (0, max(len(counts) - len(totals), 0)))
            totals[: len(counts)] += counts
        bounds = np.append(0, np.cumsum(totals))
        firsts = bounds[:-1].copy()
        for name in self.names:
            counts = self.spill.load(f"{name}-counts", np.int64)
            shifts = firsts[: len(counts)] - (np.cumsum(counts) - counts)
            self.spill.save(f"{name}-shifts", np.stack([shifts, counts]).ravel())
            firsts[: len(counts)] += counts
        self.spill.save(f"{self.names[0]}-strata", bounds)
        return bounds

    def rank(self, s: int) -> None:
        name = self.names[s]
        order = self.spill.load(f"{name}-order", np.int32)
        shifts, counts = np.split(self.spill.load(f"{name}-shifts", np.int64), 2)
        codes: Array = np.empty(len(order), self.dtype)
        codes[order] = np.arange(len(order)) + np.repeat(shifts, counts)
        self.spill.send(f"{name}-codes", codes, self.spill.load(f"{name}-bounds", np.int64))

    def share(self, b: int) -> None:
        name = self._of_buckets("numbers")[b]
        self.spill.fill((name, 0, heads := np.empty(len(self.names) + 1, np.int64)))
        numbers, _ = self.spill.receive([name], 0, len(self.names), np.int32)
        codes, _ = self.spill.receive(self._of_segments("codes"), b, b + 1, self.dtype)
        table, new = np.empty_like(codes), np.flatnonzero(numbers < 0)
        numbers ^= numbers >> 31  # inverts the negative ones
        table[numbers.take(new)] = codes
        self.spill.send(self._of_buckets("codes")[b], table.take(numbers), (heads - heads[0]) // 4)

    def write(self, s: int) -> Written:
        name, start = self.names[s], int(self.edges[s])
        if self.buckets:
            codes, _ = self.spill.receive(self._of_buckets("codes"), s, s + 1, self.dtype)
            codes = codes.take(self.spill.load(f"{name}-rows", np.int32))
        else:
            codes = self.spill.load(f"{name}-codes", self.dtype)
        if self.strata is not None and self.buckets:
            bounds, strata = self.spill.load(f"{self.names[0]}-strata", np.int64), self._strata(s)
            bounds = np.pad(bounds, (0, max(strata.max() + 2 - len(bounds), 0)), "edge")
            if (outside := (codes < bounds[strata]) | (codes >= bounds[strata + 1])).any():
                raise astray(f"Row {start + int(outside.argmax())} and an earlier one")
        writer = RowWriter(self.spill, f"{name}-result", 1, np.int64, self.target, start)
        run_all(chain(writer.add(codes[:, None]), writer.close()), threads=1)
        return writer.written
