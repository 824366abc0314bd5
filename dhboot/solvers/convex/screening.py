"""Exact quantile regression on many rows, from the few that lie near the fit.

After Portnoy and Koenker (1997). A row far from a good guess keeps its side of the fit, so its loss
is linear. That gives a small linear program whose least value bounds the true one from below, and
a pass that finds the true loss equal to the bound has proved the solution.
"""

from functools import partial
from typing import Any

import numpy as np

from dhboot.contracts.arrays import Floats, Ints, Mask
from dhboot.kernels.screening import split_rows
from dhboot.solvers.convex.losses import Check
from dhboot.solvers.convex.problem import RefitBatch, RefitRows
from dhboot.solvers.convex.simplex import BasicSolution, LinearProgram
from dhboot.solvers.order_statistics import row_lots

MAX_ROUNDS = 60


def near_rows(n_rows: int, size: int) -> int:
    """Rows enough to hold all that change sides, after one Newton step."""
    return int(7 * n_rows**0.25 * size**0.75) + 8 * size + 100


def screened(group: RefitBatch, guesses: Floats, spread: float) -> list[BasicSolution]:
    """`spread` is one over the density of the residuals at zero. Corners are row numbers."""
    problem, (count, size) = group.problem, guesses.shape
    n, loss = problem.design.n_rows, problem.loss
    assert isinstance(loss, Check)
    wanted = near_rows(n, size)
    width = wanted * spread / 2 * np.sqrt(problem.mean_weight / n / size)
    step = partial(_split, 1e6 * spread or np.inf, n / size)
    best, trials = np.zeros_like(guesses), guesses.copy()
    least, bounds = np.full(count, np.inf), np.full(count, -np.inf)
    growth, active = np.ones(count), np.arange(count)
    solutions: list[Any] = [None] * count
    if guesses.any():  # where ties pin the fit, a Newton step only does harm
        least = group.total(step, active, best, np.zeros(count), np.zeros(count))[0]
    for turn in range(MAX_ROUNDS):
        sizes = growth[active]
        sums = group.total(step, active, trials[active], width * sizes, wanted / n * sizes)
        unproved = []
        for b, total, pull, tied, parts in zip(active, *sums, strict=True):
            slack = 1e-13 * total + loss.noise * n * problem.mean_weight
            if total <= bounds[b] + slack:
                continue
            unproved.append(b)
            if total > least[b] + slack:
                trials[b], bounds[b] = best[b], -np.inf
                growth[b] *= 2
                continue
            best[b], least[b] = trials[b], total
            solution, gain = _solve_near(np.vstack(parts), pull, tied, loss, spread, total)
            trials[b] = best[b] + solution.point
            solutions[b] = solution._replace(point=trials[b].copy())
            bounds[b] = total - gain if solution.optimal else -np.inf
            growth[b] *= 1.5 if turn else 1
        if not len(active := np.array(unproved, np.int64)):
            break
    for b in active:
        solutions[b] = BasicSolution(best[b], False, np.empty(0, np.int64), np.empty(0))
    return solutions


def _split(
    farthest: float,
    usual: float,
    loss: Check,
    rows: RefitRows,
    deviations: Floats,
    widths: Floats,
    chances: Floats,
) -> tuple[Floats, Floats, Floats, list[list[Floats]]]:
    # An outlier counts only by its side, and at its full size would swamp the sum of the losses.
    residuals = deviations @ rows.basis.T
    np.subtract(np.clip(rows.y - rows.eta, -farthest, farthest), residuals, out=residuals)
    squares = np.einsum("ij,ij->i", rows.basis, rows.basis)
    lots = row_lots(rows.tile) / np.maximum(usual * squares * rows.tile.root_weights**2, 1)
    losses, scores, near, merged = split_rows(
        residuals, rows.weights, np.sqrt(squares), lots, widths, chances, loss.level, loss.noise
    )
    weights = np.broadcast_to(rows.weights, residuals.shape)
    tied = (merged * weights) @ rows.basis if merged.any() else np.zeros_like(deviations)
    return losses, scores @ rows.basis, tied, _near_lines(rows, residuals, weights, near)


def _near_lines(
    rows: RefitRows, residuals: Floats, weights: Floats, near: Mask
) -> list[list[Floats]]:
    """For each replicate, lines of (basis, residual, weight, row number)."""
    b, i = np.nonzero(near)
    lines = np.column_stack([rows.basis[i], residuals[b, i], weights[b, i], rows.tile.start + i])
    edges: Ints = np.searchsorted(b, np.arange(len(near) + 1))
    return [[lines[edges[r] : edges[r + 1]]] for r in range(len(near))]


def _solve_near(
    lines: Floats, pull: Floats, tied: Floats, loss: Check, spread: float, total: float
) -> tuple[BasicSolution, float]:
    """The small program's solution, and how far it lowers the loss if no far row changes sides."""
    basis, (residuals, weights, numbers) = lines[:, :-3], lines[:, -3:].T
    # The far rows act as one row that stays above the fit, and the merged rows as one on it.
    wall = 2 * total / loss.level + spread
    basis = np.vstack([basis, pull / loss.level, tied])
    residuals, weights = np.append(residuals, [wall, 0.0]), np.append(weights, [1.0, 1.0])
    solution = LinearProgram(basis, loss).solve(residuals, weights, np.zeros(len(pull)), spread)
    moved = basis @ solution.point
    changes = weights * (loss.value(residuals, moved) - loss.value(residuals, 0 * moved))
    changes[-2] = -loss.level * moved[-2]
    real = solution.corners < len(lines)
    proved = solution.optimal and len(lines) not in solution.corners
    corners = numbers[solution.corners[real]].astype(np.int64)
    return BasicSolution(solution.point, proved, corners, solution.scores[real]), -float(
        changes.sum()
    )
