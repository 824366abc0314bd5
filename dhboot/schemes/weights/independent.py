"""Independent weights of mean 1 (Chatterjee and Bose 2000)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dhboot.contracts.arrays import Array, Ints
from dhboot.contracts.draws import Draws, stream_key
from dhboot.contracts.model import Model
from dhboot.contracts.passes import Passes
from dhboot.contracts.tiles import Tile
from dhboot.schemes import distributions
from dhboot.schemes.base import Kind, Scheme


@dataclass(frozen=True)
class Independent(Draws):
    """One draw from `law` for each unit."""

    law: distributions.Distribution
    key: np.uint64
    scale: float = 1.0
    whole: bool = False
    kind: Kind = "weights"
    spread_out: bool = False

    def draw(self, tile: Tile, batch: Ints) -> Array:
        if tile.units is None:
            return self.law(self.key, batch, tile.unit_numbers())
        units, rows = np.unique(tile.units, return_inverse=True)
        return self.law(self.key, batch, units).take(rows, axis=1)


@dataclass(frozen=True)
class PoissonWeights(Scheme):
    name = "poisson"
    counts = True

    def prepare(self, data: Passes, model: Model, seed: int) -> Draws:
        key = stream_key(seed, self.name)
        return Independent(distributions.poisson(), key, whole=True, spread_out=True)


@dataclass(frozen=True)
class UniformWeights(Scheme):
    name = "uniform"

    def prepare(self, data: Passes, model: Model, seed: int) -> Draws:
        key = stream_key(seed, self.name)
        return Independent(distributions.uniform_about_one, key, scale=12**0.5, spread_out=True)


@dataclass(frozen=True)
class Weights(Scheme):
    """Row weights from any frozen, non-negative `scipy.stats` law.

    They are divided by their mean, and intervals scale the replicates' deviations by one over the
    weights' standard deviation.
    """

    distribution: Any
    name = "weights"

    def __post_init__(self) -> None:
        distributions.UnitMean.of(self.distribution)

    def prepare(self, data: Passes, model: Model, seed: int) -> Draws:
        law = distributions.UnitMean.of(self.distribution)
        return Independent(law, stream_key(seed, self.name), scale=1 / law.spread)
