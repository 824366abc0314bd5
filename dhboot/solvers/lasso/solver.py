"""The lasso for many problems on one design."""

import numpy as np

from dhboot.contracts.arrays import Floats, Ints
from dhboot.design.coefficients import SparseRows
from dhboot.design.standardized import FOLDS, StandardizedDesign, StandardizedRows
from dhboot.kernels import lasso_rows
from dhboot.solvers.lasso import working_sets
from dhboot.solvers.lasso.problems import LassoSolution, Problems

#: Up to here, one Gram matrix of all columns is quicker than a working set for each problem.
MAX_SHARED_COLUMNS = 1024


class Solver:
    """Minimises ‖y − Xβ‖²/2n + alpha‖β‖₁, with an unpenalised intercept if there is one."""

    def __init__(self, design: StandardizedDesign, problems: Problems) -> None:
        self.design, self.problems = design, problems
        p = design.scaling.intercept
        fits = 8 * (FOLDS + 1) * (p + 2) ** 2 <= design.data.budget // 2
        self.shared = fits and p <= MAX_SHARED_COLUMNS and not problems.responses.weighted
        if self.shared:
            self._measure()

    def solve(self, alphas: Floats, start: SparseRows, chosen: Ints | None = None) -> LassoSolution:
        """A row of falling `alphas` and a row of `start` for each chosen problem."""
        chosen = np.arange(len(self.problems)) if chosen is None else chosen
        problems = self.problems.take(chosen)
        if not self.shared:
            return working_sets.solve(self.design, problems, alphas, start)
        which = np.zeros(len(chosen), np.int64) if problems.folds is None else problems.folds
        columns = np.tile(np.arange(self._grams.shape[1]), (len(self._grams), 1))
        fitted = working_sets.CrossProducts(
            self._grams, self._products[chosen], self._squares[chosen], self._weights[which]
        )
        coefficients, losses, gaps = working_sets.on_moments(
            self.design.scaling, fitted, columns, which, problems, alphas, start
        )
        errors = np.zeros(alphas.shape)
        if problems.folds is not None:
            owners = np.repeat(self._places[chosen], alphas.shape[1])
            gram, products, squares, _ = self._whole
            explained = lasso_rows.explained(gram[0], products, owners, tuple(coefficients))
            errors = (squares[owners] - explained).reshape(alphas.shape) - losses
        return LassoSolution(coefficients, gaps, errors, self._whole.weights - fitted.weights)

    def _measure(self) -> None:
        folds = self.problems.folds
        members, self._places = np.unique(self.problems.members, return_inverse=True)
        distinct = Problems(self.problems.responses, members)
        count = 1 if folds is None else FOLDS
        sums = self.design.sum(_moments_by_fold, distinct, count, label="Products")
        grams, products, squares, weights = (part.sum(axis=0, keepdims=True) for part in sums)
        self._whole = working_sets.CrossProducts(grams, products[0], squares[0], weights)
        if folds is not None:
            grams, products = grams - sums.grams, products - sums.products
            squares, weights = squares - sums.squares, weights - sums.weights
        own = (0 if folds is None else folds, self._places)
        self._grams, self._weights = grams, weights
        self._products, self._squares = products[own], squares[own]


def _moments_by_fold(
    rows: StandardizedRows, problems: Problems, count: int
) -> working_sets.CrossProducts:
    y, width = problems.responses.values(rows, problems.members), len(rows.matrix)
    grams, products = np.empty((count, width, width)), np.empty((count, len(y), width))
    squares, weights = np.empty((count, len(y))), np.empty(count)
    for fold in range(count):
        inside = slice(None) if count == 1 else rows.folds == fold
        columns, responses = rows.matrix[:, inside], y[:, inside]
        # With few rows the general product is quicker than the symmetric one, which copies a half.
        other = columns.T.copy() if columns.shape[1] < 128 else columns.T
        np.matmul(columns, other, out=grams[fold])
        np.matmul(responses, other, out=products[fold])
        squares[fold] = np.einsum("ij,ij->i", responses, responses)
        weights[fold] = np.square(rows.roots[inside]).sum()
    return working_sets.CrossProducts(grams, products, squares, weights)
