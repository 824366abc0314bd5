"""The wild cluster bootstrap of least squares, with each cluster predicted from the rest.

A cluster's residuals are drawn towards zero by its own pull on the fit, the more so the fewer and
the more unequal the clusters are. With predicted errors in their place the replicates have the
cluster jackknife's variance (MacKinnon, Nielsen and Webb 2023), which errs on the safe side.
"""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from dhboot.contracts.arrays import Floats, Ints
from dhboot.contracts.draws import Draws, stream_key
from dhboot.contracts.model import Model
from dhboot.contracts.passes import Passes
from dhboot.contracts.tiles import Layout, Tile
from dhboot.errors import InputError
from dhboot.schemes.base import Scheme
from dhboot.schemes.responses.hadamard_wild import Projection
from dhboot.schemes.responses.predicted_wild import SignedSizes
from dhboot.schemes.responses.wild import multipliers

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
            sizes = _Predictions(fit, data.solve(_moves, fit, label="Leaving out")).errors
        return SignedSizes(signs, sizes, (1 - 1 / count) ** 0.5)


@dataclass(frozen=True)
class _Predictions:
    fit: Projection
    #: How γ moves without each cluster.
    moves: Floats

    def errors(self, tile: Tile) -> Floats:
        basis, residuals = self.fit.rows(tile)
        return residuals.values - np.einsum("ij,ij->i", basis, self.moves[tile.unit_numbers()])


def _moves(data: Passes, fit: Projection) -> Floats:
    count, size = data.layout.n_units, fit.loadings.shape[1]
    room, moves = max(data.budget // (64 * size**2), 1), []
    for units in np.split(np.arange(count), range(room, count, room)):
        grams = data.reduce(_grams, fit, units, label="Leaving out")
        spare, axes = np.linalg.eigh(np.eye(size) - grams[:, :-1, :-1])
        # What one cluster alone determines, such as its own dummy's coefficient, stays put.
        along = (grams[:, -1:, :-1] @ axes)[:, 0] / np.where(spare > 1e-9, spare, np.inf)
        moves.append(-(axes @ along[..., None])[..., 0])
    return np.vstack(moves)


def _grams(tile: Tile, fit: Projection, units: Ints) -> Floats:
    """Of the basis and the residuals, for each of these consecutive clusters."""
    grams = np.zeros((len(units), *[fit.loadings.shape[1] + 1] * 2))
    slots = tile.unit_numbers() - units[0]
    members = np.flatnonzero((slots >= 0) & (slots < len(units)))
    if len(members := members[np.argsort(slots[members], kind="stable")]):
        weights = None if tile.weights is None else tile.weights[members]
        basis, residuals = fit.rows(Tile(0, tile.X[members], tile.response[members], weights))
        present, starts = np.unique(slots[members], return_index=True)
        parts = np.split(np.column_stack([basis, residuals.values]), starts[1:])
        grams[present] = [part.T @ part for part in parts]
    return grams
