"""The exact bootstrap: every vector of counts once, with its multinomial probability."""

from dataclasses import dataclass
from math import comb, lgamma, log, prod

import numpy as np

from dhboot.contracts.abilities import NewWeights
from dhboot.contracts.arrays import Array, Floats, Ints, pieces
from dhboot.contracts.draws import Draws
from dhboot.contracts.passes import Passes
from dhboot.contracts.request import Request
from dhboot.contracts.tiles import Layout, Tile
from dhboot.errors import InputError
from dhboot.kernels import compositions
from dhboot.schemes.weights.inflation import Counting

MAX_VECTORS = 10**8


@dataclass(frozen=True)
class AllCounts(Draws):
    sizes: Ints
    whole = True
    balanced = True

    def _ways(self) -> Ints:
        """ways[parts, total]: how many vectors of that many counts add up to that total."""
        span = range(int(self.sizes.max()) + 1)
        return np.array([[comb(t + k - 1, t) if k else int(not t) for t in span] for k in span])

    def draw(self, tile: Tile, batch: Ints) -> Array:
        counts = compositions.counts(batch, self.sizes, self._ways())
        return counts.take(tile.unit_numbers(), axis=1)

    def sums(self, tile: Tile, batch: Ints, terms: Floats) -> Floats:
        by_unit, ways = np.zeros((self.sizes.sum(), terms.shape[1])), self._ways()
        np.add.at(by_unit, tile.unit_numbers(), terms)
        parts = pieces(batch, 8192)
        return np.vstack([compositions.counts(part, self.sizes, ways) @ by_unit for part in parts])

    def probabilities(self, count: int, first: int = 0) -> Floats:
        return compositions.probabilities(first, count, self.sizes, self._ways())


@dataclass(frozen=True)
class Exhaustive(Counting):
    name = "exhaustive"
    takes_strata = True

    def count(self, layout: Layout) -> int:
        return prod(comb(2 * int(m) - 1, int(m) - 1) for m in np.diff(layout.bounds))

    def check(self, layout: Layout, request: Request) -> None:
        sizes = np.diff(layout.bounds)
        digits = sum(lgamma(2 * m) - lgamma(m) - lgamma(m + 1) for m in sizes) / log(10)
        if digits > 18 or self.count(layout) > MAX_VECTORS:
            count = f"{self.count(layout):,}" if digits <= 18 else f"about 10^{digits:,.0f}"
            raise InputError(
                f"The exhaustive bootstrap of {layout.n_units:,} units has {count} resamples, and "
                f"{MAX_VECTORS:,} is the most (15 units). Use scheme='pairs'."
            )

    def prepare(self, data: Passes, fit: NewWeights, seed: int) -> Draws:
        return AllCounts(np.diff(data.layout.bounds))
