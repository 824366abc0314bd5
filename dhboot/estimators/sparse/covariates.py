"""The regression of y on the intercept and the covariates, which all marginal slopes share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dhboot.contracts.arrays import Floats, Ints
from dhboot.contracts.model import Model, Residuals
from dhboot.contracts.passes import Passes
from dhboot.contracts.targets import locate
from dhboot.contracts.tiles import Tile
from dhboot.errors import InputError


def resolve(covariates: Any, columns: Sequence[str], n_rows: int) -> tuple[Ints, Floats | None]:
    """The positions of the covariates that are columns of X, or else their values."""
    none = np.empty(0, np.int64)
    try:
        given = np.asarray([] if covariates is None else covariates)
    except ValueError:
        raise InputError("The rows of covariates differ in length. Make them equal.") from None
    if given.ndim < 2 and not given.size:
        return none, None
    if given.ndim < 2 and given.size != n_rows and given.dtype.kind != "f":
        return locate(covariates, columns, "covariates"), None
    try:
        values = given.astype(
            np.float64, casting="unsafe" if given.dtype == object else "same_kind"
        )
    except (TypeError, ValueError):
        raise InputError(
            "covariates must be names or positions of columns of X, or an array of numbers with a "
            "row for each observation. Turn text into indicator columns first."
        ) from None
    if values.ndim not in (1, 2) or len(values) != n_rows:
        raise InputError(
            f"covariates has shape {values.shape}, but X has {n_rows:,} rows. Give a row for "
            "each, or name columns of X."
        )
    if not np.isfinite(values).all():
        row = np.argwhere(~np.isfinite(values))[0, 0]
        raise InputError(f"covariates is missing or infinite in row {row}. Fill in the value.")
    return none, values.reshape(n_rows, -1)


@dataclass(frozen=True)
class Baseline(Model):
    #: The covariates: these columns of a tile, or these values.
    positions: Ints
    values: Floats | None
    #: Of the intercept, the covariates and y: their values in a row of the data.
    shifts: Floats
    #: From those to an orthonormal basis, and in its last column to y's residual over `spread`.
    transform: Floats
    spread: float
    #: Rows of positive weight.
    count: int

    @classmethod
    def fit(cls, data: Passes, positions: Ints, values: Floats | None) -> "Baseline":
        few = data.select(positions if len(positions) else slice(0, 1))
        raw = cls(np.arange(len(positions)), values, np.zeros(1), np.empty((0, 0)), 1.0, 0)
        head = raw._shifted(replace(few.head(15), weights=None))
        shifts = np.append(0, np.sort(head, axis=0)[len(head) // 2, 1:])
        raw = replace(raw, shifts=shifts)
        triangle, count = few.reduce(raw._triangle, merge=_merge, label="Covariates")
        if not count:
            raise InputError("Every sample_weight is zero. Give some rows a positive weight.")
        covariates, y = triangle[:, :-1], triangle[:, -1]
        lengths = np.linalg.norm(covariates, axis=0)
        lengths[lengths == 0] = 1
        left, sizes, right = np.linalg.svd(covariates / lengths, full_matrices=False)
        kept = sizes > 1e-10  # covariates that repeat others add nothing
        basis, left = right[kept].T / sizes[kept] / lengths[:, None], left[:, kept]
        if count < kept.sum() + 2:
            raise InputError(
                f"A slope beside the intercept and {kept.sum() - 1} covariates needs at least "
                f"{kept.sum() + 2} rows, but there are {count}. Add rows or drop covariates."
            )
        spread = float(np.linalg.norm(y - left @ (left.T @ y)))
        if spread <= 1e-12 * np.linalg.norm(y):
            raise InputError(
                "The response is constant, or the covariates fit it exactly, so there is nothing "
                "to explain. Check y and the covariates."
            )
        residual = np.append(-basis @ (left.T @ y), 1) / spread
        transform = np.column_stack([np.pad(basis, [(0, 1), (0, 0)]), residual])
        return cls(positions, values, shifts, transform, spread, count)

    @property
    def rank(self) -> int:
        return self.transform.shape[1] - 1

    def on(self, tile: Tile) -> tuple[Floats, Floats]:
        """The tile's rows of the basis, and of y's residual, which has unit length."""
        both = self._shifted(tile) @ self.transform
        return np.ascontiguousarray(both[:, :-1]), both[:, -1].copy()

    def residuals(self, tile: Tile) -> Residuals:
        """Those of the complete null, in which no column has a slope."""
        basis, y = self.on(tile)
        values, leverage, roots = y * self.spread, (basis**2).sum(axis=1), tile.root_weights
        fitted = tile.response - values / np.where(roots > 0, roots, 1)
        return Residuals(fitted, values, values / np.sqrt(np.maximum(1 - leverage, 1e-8)), leverage)

    def _shifted(self, tile: Tile) -> Floats:
        given = tile.X[:, self.positions] if self.values is None else self.values[tile.rows]
        rows = np.column_stack([np.ones(len(tile)), given, tile.response]) - self.shifts
        return rows * tile.root_weights[:, None]

    def _triangle(self, tile: Tile) -> tuple[Floats, int]:
        return _triangular(self._shifted(tile)), int(np.count_nonzero(tile.root_weights))


def _triangular(rows: Floats) -> Floats:
    return np.asarray(np.linalg.qr(rows, mode="r"))


def _merge(a: tuple[Floats, int], b: tuple[Floats, int]) -> tuple[Floats, int]:
    return _triangular(np.vstack([a[0], b[0]])), a[1] + b[1]
