"""Errors drawn from leave-one-out prediction errors (El Karoui and Purdom 2018, section 2.3)."""

from dataclasses import dataclass, replace

import numpy as np

from dhboot.contracts.arrays import Floats
from dhboot.contracts.draws import Draws
from dhboot.contracts.model import Model
from dhboot.contracts.passes import Passes
from dhboot.schemes.base import Scheme
from dhboot.schemes.responses.residual import Pooled, pooled


@dataclass(frozen=True)
class PredictedError(Scheme):
    """They are centred, and scaled to the least-squares estimate of the errors' spread."""

    name = "predicted-error"
    kind = "response"
    takes_groups = False
    families = ("ols", "huber", "quantile-regression")
    passes = 2

    def prepare(self, data: Passes, model: Model, seed: int) -> Draws:
        draws = pooled(data, model.predicted_errors, seed, np.mean)
        return standardized(draws, draws.pool, model, model.least_squares_scale(data))


def standardized(draws: Pooled, pool: Floats, model: Model, sigma: float) -> Pooled:
    pool = pool * (sigma / pool.std()) if pool.std() else pool
    return replace(draws, pool=pool - model.centre(pool))
