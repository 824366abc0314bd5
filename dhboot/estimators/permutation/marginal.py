"""Freedman-Lane tests of each column's slope, given covariates (Winkler and others 2014).

The residuals e of the response on the covariates are rearranged, and the covariates are projected
out again. With Q their basis and x̃ what they leave of a column, the partial correlation is
x̃′Pe/(‖x̃‖·√(‖Pe‖² − ‖Q′Pe‖²)). Whichever side has fewer columns moves; the other streams past.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dhboot.contracts.arrays import Array, Floats, Ints
from dhboot.contracts.passes import Passes, add
from dhboot.contracts.permutations import Memo, Null, ObservedTests, Permutations
from dhboot.contracts.records import Replay
from dhboot.contracts.tiles import Selection, Tile
from dhboot.design.nuisance import HeldBasis
from dhboot.errors import InputError
from dhboot.estimators.permutation import linear
from dhboot.estimators.permutation.exchangeability import unequal_variances
from dhboot.estimators.permutation.linear import ColumnsNull, HeldRows
from dhboot.estimators.permutation.responses import ByResponses, some_responses
from dhboot.kernels.null_statistics import to_student
from dhboot.schemes.permutations import Rearrangement
from dhboot.solvers.products import column_products

#: So few columns are also read beforehand, to look for equal rows and unequal variances.
_FEW_COLUMNS, _FEW_VALUES = 16, 2**24


def marginal_null(
    data: Passes,
    wanted: Permutations,
    given: Ints,
    reported: Ints | None,
    correlation: bool = False,
) -> Null:
    """`given` and `reported` are columns of X. With `correlation`, the estimates are not slopes."""
    layout, m = data.layout, data.layout.n_responses
    width = layout.n_columns if reported is None else len(reported)
    q = len(given) + layout.side.get("covariates", 0)
    by_responses = m > max(linear.MAX_MOVED_RESPONSES, width + q)
    few = by_responses or (width <= _FEW_COLUMNS and layout.n_rows * width <= _FEW_VALUES)
    tested = (np.arange(width) if reported is None else reported) if few else given[:0]
    what = "the design" if by_responses else "the responses and the covariates"
    size = q + 1 + (width if by_responses else m)
    linear.check_held(layout, size, what, "Take fewer of them")
    rows = HeldRows.read(data, np.concatenate([given, tested]), responses=not by_responses)
    covariates = HeldBasis.of(rows.X[:, :q], rows.roots)
    moved = None if rows.y is None else np.hstack([rows.y, rows.X[:, :q]])
    moves = rows.rearrangement(layout, wanted, moved, rows.X if few else None)
    y = some_responses(data) if rows.y is None else rows.y
    residuals, spreads = covariates.unit_residuals(y)
    if m == 1 and not spreads[0]:
        raise InputError(
            "The response is constant, or the covariates fit it exactly, so there is nothing "
            "to explain. Check y and the covariates."
        )
    columns, lengths = covariates.unit_residuals(rows.X[:, q:])
    apart = columns if width <= _FEW_COLUMNS else columns[:, :0]
    notes = list(moves.notes)
    if not wanted.flips:
        some = (lambda: columns) if few else partial(_some_columns, data, reported, covariates)
        notes += unequal_variances(layout, rows, y, covariates, apart, some, m * width)
    sizes = (layout, moves, width, width + q + 1)
    own: dict[str, Any] = {"df": covariates.spare - 1, "notes": notes, "held": covariates}
    if by_responses:
        own |= {"columns": columns, "lengths": lengths}
        return _MovingColumns.of(*sizes, correlation=correlation, **own)
    own |= {"positions": reported, "residuals": residuals, "spreads": spreads}
    return _MovingResponses.of(*sizes, correlation=correlation, **own)


def _some_columns(data: Passes, reported: Ints | None, covariates: HeldBasis) -> Floats:
    """Eight runs, spread over the tested columns."""
    tested = np.arange(data.layout.n_columns) if reported is None else reported
    length = int(np.clip(2**19 // data.layout.n_rows, 1, 32))
    runs = [part[:length] for part in np.array_split(tested, min(len(tested), 8))]
    each = data.fold(_columns_of, runs, merge=add, columns=_with_one_response, label="Reading")
    return covariates.unit_residuals(np.hstack(each))[0]


def _with_one_response(columns: Ints) -> Selection:
    return Selection(columns, slice(1))


def _columns_of(data: Passes, _: Ints) -> list[Array]:
    return [data.load().X]


@dataclass(frozen=True, kw_only=True, eq=False)
class _MovingResponses(ColumnsNull):
    held: HeldBasis
    #: Of unit length, and the lengths that they had.
    residuals: Floats
    spreads: Floats
    correlation: bool

    def batch_size(self, data: Passes) -> int:
        layout, size = data.layout, np.dtype(self.dtype).itemsize
        height = layout.n_rows if data.fits_in_task else min(layout.n_rows, 2**16)
        if not data.fits_in_task and layout.n_columns >= 256:
            height = 2048
        each = self.n_responses * (2 * size * layout.n_columns + (size + 4) * height)
        return int(np.clip(data.budget // 2 // each, 1, linear.MAX_BATCH))

    def evaluate(self, data: Passes, batch: Ints, memo: Memo) -> tuple[ObservedTests, Array]:
        # About a row of the data, so that an offset costs no digits and a constant is zero.
        head = np.sort(data.head(3).X, axis=0)
        shifts, q = head[len(head) // 2].astype(np.float64), self.held.rank
        sums = linear.summed(data, self._sums, shifts, batch, memo)
        few, squares, products, along, lengths = sums
        rest = squares - np.einsum("jc,jc->j", few[:, :q], few[:, :q])
        scales = np.where(rest > 1e-11 * squares, rest, np.nan) ** -0.5
        spreads = np.where(self.spreads > 0, self.spreads, np.nan)[:, None]
        r = few[:, q:].T * scales + 0 * spreads
        estimate = r if self.correlation else r * scales * spreads
        observed = self.observed(estimate, r, np.sqrt(squares) * scales)
        least = linear.least_share(self.dtype)
        left = lengths - np.einsum("cb,cb->b", along, along)
        sizes = np.where(left > 64 * least, left, np.inf) ** -0.5
        factors = (few[:, : len(along)], along, scales, sizes, [self.df, 1, least])
        to_student(products, *(np.ascontiguousarray(a, self.dtype) for a in factors))
        by_response = products.reshape(len(products), self.n_responses, len(batch)).swapaxes(0, 1)
        return observed, by_response.reshape(r.size, len(batch))

    def _sums(self, tile: Tile, shifts: Floats, batch: Ints, memo: Memo) -> tuple[Array, ...]:
        basis, roots = self.held.basis[tile.rows], self.held.roots[tile.rows]
        key = (tile.start, len(tile), batch.tobytes())
        if (found := memo.held.get(key)) is None:
            many = self.moves.apply(self.residuals, tile.rows, batch, self.dtype)
            many = many.reshape(len(tile), -1)
            along = (basis.T.astype(self.dtype) @ many).astype(np.float64)
            if len(tile) == len(self.residuals):  # projected out now, and not for each column
                many, along = many - (basis @ along).astype(self.dtype), along[:0]
            lengths = np.einsum("ib,ib->b", many, many, dtype=np.float64)
            weighted = many if tile.weights is None else many * roots.astype(self.dtype)
            found = (weighted, along, lengths)
            memo.keep(key, found, many.nbytes)
        few = np.hstack([basis, self.residuals[tile.rows]]) * roots
        return (*column_products(tile.X, shifts, roots[:, 0] ** 2, few, found[0]), *found[1:])

    def replay(self, data: Passes, b: int) -> Replay:
        return self.replayed(data, b, partial(_residuals, self.held, self.moves))


@dataclass(frozen=True, kw_only=True, eq=False)
class _MovingColumns(ByResponses):
    #: What the covariates leave of them, of unit length, and the lengths that they had.
    columns: Floats
    lengths: Floats
    correlation: bool

    def moving(self) -> Floats:
        return np.hstack([self.columns, self.held.basis[:, self.still :]])

    def evaluate(self, data: Passes, batch: Ints, memo: Memo) -> tuple[ObservedTests, Array]:
        residuals, spreads = self.held.unit_residuals(data.load().responses)
        spreads, lengths = (np.where(a > 0, a, np.nan) for a in (spreads[:, None], self.lengths))
        r = residuals.T @ self.columns + 0 * spreads * lengths
        observed = self.observed(r if self.correlation else r * spreads / lengths, r)
        products = self.products(residuals, self.undone(batch, memo))
        along = products[:, self.width :]
        left = 1 - np.einsum("mcb,mcb->mb", along, along)
        left[left <= 64 * linear.least_share(self.dtype)] = np.inf
        null = (products[:, : self.width] / np.sqrt(left)[:, None]).reshape(r.size, len(batch))
        return observed, linear.student(null, self.df)

    def replay(self, data: Passes, b: int) -> Replay:
        return self.replayed(data, b, partial(_residuals, self.held, self.moves))


def _residuals(held: HeldBasis, moves: Rearrangement, rows: Any) -> Floats:
    # The residuals of a constant would give the same, but for rounding.
    plain = held.rank == 1 and rows.weights is None and moves.keeps_constants
    return rows.y if plain else held.split(rows.y)[2]
