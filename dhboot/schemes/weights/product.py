"""Two-way clusters: a row's weight is the product of its two clusters' (Owen and Eckles 2012)."""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dhboot.contracts.arrays import Array, Ints
from dhboot.contracts.draws import Draws, stream_key
from dhboot.contracts.groups import crossed
from dhboot.contracts.passes import Passes
from dhboot.contracts.tiles import CROSSED, Tile
from dhboot.schemes.base import Scheme


@dataclass(frozen=True)
class ProductWeights(Draws):
    first: Draws
    second: Draws
    whole: bool = False
    by_unit = False

    @classmethod
    def of(cls, first: Draws, scheme: Scheme, data: Passes, fit: Any, seed: int) -> Draws:
        """`first` are the scheme's draws for the units."""
        other = copy(data)
        other.layout = replace(data.layout, n_units=data.layout.levels[CROSSED])
        second = scheme.prepare(other, fit, int(stream_key(seed, CROSSED)))
        return cls(first, second, first.whole, scale=first.scale, tuning=first.tuning)

    def draw(self, tile: Tile, batch: Ints) -> Array:
        return self.first.draw(tile, batch) * self.second.draw(_across(tile), batch)

    def blocks(
        self, tile: Tile, batch: Ints, dtype: type = np.float64
    ) -> Iterator[tuple[slice, slice, Array]]:
        both = self.first.blocks(tile, batch), self.second.blocks(_across(tile), batch)
        for (part, rows, first), (_, _, second) in zip(*both, strict=True):
            yield part, rows, (first * second).astype(dtype, copy=False)


def _across(tile: Tile) -> Tile:
    return replace(tile, units=crossed(tile))
