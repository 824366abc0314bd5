"""Random subsets of the units."""

from dataclasses import dataclass

import numpy as np

from dhboot.contracts.arrays import Array, Ints
from dhboot.contracts.draws import Draws
from dhboot.contracts.tiles import Tile
from dhboot.kernels import draws, permutations
from dhboot.schemes.weights.pairs import FixedTotal


@dataclass(frozen=True)
class Subsets:
    """`size` of `total` units."""

    key: np.uint64
    total: int
    size: int
    replace: bool

    def members(self, number: int) -> Ints:
        draw = draws.picks if self.replace else permutations.shuffled
        return np.sort(draw(self.key, np.array([number]), np.arange(self.size), self.total)[0])


@dataclass(frozen=True)
class ComplementaryHalves(Draws):
    """Replicates 2b and 2b + 1 are halves of the units that have none in common."""

    key: np.uint64
    total: int
    whole = True

    def draw(self, tile: Tile, batch: Ints) -> Array:
        places = permutations.shuffled(self.key, batch // 2, tile.unit_numbers(), self.total)
        return (places // (self.total // 2) == batch[:, None] % 2).astype(np.float64)


@dataclass(frozen=True)
class Even(Draws):
    """The same count for every unit."""

    times: int
    whole = True

    def draw(self, tile: Tile, batch: Ints) -> Array:
        return np.full((len(batch), len(tile)), float(self.times))


@dataclass(frozen=True)
class UnitMeanCounts(Draws):
    """Counts divided by their mean, which is `scale`², for solvers that start from weights of 1."""

    counts: FixedTotal
    spread_out = True

    def draw(self, tile: Tile, batch: Ints) -> Array:
        return self.counts.draw(tile, batch) / self.scale**2
