"""Exact quantile regression on rows that are held: a simplex walk, then a check of its end."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from dhboot.contracts.arrays import Array, Floats, Ints
from dhboot.contracts.tiles import Tile
from dhboot.kernels.lapack import lu_factors, lu_solve
from dhboot.kernels.simplex import PLACEHOLDER, walk
from dhboot.solvers.convex.losses import Check
from dhboot.solvers.convex.problem import RefitRows
from dhboot.solvers.order_statistics import row_lots

#: With fewer parameters the calls to factor a matrix cost threads more than they save.
MIN_FACTORED = 80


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
        self.basis, self.loss = np.ascontiguousarray(basis), loss
        self.lots = row_lots(Tile(0, basis)) - 0.5

    def solve(
        self, y: Floats, weights: Floats, guess: Floats, spread: float, first: Ints | None = None
    ) -> BasicSolution:
        """`spread` is the size of a usual residual, and `first` are likely corners."""
        if first is not None and len(first) >= MIN_FACTORED:
            with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
                found = self._solve(y, weights, guess, spread, first)
                # Among several optima, a seed keeps the one that the walk from the guess finds.
                if found.optimal and np.abs(found.scores - self.loss.level + 0.5).max() < 0.499999:
                    return found
        return self._solve(y, weights, guess, spread, None)

    def _start(self, y: Floats, weights: Floats, first: Ints | None) -> tuple[Array, ...]:
        """The arguments of a walk from these corners. One factoring spares it a pivot for each."""
        if first is None:
            return self.basis, y, weights, np.full(self.basis.shape[1], PLACEHOLDER)
        factors = lu_factors(self.basis[first] * weights[first, None])
        rows, others = np.zeros_like(self.basis), weights.copy()
        others[first] = 0
        used = np.flatnonzero(others)
        rows[used] = lu_solve(factors, self.basis[used], transposed=True)
        return rows, y - rows @ (weights * y)[first], others, first.copy()

    def _solve(
        self, y: Floats, weights: Floats, guess: Floats, spread: float, first: Ints | None
    ) -> BasicSolution:
        level = self.loss.level
        # Ties would stall the walk. It runs on a jittered y, and the vertex is then solved on y.
        jitter = (1e-10 * spread + 4 * self.loss.noise) or 1.0
        duals = np.empty(len(y))
        for _ in range(4 if first is None else 1):
            residuals = y - self.basis @ guess
            rows, side, free, corners = self._start(residuals + jitter * self.lots, weights, first)
            walk(rows, side, free, level, corners, duals)
            found = corners[corners != PLACEHOLDER]
            square, pull = self.basis[found], (weights * duals) @ self.basis
            move, scores = _solve_both(square, residuals[found], -pull)
            scores /= weights[found]
            guess = guess + move
            # The tableau's rounding errors pile up, so the optimality conditions are tested afresh.
            wrong = (residuals - self.basis @ move) * duals < -1e4 * jitter
            if np.abs(scores - (level - 0.5)).max(initial=0) <= 0.5 + 1e-7 and not wrong.any():
                return BasicSolution(guess, True, found, scores)
        return BasicSolution(guess, False, found, np.clip(scores, level - 1, level))


def warm_starts(rows: RefitRows, loss: Check, spread: float) -> list[tuple[Floats, Any]]:
    """For a whole batch, ADMM (Boyd et al. 2011) gives a guess each, and then likely corners."""
    y, own = rows.y - rows.eta, rows.tile.root_weights**2
    shape = np.broadcast_shapes(y.shape, rows.weights.shape)
    points = np.zeros((shape[0], rows.basis.shape[1]))
    if rows.basis.shape[1] < 16:
        return [(point, None) for point in points]
    sizes = 0.25 * spread * rows.weights / np.where(own > 0, own, 1)
    low, high, projector = (loss.level - 1) * sizes, loss.level * sizes, rows.basis * own[:, None]
    sums = np.broadcast_to(y, shape).copy()
    for _ in range(30):
        duals = np.clip(sums, low, high)
        split = sums - duals
        points = (y - split + duals) @ projector
        sums += 1.6 * (y - points @ rows.basis.T - split)
    gains = rows.weights * (loss.value(y, 0 * y) - loss.value(y, points @ rows.basis.T))
    guesses = points * (gains.sum(axis=1) > 0)[:, None]
    # A corner's dual lies inside its range.
    depth = np.where(
        high > 0, np.abs(2 * sums - low - high) / np.maximum(high - low, 1e-300), np.inf
    )
    return list(zip(guesses, depth.argsort(axis=1)[:, : points.shape[1]], strict=True))


def _solve_both(matrix: Floats, right: Floats, left: Floats) -> tuple[Array, Array]:
    """For the matrix and for its transpose."""
    try:
        if len(matrix) < MIN_FACTORED:
            return np.linalg.solve(matrix, right), np.linalg.solve(matrix.T, left)
        factors = lu_factors(matrix)
        return lu_solve(factors, right), lu_solve(factors, left, transposed=True)
    except np.linalg.LinAlgError:  # not square, for want of rank
        return np.linalg.lstsq(matrix, right)[0], np.linalg.lstsq(matrix.T, left)[0]
