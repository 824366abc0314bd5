"""The fitted marginal slopes of some columns."""

from dataclasses import dataclass, replace

import numpy as np

from dhboot.contracts.arrays import Floats, Ints, Mask
from dhboot.contracts.passes import Passes
from dhboot.contracts.tiles import Tile
from dhboot.design.covariates import Baseline
from dhboot.kernels import marginal


@dataclass(frozen=True)
class Slopes:
    """x is what the covariates leave of a column, and y what they leave of the response.

    y has unit length, so that a slope or an error times `baseline.spread` is in the data's units.
    """

    baseline: Baseline
    #: Of a tile.
    chosen: slice | Ints
    shifts: Floats
    loadings: Floats
    #: 1/x′x, or zero for a column that the covariates fit exactly.
    inverses: Floats
    values: Floats

    @classmethod
    def fit(cls, data: Passes, baseline: Baseline, chosen: slice | Ints) -> "Slopes":
        # About a row of the data, so that a constant column is exactly zero.
        shifts = data.head(1).X[0, chosen].astype(np.float64)
        zeros = np.zeros(len(shifts))
        slopes = cls(baseline, chosen, shifts, np.empty((0, len(shifts))), zeros, zeros)
        loadings, whole = data.reduce(slopes._products, False, label="Projecting")
        slopes = replace(slopes, loadings=loadings)
        products, squares = data.reduce(slopes._products, True, label="Slopes")
        inverses = np.divide(1, squares, out=zeros.copy(), where=squares > 1e-20 * whole)
        return replace(slopes, inverses=inverses, values=products[0] * inverses)

    @property
    def lost(self) -> Mask:
        return self.inverses == 0

    @property
    def reported(self) -> Floats:
        return np.where(self.lost, np.nan, self.values * self.baseline.spread)

    @property
    def freedom(self) -> int:
        return self.baseline.count - self.baseline.rank - 1

    @property
    def pooled_errors(self) -> Floats:
        variances = np.maximum(self.inverses - self.values**2, 0) / self.freedom
        return np.sqrt(variances) * self.baseline.spread

    def on(self, tile: Tile) -> tuple[marginal.Columns, Floats, Floats]:
        """The kernels' columns, y, and the covariates' leverage."""
        basis, y = self.baseline.on(tile)
        calls = tile.X.itemsize == 1 and self.baseline.count >= 2048  # a cohort's genotypes
        precision = np.float32 if calls or tile.X.dtype == np.float32 else np.float64
        X = np.ascontiguousarray(tile.X[:, self.chosen], precision).view()
        X.flags.writeable = False  # one type for the kernels, so that each is compiled once
        return (X, self.shifts, tile.root_weights, basis, self.loadings), y, (basis**2).sum(axis=1)

    def dense(self, tile: Tile) -> tuple[Floats, Floats, Floats]:
        """x, y and the basis."""
        (X, shifts, roots, basis, loadings), y, _ = self.on(tile)
        return (X - shifts) * roots[:, None] - basis @ loadings, y, basis

    def _products(self, tile: Tile, with_response: bool) -> tuple[Floats, Floats]:
        columns, y, _ = self.on(tile)
        return marginal.products(columns, y.reshape(-1, 1) if with_response else columns[3])

    def influences(self, tile: Tile, power: float) -> Floats:
        """x·e/x′x, over (1 − h) to this power."""
        x, y, basis = self.dense(tile)
        free = 1 - (basis**2).sum(axis=1, keepdims=True) - x * x * self.inverses
        terms = x * (y[:, None] - x * self.values) * self.inverses
        return np.where(free > marginal.EXACT, terms / np.maximum(free, marginal.EXACT) ** power, 0)
