"""Errors drawn from leave-one-out prediction errors (El Karoui and Purdom 2018, section 2.3)."""

from dataclasses import dataclass, replace

import numpy as np

from dhboot.contracts.abilities import Prediction
from dhboot.contracts.arrays import Floats
from dhboot.contracts.draws import Draws
from dhboot.contracts.passes import Passes
from dhboot.schemes.base import Scheme
from dhboot.schemes.responses.residual import Pooled, pooled


@dataclass(frozen=True)
class PredictedError(Scheme):
    """They are centred, and scaled to the least-squares estimate of the errors' spread."""

    name = "predicted-error"
    needs = (Prediction,)
    takes_groups = False
    passes = 2

    def prepare(self, data: Passes, fit: Prediction, seed: int) -> Draws:
        draws = pooled(data, fit.predicted_errors, seed, np.mean)
        return standardized(draws, draws.pool, fit, fit.least_squares_scale(data))


def standardized(draws: Pooled, pool: Floats, fit: Prediction, sigma: float) -> Pooled:
    pool = pool * (sigma / pool.std()) if pool.std() else pool
    return replace(draws, pool=pool - fit.centre(pool))
