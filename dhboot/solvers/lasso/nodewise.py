"""The lasso of each reported column on all the others. It depends on X alone, and so is kept."""

from typing import Any, NamedTuple

import numpy as np

from dhboot.contracts.arrays import Floats, Ints, Mask
from dhboot.contracts.draws import stream_key
from dhboot.contracts.passes import Passes
from dhboot.design.coefficients import SparseRows
from dhboot.design.scaling import Scaling
from dhboot.design.standardized import StandardizedDesign, StandardizedRows, each, parts
from dhboot.kernels import draws
from dhboot.solvers.lasso import tuning
from dhboot.solvers.lasso.problems import Columns, Problems
from dhboot.solvers.lasso.solver import Solver

#: Cross-validation pools columns in groups of this size, a task each.
GROUP = 24
#: Long columns tell more, so it takes fewer once they hold this many values between them.
POOLED_VALUES = 100_000
#: Fits are tasks of at most this many columns.
MAX_PER_TASK = 1024


class Nodewise(NamedTuple):
    alpha: float
    #: Row j combines the standardized columns into Zⱼ/Zⱼ′Xⱼ, with Xⱼ in the data's units.
    influences: SparseRows
    #: For each column: whether a fit stopped short, and whether another column repeats it.
    short: Mask
    repeated: Mask


def nodewise(data: Passes, scaling: Scaling, columns: Ints, alpha: Any, store: Any) -> Nodewise:
    layout = data.layout
    design = (scaling.checksum, layout.n_rows, layout.n_columns, scaling.fit_intercept)
    key = ("nodewise", design, bool((scaling.units == 1).all()), alpha, columns)
    return data.cached(key, lambda: _fit_all(data, scaling, columns, alpha), store)


def _fit_all(data: Passes, scaling: Scaling, columns: Ints, alpha: Any) -> Nodewise:
    short = False
    if alpha == "cv":
        tuning.require_folds(data.layout, "nodewise_alpha", scaling.count)
        alpha, short = _cross_validated(data, scaling)
    size = min(max(len(columns) // 8, 256), MAX_PER_TASK)
    groups = [columns[part] for part in parts(len(columns), size)]
    fits = each(data, _fit, groups, scaling, float(alpha), label="Nodewise fits")
    _, influences, shorts, repeated = zip(*fits, strict=True)
    stopped = np.concatenate(shorts) | short
    return Nodewise(float(alpha), SparseRows.join(influences), stopped, np.concatenate(repeated))


def _cross_validated(data: Passes, scaling: Scaling) -> tuple[float, bool]:
    """The sample ignores the targets and constant columns, so that they change no other result."""
    varying = np.flatnonzero(scaling.factors)
    size = np.clip(POOLED_VALUES // scaling.count, 8, GROUP * (2 if len(varying) <= 1000 else 4))
    ranks = draws.uniforms(
        stream_key(0, "nodewise"), np.zeros(1, np.int64), np.arange(len(varying))
    )
    sample = varying[ranks[0].argsort()[:size]]
    groups = [sample[part] for part in parts(len(sample), GROUP)]
    curves = each(data, _curve, groups, scaling, label="Tuning the nodewise fits")
    # A path has no errors before its last empty fit, where they equal that fit's.
    errors = np.vstack([curve.errors for curve in curves])
    firsts = np.isfinite(errors).argmax(axis=1)
    places = np.maximum(np.arange(errors.shape[1]), firsts[:, None])
    pooled = [len(group) for group in groups] @ np.take_along_axis(errors, places, axis=1)
    best = firsts.min() + pooled[firsts.min() :].argmin()
    return float(curves[0].alphas[0, best]), any(curve.short.any() for curve in curves)


def _curve(data: Passes, columns: Ints, scaling: Scaling) -> tuning.Curves:
    return tuning.pooled_curve(StandardizedDesign(data, scaling), Problems(Columns(), columns))


def _fit(data: Passes, columns: Ints, scaling: Scaling, alpha: float) -> Nodewise:
    design, count = StandardizedDesign(data, scaling), len(columns)
    solver = Solver(design, Problems(Columns(), columns))
    solution = solver.solve(np.full((count, 1), alpha), SparseRows.zeros(count))
    sizes, others, slopes = solution.coefficients
    starts, units = np.cumsum(sizes) - sizes, scaling.units[columns]
    residuals = SparseRows(
        sizes + 1, np.insert(others, starts, columns), np.insert(-slopes, starts, units)
    )
    products, squares = design.sum(
        _products, residuals, columns, needs=[residuals.columns], label="Nodewise residuals"
    )
    factors = scaling.factors[columns] / np.where(products > 0, products, np.inf)
    influences = residuals._replace(values=residuals.values * factors[residuals.owners])
    # If another column repeats Xⱼ, then Zⱼ is a small multiple of Xⱼ although it selected one.
    parallel = products**2 >= (1 - 1e-10) * squares * scaling.count
    selected = solution.coefficients.count_below(scaling.intercept) > 0
    return Nodewise(alpha, influences, solution.short, parallel & selected)


def _products(
    rows: StandardizedRows, residuals: SparseRows, columns: Ints
) -> tuple[Floats, Floats]:
    Z, (matrix, places) = rows.times(residuals), rows.columns(columns)
    return np.einsum("ij,ij->i", Z, matrix[places]), np.einsum("ij,ij->i", Z, Z)
