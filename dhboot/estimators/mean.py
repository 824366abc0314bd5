"""The mean of each column."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dhboot.contracts.arrays import Floats, Ints
from dhboot.contracts.draws import Draws
from dhboot.contracts.passes import Cost, Passes
from dhboot.contracts.permutations import Null, Permutations
from dhboot.contracts.records import Estimate, Replicates
from dhboot.contracts.request import Request
from dhboot.contracts.targets import Targets
from dhboot.contracts.tiles import Layout, Tile
from dhboot.design.centring import require_weight, typical
from dhboot.estimators.base import Fit
from dhboot.estimators.permutation.mean import mean_null
from dhboot.estimators.shared.columns import ColumnStatistic
from dhboot.inference.sandwich import Influence, Sandwich
from dhboot.schemes.base import Choice, Scheme
from dhboot.schemes.weights.pairs import Pairs


@dataclass(frozen=True, repr=False)
class Mean(ColumnStatistic):
    """The mean of each column.

    Parameters
    ----------
    columns : list of str, optional
        The only columns that are read. By default all.

    Examples
    --------
    >>> import dhboot as dh
    >>> dh.bootstrap(dh.Mean(), {"age": range(20, 61)}, rng=1).estimate
    array([40.])
    """

    studentizes = True
    permutation_schemes = ("sign-flip",)

    @property
    def fit_type(self) -> type[Fit]:
        return MeanFit

    def automatic(self, layout: Layout) -> Choice:
        if layout.strata is not None:
            return super().automatic(layout)
        if layout.n_units < 10:
            return Choice(
                Pairs(), "with under ten units, a t interval is the safest use of it", "t"
            )
        if layout.n_units <= 5000:
            return Choice(Pairs(), "studentized, it corrects for skew", "studentized", True)
        return Choice(Pairs(), "with this many units its percentile interval is accurate")

    def cost(self, layout: Layout, scheme: Scheme, studentize: bool) -> Cost:
        width = layout.n_columns * (3 if studentize else 1)
        return Cost(2.0 * layout.n_rows * (width + 8), 32 * width, fit_passes=2)

    def permutation_null(
        self, data: Passes, request: Request, wanted: Permutations
    ) -> tuple[Sequence[str], Null]:
        targets = request.choose(request.columns)
        return targets.names(request.columns), mean_null(data, wanted, targets)

    def fit(self, data: Passes, request: Request) -> tuple[Estimate, Fit]:
        targets, layout = request.choose(request.columns), data.layout
        shift = typical(data.head(15).X)
        sums, weight, count = data.reduce(_shifted_sums, shift, label="Summing")
        require_weight(weight)
        fit = MeanFit(targets, shift, sums / weight, weight, count)
        if layout.clustered:
            by_unit = data.reduce_by(fit.sandwich.by_cluster(data), _sums_alone, label="Errors")
            fit = replace(fit, by_unit=by_unit, count=int(np.count_nonzero(by_unit[:, -1])))
            squares = (by_unit[:, :-1] ** 2).sum(axis=0)
        else:
            squares = fit.sandwich.meat(data).squares
        errors = np.sqrt(squares * fit.correction) / weight
        return Estimate(targets.names(request.columns), fit.values, errors, fit.count - 1), fit


def _sums_alone(_: Ints, sums: Floats) -> Floats:
    return sums


def _shifted_sums(tile: Tile, shift: Floats) -> tuple[Floats, float, int]:
    weights = np.ones(len(tile)) if tile.weights is None else tile.weights
    return weights @ (tile.X - shift), float(weights.sum()), int(np.count_nonzero(weights))


@dataclass(frozen=True)
class MeanFit(Fit):
    targets: Targets
    #: The mean is shift + offset.
    shift: Floats
    offset: Floats
    weight: float
    #: Units of positive weight.
    count: int
    #: With clusters, each one's sum of `terms`.
    by_unit: Floats | None = None

    @property
    def values(self) -> Floats:
        return self.targets.apply(self.shift + self.offset)

    @property
    def correction(self) -> float:
        return self.count / (self.count - 1) if self.count > 1 else np.nan

    def deviations(self, tile: Tile) -> Floats:
        """w·(x − mean), for the reported parameters."""
        deviations = tile.X - self.shift
        deviations -= self.offset
        deviations = self.targets.apply(deviations)
        return deviations if tile.weights is None else deviations * tile.weights[:, None]

    def terms(self, tile: Tile) -> Floats:
        """The deviations, and then the weight."""
        weights = np.ones(len(tile)) if tile.weights is None else tile.weights
        return np.column_stack([self.deviations(tile), weights])

    def refit_weights(
        self, data: Passes, batch: Ints, draws: Draws, studentize: bool
    ) -> Replicates:
        known = draws.balanced and not data.layout.weighted and self.by_unit is None
        step = self._reweighted if studentize or not known else self._first
        return self._replicates(step, data, batch, draws, studentize)

    def multiply_scores(
        self, data: Passes, batch: Ints, draws: Draws, studentize: bool
    ) -> Replicates:
        step = self._multiplied if studentize else self._first
        return self._replicates(step, data, batch, draws, studentize)

    def _replicates(
        self, step: Callable[..., dict[str, Any]], data: Passes, batch: Ints, *args: Any
    ) -> Replicates:
        if self.by_unit is None:
            sums = data.reduce(step, batch, *args, label="Summing")
        else:  # the clusters' sums are all that is needed of the data
            sums = step(Tile(0, self.by_unit), batch, *args)
        weight = sums.get("weight", np.full((len(batch), 1), self.weight))
        weight = np.where(weight > 0, weight, np.nan)
        moved, errors = sums["first"] / weight, None
        if "second" in sums:
            # Σ u·(d − w·moved)², where u is the drawn weight or the squared multiplier.
            squares = sums["second"] - 2 * moved * sums["cross"] + moved**2 * sums["square"]
            squares[squares <= 1e-13 * sums["second"]] = 0
            errors = np.sqrt(squares * self.correction) / weight
        failures = {"gave every row a weight of zero": batch[np.isnan(weight[:, 0])]}
        return Replicates(self.values + moved, errors, failures=failures)

    def _split(self, tile: Tile) -> list[Floats]:
        return np.hsplit(self.terms(tile) if self.by_unit is None else tile.X, [-1])

    def _first(self, tile: Tile, batch: Ints, draws: Draws, _: bool) -> dict[str, Any]:
        d = self.deviations(tile) if self.by_unit is None else np.ascontiguousarray(tile.X[:, :-1])
        return {"first": draws.sums(tile, batch, d)}

    def _multiplied(self, tile: Tile, batch: Ints, draws: Draws, _: bool) -> dict[str, Any]:
        d, w = self._split(tile)
        second, cross = np.zeros((2, len(batch), d.shape[1]))
        for part, rows, v in draws.blocks(tile, batch):
            cross[part] += v @ (d[rows] * w[rows])
            second[part] += (v * v) @ d[rows] ** 2
        sums = {"second": second, "cross": cross, "square": (w * w).sum()}
        return sums | self._first(tile, batch, draws, True)

    def _reweighted(
        self, tile: Tile, batch: Ints, draws: Draws, studentize: bool
    ) -> dict[str, Any]:
        d, w = self._split(tile)
        parts = {"first": d, "weight": w}
        if studentize:
            parts |= {"second": d * d, "cross": d * w, "square": w * w}
        totals = draws.sums(tile, batch, np.hstack(list(parts.values())))
        edges = np.cumsum([part.shape[1] for part in parts.values()])[:-1]
        return dict(zip(parts, np.hsplit(totals, edges), strict=True))

    def leave_rows_out(self, tile: Tile) -> Floats:
        terms = self.terms(tile)
        rest = self.weight - terms[:, -1:]
        return -terms[:, :-1] / np.where(rest > 0, rest, np.nan)

    def leave_units_out(self, data: Passes, units: Ints) -> Replicates:
        if self.by_unit is None:
            return super().leave_units_out(data, units)
        terms = self.by_unit[units]
        rest = self.weight - terms[:, -1:]
        return Replicates(self.values - terms[:, :-1] / np.where(rest > 0, rest, np.nan))

    @property
    def sandwich(self) -> Sandwich:
        return Sandwich(self._influence, len(self.targets))

    def _influence(self, tile: Tile) -> Influence:
        return Influence(self.deviations(tile))

    def covariance(self, data: Passes) -> Floats:
        return self.sandwich.meat(data, whole=True).squares * self.correction / self.weight**2
