"""Efron's bootstrap of one column's quantiles, with no resample (Schultzberg and Ankargren 2022).

A resample is the sorted column at ⌈nU⌉ for n uniforms U. Its k-th value needs only the k-th least
of those, and the gaps between ordered uniforms are in proportion to gamma draws.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from dhboot.contracts.abilities import OrderStatistics
from dhboot.contracts.arrays import Array, Floats, Ints
from dhboot.contracts.draws import Draws, stream_key
from dhboot.contracts.passes import Passes
from dhboot.contracts.records import Replay, Replicates
from dhboot.contracts.request import Request
from dhboot.contracts.tiles import Layout, Tile
from dhboot.errors import InputError
from dhboot.kernels.draws import uniforms
from dhboot.schemes.base import Scheme


@dataclass(frozen=True)
class OrderedUniforms(Draws):
    key: np.uint64
    n: int
    #: The ranks that the fit needs, between 0 and n + 1.
    ranks: Ints
    whole = True

    def _uniforms(self, batch: Ints) -> Floats:
        """The ordered uniform at each of the ranks: 0 at the first, and 1 at the last."""
        gaps = np.diff(self.ranks)
        sums = special.gammaincinv(gaps, uniforms(self.key, batch, np.arange(len(gaps)))).cumsum(1)
        return np.pad(sums / sums[:, -1:], [(0, 0), (1, 0)])

    def _rows(self, shares: Floats) -> Ints:
        return np.clip(np.ceil(self.n * shares), 1, self.n).astype(np.int64)

    def refit(self, fit: Any, data: Passes, batch: Ints, studentize: bool) -> Replicates:
        ranks = self._rows(self._uniforms(batch))[:, np.searchsorted(self.ranks, fit.ranks())]
        return Replicates(fit.from_ranks(data, ranks))

    def replay(self, fit: Any, data: Passes, b: int) -> Replay:
        return self._replayed(data.load(), fit, b)

    def draw(self, tile: Tile, batch: Ints) -> Array:
        """For a tile of all rows. The other uniforms fall anywhere between the ones drawn."""
        known, others = self._uniforms(batch), np.diff(self.ranks) - 1
        fresh = uniforms(self.key, batch, len(others) + np.arange(others.sum()))
        rest = known[:, :-1].repeat(others, 1) + np.diff(known).repeat(others, 1) * fresh
        rows = np.argsort(tile.X[:, 0], kind="stable")[self._rows(np.c_[known[:, 1:-1], rest]) - 1]
        return np.array([np.bincount(own, minlength=self.n) for own in rows], np.float64)


@dataclass(frozen=True)
class OrderStatistic(Scheme):
    name = "order-statistic"
    needs = (OrderStatistics,)
    takes_groups = False
    counts = True
    reads_rows = False

    @staticmethod
    def suits(layout: Layout) -> bool:
        return layout.n_columns == 1 and not (layout.clustered or layout.weighted)

    def check(self, layout: Layout, request: Request) -> None:
        if not self.suits(layout):
            raise InputError(
                "The scheme 'order-statistic' draws ranks in one column of unweighted rows. Use "
                "'pairs' or 'double-or-nothing', or choose one column with columns=."
            )

    def prepare(self, data: Passes, fit: OrderStatistics, seed: int) -> Draws:
        n = data.layout.n_rows
        return OrderedUniforms(stream_key(seed, self.name), n, np.union1d(fit.ranks(), [0, n + 1]))
