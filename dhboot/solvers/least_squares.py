"""A least-squares fit, row by row: its basis, residuals and leverages."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dhboot.contracts.abilities import Residuals
from dhboot.contracts.arrays import Floats
from dhboot.contracts.tiles import Tile
from dhboot.design.factorization import ABSORBED, Design

#: A row with more leverage than this fits itself, and its residual says nothing.
FULL_LEVERAGE = 1 - 1e-9
#: Rows of more leverage than this are few enough to vanish from a resample together.
HIGH_LEVERAGE = 1 / 40


def leverage_counts(tile: Tile, leverage: Floats) -> tuple[int, list[int]]:
    """How many rows have high leverage, and which have all."""
    full = tile.start + np.flatnonzero(leverage > FULL_LEVERAGE)
    return int(np.count_nonzero(leverage > HIGH_LEVERAGE)), full.tolist()


class BasisRows(NamedTuple):
    #: Rows of the orthonormal Q.
    basis: Floats
    residuals: Residuals


@dataclass(frozen=True)
class LeastSquares:
    design: Design
    #: From γ to the reported parameters, one a row.
    loadings: Floats

    @property
    def perfect(self) -> bool:
        return self.design.residual_norm <= self.design.rounding_norm

    @property
    def sigma(self) -> float:
        design = self.design
        spare = max(design.n_rows - design.size - design.absorbed - design.nested, 1)
        return 0.0 if self.perfect else design.residual_norm / spare**0.5

    def basis(self, tile: Tile) -> Floats:
        basis = self.design.basis(tile)
        if tile.weights is not None:
            basis *= tile.root_weights[:, None]
        return basis

    def with_residuals(self, tile: Tile) -> Floats:
        """[Q, e]."""
        basis, residuals = self.rows(tile)
        return np.column_stack([basis, residuals.values])

    def rows(self, tile: Tile) -> BasisRows:
        design, basis = self.design, self.design.basis(tile)
        errors = (tile.response - design.response_shift) - basis @ design.least_squares
        if self.perfect:
            errors[:] = 0
        fitted = tile.response - errors
        if tile.weights is not None:
            basis *= tile.root_weights[:, None]
            errors *= tile.root_weights
        leverage = np.einsum("ij,ij->i", basis, basis)
        if (absorbed := tile.side.get(ABSORBED)) is not None:
            fitted += absorbed[:, 0]
            leverage += absorbed[:, 1]
        leverage = np.minimum(leverage, 1.0)
        adjusted = errors / np.sqrt(1 - np.minimum(leverage, FULL_LEVERAGE))
        adjusted[leverage > FULL_LEVERAGE] = self.sigma
        return BasisRows(basis, Residuals(fitted, errors, adjusted, leverage))
