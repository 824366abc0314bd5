"""Errors drawn with replacement from the centred residuals."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dhboot.contracts.arrays import Array, Floats, Ints
from dhboot.contracts.draws import Draws, stream_key
from dhboot.contracts.model import Model
from dhboot.contracts.passes import Passes, stack
from dhboot.contracts.records import Note
from dhboot.contracts.tiles import Tile
from dhboot.kernels import draws
from dhboot.schemes.base import Scheme

#: The pool travels with the tasks, so past this many rows it is a random sample of them.
MAX_POOLED = 2**22


@dataclass(frozen=True)
class Pooled(Draws):
    pool: Floats
    key: np.uint64
    notes: Sequence[Note] = ()
    kind = "response"

    def draw(self, tile: Tile, batch: Ints) -> Array:
        rows = np.arange(tile.start, tile.rows.stop)
        errors = self.pool.take(draws.picks(self.key, batch, rows, len(self.pool)))
        return errors if tile.weights is None else errors * (tile.weights > 0)


def pooled(
    data: Passes, errors: Callable[[Tile], Floats], seed: int, centre: Callable[[Floats], float]
) -> Pooled:
    """Draws from `errors(tile)` of all rows of positive weight, centred."""
    share, key = MAX_POOLED / data.layout.n_rows, stream_key(seed, "pool")
    pool, sums = data.reduce(_sample, errors, share, key, merge=stack, label="Residuals")
    pool = pool - centre(pool)
    notes = []
    if share < 1 and pool.any():
        count, total, squares = sums.sum(axis=0)
        pool *= np.sqrt(squares / count - (total / count) ** 2) / pool.std()
        notes = [
            f"Errors are drawn from a random {len(pool):,} rows, scaled to the variance of all."
        ]
    return Pooled(pool, stream_key(seed, "residual"), notes)


def _sample(
    tile: Tile, errors: Callable[[Tile], Floats], share: float, key: np.uint64
) -> tuple[Floats, Floats]:
    kept = tile.root_weights > 0
    values, rows = errors(tile)[kept], np.arange(tile.start, tile.rows.stop)[kept]
    sums = np.array([[len(values), values.sum(), values @ values]])
    if share < 1:
        values = values[draws.uniforms(key, np.zeros(1, np.int64), rows)[0] < share]
    return values, sums


@dataclass(frozen=True)
class Residual(Scheme):
    name = "residual"
    kind = "response"
    takes_groups = False
    passes = 1

    def prepare(self, data: Passes, model: Model, seed: int) -> Draws:
        return pooled(data, lambda tile: model.residuals(tile).values, seed, model.centre)


@dataclass(frozen=True)
class ResidualLeverage(Residual):
    name = "residual-leverage"

    def prepare(self, data: Passes, model: Model, seed: int) -> Draws:
        return pooled(data, lambda tile: model.residuals(tile).adjusted, seed, model.centre)
