"""Draws that are independent from unit to unit, as weights or as multipliers."""

from dataclasses import dataclass

import numpy as np

from dhboot.contracts.arrays import Array, Floats, Ints
from dhboot.contracts.draws import Draws, Multipliers
from dhboot.contracts.tiles import Tile
from dhboot.kernels.signed_sums import signed_sums
from dhboot.schemes import distributions


@dataclass(frozen=True)
class Independent(Draws):
    """One draw from `law` for each unit."""

    law: distributions.Distribution
    key: np.uint64
    whole: bool = False
    spread_out: bool = False
    pointwise = True

    def draw(self, tile: Tile, batch: Ints) -> Array:
        if tile.units is None:
            return self.law(self.key, batch, tile.unit_numbers())
        units, rows = np.unique(tile.units, return_inverse=True)
        return self.law(self.key, batch, units).take(rows, axis=1)


class IndependentMultipliers(Independent, Multipliers):
    pass


class Signs(IndependentMultipliers):
    signs = True

    def draw(self, tile: Tile, batch: Ints) -> Floats:
        return self.law(self.key, batch, np.require(tile.unit_numbers(), requirements=["C", "W"]))

    def sums(self, tile: Tile, batch: Ints, terms: Floats) -> Floats:
        # Small jobs would not repay the tables, or the wait for the kernel to compile.
        if tile.units is not None or len(batch) < 128 or len(tile) < 1024:
            return super().sums(tile, batch, terms)
        return signed_sums(self.key, batch, tile.start, np.ascontiguousarray(terms))


def multipliers(name: str, key: np.uint64) -> Draws:
    law = distributions.MULTIPLIERS[name]
    return (Signs if law is distributions.rademacher else IndependentMultipliers)(law, key)
