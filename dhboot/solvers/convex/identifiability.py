"""Which coefficients a replicate's weights leave open."""

from functools import partial

import numpy as np

from dhboot.contracts.arrays import Floats, Mask
from dhboot.solvers.convex.losses import Loss
from dhboot.solvers.convex.problem import RefitBatch, RefitRows
from dhboot.solvers.grams import grams, matrix_groups, solve_reported
from dhboot.solvers.order_statistics import row_lots

#: Rows drawn by leverage, for each parameter. A rare dummy's rows are then all among them.
_WITNESSES = 24.0


def undefined(group: RefitBatch, loadings: Floats) -> Mask:
    """Shape (replicates, reported parameters). If some of the rows have full rank, so have all."""
    size = loadings.shape[1]
    found, doubtful = np.zeros((len(group.batch), len(loadings)), bool), np.arange(len(group.batch))
    for witnesses in (_WITNESSES, np.inf):
        for which in matrix_groups(doubtful, size, group.data.budget):
            (gram,) = group.total(partial(_support, witnesses), which, label="Checking the rank")
            found[which] = np.isnan(solve_reported(gram, np.zeros((len(which), size)), loadings)[1])
        doubtful = np.flatnonzero(found.any(axis=1))
    return found


def _support(witnesses: float, loss: Loss, rows: RefitRows) -> tuple[Floats]:
    weights = rows.tile.root_weights**2
    leverage = weights * np.einsum("ij,ij->i", rows.basis, rows.basis)
    chances = np.minimum(witnesses * np.maximum(leverage, 1e-300), 1)
    kept = np.flatnonzero(row_lots(rows.tile) < chances)
    return (grams((rows.weights[:, kept] > 0) * (weights / chances)[kept], rows.basis[kept]),)
