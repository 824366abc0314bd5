"""The first columns to enter the lasso's path, for many subsets of the rows.

Each path is followed exactly on a working set. All other columns are checked at a few points of
it, the last among them, and the set is renewed until none of them belongs there.
"""

from dataclasses import dataclass

import numpy as np

from dhboot.contracts.arrays import Floats, Ints, Mask
from dhboot.contracts.draws import Draws
from dhboot.contracts.passes import Passes
from dhboot.contracts.records import Replicates
from dhboot.design.coefficients import SparseRows
from dhboot.design.scaling import Scaling
from dhboot.design.standardized import BLOCK_ROWS, StandardizedDesign, StandardizedRows, parts
from dhboot.kernels import lasso
from dhboot.solvers.lasso import working_sets
from dhboot.solvers.lasso.problems import Observed, Problems
from dhboot.solvers.lasso.working_sets import MAX_ROUNDS, MIN_NEW

CHECKED_POINTS = 4


@dataclass(frozen=True)
class Reweighted(Observed):
    """y, on the rows as each replicate weighs them."""

    draws: Draws
    weighted = True

    def weights(self, rows: StandardizedRows, members: Ints) -> Floats:
        return self.draws.draw(rows.tile, members)


def first_entries(
    data: Passes, batch: Ints, scaling: Scaling, draws: Draws, count: int
) -> Replicates:
    """A row for each replicate, of `count` columns' numbers in order: NaN if the path ends."""
    design, p, n = StandardizedDesign(data, scaling), scaling.intercept, data.layout.n_rows
    width = min(count + max(count, MIN_NEW), p)
    first = np.arange(0 if width == p else p, p + 1)
    vectors = 8 * n if design.by_columns else 4 * p + 16 * min(n, BLOCK_ROWS)
    size = design.share(max(8 * width**2, CHECKED_POINTS * vectors))
    entered, short = np.full((len(batch), count), -1), []
    for pending in parts(len(batch), size):
        sets = np.tile(first, (len(pending), 1))
        for attempt in range(MAX_ROUNDS):
            problems = Problems(Reweighted(draws), batch[pending])
            entered[pending], unsure, sets = _round(design, problems, sets, count, attempt)
            pending, sets = pending[unsure], sets[unsure]
            if not len(pending):
                break
        short.append(batch[pending])
    return Replicates(np.where(entered < 0, np.nan, entered), unconverged=np.concatenate(short))


def _round(
    design: StandardizedDesign, problems: Problems, sets: Ints, count: int, attempt: int
) -> tuple[Ints, Mask, Ints]:
    scaling, p = design.scaling, design.scaling.intercept
    moments = working_sets.moments_on(design, problems, sets)
    weights, floor = np.maximum(moments.weights, 1e-9), 1e-6 * scaling.response_spread
    entered, alphas = np.empty((len(sets), count), np.int64), np.empty((len(sets), count))
    used, penalties = np.zeros(sets.shape, bool), scaling.penalties
    for i, columns in enumerate(sets):
        gram, products, real = moments.grams[i], moments.products[i], int((columns < p).sum())
        # The set is sorted, so the intercept follows the real columns.
        means = gram[real, :real] / (gram[real, real] or 1)
        places, alphas[i] = lasso.first_entries(
            gram[:real, :real] - np.outer(means, gram[real, :real]),
            products[:real] - means * products[real],
            penalties[columns[:real]],
            floor * scaling.units.min() * weights[i],
            count,
        )
        entered[i], used[i, places[places >= 0]] = np.where(places < 0, -1, columns[places]), True
    if ((sets < p).sum(axis=1) == p).all():
        return entered, np.zeros(len(sets), bool), sets
    points = np.unique(np.ceil(np.linspace(0, count, CHECKED_POINTS + 1)[1:]).astype(int)) - 1
    alphas = np.ascontiguousarray(alphas[:, points[: len(points) if attempt else 1]])
    alphas /= weights[:, None]
    start, which = SparseRows.zeros(len(sets)), np.arange(len(sets))
    fits = working_sets.on_moments(scaling, moments, sets, which, problems, alphas, start)[0]
    size = working_sets.next_size(count, attempt, p)
    return entered, *working_sets.check(design, problems, alphas, fits, weights, sets, used, size)[
        1:
    ]
