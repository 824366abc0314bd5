"""Least squares under new weights U: the move δ of γ solves (Q′UQ)δ = Q′Ue."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from dhboot.contracts.arrays import Array, Floats, Ints, pieces
from dhboot.contracts.draws import Draws
from dhboot.contracts.passes import Passes
from dhboot.contracts.tiles import Layout, Tile
from dhboot.kernels.grams import times_excess
from dhboot.solvers.conjugate_gradients import conjugate_gradients
from dhboot.solvers.grams import (
    has_cluster_grams,
    packed_products,
    solve_reported,
    unpacked,
    weighted_grams,
)
from dhboot.solvers.least_squares import LeastSquares

#: Of a standard error.
TOLERANCE = 3e-7
#: Columns are multiplied as they are, not whitened, if that enlarges rounding by no more.
MAX_GROWTH = 2


def expected_products(layout: Layout, q: int) -> float:
    """Each product shrinks the error by about √(q/n), and there are seven digits to gain."""
    return float(np.ceil(32 / np.log(max(layout.n_units / q, 1.01)))) - 1


def iterates(layout: Layout, q: int, tame: bool = True) -> bool:
    """Whether conjugate gradients take fewer flops than Gram matrices. A draw costs some 80."""
    each = 2 * q + 80 if tame else 12 * q + 80
    return expected_products(layout, q) * each < q * q and 3 * q < layout.n_units


@dataclass(frozen=True)
class Reweighting:
    model: LeastSquares
    #: The standard errors of the fit, and its number of rows of high leverage.
    errors: Floats
    high_leverage: int
    draws: Draws

    def moves(self, data: Passes, batch: Ints) -> Floats:
        """The reported parameters' deviations from the estimate."""
        model, q = self.model, self.model.design.size
        # The least standard error of a unit direction of γ that is reported.
        unit = (self.errors / np.linalg.norm(model.loadings, axis=1)).min()
        tame = (
            self.draws.spread_out
            and not (data.layout.clustered or self.high_leverage)
            and unit > 0.1 * model.sigma
            and 50 * q < data.layout.n_units
        )
        if not iterates(data.layout, q, tame) or unit <= 1e-6 * model.sigma:
            return self._directly(data, batch)
        sides = self._turned(data.reduce(self._sides, batch, label="Scores"))[:, None]
        tolerance = np.full((len(batch), 1), TOLERANCE * unit / self.draws.scale)
        if not tame:
            # A singular system converges in silence, so each also gets a side that then cannot.
            probe = np.random.default_rng(0).normal(size=q)
            sides = np.concatenate([sides, np.broadcast_to(probe, sides.shape)], axis=1)
            tolerance = np.column_stack([tolerance, np.full(len(batch), 1e-4)])
        multiply = partial(self._multiply, data, batch, np.float32 if tame else np.float64)
        most = int(3 * expected_products(data.layout, q)) + 10
        solutions, converged = conjugate_gradients(multiply, sides, tolerance, most)
        moves = solutions[:, 0] @ model.loadings.T
        if not converged.all():
            moves[~converged] = self._directly(data, batch[~converged])
        return moves

    def _directly(self, data: Passes, batch: Ints) -> Floats:
        room = max(data.budget // (64 * self.model.design.size**2), 1)
        systems = (self.systems(data, part) for part in pieces(batch, room))
        return np.vstack([solve_reported(*s, self.model.loadings)[1] for s in systems])

    def systems(self, data: Passes, batch: Ints) -> tuple[Floats, Floats]:
        if has_cluster_grams(data.layout, q := self.model.design.size + 1):
            terms = partial(packed_products, self.model.with_residuals)
            grams = unpacked(self.draws.sum_over(data, batch, terms, q * (q + 1) // 2), q)
        else:
            grams = data.reduce(self._grams, batch, label="Gram matrices")
        return grams[:, :-1, :-1], grams[:, -1, :-1]

    def _grams(self, tile: Tile, batch: Ints) -> Floats:
        rows = self.model.with_residuals(tile)
        return weighted_grams(rows, self.draws.blocks(tile, batch), len(batch))

    @cached_property
    def _scales(self) -> Floats | None:
        """To columns of unit length, if they are nearly orthogonal."""
        whitener = self.model.design.whitener
        if self.model.design.n_rows < 50 * len(whitener):
            return None
        lengths = np.hypot.reduce(np.linalg.inv(whitener), axis=0)
        growth = np.linalg.norm(whitener * lengths[:, None], axis=0).max()
        return 1 / lengths if growth <= MAX_GROWTH else None

    def _turned(self, v: Floats, back: bool = False) -> Floats:
        """vM, or vM′ if `back`, where Q is `_rows` times M."""
        if self._scales is None:
            return v
        return np.tensordot(v, self.model.design.whitener / self._scales[:, None], (-1, int(back)))

    def _rows(self, tile: Tile, dtype: Any) -> Array:
        if self._scales is None:
            return self.model.basis(tile).astype(dtype, copy=False)
        rows = self.model.design.shifted(tile)
        rows *= self._scales if tile.weights is None else np.outer(tile.root_weights, self._scales)
        return rows.astype(dtype, copy=False)

    def _sides(self, tile: Tile, batch: Ints) -> Floats:
        design, rows = self.model.design, self._rows(tile, np.float64)
        residuals = (tile.response - design.response_shift) * tile.root_weights
        residuals -= rows @ self._turned(design.least_squares, back=True)
        rows *= residuals[:, None]
        return self.draws.sums(tile, batch, rows)

    def _multiply(self, data: Passes, batch: Ints, dtype: type, active: Ints, v: Floats) -> Floats:
        # Q′UQv = v + Q′(U − 1)Qv. With tame data the second term is under a third of the first,
        # and its rounding in single precision stays below the tolerance.
        lengths = np.maximum(np.linalg.norm(v, axis=2, keepdims=True), np.finfo(np.float64).tiny)
        unit: Array = self._turned(v / lengths, back=True).astype(dtype)
        excess = data.reduce(self._excess, batch[active], unit, label="Solving")
        return v + lengths * self._turned(excess)

    def _excess(self, tile: Tile, batch: Ints, v: Floats) -> Floats:
        basis, total = self._rows(tile, v.dtype), np.zeros(v.shape)
        dtype = np.uint8 if self.draws.in_bytes else v.dtype.type
        for part, rows, weights in self.draws.blocks(tile, batch, dtype):
            for side in range(v.shape[1]):
                moved = v[part, side] @ basis[rows].T
                times_excess(moved, np.ascontiguousarray(weights))
                total[part, side] += moved @ basis[rows]
        return total
