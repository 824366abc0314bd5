"""The jackknife's deletions, as weights."""

from dataclasses import dataclass

import numpy as np

from dhboot.contracts.arrays import Array, Ints
from dhboot.contracts.tiles import Tile
from dhboot.kernels import draws
from dhboot.schemes.base import Draws


class Deletion(Draws):
    """Replicate b leaves out unit b."""

    whole = True

    def draw(self, tile: Tile, batch: Ints) -> Array:
        return (tile.unit_numbers() != batch[:, None]).astype(np.float64)


@dataclass(frozen=True)
class GroupedDeletion(Draws):
    """Replicate b leaves out the b-th of `count` random groups of units, of equal size."""

    key: np.uint64
    count: int
    whole = True

    def draw(self, tile: Tile, batch: Ints) -> Array:
        # Each run of `count` units is dealt out from a random start: sorted or periodic data mix.
        run, place = np.divmod(tile.unit_numbers(), self.count)
        start = draws.picks(self.key, np.zeros(1, np.int64), run, self.count)[0]
        return ((place + start) % self.count != batch[:, None]).astype(np.float64)
