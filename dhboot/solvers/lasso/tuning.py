"""Ten-fold cross-validation of the penalty."""

from typing import NamedTuple

import numpy as np

from dhboot.contracts.arrays import Floats, Ints, Mask
from dhboot.contracts.tiles import Layout
from dhboot.design.coefficients import SparseRows
from dhboot.design.standardized import FOLDS, StandardizedDesign, StandardizedRows, parts
from dhboot.errors import InputError
from dhboot.solvers.lasso.problems import Problems
from dhboot.solvers.lasso.solver import Solver

#: Penalties fall by this factor, 25 to a decade, for at most five decades.
RATIO = 10 ** (-1 / 25)
SMALLEST = 1e-5
#: A path ends once its fits hold twice the columns of the best one, and this many more.
PATIENCE = 25


class PenaltyGrid(NamedTuple):
    ratio: float
    #: A path also ends at this share of its best penalty.
    reach: float


SEPARATE = PenaltyGrid(RATIO, 0.1)
#: The mean of many columns' errors is smooth: it needs fewer penalties, and has no second dip.
POOLED = PenaltyGrid(RATIO**2, 0.5)


class Curves(NamedTuple):
    """A row for each path and a column for each penalty. Errors are infinite off the path."""

    alphas: Floats
    errors: Floats
    standard_errors: Floats
    #: Whether any of a path's fits stopped short.
    short: Mask

    def least(self) -> Floats:
        return self.alphas[np.arange(len(self.alphas)), self.errors.argmin(axis=1)]

    def within_one_standard_error(self) -> Floats:
        paths, best = np.arange(len(self.alphas)), self.errors.argmin(axis=1)
        bar = self.errors[paths, best] + self.standard_errors[paths, best]
        return self.alphas[paths, (self.errors <= bar[:, None]).argmax(axis=1)]


def require_folds(layout: Layout, argument: str, weighted_rows: int = FOLDS) -> None:
    if (count := min(layout.n_units, weighted_rows)) < FOLDS:
        units = "groups" if layout.clustered and count == layout.n_units else "rows"
        raise InputError(
            f"{argument}='cv' needs {FOLDS} {units} for its {FOLDS} folds, but there are "
            f"{count}. Give {argument} as a number."
        )


def separate_curves(design: StandardizedDesign, problems: Problems) -> Curves:
    """A path for each response, down from a penalty at which it can select nothing."""
    squares, totals, weights = design.sum(_sizes, problems, needs=[problems.needs], label="Sizes")
    # A replicate can draw a constant response, or no row of positive weight.
    weights, least = np.where(weights > 0, weights, 1), 1e-6 * design.scaling.response_spread
    spreads = np.sqrt(np.maximum(squares / weights - (totals / weights) ** 2, least**2))
    tops = spreads * design.scaling.units.max()
    size = design.share(16 * FOLDS * max(design.scaling.intercept, 1024))
    curves = [
        _follow(design, problems.take(part), tops[part], SEPARATE)
        for part in parts(len(tops), size)
    ]
    return Curves(*map(np.concatenate, zip(*curves, strict=True)))


def pooled_curve(design: StandardizedDesign, problems: Problems) -> Curves:
    """One path of the mean error of some columns as responses."""
    return _follow(design, problems, np.array([design.scaling.units.max() ** 2]), POOLED)


def _sizes(rows: StandardizedRows, problems: Problems) -> tuple[Floats, Floats, Floats]:
    y, weights, _ = problems.on(rows)
    return (weights * y * y).sum(axis=1), (weights * y) @ rows.ones, weights @ rows.roots**2


def _follow(
    design: StandardizedDesign, problems: Problems, tops: Floats, grid: PenaltyGrid
) -> Curves:
    """The responses are shared equally among len(tops) paths, in order."""
    scaling, paths, ratio = design.scaling, len(tops), grid.ratio
    spread = np.median(scaling.units) / scaling.units.max()
    length = round(np.log(SMALLEST * spread**2) / np.log(ratio)) + 1
    alphas = tops[:, None] * ratio ** np.arange(length)
    errors, deviations, sizes = np.full((3, paths, length), np.inf)
    solver, short = Solver(design, problems.folded()), np.zeros(paths, bool)
    each = len(problems) // paths * FOLDS
    going, start, first = np.arange(paths), SparseRows.zeros(paths * each), 0
    while len(going) and first < length:
        noise = np.sqrt(errors[going, first - 1]) / alphas[going, first - 1] if first else 0
        levels = slice(first, first + _stride(design, float(np.max(noise)), ratio))
        chosen = (going[:, None] * each + np.arange(each)).ravel()
        solution = solver.solve(np.repeat(alphas[going, levels], each, axis=0), start, chosen)
        depth = solution.gaps.shape[1]
        shape = (len(going), -1, FOLDS, depth)
        weights = solution.left_out.reshape(len(going), -1, FOLDS, 1).sum(axis=1)
        by_fold = solution.errors.reshape(shape).sum(axis=1) / np.where(weights > 0, weights, 1)
        shares = weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
        errors[going, levels] = mean = (shares * by_fold).sum(axis=1)
        variance = (shares * (by_fold - mean[:, None]) ** 2).sum(axis=1)
        deviations[going, levels] = np.sqrt(variance / (FOLDS - 1))
        slopes = solution.coefficients.count_below(scaling.intercept)
        sizes[going, levels] = slopes.reshape(shape).mean(axis=(1, 2))
        short[going] |= solution.short.reshape(len(going), -1).any(axis=1)
        first += depth
        ends = _ends(errors[going, :first], sizes[going, :first], grid)
        errors[going] = np.where(np.arange(length) > ends[:, None], np.inf, errors[going])
        more = ends >= first
        start = solution.coefficients.take(
            np.flatnonzero(np.repeat(more, each)) * depth + depth - 1
        )
        going = going[more]
    # Of the penalties that select nothing in any fold, only the smallest is a candidate.
    empty = np.logical_and.accumulate(sizes == 0, axis=1) & np.isfinite(errors)
    errors[:, :-1][empty[:, 1:]] = np.inf
    return Curves(alphas, errors, deviations, short)


def _stride(design: StandardizedDesign, noise: float, ratio: float) -> int:
    """How many penalties to solve at once, given the error's root as a multiple of the last."""
    n, p = design.scaling.count, design.scaling.intercept
    fall = 0.55
    if min(n, p) > 512:
        # Below the level of noise, columns enter by the hundred: approach it in small steps.
        noise_level = noise * design.scaling.units.max() * np.sqrt(2 * np.log(p) / n)
        fall = float(np.clip(noise_level, 0.2, 0.83))
    return max(round(np.log(fall) / np.log(ratio)), 1)


def _ends(errors: Floats, sizes: Floats, grid: PenaltyGrid) -> Ints:
    """Where each path ends, or its length so far. It does not depend on the strides taken."""
    places = np.arange(errors.shape[1])
    # Until a column enters, the error is flat and the best place moves along.
    improves = (errors <= np.minimum.accumulate(errors, axis=1)) | (sizes == 0)
    best = np.maximum.accumulate(np.where(improves, places, 0), axis=1)
    crowded = sizes >= 2 * np.take_along_axis(sizes, best, axis=1) + PATIENCE
    over = crowded | (grid.ratio ** (places - best) < grid.reach)
    return np.where(over.any(axis=1), over.argmax(axis=1), len(places))
