"""The paired bootstrap of the de-sparsified lasso (Dezeure, Bühlmann and Zhang 2017)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dhboot.contracts.abilities import OrthogonalColumns
from dhboot.contracts.draws import Draws, stream_key
from dhboot.contracts.passes import Passes
from dhboot.contracts.records import Replay
from dhboot.contracts.request import Request
from dhboot.contracts.tiles import Layout
from dhboot.errors import InputError
from dhboot.schemes.base import Scheme
from dhboot.schemes.weights.pairs import FixedTotal


class _XyzCounts(FixedTotal):
    def replay(self, fit: Any, data: Passes, b: int) -> Replay:
        raise InputError(
            "An xyz-pairs replicate resamples altered columns and the nodewise residuals, so "
            "it is no refit on X that could be replayed. Use scheme='wild' or 'residual'."
        )


@dataclass(frozen=True)
class XyzPairs(Scheme):
    """Rows of X, y and the nodewise residuals Z, drawn with replacement.

    The estimator first projects its residuals out of X and Z, so that the lasso fit is the truth
    of the resampled world.
    """

    name = "xyz-pairs"
    needs = (OrthogonalColumns,)
    takes_groups = False

    def check(self, layout: Layout, request: Request) -> None:
        if request.has_contrasts:
            raise InputError("xyz-pairs does not resample contrasts. Use scheme='wild'.")

    def prepare(self, data: Passes, fit: OrthogonalColumns, seed: int) -> Draws:
        bounds = data.layout.bounds
        return _XyzCounts(stream_key(seed, self.name), bounds, np.diff(bounds))
