"""The paired bootstrap of the de-sparsified lasso (Dezeure, Bühlmann and Zhang 2017)."""

from dataclasses import dataclass

import numpy as np

from dhboot.contracts.draws import Draws, stream_key
from dhboot.contracts.model import Model
from dhboot.contracts.passes import Passes
from dhboot.schemes.base import Scheme
from dhboot.schemes.weights.pairs import FixedTotal


@dataclass(frozen=True)
class XyzPairs(Scheme):
    """Rows of X, y and the nodewise residuals Z, drawn with replacement.

    The estimator first projects its residuals out of X and Z, so that the lasso fit is the truth
    of the resampled world.
    """

    name = "xyz-pairs"
    takes_groups = False
    families = ("debiased-lasso",)

    def prepare(self, data: Passes, model: Model, seed: int) -> Draws:
        bounds = data.layout.bounds
        return FixedTotal(stream_key(seed, self.name), bounds, np.diff(bounds))
