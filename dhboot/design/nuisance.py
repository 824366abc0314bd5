"""Covariates that are held whole, and what they leave of other columns."""

from dataclasses import dataclass

import numpy as np

from dhboot.contracts.arrays import Array, Floats, column_squares
from dhboot.errors import InputError


@dataclass(frozen=True)
class HeldBasis:
    """Orthonormal columns that span √w times a design. An intercept's column is the first."""

    basis: Floats
    #: √w, as a column.
    roots: Floats
    intercept: bool = True

    @classmethod
    def of(cls, covariates: Floats, roots: Floats) -> "HeldBasis":
        """Of an intercept and the covariates. Those that repeat others add nothing."""
        if not roots.any():
            raise InputError("Every sample_weight is zero. Give some rows a positive weight.")
        constant = cls(roots / np.linalg.norm(roots), roots)
        left, sizes, _ = np.linalg.svd(constant.unit_residuals(covariates)[0], full_matrices=False)
        held = cls(np.hstack([constant.basis, left[:, sizes > 1e-10]]), roots)
        if held.spare < 2:
            raise InputError(
                f"A slope beside the intercept and {held.rank - 1} covariates needs at least "
                f"{held.rank + 2} rows, but there are {held.spare + held.rank}. Add rows or drop "
                "covariates."
            )
        return held

    @property
    def rank(self) -> int:
        return self.basis.shape[1]

    @property
    def spare(self) -> int:
        return int(np.count_nonzero(self.roots)) - self.rank

    def split(self, values: Array) -> tuple[Floats, Floats, Floats]:
        """Each column's shift, and the coordinates and the residuals of √w·(column − shift)."""
        shifts = values[self.roots.argmax()].astype(np.float64) * self.intercept
        residuals = values - shifts
        residuals *= self.roots
        coordinates = self.basis.T @ residuals
        residuals -= self.basis @ coordinates
        return shifts, coordinates, residuals

    def unit_residuals(self, values: Array) -> tuple[Floats, Floats]:
        """Scaled to length 1, and their lengths. Both are zero where only rounding is left."""
        _, coordinates, residuals = self.split(values)
        lengths = np.sqrt(column_squares(residuals))
        lengths[lengths <= 1e-10 * np.linalg.norm(coordinates, axis=0)] = 0
        residuals /= np.where(lengths > 0, lengths, np.inf)
        return residuals, lengths
