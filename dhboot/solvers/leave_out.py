"""Least squares without each cluster: the move δ of γ solves (I − Qg′Qg)δ = −Qg′eg."""

import numpy as np

from dhboot.contracts.arrays import Floats, Ints
from dhboot.contracts.passes import Passes
from dhboot.contracts.tiles import Tile
from dhboot.kernels.grams import grams_by_slot
from dhboot.solvers.grams import solve_reported
from dhboot.solvers.least_squares import LeastSquares


def without_clusters(data: Passes, model: LeastSquares, units: Ints) -> tuple[Floats, Floats]:
    """The moves of γ and of the reported parameters, for each of these clusters.

    What one cluster alone determines stays put in the first, and is NaN in the second.
    """
    size, found = model.design.size, []
    room = max(data.budget // (64 * size**2), 1)
    for part in np.split(units, range(room, len(units), room)):
        grams = data.reduce(_grams, model, part, label="Leaving out")
        rest = np.eye(size) - grams[:, :-1, :-1]
        found.append(solve_reported(rest, -grams[:, -1, :-1], model.loadings))
    moves, reported = map(np.vstack, zip(*found, strict=True))
    return moves, reported


def _grams(tile: Tile, model: LeastSquares, units: Ints) -> Floats:
    members = np.flatnonzero(np.isin(tile.unit_numbers(), units))
    if not len(members):
        return np.zeros((len(units), model.design.size + 1, model.design.size + 1))
    own = Tile.of(0, {role: array[members] for role, array in tile.arrays.items()})
    basis, residuals = model.rows(own)
    slots = np.searchsorted(units, tile.unit_numbers()[members])
    return grams_by_slot(np.column_stack([basis, residuals.values]), slots, len(units))
