"""From lasso fits to de-sparsified estimates and their standard errors."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dhboot.contracts.arrays import Floats, Ints, column_squares
from dhboot.contracts.draws import Draws
from dhboot.contracts.targets import Targets
from dhboot.design.coefficients import SparseRows
from dhboot.design.standardized import StandardizedDesign, StandardizedRows
from dhboot.solvers.lasso.model import LassoModel
from dhboot.solvers.lasso.problems import OBSERVED, Problems


@dataclass(frozen=True)
class Correction:
    """b = β + U′e for some reported parameters, where Uⱼ = Zⱼ/Zⱼ′Xⱼ."""

    world: LassoModel
    robust: bool
    #: Whether a null statistic gives way to a larger pivot.
    guarded: bool
    columns: Ints
    #: A row for each of the columns.
    influences: SparseRows
    #: From the columns to the reported parameters.
    targets: Targets
    #: Whether a robust standard error gives way to a larger plain one.
    floored: bool = False

    def part(self, chosen: slice) -> "Correction":
        rows = np.arange(len(self.columns))[chosen]
        columns, influences = self.columns[rows], self.influences.take(rows)
        return replace(self, columns=columns, influences=influences, targets=Targets(len(rows)))

    def slopes(self, coefficients: SparseRows) -> Floats:
        return self.targets.apply(self.world.in_units(coefficients, self.columns))

    def of_data(self, design: StandardizedDesign) -> Floats:
        """Three rows: the estimates, their standard errors, and the plain ones."""
        both = replace(self, floored=True)
        return np.vstack(both._estimates(design, OBSERVED, self.world.coefficients))

    def apply(
        self, design: StandardizedDesign, problems: Problems, fits: SparseRows
    ) -> tuple[Floats, Floats]:
        """The estimates and standard errors of these problems, given their lasso fits."""
        values, errors, plain = self._estimates(design, problems, fits)
        return values, np.maximum(errors, plain) if self.floored else errors

    def _estimates(
        self, design: StandardizedDesign, problems: Problems, fits: SparseRows
    ) -> tuple[Floats, Floats, Floats]:
        needs = [self.columns, self.influences.columns, fits.columns, problems.needs]
        sums = design.sum(self._sums, problems, fits, needs=needs, label="Correcting")
        n, freedom = self.world.scaling.count, self.world.freedom(fits)[:, None]
        moves, squares, divisors = sums["Ue"], sums["UUee" if self.robust else "UU"], np.ones(1)
        if problems.responses.weighted:
            # Reweighted rows are centred again, and Z′X is no longer what U was divided by.
            means = sums["U1"] / np.where(sums["11"] > 0, sums["11"], 1)
            divisors = sums["UX"] - means * sums["X1"]
            if self.robust:
                squares = squares - 2 * means * sums["U1ee"] + means**2 * sums["11ee"]
            else:
                squares = squares - means * sums["U1"]
            moves = moves * np.sign(divisors)
            divisors = np.where(np.abs(divisors) > 1e-10, np.abs(divisors), np.nan)
        spread = n * squares - moves**2 if self.robust else sums["ee"] * squares
        freedom = np.where(freedom > 0, freedom, np.nan)
        errors = np.sqrt(np.maximum(spread, 0) / freedom) / divisors
        values = self.slopes(fits) + moves / divisors
        missing = np.isnan(values) | np.isnan(errors)
        values[missing] = errors[missing] = np.nan
        plain = np.sqrt(sums["ee"] * sums["UU"] / freedom) if self.floored else errors
        return values, errors, plain

    def linear_terms(self, design: StandardizedDesign, draws: Draws, batch: Ints) -> Floats:
        """The multiplier bootstrap's deviations, whose variance is the squared standard error."""
        sums, totals, moves = design.sum(
            self._multiplied, draws, batch, needs=[self.influences.columns], label="Multiplying"
        )
        n, freedom = self.world.scaling.count, self.world.degrees_of_freedom
        if self.robust:
            return (sums - totals[:, None] * moves / n) * np.sqrt(n / freedom)
        return sums * np.sqrt(self.world.squares / freedom)

    def products(self, rows: StandardizedRows) -> tuple[Floats, Floats]:
        """The sums behind the covariance."""
        terms = self._terms(rows)
        return terms @ terms.T, terms.sum(axis=1)

    def _influences(self, rows: StandardizedRows) -> Floats:
        U = rows.times(self.influences)
        return U if self.targets.contrasts is None else self.targets.contrasts @ U

    def _terms(self, rows: StandardizedRows) -> Floats:
        errors = (self.world.errors(rows.tile) + self.world.offset) * rows.roots
        return self._influences(rows) * (errors if self.robust else 1)

    def _multiplied(self, rows: StandardizedRows, draws: Draws, batch: Ints) -> tuple[Floats, ...]:
        terms, multipliers = self._terms(rows), draws.draw(rows.tile, batch)
        return multipliers @ terms.T, multipliers @ (rows.roots > 0), terms.sum(axis=1)

    def _sums(self, rows: StandardizedRows, problems: Problems, fits: SparseRows) -> dict[str, Any]:
        """Each is named for the factors that it sums, with 1 for the intercept's column."""
        e, weights, _ = problems.on(rows)
        e -= rows.times(fits)
        U, we = self._influences(rows).T, weights * e
        wee, weighted = we * e, problems.responses.weighted
        sums = {"Ue": we @ U, "ee": wee.sum(axis=1, keepdims=True)}
        if self.robust:
            sums["UUee"] = wee @ (U * U)
        if self.floored or not self.robust:
            sums["UU"] = weights @ (U * U) if weighted else column_squares(U)
        if weighted:
            matrix, places = rows.columns(self.columns)
            factors, ones = rows.scaling.factors[self.columns], rows.ones[:, None]
            X = matrix[places].T / np.where(factors > 0, factors, 1)
            by_weight = {"UX": U * X, "U1": U * ones, "X1": X * ones, "11": ones**2}
            sums |= {name: weights @ terms for name, terms in by_weight.items()}
            if self.robust:
                sums |= {"U1ee": wee @ by_weight["U1"], "11ee": wee @ by_weight["11"]}
        return sums
