"""Refits from a warm start: quasi-Newton steps for a whole batch, two matrix products a pass.

In coordinates where the fit's own Hessian is the identity, a replicate's is near it. Each pass
then shrinks the error by about √(p/n), and no replicate's Hessian is ever formed.
"""

import numpy as np

from dhboot.contracts.arrays import Floats, Ints, Mask
from dhboot.kernels.quasi_newton import directions
from dhboot.solvers.convex.losses import MAX_QUICK_MOVE, Loss
from dhboot.solvers.convex.problem import MANY_ROWS, RefitBatch, RefitRows

MEMORY = 8


def scores(loss: Loss, rows: RefitRows, deviations: Floats) -> tuple[Floats]:
    if len(rows.y) == 1 and not deviations.any():
        return (rows.weights @ (loss.score(rows.y[0], rows.eta)[:, None] * rows.basis),)
    moved = deviations @ rows.basis.T
    with np.errstate(over="ignore", invalid="ignore"):  # such a step is taken back
        loss.overwrite_with_scores(moved, rows.y, rows.weights, rows.eta)
        return (moved @ rows.basis,)


def first_scores(group: RefitBatch) -> Floats:
    """Each replicate's score at the fit."""
    count, size = len(group.batch), group.problem.design.size
    many, zeros = group.data.layout.n_rows >= MANY_ROWS, np.zeros((count, size))
    return group.total(_reweighted if many else scores, np.arange(count), zeros, narrow=many)[0]


def _reweighted(loss: Loss, rows: RefitRows, zeros: Floats) -> tuple[Floats]:
    """Under new weights, only what they add to the fit's own score takes a matrix product.

    Its rounding in single precision is then small beside the replicate's deviation.
    """
    if len(rows.y) > 1:
        return scores(loss, rows, zeros)
    own, terms = rows.tile.root_weights**2, loss.score(rows.y[0], rows.eta)[:, None] * rows.basis
    added = np.subtract(rows.weights, own.astype(np.float32), dtype=np.float32)
    unit = max(terms.max(), -terms.min()) or 1.0
    return (own @ terms + unit * (added @ (terms / unit).astype(np.float32)).astype(np.float64),)


def _changes(loss: Loss, rows: RefitRows, deviations: Floats) -> tuple[Floats]:
    return (loss.score_changes(deviations, rows.basis, rows.y, rows.weights, rows.eta),)


def tolerance(n_rows: int) -> float:
    """The error left, as a share of the replicate's deviation. A pass costs more on many rows."""
    return 1e-9 if n_rows < MANY_ROWS else 1e-5


def descend(
    group: RefitBatch, first: Floats, root: Floats, floor: float, longest_row: float
) -> tuple[Floats, Mask]:
    """The deviations, and which of them converged.

    root·root′ is about the inverse Hessian. A step below `floor` is lost in rounding.
    """
    count, size = first.shape
    points, score = np.zeros((count, size)), first @ root
    past_steps, falls = np.empty((2, count, MEMORY, size))
    counts, steps = np.zeros(count, np.int64), score.copy()
    share = tolerance(group.data.layout.n_rows)
    converged = _norms(steps) <= floor
    active = np.flatnonzero(~converged)
    # Beyond this, Newton's steps are the cheaper way, at size/4 passes' flops each.
    for _ in range(40 + 4 * size):
        if not len(active):
            break
        step = steps[active]
        trials = (points[active] + step) @ root.T
        reach = _norms(trials).max() * longest_row * group.problem.loss.can_separate
        if group.data.layout.n_rows >= MANY_ROWS and reach <= MAX_QUICK_MOVE:
            new = first[active] + group.total(_changes, active, trials, narrow=True)[0]
        else:
            (new,) = group.total(scores, active, trials)
        with np.errstate(over="ignore", invalid="ignore"):
            new = new @ root
            before, after = _dot(score[active], step), _dot(new, step)
            # Well past the least loss on the line: go back to where the secant puts it.
            good = (after > -0.8 * before) & np.isfinite(after)
            back = np.fmax(before[~good] / (before[~good] - after[~good]), 0.1)
        steps[active[~good]] *= np.minimum(back, 0.6)[:, None]

        curved = good & (before - after > 1e-8 * before)
        learnt = active[curved]
        slots = counts[learnt] % MEMORY
        past_steps[learnt, slots], falls[learnt, slots] = step[curved], score[learnt] - new[curved]
        counts[learnt] += 1
        moved, step, new = active[good], step[good], new[good]
        points[moved] += step
        rate = _norms(new) / _norms(score[moved])
        score[moved] = new
        steps[moved] = ahead = directions(new, moved, past_steps, falls, counts)

        # The next step is taken unchecked, and leaves about `rate` of itself.
        left = np.maximum(_norms(ahead), _norms(new)) * np.minimum(3 * rate, 1)
        converged[moved] = left <= share * _norms(points[moved]) + floor
        active = active[~converged[active]]
    points[converged] += steps[converged]
    return points @ root.T, converged


def _dot(a: Floats, b: Floats) -> Floats:
    return np.einsum("ij,ij->i", a, b)


def _norms(a: Floats) -> Floats:
    return np.sqrt(_dot(a, a))


def far_moved(group: RefitBatch, deviations: Floats, longest_row: float) -> Mask:
    """Which refits move some row's linear predictor by more than 8. Most need no pass to tell."""
    found = _norms(deviations) * longest_row > 8
    if found.any():
        (counts,) = group.total(_count_far, np.flatnonzero(found), deviations[found])
        found[found] = counts > 0
    return found


def _count_far(loss: Loss, rows: RefitRows, deviations: Floats) -> tuple[Ints]:
    return (np.count_nonzero((np.abs(deviations @ rows.basis.T) > 8) * rows.weights, axis=1),)
