"""The lasso with no p × p matrix: each problem is solved on a small set of columns.

A round solves exactly on the sets, then checks every other column for all problems in one matrix
product, and makes new sets of the columns with the largest gradients. The check is in single
precision: a column that its rounding bound cannot clear joins the set, which is solved in double.
"""

from typing import Any, NamedTuple

import numpy as np

from dhboot.contracts.arrays import Array, Floats, Ints, Mask
from dhboot.contracts.passes import Passes
from dhboot.design.coefficients import SparseRows
from dhboot.design.scaling import Scaling, itself
from dhboot.design.standardized import (
    BLOCK_ROWS,
    StandardizedDesign,
    StandardizedRows,
    on_blocks,
    parts,
)
from dhboot.kernels import lasso, lasso_rows
from dhboot.solvers.lasso.problems import LassoSolution, Problems

#: A set has room for at least this many new columns.
MIN_NEW = 32
MAX_ROUNDS = 40
#: For each column that a solution could hold.
STEPS_PER_COLUMN = 50
_ROUNDING = float(np.finfo(np.float32).eps) / 2


class CrossProducts(NamedTuple):
    """X′X, X′y, y′y and the total weight."""

    grams: Floats
    products: Floats
    squares: Floats
    weights: Floats


class _Suspects(NamedTuple):
    #: For each problem, the number of columns outside its set that may belong in it.
    suspects: Ints
    scores: Floats
    columns: Ints


def on_moments(
    scaling: Scaling,
    moments: CrossProducts,
    columns: Ints,
    which: Ints,
    problems: Problems,
    alphas: Floats,
    start: SparseRows,
) -> tuple[SparseRows, Floats, Floats]:
    """The coefficients, sums of squared residuals and gaps, on the moments' columns."""
    grams, products, squares, weights = moments
    if (score := problems.responses.score) is not None:
        products = products - weights[:, None] * np.append(score, [0, 0])[columns[which]]
    room = min(scaling.count + 2, grams.shape[1])
    totals, steps = alphas * np.maximum(weights, 1e-300)[:, None], int(STEPS_PER_COLUMN * room)
    order = which.argsort(kind="stable")  # so that each Gram matrix stays in cache
    problem = (grams, columns, which, order, products, squares, scaling.penalties, totals)
    sizes, index, values, losses, gaps = lasso.solve(
        *problem, problems.excluded, (*start,), room, steps
    )
    return SparseRows(sizes, index, values), losses, gaps


def solve(
    design: StandardizedDesign, problems: Problems, alphas: Floats, start: SparseRows
) -> LassoSolution:
    scaling, (count, depth) = design.scaling, alphas.shape
    n, p = design.data.layout.n_rows, scaling.intercept
    pending, sets = np.arange(count), _first_sets(scaling, start)
    found: list[tuple[Ints, LassoSolution]] = []
    for attempt in range(MAX_ROUNDS):
        vectors = 8 * n if design.by_columns else 4 * p + 16 * min(n, BLOCK_ROWS)
        size = design.share(max(8 * sets.shape[1] ** 2, depth * vectors))
        rounds = [
            _round(design, problems.take(i), alphas[i], start.take(part), sets[part], attempt)
            for part in parts(len(pending), size)
            for i in [pending[part]]
        ]
        solution = _join([solution for solution, _, _ in rounds])
        unsure = np.concatenate([unsure for _, unsure, _ in rounds]) & ~solution.unbounded
        if attempt == MAX_ROUNDS - 1:
            solution.gaps[unsure], unsure = 1.0, np.zeros_like(unsure)
        found.append((pending[~unsure], _take(solution, np.flatnonzero(~unsure))))
        if not unsure.any():
            break
        width = max(new.shape[1] for _, _, new in rounds)
        padded = [
            np.pad(new, [(0, 0), (0, width - new.shape[1])], constant_values=scaling.nothing)
            for _, _, new in rounds
        ]
        pending, sets = pending[unsure], np.vstack(padded)[unsure]
        start = solution.coefficients.take(np.flatnonzero(unsure) * depth)
    order = np.argsort(np.concatenate([numbers for numbers, _ in found]))
    return _take(_join([solution for _, solution in found]), order)


def _join(solutions: list[LassoSolution]) -> LassoSolution:
    coefficients, *rest = zip(*solutions, strict=True)
    return LassoSolution(SparseRows.join(coefficients), *map(np.concatenate, rest))


def _take(solution: LassoSolution, chosen: Ints) -> LassoSolution:
    depth = solution.gaps.shape[1]
    coefficients = solution.coefficients.take((chosen[:, None] * depth + np.arange(depth)).ravel())
    return LassoSolution(coefficients, *(part[chosen] for part in solution[1:]))


def _first_sets(scaling: Scaling, start: SparseRows) -> Ints:
    """The intercept and the start's columns, or all columns if they are few."""
    p, count = scaling.intercept, len(start.sizes)
    if p <= MIN_NEW:
        return np.tile(np.arange(p + 1), (count, 1))
    sets = np.full((count, start.sizes.max() + 1), scaling.nothing)
    sets[np.arange(sets.shape[1]) < start.sizes[:, None]] = np.where(
        start.columns == p, scaling.nothing, start.columns
    )
    sets[:, -1] = p
    return np.sort(sets, axis=1)


def _round(
    design: StandardizedDesign,
    problems: Problems,
    alphas: Floats,
    start: SparseRows,
    sets: Ints,
    attempt: int,
) -> tuple[LassoSolution, Mask, Ints]:
    """The solution on these sets, the problems that it may not solve, and their next sets."""
    scaling, (count, depth) = design.scaling, alphas.shape
    p, moments = scaling.intercept, moments_on(design, problems, sets)
    coefficients, _, gaps = on_moments(
        scaling, moments, sets, np.arange(count), problems, alphas, start
    )
    complete = bool(((sets < p).sum(axis=1) == p).all())
    if complete and problems.folds is None:
        nothing = np.zeros(count)
        return LassoSolution(coefficients, gaps, 0 * alphas, nothing), nothing > 0, sets
    # The sets are sorted, and so are these keys.
    keys = (sets + np.arange(count)[:, None] * (p + 2)).ravel()
    used = np.zeros(sets.shape, bool)
    entries = coefficients.owners // depth * (p + 2) + coefficients.columns
    used.ravel()[np.searchsorted(keys, entries)] = True
    size = next_size(int(used.sum(axis=1).max()), attempt, p)
    solved = (problems, alphas, coefficients, moments.weights)
    sums, unsure, following = check(design, *solved, sets, used, size)
    return LassoSolution(coefficients, gaps, sums["errors"], sums["left_out"]), unsure, following


def moments_on(design: StandardizedDesign, problems: Problems, sets: Ints) -> CrossProducts:
    return design.sum(_moments, problems, sets, needs=[sets, problems.needs], label="Working sets")


def next_size(active: int, attempt: int, p: int) -> int:
    """Late rounds widen the sets, so that in the end they hold every column that is in doubt."""
    return min(active + int(max(MIN_NEW, active) * 1.5 ** max(attempt - 7, 0)), p)


def check(
    design: StandardizedDesign,
    problems: Problems,
    alphas: Floats,
    coefficients: SparseRows,
    weights: Floats,
    sets: Ints,
    used: Mask,
    size: int,
) -> tuple[dict[str, Any], Mask, Ints]:
    """The residuals' sums, the problems that may need other columns, and their next sets."""
    scaling, (count, depth), needs = design.scaling, alphas.shape, [sets, problems.needs]
    p, factors = scaling.intercept, 1 / (alphas * np.maximum(weights, 1e-300)[:, None])
    arguments = (problems, coefficients, factors, design.by_columns)
    sums = design.sum(_residuals, *arguments, needs=needs, label="Checking")
    score = problems.responses.score
    shifts = None if score is None else (score, 1 / alphas)
    # Cauchy-Schwarz bounds the sum of the terms' sizes, since each column's square is the count.
    terms = max(sums["rows"]) + len(sums["rows"]) + 8
    terms = design.data.layout.n_rows + 8 if design.by_columns else terms
    margins = terms * _ROUNDING * np.sqrt(sums["squares"] * scaling.count)
    ranking = (scaling, margins, shifts, sets, used, problems.excluded, size)
    if design.by_columns:
        blocks = design.data.column_blocks(8 * count * depth)
        shared = (np.hstack(sums["residuals"]), design.projection, ranking)
        found = design.data.fold(
            _check_block, blocks, *shared, merge=_merge, columns=itself, label="Checking"
        )
    else:
        found = _rank(sums["gradients"], slice(0, p), False, *ranking)
    following = np.sort(np.column_stack([found.columns, np.full(count, p)]), axis=1)
    return sums, found.suspects > 0, following


def _moments(rows: StandardizedRows, problems: Problems, sets: Ints) -> CrossProducts:
    y, weights, _ = problems.on(rows)
    roots = np.sqrt(weights)
    y *= roots
    matrix, places = rows.columns(sets)
    count, width = sets.shape
    grams, products = np.empty((count, width, width)), np.empty((count, width))
    step = max(2**16 // (width * len(rows)), 1)  # so that the gathered columns stay in cache
    space = np.empty((step, width, len(rows)))
    for first in range(0, count, step):
        part = slice(first, first + step)
        columns = space[: len(y[part])]
        products[part] = lasso_rows.gather(matrix, places[part], roots[part], y[part], columns)
        np.matmul(columns, columns.transpose(0, 2, 1), out=grams[part])
    return CrossProducts(grams, products, np.einsum("ij,ij->i", y, y), weights @ rows.roots**2)


def _residuals(
    rows: StandardizedRows,
    problems: Problems,
    coefficients: SparseRows,
    factors: Floats,
    keep: bool,
) -> dict[str, Any]:
    """The errors on the folds left out, and the gradients or else the residuals that give them."""
    y, weights, left_out = problems.on(rows)
    residuals = rows.times(coefficients).reshape(*factors.shape, -1)
    np.subtract(y[:, None], residuals, out=residuals)
    errors = np.zeros(factors.shape)
    if problems.folds is not None:
        errors = np.einsum("ilt,ilt,it->il", residuals, residuals, left_out)
    residuals *= weights[:, None]
    residuals *= factors[:, :, None]
    sums = {
        "errors": errors,
        "left_out": left_out @ rows.roots**2,
        "squares": np.einsum("ilt,ilt->il", residuals, residuals),
        "rows": [len(rows)],
    }
    single = (residuals.reshape(-1, len(rows)) * rows.roots).astype(np.float32)
    return sums | ({"residuals": [single]} if keep else {"gradients": single @ rows.single})


def _check_block(
    data: Passes, block: slice, residuals: Array, projection: Any, ranking: tuple[Any, ...]
) -> _Suspects:
    view = (ranking[0], projection, np.arange(block.start, block.stop))
    return _rank(data.reduce(on_blocks, view, _gradients, residuals), block, True, *ranking)


def _gradients(rows: StandardizedRows, residuals: Array) -> Array:
    return residuals[:, rows.tile.rows] @ rows.single


def _rank(
    gradients: Array,
    block: slice,
    partial: bool,
    scaling: Scaling,
    margins: Floats,
    shifts: tuple[Floats, Floats] | None,
    sets: Ints,
    used: Mask,
    excluded: Ints,
    size: int,
) -> _Suspects:
    gradients = gradients.reshape(*margins.shape, -1)
    if shifts is not None:
        score, factors = shifts
        gradients = (gradients - factors[:, :, None] * score[block]).astype(np.float32)
        margins = margins + 2 * _ROUNDING * factors * np.abs(score).max()
    scores, columns = np.zeros((len(sets), size)), np.full((len(sets), size), scaling.nothing)
    units, first = scaling.units[block], block.start
    suspects = lasso_rows.strongest(
        gradients, margins, units, first, sets, used, excluded, scores, columns, partial
    )
    return _Suspects(suspects, scores, columns)


def _merge(a: _Suspects, b: _Suspects) -> _Suspects:
    scores, columns = np.hstack([a.scores, b.scores]), np.hstack([a.columns, b.columns])
    best = np.argsort(-scores, axis=1, kind="stable")[:, : a.scores.shape[1]]
    scores, columns = np.take_along_axis(scores, best, 1), np.take_along_axis(columns, best, 1)
    return _Suspects(a.suspects + b.suspects, scores, columns)
