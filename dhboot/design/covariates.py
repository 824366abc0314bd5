"""The regression of y on the intercept and the covariates, which all marginal slopes share."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dhboot.contracts.abilities import Residuals
from dhboot.contracts.arrays import Floats, Ints
from dhboot.contracts.passes import Passes
from dhboot.contracts.tiles import Tile
from dhboot.design.centring import require_weight, typical
from dhboot.design.factorization import Order, augmented, triangular_factor
from dhboot.errors import InputError


@dataclass(frozen=True)
class Baseline:
    #: The covariates: these columns of a tile, unless it has side columns of that name.
    positions: Ints
    #: Of the covariates and y: their values in a row of the data.
    shifts: Floats
    #: From those to an orthonormal basis, and in its last column to y's residual over `spread`.
    transform: Floats
    spread: float
    #: Rows of positive weight.
    count: int

    @classmethod
    def fit(cls, data: Passes, positions: Ints, among_others: bool = False) -> "Baseline":
        """A response `among_others` may have no spread, which is then NaN."""
        few = data.select(positions if len(positions) else slice(0))
        leading = np.arange(len(positions))
        head = _as_design(leading, few.head(15))
        shifts = typical(np.column_stack([head.X, head.response]))
        triangle, count = triangular_factor(few, partial(_rows, leading, shifts))
        require_weight(count)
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
        if (flat := spread <= 1e-12 * np.linalg.norm(y)) and not among_others:
            raise InputError(
                "The response is constant, or the covariates fit it exactly, so there is nothing "
                "to explain. Check y and the covariates."
            )
        residual = np.append(-basis @ (left.T @ y), 1) / (np.inf if flat else spread)
        transform = np.column_stack([np.pad(basis, [(0, 1), (0, 0)]), residual])
        return cls(positions, shifts, transform, np.nan if flat else spread, count)

    @property
    def rank(self) -> int:
        return self.transform.shape[1] - 1

    def on(self, tile: Tile) -> tuple[Floats, Floats]:
        """The tile's rows of the basis, and of y's residual, which has unit length."""
        both = _rows(self.positions, self.shifts, tile) @ self.transform
        return np.ascontiguousarray(both[:, :-1]), both[:, -1].copy()

    def residuals(self, tile: Tile) -> Residuals:
        """Those of the complete null, in which no column has a slope."""
        basis, y = self.on(tile)
        values, leverage, roots = y * self.spread, (basis**2).sum(axis=1), tile.root_weights
        fitted = tile.response - values / np.where(roots > 0, roots, 1)
        return Residuals(fitted, values, values / np.sqrt(np.maximum(1 - leverage, 1e-8)), leverage)


def _as_design(positions: Ints, tile: Tile) -> Tile:
    return replace(tile, X=tile.side.get("covariates", tile.X[:, positions]))


def _rows(positions: Ints, shifts: Floats, tile: Tile, order: Order = "C") -> Floats:
    return augmented(shifts, True, _as_design(positions, tile), order)
