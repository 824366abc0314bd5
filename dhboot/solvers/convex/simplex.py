"""Exact quantile regression on rows that are held: a simplex walk, then a check of its end."""

from typing import NamedTuple

import numpy as np

from dhboot.contracts.arrays import Array, Floats, Ints
from dhboot.contracts.tiles import Tile
from dhboot.kernels.simplex import PLACEHOLDER, walk
from dhboot.solvers.convex.losses import Check
from dhboot.solvers.convex.problem import RefitRows
from dhboot.solvers.order_statistics import row_lots


class BasicSolution(NamedTuple):
    point: Floats
    optimal: bool
    #: The rows that the fit passes through, fewer than its size if they leave it open.
    corners: Ints
    #: Their scores, between level − 1 and level, that balance those of all other rows.
    scores: Floats


class LinearProgram:
    """The linear programs on one design, for any response and weights."""

    def __init__(self, basis: Floats, loss: Check) -> None:
        self.basis, self.columns, self.loss = basis, np.ascontiguousarray(basis.T), loss
        self.lots = row_lots(Tile(0, basis)) - 0.5

    def solve(self, y: Floats, weights: Floats, guess: Floats, spread: float) -> BasicSolution:
        """`spread` is the size of a usual residual."""
        level, size = self.loss.level, len(guess)
        # Ties would stall the walk. It runs on a jittered y, and the vertex is then solved on y.
        jitter = (1e-10 * spread + 4 * self.loss.noise) or 1.0
        corners, duals = np.empty(size, np.int64), np.empty(len(y))
        for _ in range(4):
            residuals = y - self.basis @ guess
            walk(self.columns, residuals + jitter * self.lots, weights, level, corners, duals)
            found = corners[corners != PLACEHOLDER]
            square, pull = self.basis[found], self.columns @ (weights * duals)
            move = _solve(square, residuals[found])
            scores = _solve(square.T, -pull) / weights[found]
            guess = guess + move
            # The tableau's rounding errors pile up, so the optimality conditions are tested afresh.
            wrong = (residuals - self.basis @ move) * duals < -1e4 * jitter
            if np.abs(scores - (level - 0.5)).max(initial=0) <= 0.5 + 1e-7 and not wrong.any():
                return BasicSolution(guess, True, found, scores)
        return BasicSolution(guess, False, found, np.clip(scores, level - 1, level))


def warm_starts(rows: RefitRows, loss: Check, spread: float) -> Floats:
    """Thirty steps of ADMM (Boyd et al. 2011) for a whole batch: they halve the walk."""
    y, own = rows.y - rows.eta, rows.tile.root_weights**2
    shape = np.broadcast_shapes(y.shape, rows.weights.shape)
    points = np.zeros((shape[0], rows.basis.shape[1]))
    if rows.basis.shape[1] < 16:
        return points
    sizes = 0.25 * spread * rows.weights / np.where(own > 0, own, 1)
    low, high, projector = (loss.level - 1) * sizes, loss.level * sizes, rows.basis * own[:, None]
    sums = np.broadcast_to(y, shape).copy()
    for _ in range(30):
        duals = np.clip(sums, low, high)
        split = sums - duals
        points = (y - split + duals) @ projector
        sums += 1.6 * (y - points @ rows.basis.T - split)
    gains = rows.weights * (loss.value(y, 0 * y) - loss.value(y, points @ rows.basis.T))
    return points * (gains.sum(axis=1) > 0)[:, None]


def _solve(matrix: Floats, side: Floats) -> Array:
    try:
        return np.linalg.solve(matrix, side)
    except np.linalg.LinAlgError:  # not square, for want of rank
        return np.linalg.lstsq(matrix, side)[0]
