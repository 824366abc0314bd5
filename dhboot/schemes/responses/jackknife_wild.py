"""The wild cluster bootstrap of least squares, with each cluster predicted from the rest.

A cluster's residuals are drawn towards zero by its own pull on the fit, the more so the fewer and
the more unequal the clusters are. With predicted errors in their place the replicates have the
cluster jackknife's variance (MacKinnon, Nielsen and Webb 2023), which errs on the safe side.
"""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from dhboot.contracts.arrays import Floats
from dhboot.contracts.draws import Draws, stream_key
from dhboot.contracts.model import Model
from dhboot.contracts.passes import Passes
from dhboot.contracts.tiles import Layout, Tile
from dhboot.errors import InputError
from dhboot.schemes.base import Scheme
from dhboot.schemes.responses.hadamard_wild import Projection
from dhboot.schemes.responses.predicted_wild import SignedSizes
from dhboot.schemes.responses.wild import multipliers
from dhboot.solvers.leave_out import without_clusters

MAX_CLUSTERS = 10_000


@dataclass(frozen=True)
class JackknifeWild(Scheme):
    name = "jackknife-wild"
    kind = "response"
    families = ("ols",)
    passes = 1

    def check(self, layout: Layout) -> None:
        if layout.clustered and layout.n_units > MAX_CLUSTERS:
            raise InputError(
                f"'jackknife-wild' refits without each cluster, and takes {MAX_CLUSTERS:,} at "
                "most. With this many, scheme='wild' is as good."
            )

    def prepare(self, data: Passes, model: Model, seed: int) -> Draws:
        fit, count = cast(Any, model).model, data.layout.n_units
        # Two values would give few clusters too few distinct replicates.
        signs = multipliers("webb" if count < 14 else "rademacher", stream_key(seed, self.name))
        sizes = model.predicted_errors
        if data.layout.clustered:
            moves, _ = data.solve(without_clusters, fit, np.arange(count), label="Leaving out")
            sizes = _Predictions(fit, moves).errors
        return SignedSizes(signs, sizes, (1 - 1 / count) ** 0.5)


@dataclass(frozen=True)
class _Predictions:
    fit: Projection
    #: How γ moves without each cluster.
    moves: Floats

    def errors(self, tile: Tile) -> Floats:
        basis, residuals = self.fit.rows(tile)
        return residuals.values - np.einsum("ij,ij->i", basis, self.moves[tile.unit_numbers()])
