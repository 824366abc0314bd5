"""A regression's data with some factors absorbed, and the design that is left."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from dhboot.contracts.arrays import Array, Floats, Ints, frozen
from dhboot.contracts.draws import Draws, Errors
from dhboot.contracts.groups import clusterings
from dhboot.contracts.passes import Passes
from dhboot.contracts.records import Note
from dhboot.contracts.tiles import Tile
from dhboot.contracts.views import TileView, Viewed
from dhboot.design import absorbing, indicators, rank
from dhboot.design.absorbing import Absorber, Absorption, Effects
from dhboot.design.cells import condensed, is_accurate
from dhboot.design.centring import typical
from dhboot.design.factorization import ABSORBED, EPSILON, Design, augmented, triangular_factor
from dhboot.design.factors import Factor, Survey, WeightsInFit, survey
from dhboot.design.indicators import Dummies
from dhboot.errors import ConvergenceWarning, DataWarning, InputError, listing
from dhboot.kernels.levels import shifted_rows

T = TypeVar("T")
#: Exact leverages take a product for each row and indicator in every pass: at most this many.
MAX_LEVERAGE_PRODUCTS = 2**27
#: Drawn errors are demeaned this many replicates at a time.
WIDTH = 64


@dataclass(frozen=True)
class Shifted:
    """Fills in X and y, less this."""

    shift: Floats

    def __call__(self, tile: Tile, out: Floats) -> None:
        X, y = (frozen(np.ascontiguousarray(a, np.float64)) for a in (tile.X, tile.response))
        shifted_rows(X, y, frozen(self.shift), out)


def as_one_task(data: Passes, work: Callable[..., T], *args: Any) -> T:
    """Many passes over few rows take less time than their graphs would."""
    return data.solve(work, *args) if data.layout.n_rows <= 2**16 else work(data, *args)


def less_effects(effects: Effects, tile: Tile) -> Tile:
    rows = effects.residuals(tile)
    return replace(tile, X=rows[:, :-1], y=rows[:, -1])


def block_height(width: int) -> int:
    return 1 << max((2**18 // max(width, 1)).bit_length(), 10)


@dataclass(frozen=True)
class Demeaned:
    """X and y less their effects, and singletons at a weight of zero."""

    absorber: Absorber
    effects: Effects
    #: Of each of the absorber's indicators.
    weights: Floats
    #: An orthonormal basis of those, where leverages are exact.
    basis: Effects | None = None

    def attach(self, data: Passes) -> Passes:
        view = TileView(self._show, self.effects.width - 1)
        data = data if self.basis is None else self.basis.attach(data, keep=True)
        return Viewed(self.effects.attach(data, keep=True), view)

    @property
    def crossing(self) -> list[Factor]:
        return [factor for factor in self.absorber.factors if not factor.nested]

    @property
    def explicit(self) -> Dummies:
        """What must have indicators if each cluster is to be demeaned by its own rows alone."""
        factors = self.absorber.factors
        within = next((factor for factor in factors if factor.nested), None)
        rest = tuple(factor for factor in factors if factor is not within)
        return Dummies(within, rest, self.absorber.indicators.weights)

    def projected(self, data: Passes, batch: Ints, errors: Draws) -> tuple[Passes, Draws, bool]:
        """The data for the batch's errors less their effects, those, and if the solver gave up."""
        fill = partial(_drawn, errors, batch)
        effects, *_, shortfall = self.absorber.solve(data, fill, len(batch), "errors")
        return effects.attach(data), _DemeanedErrors(effects, batch), shortfall > 0

    def _show(self, tile: Tile) -> Tile:
        rows = self.effects.residuals(tile)
        tile = replace(tile, weights=self.absorber.indicators.weights(tile))
        side = {
            **tile.side,
            ABSORBED: np.array([tile.response - rows[:, -1], self._leverage(tile)]).T,
        }
        return replace(tile, X=rows[:, :-1], y=rows[:, -1], side=side)

    def _leverage(self, tile: Tile) -> Floats:
        """Nested effects have none, for they take nothing from a cluster's score."""
        weights, spare = tile.row_weights, np.ones(len(tile))
        largest, *others = self.absorber.factors
        if not largest.nested:
            spare -= weights / np.maximum(self.effects.level_weights(tile), 1e-300)
        if self.basis is not None:
            blocks = map(self.basis.residuals, tile.blocks(block_height(self.basis.width)))
            spare -= weights * np.concatenate([np.einsum("ij,ij->i", b, b) for b in blocks])
            # A row that the effects fit alone has no bearing on any slope.
            return np.where(spare > 1e-9, 1 - spare, 0)
        # This is exact for one factor, and for a balanced panel.
        for factor, codes in zip(others, self.absorber.indicators.codes(tile), strict=True):
            if not factor.nested:
                spare *= 1 - weights / np.maximum(self.weights[codes], 1e-300)
        return 1 - spare


def _drawn(errors: Draws, batch: Ints, tile: Tile, out: Floats) -> None:
    roots = tile.root_weights[:, None]
    np.divide(errors.draw(tile, batch).T, np.where(roots > 0, roots, np.inf), out=out[:, :-1])


@dataclass(frozen=True)
class _DemeanedErrors(Errors):
    effects: Effects
    batch: Ints

    def draw(self, tile: Tile, batch: Ints) -> Array:
        errors = self.effects.residuals(tile).T.take(np.searchsorted(self.batch, batch), axis=0)
        return errors * tile.root_weights


class Absorbed(NamedTuple):
    demeaned: Demeaned
    design: Design
    notes: list[Note]
    #: A few demeaned rows that stand for all in sums by cluster, if the cells are few.
    cells: Tile | None


def absorb_factors(
    data: Passes, factors: list[Factor], columns: Sequence[str], drop: bool
) -> Absorbed:
    layout, codes, head = data.layout, data.without_columns(), data.head(31)
    found = survey(codes, list(factors), clusterings(layout)[: 2 * layout.clustered])
    if not found.n_rows:
        raise InputError(
            f"Every row is alone in its level of {_names(factors)}, so the effects leave nothing "
            "to fit. Absorb factors whose levels have several rows."
        )
    shift = typical(np.column_stack([head.X, head.response]))
    cells = condensed(data, found, Shifted(shift), len(shift))
    source = data if cells is None else data.with_rows(cells)
    absorber = Absorber.of(source.without_columns(), found.factors, WeightsInFit(found.factors))
    counted, nested = _ranks(source.without_columns(), found, absorber)
    if found.n_rows <= counted + len(columns):
        raise InputError(
            f"There are {len(columns):,} columns and {counted:,} effects, and only "
            f"{found.n_rows:,} rows that are not singletons. Absorb fewer factors."
        )
    # The cells' rows are already shifted.
    solution, demeaned, factor = _demean(source, absorber, shift * (cells is None))
    if cells is not None and is_accurate(factor, solution.norms[:-1]):
        cells = demeaned.attach(source).load()
        demeaned = replace(demeaned, effects=replace(demeaned.effects, fill=Shifted(shift)))
    elif cells is not None:
        cells, (solution, demeaned, factor) = None, _demean(data, absorber, shift)
    notes = _remarks(found, solution.shortfall)
    if not layout.clustered and len(factors) > 1:
        if (whitener := absorber.whitener) is not None and (
            layout.n_rows * len(whitener) <= MAX_LEVERAGE_PRODUCTS
        ):
            demeaned = replace(demeaned, basis=absorbing.basis(data, absorber.indicators, whitener))
        else:
            notes.append("The effects' leverages are taken as they would be in a balanced panel.")
    norms = solution.norms[:-1]
    stored = norms + np.abs(shift) * solution.norms[-1]
    # What demeaning leaves of a column that the effects explain: rounding, and the solver's error.
    noise = 1e-10 * norms + EPSILON * stored
    if head.X.dtype == np.float32:
        noise[:-1] += 2.0**-24 * stored[:-1]
    if absorber.indicators.size and absorber.whitener is None:
        noise += 10 * absorbing.TOLERANCE * np.hypot.reduce(factor, axis=0)
    design, remarks = _design(factor, noise, found, columns, drop)
    design = replace(design, absorbed=counted, nested=nested)
    return Absorbed(demeaned, design, notes + remarks, cells)


def _demean(data: Passes, absorber: Absorber, shift: Floats) -> tuple[Absorption, Demeaned, Floats]:
    """Last is R of the demeaned columns and y."""
    solution = absorber.solve(data, Shifted(shift), len(shift), "means")
    demeaned = Demeaned(absorber, solution.effects, solution.weights)
    rows = partial(augmented, np.zeros(len(shift)), False)
    return solution, demeaned, triangular_factor(demeaned.attach(data), rows)[0]


def _names(factors: Sequence[Factor]) -> str:
    return listing([factor.name for factor in factors])


def _ranks(codes: Passes, found: Survey, absorber: Absorber) -> tuple[int, int]:
    """What the effects add to k in CR1's n − k, with nested ones as an intercept; and the rest."""
    factors, counted = found.factors, [f for f in found.factors if not any(f.within)]
    # This can be too high, but with clusters no standard error rests on it.
    total = sum(factor.levels - 1 for factor in factors) + 1
    if absorber.whitener is not None:
        total = factors[0].levels + absorber.whitener.shape[1]
        if len(counted) == len(factors):
            return total, 0
    count = max(indicators.rank(codes, counted, absorber.indicators.weights), 1)
    return count, total - count if len(counted) < len(factors) else 0


def _remarks(found: Survey, shortfall: float) -> list[Note]:
    described = (
        f"{factor.name!r} ({factor.levels:,} levels{', within clusters' * any(factor.within)})"
        for factor in found.factors
    )
    notes: list[Note] = [f"Absorbed {', '.join(described)}."]
    if count := found.n_singletons:
        notes.append(
            f"Left out {count:,} singleton{'s' * (count > 1)}: a row that is alone in its level "
            f"says nothing of the slopes. {found.n_rows:,} rows remain."
        )
    if shortfall:
        warning = ConvergenceWarning(
            f"Absorbing {_names(found.factors)} did not converge in {absorbing.MAX_ITERATIONS:,} "
            f"iterations: a column may be off by {shortfall:.1g} of its size. Few rows link the "
            "levels. Keep the well-connected rows, or absorb fewer factors."
        )
        notes.append(warning)
    return notes


def _design(
    factor: Floats, noise: Floats, found: Survey, columns: Sequence[str], drop: bool
) -> tuple[Design, list[Note]]:
    """`factor` is R of the demeaned columns and y, and `noise` the error in each."""
    kept, notes = np.append((np.hypot.reduce(factor, axis=0) > noise)[:-1], True), []
    if not kept.all():
        lost = [name for name, keep in zip(columns, kept, strict=False) if not keep]
        fault = f"The effects of {_names(found.factors)} explain {listing(lost, 20)}"
        if len(lost) == len(columns):
            raise InputError(f"{fault}, so no slope is left to estimate. Absorb fewer factors.")
        notes = [DataWarning(f"{fault}, which gets NaN for a coefficient.")]
        factor = np.asarray(np.linalg.qr(factor[:, kept], mode="r"))
    names = [name for name, keep in zip(columns, kept, strict=False) if keep]
    left = rank.reveal(factor, noise[kept], 0 * noise[kept], names, False, drop)
    kept[kept] = left.kept
    gamma, noise = left.factor[:-1, -1].copy(), noise[kept]
    design = Design(
        False,
        np.zeros(len(gamma)),
        0.0,
        left.whitener,
        gamma,
        abs(float(left.factor[-1, -1])),
        float(noise[-1] + np.abs(left.whitener @ gamma) @ noise[:-1]),
        found.n_rows,
        None if kept.all() else kept[:-1],
    )
    return design, [*notes, *left.notes]


def with_indicators(data: Passes, design: Design, basis: Effects) -> tuple[Passes, Design]:
    """Demeaned data and their design, with a basis of some absorbed indicators as columns."""
    from scipy.linalg import block_diag

    width = basis.width
    view = TileView(partial(_widened, basis), data.layout.n_columns + width, block_height(width))
    return Viewed(basis.attach(data), view), replace(
        design,
        shift=np.zeros(design.size + width),
        whitener=block_diag(design.whitener, np.eye(width)),
        least_squares=np.pad(design.least_squares, (0, width)),
        kept=None if design.kept is None else np.append(design.kept, np.ones(width, bool)),
        absorbed=design.absorbed - width,
    )


def _widened(basis: Effects, tile: Tile) -> Tile:
    side = {name: array for name, array in tile.side.items() if name != ABSORBED}
    return replace(tile, X=np.hstack([tile.X, basis.residuals(tile)]), side=side)
