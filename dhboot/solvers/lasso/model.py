"""The lasso of y, and the world that its replicates are drawn from."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dhboot.contracts.abilities import Residuals
from dhboot.contracts.arguments import number_between
from dhboot.contracts.arrays import Floats, Ints
from dhboot.contracts.draws import Draws
from dhboot.contracts.passes import Passes
from dhboot.contracts.records import Note
from dhboot.contracts.tiles import Tile
from dhboot.design.coefficients import SparseRows
from dhboot.design.scaling import Scaling, is_wide, itself
from dhboot.design.standardized import StandardizedDesign, StandardizedRows
from dhboot.errors import ConvergenceWarning, DataWarning, InputError, listing
from dhboot.solvers.lasso import tuning
from dhboot.solvers.lasso.problems import OBSERVED, Problems, Responses
from dhboot.solvers.lasso.solver import Solver

#: With no more rows than this, the residuals travel with the tasks and are not computed again.
MAX_KNOWN_ROWS = 2**16


def check_constant(name: str, value: Any, word: str, zero: bool = False) -> None:
    """A tuning constant is the word that has it chosen, or a number."""
    if isinstance(value, str) and value == word:
        return
    try:
        number_between(name, 1 if zero and value is not False and np.all(value == 0) else value)
    except InputError:
        least = "of 0 or more" if zero else "above 0"
        raise InputError(f"{name} must be {word!r} or a number {least}, not {value!r}.") from None


class LassoOfResponse(NamedTuple):
    alpha: float
    coefficients: SparseRows
    short: bool


def lasso_of_response(
    data: Passes, scaling: Scaling, alpha: float | str, sparing: bool
) -> LassoOfResponse:
    """With alpha="cv", `sparing` chooses the one-standard-error rule over the least error."""
    design, problems = StandardizedDesign(data, scaling), OBSERVED
    short = False
    if isinstance(alpha, str):
        tuning.require_folds(data.layout, "alpha", scaling.count)
        curves = tuning.separate_curves(design, problems)
        alpha = (curves.within_one_standard_error() if sparing else curves.least())[0]
        short = curves.short[0]
    solution = Solver(design, problems).solve(np.array([[float(alpha)]]), SparseRows.zeros(1))
    # The columns are centred, so an intercept among these is rounding.
    _, columns, values = solution.coefficients
    slopes = columns < scaling.intercept
    coefficients = SparseRows(np.array([slopes.sum()]), columns[slopes], values[slopes])
    return LassoOfResponse(float(alpha), coefficients, bool(short or solution.short[0]))


def notes_on(found: LassoOfResponse, scaling: Scaling, columns: Sequence[str]) -> list[Note]:
    notes: list[Note] = []
    if len(constant := np.flatnonzero(scaling.factors == 0)):
        names = listing([columns[j] for j in constant.tolist()])
        notes.append(DataWarning(f"Constant columns have no slope, and get NaN: {names}."))
    if found.short:
        notes.append(
            ConvergenceWarning(
                "The lasso stopped short of its optimum, so the estimate is approximate. Use a "
                "larger alpha, or drop columns that nearly repeat others."
            )
        )
    return notes


@dataclass(frozen=True)
class LassoModel:
    """A linear model with these coefficients, and the data's residuals from it."""

    scaling: Scaling
    coefficients: SparseRows
    #: The residuals' mean, where they are to be centred.
    offset: float = 0.0
    #: Their weighted sum of squares, before any centring.
    squares: float = 0.0
    known: Floats | None = None

    @classmethod
    def of(
        cls, data: Passes, scaling: Scaling, coefficients: SparseRows, centre: bool
    ) -> "LassoModel":
        world, layout = cls(scaling, coefficients), data.layout
        keep = is_wide(layout) or layout.n_rows <= MAX_KNOWN_ROWS
        present = None
        if is_wide(layout):
            present = np.union1d(coefficients.columns, [0])
            data = data.select(present)
        total, squares, kept = data.reduce(world._sums, present, keep, label="Residuals")
        offset = total / scaling.count if centre and not scaling.fit_intercept else 0.0
        known = np.concatenate(kept) if keep else None
        return replace(world, offset=offset, squares=squares, known=known)

    def _sums(self, tile: Tile, present: Ints | None, keep: bool) -> tuple[Any, ...]:
        errors = tile.response - self._fitted(tile, present)
        weighted = errors * StandardizedRows(tile, self.scaling).roots ** 2
        return weighted.sum(), weighted @ errors, [errors] if keep else []

    def _fitted(self, tile: Tile, present: Ints | None = None) -> Floats:
        scaling, (_, columns, values) = self.scaling, self.coefficients
        places = columns if present is None else np.searchsorted(present, columns)
        centred = tile.X.take(places, axis=1) - scaling.means[columns]
        return scaling.response_mean + centred @ (values * scaling.factors[columns])

    @property
    def slopes(self) -> Floats:
        """In the data's units, with NaN for a constant column."""
        return self.in_units(self.coefficients, np.arange(self.scaling.intercept))[0]

    @property
    def degrees_of_freedom(self) -> int:
        return int(self.freedom(self.coefficients)[0])

    def freedom(self, coefficients: SparseRows) -> Ints:
        scaling = self.scaling
        return scaling.count - coefficients.count_below(scaling.intercept) - scaling.fit_intercept

    def in_units(self, coefficients: SparseRows, columns: Ints) -> Floats:
        factors = self.scaling.factors[columns]
        return coefficients.dense(columns) * np.where(factors > 0, factors, np.nan)

    def errors(self, tile: Tile) -> Floats:
        """The residuals, before the rows are weighted."""
        if self.known is not None:
            return self.known[tile.rows] - self.offset
        return tile.response - self._fitted(tile) - self.offset

    def residuals(self, tile: Tile) -> Residuals:
        errors = self.errors(tile)
        values = errors * tile.root_weights
        return Residuals(tile.response - errors - self.offset, values, values, np.zeros(len(tile)))

    def scores(self, data: Passes) -> Floats:
        """X′e/n on the standardized columns."""
        if is_wide(data.layout):
            blocks = data.column_blocks()
            return data.fold(self._block_scores, blocks, columns=itself, label="Scores")
        return self._block_scores(data, slice(None))

    def _block_scores(self, data: Passes, block: slice) -> Floats:
        return data.reduce(self._tile_scores, block, label="Scores") / self.scaling.count

    def _tile_scores(self, tile: Tile, block: slice) -> Floats:
        weighted = self.errors(tile) * StandardizedRows(tile, self.scaling).roots ** 2
        return weighted @ (tile.X - self.scaling.means[block]) * self.scaling.factors[block]


@dataclass(frozen=True)
class Resampled(Responses):
    """Replicate b: the world's signal plus new errors, or plus its own on reweighted rows."""

    world: LassoModel
    draws: Draws
    #: False for the complete null, whose response is the errors alone.
    signal: bool = True
    score: Floats | None = None

    @property
    def weighted(self) -> bool:  # type: ignore[override]
        return self.draws.reweights

    @property
    def truth(self) -> SparseRows:
        return self.world.coefficients if self.signal else SparseRows.zeros(1)

    def values(self, rows: StandardizedRows, members: Ints) -> Floats:
        signal = rows.times(self.truth)
        if self.weighted:
            return np.tile(signal + self.world.errors(rows.tile) * rows.roots, (len(members), 1))
        return signal + self.draws.draw(rows.tile, members) / rows.scaling.root_weight

    def weights(self, rows: StandardizedRows, members: Ints) -> Floats:
        if self.weighted:
            return self.draws.draw(rows.tile, members)
        return super().weights(rows, members)

    def needs(self, members: Ints) -> Ints:
        return self.truth.columns


class LassoRefits(NamedTuple):
    """The lasso of each replicate of a batch."""

    coefficients: SparseRows
    short: Ints
    unbounded: Ints


def refit(
    design: StandardizedDesign, responses: Resampled, batch: Ints, alpha: float | None
) -> LassoRefits:
    """With no `alpha`, each replicate chooses its own by the one-standard-error rule."""
    problems, short = Problems(responses, batch), np.zeros(len(batch), bool)
    if alpha is None:
        curves = tuning.separate_curves(design, problems)
        alphas, short = curves.within_one_standard_error(), curves.short
    else:
        alphas = np.full(len(batch), alpha)
    start = responses.truth.repeated(len(batch))
    solution = Solver(design, problems).solve(alphas[:, None].copy(), start)
    return LassoRefits(
        solution.coefficients, batch[short | solution.short], batch[solution.unbounded]
    )


def join_refits(parts: Sequence[LassoRefits]) -> LassoRefits:
    coefficients, short, unbounded = zip(*parts, strict=True)
    return LassoRefits(
        SparseRows.join(coefficients), np.concatenate(short), np.concatenate(unbounded)
    )
