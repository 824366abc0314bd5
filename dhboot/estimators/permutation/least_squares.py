"""Freedman-Lane tests of a regression's coefficients, each given all the other columns.

With Q the design's basis and d a parameter's direction in it, the model without that parameter
leaves the residuals v = e + (d′γ)·Qd. A replicate's t is that of d′Q′Pv, with ‖Pv‖² − ‖Q′Pv‖² left.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dhboot.contracts.arrays import Array, Floats, Ints, column_squares
from dhboot.contracts.passes import Passes, stack
from dhboot.contracts.permutations import Memo, Null, ObservedTests, Permutations
from dhboot.contracts.records import Note, Replay
from dhboot.contracts.request import Request
from dhboot.contracts.targets import Targets
from dhboot.contracts.tiles import Tile
from dhboot.design.factorization import Design, factor_design, parameter_names
from dhboot.design.nuisance import HeldBasis
from dhboot.errors import InputError
from dhboot.estimators.permutation import linear
from dhboot.estimators.permutation.exchangeability import unequal_variances
from dhboot.estimators.permutation.linear import HeldRows, LinearNull
from dhboot.estimators.permutation.responses import ByResponses, some_responses

#: A design of up to this many values is read beforehand, for equal rows and unequal variances.
_FEW_VALUES = 2**24


@dataclass(frozen=True)
class _Parameters:
    #: From γ to the parameters, and what a shift of the response adds to each.
    loadings: Floats
    shifted: Floats
    #: The rows of the loadings at unit length, or zero for a parameter that is not tested.
    directions: Floats

    @classmethod
    def of(cls, design: Design, targets: Targets, permuted: bool) -> "_Parameters":
        loadings = design.loadings(targets)
        dropped = 0 * targets.apply(design.parameters(np.zeros(design.size)))
        shifted = targets.apply(np.eye(1, targets.total)[0] * design.intercept) + dropped
        directions = loadings / np.linalg.norm(loadings, axis=1, keepdims=True)
        directions[np.isnan(shifted) | (permuted & (shifted != 0))] = 0
        return cls(loadings, shifted, directions)

    def fitted(self, shifts: Floats, gammas: Floats, squares: Floats) -> tuple[Floats, ...]:
        """The estimates, d′γ and ‖v‖, each a row a response. ‖v‖ is NaN where there is no test."""
        estimate = gammas.T @ self.loadings.T + np.outer(shifts, self.shifted)
        tested = self.directions.any(axis=1)
        along = np.where(tested, estimate, 0) / np.linalg.norm(self.loadings, axis=1)
        lengths = np.sqrt(squares[:, None] + along**2)
        lost = lengths <= 1e-10 * np.linalg.norm(gammas, axis=0)[:, None]
        lengths[lost | ~tested] = np.nan
        return estimate, along, lengths


def least_squares_null(
    data: Passes, request: Request, wanted: Permutations, intercept: bool, drop: bool
) -> tuple[Sequence[str], Null]:
    design, notes = factor_design(data.with_response(0), request.columns, intercept, drop)
    targets = request.choose(names := parameter_names(request.columns, intercept))
    return targets.names(names), _null(data, wanted, design, targets, notes)


def _null(
    data: Passes, wanted: Permutations, design: Design, targets: Targets, notes: Sequence[Note]
) -> Null:
    layout, m, k = data.layout, data.layout.n_responses, len(targets)
    parameters = _Parameters.of(design, targets, not wanted.flips)
    if not parameters.directions.any():
        raise InputError("No permutation tests the intercept. Use scheme='sign-flip'.")
    by_responses = m > linear.MAX_MOVED_RESPONSES
    if by_responses:
        linear.check_held(layout, design.size + k, "the design", "Take fewer columns")
    else:
        linear.check_held(layout, m * k, "each parameter's residuals", "Choose fewer with targets")
    few = by_responses or layout.n_rows * layout.n_columns <= _FEW_VALUES
    rows = HeldRows.read(data, np.arange(layout.n_columns * few), responses=not by_responses)
    # With one column the residuals are the response, and groups that each hold one value can swap.
    alone = design.intercept and design.size == 2
    moves = rows.rearrangement(layout, wanted, rows.y if alone else None, rows.X if few else None)
    notes = [*notes, *moves.notes]
    exempt = np.count_nonzero(parameters.directions, axis=1) == 0
    if exempt[~np.isnan(parameters.shifted)].any():
        notes.append("No permutation tests the intercept; scheme='sign-flip' does.")
    if few:
        held = HeldBasis(design.basis(Tile(0, rows.X)) * rows.roots, rows.roots, design.intercept)
    if few and not wanted.flips:
        # A column that stands alone is tested with no covariates.
        given = design.size - (design.size == 1 + design.intercept)
        others, y = replace(held, basis=held.basis[:, :given]), rows.y
        y = some_responses(data) if y is None else y
        tested = held.basis @ parameters.directions[~exempt].T
        apart = tested[:, : 16 * (k <= 17)]
        notes += unequal_variances(layout, rows, y, others, apart, lambda: tested, m * k)
    sizes, df = (layout, moves, k, design.size * k), design.n_rows - design.size
    own: Any = {"df": df, "notes": notes, "exempt": np.tile(exempt, m), "parameters": parameters}
    if rows.y is None:
        return _MovingDesign.of(*sizes, held=held, **own)
    shifts = rows.y[rows.roots.argmax()] * design.intercept
    gammas = data.reduce(_coordinates, design, shifts, label="Fitting")
    errors, effects = data.reduce(
        _parts, design, shifts, gammas, parameters.directions, merge=stack, label="Residuals"
    )
    estimate, along, lengths = parameters.fitted(shifts, gammas, (errors**2).sum(axis=0))
    residuals = (errors[:, :, None] + effects[:, None] * along) / np.nan_to_num(lengths, nan=np.inf)
    own |= {"design": design, "residuals": residuals.reshape(len(errors), -1), "lengths": lengths}
    return _MovingResiduals.of(*sizes, estimate=estimate, correlations=along / lengths, **own)


def _basis(tile: Tile, design: Design) -> Floats:
    return design.basis(tile) * tile.root_weights[:, None]


def _coordinates(tile: Tile, design: Design, shifts: Floats) -> Floats:
    return _basis(tile, design).T @ ((tile.responses - shifts) * tile.root_weights[:, None])


def _parts(
    tile: Tile, design: Design, shifts: Floats, gammas: Floats, directions: Floats
) -> tuple[Floats, Floats]:
    basis, y = _basis(tile, design), (tile.responses - shifts) * tile.root_weights[:, None]
    return y - basis @ gammas, basis @ directions.T


def _student(moved: Array, left: Array, whole: Any, df: float) -> Array:
    return moved * np.sqrt(df / np.maximum(left, linear.least_share(moved.dtype) * whole + 1e-30))


@dataclass(frozen=True, kw_only=True, eq=False)
class _MovingResiduals(LinearNull):
    design: Design
    parameters: _Parameters
    #: Each parameter's v at unit length, and the lengths that they had.
    residuals: Floats
    lengths: Floats
    estimate: Floats
    correlations: Floats

    def batch_size(self, data: Passes) -> int:
        height = data.layout.n_rows if data.fits_in_task else min(data.layout.n_rows, 2**16)
        each = 16 * self.residuals.shape[1] * (height + self.design.size)
        return int(np.clip(data.budget // 2 // each, 1, linear.MAX_BATCH))

    def observe(self, data: Passes) -> ObservedTests:
        return self.observed(self.estimate, self.correlations)

    def evaluate(self, data: Passes, batch: Ints, memo: Memo) -> tuple[ObservedTests, Array]:
        gammas, squares = linear.summed(data, self._sums, batch)
        directions = np.tile(self.parameters.directions, (self.n_responses, 1))
        moved = np.einsum("kq,qkb->kb", directions, gammas)
        left = squares - np.einsum("qkb,qkb->kb", gammas, gammas)
        return self.observe(data), _student(moved, left, squares, self.df)

    def _sums(self, tile: Tile, batch: Ints) -> tuple[Floats, Floats]:
        moved = self.moves.apply(self.residuals, tile.rows, batch, self.dtype)
        gammas = np.tensordot(_basis(tile, self.design).astype(self.dtype), moved, (0, 0))
        return gammas.astype(np.float64), np.einsum("ikb,ikb->kb", moved, moved, dtype=np.float64)

    def replay(self, data: Passes, b: int) -> Replay:
        residuals = self.residuals * np.nan_to_num(self.lengths).ravel()
        return self.replayed(data, b, lambda _: residuals)


@dataclass(frozen=True, kw_only=True, eq=False)
class _MovingDesign(ByResponses):
    parameters: _Parameters

    def moving(self) -> Floats:
        return self.held.basis[:, self.still :]

    def evaluate(self, data: Passes, batch: Ints, memo: Memo) -> tuple[ObservedTests, Array]:
        shifts, gammas, errors = self.held.split(data.load().responses)
        squares = column_squares(errors)
        estimate, along, lengths = self.parameters.fitted(shifts, gammas, squares)
        # Each response at a length of about 1, which single precision can square.
        sizes = np.sqrt(squares + (along**2).max(axis=1))[:, None]
        sizes[sizes == 0] = 1
        undone, directions = self.undone(batch, memo), self.parameters.directions
        a = self.products(errors / sizes.T, undone)
        g = self.products(self.held.basis @ directions.T, undone)
        d: Array = directions[:, self.still :].astype(self.dtype)
        c, whole = ((v / sizes).astype(self.dtype)[..., None] for v in (along, lengths))
        moved = d @ a + c * np.einsum("kq,kqb->kb", d, g)
        crossed = np.einsum("mqb,kqb->mkb", a, g, optimize=len(d) > 4)
        left = whole**2 - np.einsum("mqb,mqb->mb", a, a)[:, None]
        left -= c * (2 * crossed + c * np.einsum("kqb,kqb->kb", g, g))
        null = _student(moved, left, whole**2, self.df).reshape(along.size, len(batch))
        return self.observed(estimate, along / lengths), null

    def replay(self, data: Passes, b: int) -> Replay:
        return self.replayed(data, b, self._residuals)

    def _residuals(self, rows: Any) -> Floats:
        shifts, gammas, errors = self.held.split(rows.y)
        along = self.parameters.fitted(shifts, gammas, np.ones(len(shifts)))[1]
        effects = (self.held.basis @ self.parameters.directions.T)[:, None] * along
        return (errors[:, :, None] + effects).reshape(len(errors), -1)
