"""The jackknife's deletions, as weights."""

from dataclasses import dataclass
from itertools import combinations
from math import comb

import numpy as np

from dhboot.contracts.arrays import Array, Ints
from dhboot.contracts.draws import Draws, stream_key
from dhboot.contracts.tiles import Tile
from dhboot.kernels import draws, permutations


class Deletion(Draws):
    """Replicate b leaves out unit b."""

    whole = True

    def draw(self, tile: Tile, batch: Ints) -> Array:
        return (tile.unit_numbers() != batch[:, None]).astype(np.float64)


@dataclass(frozen=True)
class GroupedDeletion(Draws):
    """Replicate b leaves out the b-th of `count` random groups of units."""

    key: np.uint64
    count: int
    whole = True

    def draw(self, tile: Tile, batch: Ints) -> Array:
        # Each unit draws its own: dealing them out in turn would stratify sorted data.
        groups = draws.picks(self.key, np.zeros(1, np.int64), tile.unit_numbers(), self.count)[0]
        return (groups != batch[:, None]).astype(np.float64)


@dataclass(frozen=True)
class RandomDeletion(Draws):
    """Each replicate leaves out a random `size` of the `total` units."""

    key: np.uint64
    total: int
    size: int
    whole = True

    def draw(self, tile: Tile, batch: Ints) -> Array:
        places = permutations.shuffled(self.key, batch, tile.unit_numbers(), self.total)
        return (places >= self.size).astype(np.float64)


@dataclass(frozen=True)
class ListedDeletion(Draws):
    """Replicate b leaves out the units in row b of `sets`."""

    sets: Ints
    whole = True

    def draw(self, tile: Tile, batch: Ints) -> Array:
        return (self.sets[batch, :, None] != tile.unit_numbers()).all(axis=1).astype(np.float64)


def deletions(total: int, size: int, most: int, seed: int) -> tuple[Draws, int, bool]:
    """Sets of `size` units, their number, and whether they are drawn at random.

    Every set is taken if they are single units, or no more than `most`.
    """
    if size == 1:
        return Deletion(), total, False
    if total <= 200 and (count := comb(total, size)) <= most:
        return ListedDeletion(np.array(list(combinations(range(total), size)))), count, False
    return RandomDeletion(stream_key(seed, "delete"), total, size), most, True
