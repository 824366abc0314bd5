"""A regression's design matrix, factored by a tall-skinny QR and checked for rank."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Literal

import numpy as np

from dhboot.contracts.arrays import Floats, Mask
from dhboot.contracts.passes import Passes, add
from dhboot.contracts.records import Note
from dhboot.contracts.targets import Targets
from dhboot.contracts.tiles import Layout, Tile
from dhboot.design import rank
from dhboot.design.centring import typical
from dhboot.errors import InputError
from dhboot.kernels.lapack import absorb_rows, times_triangle

Collinear = Literal["error", "drop"]
Order = Literal["C", "F"]
Rows = Callable[[Tile, Order], Floats]
EPSILON = float(np.finfo(np.float64).eps)
#: The q × q factor travels with every task.
MAX_PARAMETERS = 10_000
#: With fewer rows, Householder's QR is quick enough.
MIN_FOR_GRAM = 20_000
#: The side column of demeaned data: each row's absorbed effects on y, and their leverage.
ABSORBED = "absorbed"


@dataclass(frozen=True)
class Design:
    """With D = √w·[1, X − shift] = QR, solvers work on γ, the coefficients of the orthonormal Q."""

    intercept: bool
    #: Subtracted from the columns and from y first, so that a large offset costs no digits.
    shift: Floats
    response_shift: float
    #: R⁻¹.
    whitener: Floats
    #: The least-squares γ of y − response_shift, and the norm of its residuals.
    least_squares: Floats
    residual_norm: float
    #: The norm of residuals that rounding alone would leave.
    rounding_norm: float
    #: Rows of positive weight.
    n_rows: int
    #: The columns of X that are in the model, or None for all. The others' parameters are NaN.
    kept: Mask | None = None
    #: The absorbed effects that count in CR1's n − k, and those that are nested in the clusters.
    absorbed: int = 0
    nested: int = 0

    @property
    def size(self) -> int:
        return len(self.whitener)

    def shifted(self, tile: Tile) -> Floats:
        """The tile's rows of [1, X − shift], not weighted."""
        rows = np.empty((len(tile), self.size))
        rows[:, : self.intercept] = 1.0
        np.subtract(
            tile.X if self.kept is None else tile.X[:, self.kept],
            self.shift,
            out=rows[:, self.intercept :],
        )
        return rows

    def basis(self, tile: Tile) -> Floats:
        """The tile's rows of Q without their √w, so that `basis @ γ` is in the units of y."""
        return times_triangle(self.shifted(tile), self.whitener)

    def loadings(self, targets: Targets | None = None) -> Floats:
        """M such that M·γ is the parameters, short of `response_shift` on the intercept."""
        loadings = self.whitener.copy()
        if self.intercept:
            loadings[0] -= self.shift @ self.whitener[1:]
        if targets is None:
            return loadings
        loadings = np.ascontiguousarray(targets.apply(self._widened(loadings.T)).T)
        # A parameter that is NaN borrows another's row, so that the solvers meet only numbers.
        lost = np.isnan(loadings[:, 0])
        loadings[lost] = 1.0 if lost.all() else loadings[~lost][0]
        return loadings

    def parameters(self, gamma: Floats) -> Floats:
        values = gamma @ self.whitener.T
        if self.intercept:
            values[..., 0] += self.response_shift - values[..., 1:] @ self.shift
        return self._widened(values)

    def _widened(self, values: Floats) -> Floats:
        if self.kept is None:
            return values
        wide = np.full((*values.shape[:-1], self.intercept + len(self.kept)), np.nan)
        wide[..., np.r_[np.ones(int(self.intercept), bool), self.kept]] = values
        return wide

    @property
    def rank(self) -> tuple[int, bool]:
        """The slopes that are fitted, and whether an intercept is."""
        return self.size - self.intercept, bool(self.intercept)


def parameter_names(columns: Sequence[str], intercept: bool) -> list[str]:
    return ["intercept", *columns] if intercept else list(columns)


def check_shape(layout: Layout, columns: Sequence[str], intercept: bool) -> None:
    size = layout.n_columns + intercept
    _check_rows(layout.n_rows, size, "rows")
    if size > MAX_PARAMETERS:
        raise InputError(
            f"There are {size:,} parameters, and a full regression takes {MAX_PARAMETERS:,} at "
            "most. Use DebiasedLasso with targets, or Marginal."
        )
    if intercept and "intercept" in columns:
        raise InputError(
            "A column is named 'intercept', as is the intercept that the estimator adds. Drop or "
            "rename the column, or pass fit_intercept=False."
        )


def _check_rows(count: int, size: int, rows: str) -> None:
    if count <= size:
        raise InputError(
            f"There are {size:,} parameters and only {count:,} {rows}, and this regression needs "
            "more rows than parameters. Use fewer columns, or an estimator that allows p ≥ n: "
            "Marginal for each column alone, and DebiasedLasso or Lasso for all together."
        )


def factor_design(
    data: Passes, columns: Sequence[str], intercept: bool, drop: bool
) -> tuple[Design, list[Note]]:
    """One pass, or two if ill-conditioned. Dependent columns are refused by name, or dropped."""
    head = data.head(31)
    shift = typical(np.column_stack([head.X, head.response])) * intercept
    factor, n_rows = triangular_factor(data, partial(augmented, shift, intercept))
    size = len(factor) - 1
    _check_rows(n_rows, size, "rows of positive weight")
    # Each column's norm as it was stored, before the shift: its rounding error is relative to that.
    norms = np.hypot.reduce(factor, axis=0)
    stored = norms.copy()
    if intercept:
        stored[1:] += np.abs(shift) * norms[0]
    noise = EPSILON * (stored + 32 * np.sqrt(size) * norms)
    names = parameter_names(columns, intercept)
    rounding, root_weight = np.zeros(size + 1), norms[0] if intercept else n_rows**0.5
    rounding[intercept:-1] = rank.rounding(head.X, stored[intercept:-1], root_weight)
    found = rank.reveal(factor, noise, rounding, names, intercept, drop)
    gamma, noise, kept = found.factor[:-1, -1].copy(), noise[found.kept], found.kept[intercept:-1]
    design = Design(
        intercept,
        shift[:-1][kept],
        shift[-1],
        found.whitener,
        gamma,
        abs(float(found.factor[-1, -1])),
        float(noise[-1] + np.abs(found.whitener @ gamma) @ noise[:-1]),
        n_rows,
        None if kept.all() else kept,
    )
    return design, found.notes


def triangular_factor(data: Passes, rows: Rows) -> tuple[Floats, int]:
    """R of the QR decomposition of all tiles' `rows`, and how many have a positive weight."""
    quick = data.layout.n_rows >= MIN_FOR_GRAM and _by_cholesky(data, rows)
    return quick or data.reduce(_factor_tile, rows, merge=_merge, label="Factoring")


def _by_cholesky(data: Passes, rows: Rows) -> tuple[Floats, int] | None:
    """R from the Gram matrix, in a third of the time, where that loses nothing that matters."""
    from scipy.linalg import lapack

    gram, n_rows = data.reduce(_gram_tile, rows, label="Factoring")
    norms = np.sqrt(np.diag(gram))
    if not (np.isfinite(gram).all() and norms.min() > 1e-100):
        return None
    factor, failed = lapack.dpotrf(gram / np.outer(norms, norms), clean=True)
    # With y among the columns, this bounds the error, in standard errors, by about 1e-8.
    if failed or not (lapack.dtrtri(factor)[0] ** 2).sum() * n_rows**0.5 <= 1e8:
        return None
    return factor * norms, n_rows


def _gram_tile(tile: Tile, rows: Rows) -> tuple[Floats, int]:
    with np.errstate(over="ignore", invalid="ignore"):
        gram = reduce(add, (a.T @ a for a in (rows(block, "C") for block in tile.strips())))
    return gram, int(np.count_nonzero(tile.root_weights))


def augmented(shift: Floats, intercept: bool, tile: Tile, order: Order = "C") -> Floats:
    """√w·[1, X − shift, y − its shift]."""
    rows = np.empty((len(tile), len(shift) + intercept), order=order)
    rows[:, :intercept] = 1.0
    rows[:, intercept:-1] = tile.X
    rows[:, -1] = tile.response
    rows -= np.r_[np.zeros(int(intercept)), shift]
    if tile.weights is not None:
        rows *= tile.root_weights[:, None]
    return rows


def _factor_tile(tile: Tile, rows: Rows) -> tuple[Floats, int]:
    width = rows(tile.cut(0, 1), "F").shape[1]
    factor = np.zeros((width, width), order="F")
    for block in tile.blocks(512 if width < 200 else 1024):
        absorb_rows(factor, rows(block, "F"))
    return factor, int(np.count_nonzero(tile.root_weights))


def _merge(a: tuple[Floats, int], b: tuple[Floats, int]) -> tuple[Floats, int]:
    factor = np.array(a[0], order="F")
    absorb_rows(factor, np.array(b[0], order="F"))
    return factor, a[1] + b[1]
