"""Multipliers of mean 0 and variance 1: on the residuals (Wu 1986), or on the score."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dhboot.contracts.arguments import flag, one_of
from dhboot.contracts.arrays import Array, Floats, Ints
from dhboot.contracts.draws import Draws, stream_key
from dhboot.contracts.model import Model, Residuals
from dhboot.contracts.passes import Passes
from dhboot.contracts.tiles import Tile
from dhboot.kernels.signed_sums import signed_sums
from dhboot.schemes import distributions
from dhboot.schemes.base import Scheme
from dhboot.schemes.weights.independent import Independent


class Signs(Independent):
    def sums(self, tile: Tile, batch: Ints, terms: Floats) -> Floats:
        # Small jobs would not repay the tables, or the wait for the kernel to compile.
        if tile.units is not None or len(batch) < 128 or len(tile) < 1024:
            return super().sums(tile, batch, terms)
        return signed_sums(self.key, batch, tile.start, np.ascontiguousarray(terms))


def multipliers(name: str, key: np.uint64) -> Draws:
    return (Signs if name == "rademacher" else Independent)(
        distributions.MULTIPLIERS[name], key, kind="score"
    )


@dataclass(frozen=True)
class MultipliedResiduals(Draws):
    multipliers: Draws
    model: Model
    leverage: bool
    kind = "response"

    def sizes(self, residuals: Residuals) -> Floats:
        return residuals.adjusted if self.leverage else residuals.values

    def _sizes(self, tile: Tile) -> Floats:
        return self.sizes(self.model.residuals(tile))

    def draw(self, tile: Tile, batch: Ints) -> Array:
        return self.multipliers.draw(tile, batch) * self._sizes(tile)

    def blocks(
        self, tile: Tile, batch: Ints, dtype: type = np.float64
    ) -> Iterator[tuple[slice, slice, Array]]:
        sizes = self._sizes(tile)
        for part, rows, block in self.multipliers.blocks(tile, batch, dtype):
            block *= sizes[rows]
            yield part, rows, block

    def sums(self, tile: Tile, batch: Ints, terms: Floats) -> Floats:
        return self.multipliers.sums(tile, batch, terms * self._sizes(tile)[:, None])


@dataclass(frozen=True)
class Wild(Scheme):
    """The wild bootstrap: fitted values plus each residual times a random multiplier.

    `multiplier` is "rademacher", "gaussian", "mammen" or "webb"; a cluster shares one. With
    `leverage`, residuals are first divided by √(1 − h).
    """

    multiplier: str = "rademacher"
    leverage: bool = True
    name = "wild"
    kind = "response"

    def __post_init__(self) -> None:
        one_of("multiplier", self.multiplier, distributions.MULTIPLIERS)
        flag("leverage", self.leverage)

    def prepare(self, data: Passes, model: Model, seed: int) -> Draws:
        key = stream_key(seed, self.name)
        return MultipliedResiduals(multipliers(self.multiplier, key), model, self.leverage)


@dataclass(frozen=True)
class Multiplier(Scheme):
    """The multiplier bootstrap: each unit's influence times a random multiplier, with no refit."""

    multiplier: str = "gaussian"
    name = "multiplier"
    kind = "score"

    def __post_init__(self) -> None:
        one_of("multiplier", self.multiplier, distributions.MULTIPLIERS)

    def prepare(self, data: Passes, model: Model, seed: int) -> Draws:
        return multipliers(self.multiplier, stream_key(seed, self.name))
