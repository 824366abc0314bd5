"""Damped Newton steps: a pass and a Hessian each. For the fit, and for refits that are hard."""

from typing import NamedTuple

import numpy as np

from dhboot.contracts.arrays import Floats, Ints, Mask
from dhboot.contracts.passes import Passes
from dhboot.solvers.convex.losses import Loss
from dhboot.solvers.convex.problem import MANY_ROWS, Problem, RefitBatch, RefitRows
from dhboot.solvers.grams import grams

MAX_STEPS = 300
_TOLERANCE = 1e-10
_MIN_DAMPING = 1e-14


class Solution(NamedTuple):
    deviations: Floats
    converged: Mask
    #: The loss falls for ever along the refit's last step.
    separated: Mask
    last_steps: Floats
    hessians: Floats


def _terms(loss: Loss, rows: RefitRows, deviations: Floats, anchors: Floats) -> tuple[Floats, ...]:
    eta, weights = rows.moved(deviations), rows.weights
    scores = weights * loss.score(rows.y, eta)
    # Row by row, so that the constant loss of a far outlier does not swamp the change.
    values = loss.value(rows.y, eta)
    rises = weights * (values - loss.value(rows.y, rows.moved(anchors)))
    lengths = np.einsum("ij,ij->i", rows.basis, rows.basis)
    curvatures = weights * loss.curvature(rows.y, eta)
    return (
        rises.sum(axis=1),
        (weights * np.abs(values)).sum(axis=1),
        scores @ rows.basis,
        grams(curvatures, rows.basis),
        scores**2 @ lengths,
        (curvatures * eta) ** 2 @ lengths,
    )


def newton(
    group: RefitBatch, which: Ints, start: Floats, tolerance: float = _TOLERANCE
) -> Solution:
    """Levenberg and Marquardt's method, until the score is `tolerance` of its standard error."""
    count, size = start.shape
    loss, identity = group.problem.loss, np.eye(size)
    points, steps, scores = start.copy(), np.zeros((count, size)), np.zeros((count, size))
    hessians, damping = np.zeros((count, size, size)), np.full(count, _MIN_DAMPING)
    converged, separated = np.zeros((2, count), bool)
    active, units, spreads = np.arange(count), np.ones(count), np.zeros(count)
    for iteration in range(MAX_STEPS):
        with np.errstate(over="ignore", invalid="ignore"):
            rise, total, score, hessian, squares, rounding = group.total(
                _terms, which[active], points[active] + steps[active], points[active]
            )
        # A convex loss that still falls at the end of a step has fallen over it.
        falling = np.einsum("ij,ij->i", score, steps[active]) >= 0
        good = (falling | (rise <= 1e-15 * total)) & np.isfinite(squares + rounding)
        moved = active[good]
        points[moved] += steps[moved]
        scores[moved], hessians[moved] = score[good], hessian[good]
        if iteration == 0:
            units = np.maximum(np.trace(hessian, axis1=1, axis2=2) / size, loss.plateau)
            spreads = np.sqrt(squares)
        damping[moved] = np.maximum(damping[moved] / 5, _MIN_DAMPING)
        failed = active[~good]
        # At least the curvature that would have stopped the step a third of the way.
        needed = _dot(scores[failed], steps[failed]) / _dot(steps[failed], steps[failed])
        damping[failed] = np.maximum(4 * damping[failed], 2 * needed / units[failed])
        damped = hessians[active] + (damping * units)[active, None, None] * identity
        steps[active] = np.linalg.solve(damped, scores[active, :, None])[..., 0]

        floor = 1e-14 * np.sqrt(rounding[good])
        level = np.sqrt(_dot(score[good], score[good]))
        flat = level <= tolerance * np.minimum(np.sqrt(squares[good]), spreads[moved]) + floor
        if loss.can_separate:
            # Under separation the score dies away, but each step adds about 1 to some row's η.
            reach = np.sqrt(_dot(steps[moved], steps[moved]) / group.problem.mean_weight)
            flat |= level <= 1e-3 * tolerance * spreads[moved]
            gain = _dot(scores[moved], steps[moved]) / group.problem.mean_weight
            separated[moved] = (reach > 1e-2) & (gain < 1e-10 * np.minimum(units[moved], 1))
            flat &= reach < 1e-5
        if group.data.layout.n_rows >= MANY_ROWS:
            # An undamped step squares the error, so a small one needs no pass to check it.
            near = (level <= 1e-4 * np.sqrt(squares[good] / size)) & (damping[moved] < 1e-8)
            near &= np.sqrt(_dot(steps[moved], steps[moved])) * units[moved] <= 100 * level
            near &= ~(flat | separated[moved])
            points[moved[near]] += steps[moved[near]]
            flat |= near
        converged[moved] = flat
        active = active[~(converged | separated)[active]]
        if not len(active):
            break
    return Solution(points, converged, separated, steps, hessians)


def solve(
    data: Passes, problem: Problem, tolerance: float = _TOLERANCE
) -> tuple[Problem, Solution]:
    """The problem moved to its optimum on the data as they are."""
    start = np.zeros((1, problem.design.size))
    solution = newton(RefitBatch(data, problem), np.zeros(1, np.int64), start, tolerance)
    return problem.moved(solution.deviations[0]), solution


def _dot(a: Floats, b: Floats) -> Floats:
    return np.einsum("ij,ij->i", a, b)
