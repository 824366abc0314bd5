"""Which coefficients a replicate's weights leave open."""

from functools import partial

import numpy as np

from dhboot.contracts.arrays import Floats, Mask
from dhboot.estimators.iterative.losses import Loss
from dhboot.estimators.iterative.order import row_lots
from dhboot.estimators.iterative.sweeps import Rows, Sweep, grams, matrix_groups
from dhboot.estimators.linear.grams import solve_reported

#: Rows drawn by leverage, for each parameter. A rare dummy's rows are then all among them.
_WITNESSES = 24.0


def undefined(sweep: Sweep, loadings: Floats) -> Mask:
    """Shape (replicates, reported parameters). If some of the rows have full rank, so have all."""
    size = loadings.shape[1]
    found, doubtful = np.zeros((len(sweep.batch), len(loadings)), bool), np.arange(len(sweep.batch))
    for witnesses in (_WITNESSES, np.inf):
        for which in matrix_groups(doubtful, size, sweep.data.budget):
            (gram,) = sweep.total(partial(_support, witnesses), which, label="Checking the rank")
            found[which] = np.isnan(solve_reported(gram, np.zeros((len(which), size)), loadings)[1])
        doubtful = np.flatnonzero(found.any(axis=1))
    return found


def _support(witnesses: float, loss: Loss, rows: Rows) -> tuple[Floats]:
    weights = rows.tile.root_weights**2
    leverage = weights * np.einsum("ij,ij->i", rows.basis, rows.basis)
    chances = np.minimum(witnesses * np.maximum(leverage, 1e-300), 1)
    kept = np.flatnonzero(row_lots(rows.tile) < chances)
    return (grams((rows.weights[:, kept] > 0) * (weights / chances)[kept], rows.basis[kept]),)
