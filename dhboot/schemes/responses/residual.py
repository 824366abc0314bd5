"""Errors drawn with replacement from the centred residuals."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from dhboot.contracts.abilities import AdditiveErrors, Prediction
from dhboot.contracts.arrays import Array, Floats, Ints
from dhboot.contracts.draws import Draws, Errors, stream_key
from dhboot.contracts.passes import Passes, stack
from dhboot.contracts.records import Estimate
from dhboot.contracts.tiles import Tile
from dhboot.kernels import draws
from dhboot.schemes.base import Distortion, Scheme

#: The pool travels with the tasks, so past this many rows it is a random sample of them.
MAX_POOLED = 2**22


@dataclass(frozen=True)
class Pooled(Errors):
    pool: Floats
    key: np.uint64

    def adjust(self, estimate: Estimate) -> Estimate:
        """It assumes equal variances, so no finding rests on the sandwich."""
        return replace(estimate, pooled_errors=None)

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
    return Pooled(pool, stream_key(seed, "residual"), notes=notes)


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
    needs: ClassVar[tuple[type, ...]] = (AdditiveErrors,)
    takes_groups = False
    passes = 1

    def variance_ratio(self, kappa: float, loss: Distortion) -> float:
        return min(1 - kappa, loss.residual)

    def prepare(self, data: Passes, fit: AdditiveErrors, seed: int) -> Draws:
        return pooled(data, lambda tile: fit.residuals(tile).values, seed, fit.centre)


@dataclass(frozen=True)
class ResidualLeverage(Residual):
    name = "residual-leverage"
    needs = (Prediction,)

    def variance_ratio(self, kappa: float, loss: Distortion) -> float:
        return loss.adjusted

    def prepare(self, data: Passes, fit: AdditiveErrors, seed: int) -> Draws:
        return pooled(data, lambda tile: fit.residuals(tile).adjusted, seed, fit.centre)
