"""The mean of each column."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dhboot.contracts.arrays import Floats, Ints
from dhboot.contracts.draws import Draws
from dhboot.contracts.passes import Cost, Passes
from dhboot.contracts.records import Estimate, Replicates
from dhboot.contracts.targets import Targets
from dhboot.contracts.tiles import Layout, Tile
from dhboot.design.centring import require_weight, typical
from dhboot.estimators.base import Estimator, Fit, Request
from dhboot.inference.sandwich import Influence, Sandwich
from dhboot.schemes.base import Kind


@dataclass(frozen=True)
class Mean(Estimator):
    """The mean of each column."""

    family = "mean"
    kinds = ("weights", "score")
    has_errors = True
    by_column = True

    def cost(self, layout: Layout, kind: Kind, studentize: bool) -> Cost:
        width = layout.n_columns * (3 if studentize else 1)
        return Cost(2.0 * layout.n_rows * (width + 8), 32 * width, fit_passes=2)

    def fit(self, data: Passes, request: Request) -> tuple[Estimate, Fit]:
        targets, layout = request.choose(request.columns), data.layout
        shift = typical(data.head(15).X)
        sums, weight, count = data.reduce(_shifted_sums, shift, label="Summing")
        require_weight(weight)
        fit = MeanFit(targets, shift, sums / weight, weight, count, not layout.clustered)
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
    closed_jackknife: bool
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

    def replicate(self, data: Passes, batch: Ints, draws: Draws, studentize: bool) -> Replicates:
        if self.by_unit is not None:  # the clusters' sums are all that is needed of the data
            units = Tile(0, self.by_unit)
            sums = self._sums(units, batch, draws, studentize, self.by_unit)
        elif draws.kind == "score" or (draws.balanced and not data.layout.weighted):
            sums = data.reduce(
                self._sums_of_known_weight, batch, draws, studentize, label="Summing"
            )
        else:
            sums = data.reduce(self._sums, batch, draws, studentize, label="Summing")
        weight = sums.get("weight", np.full((len(batch), 1), self.weight))
        weight = np.where(weight > 0, weight, np.nan)
        moved, errors = sums["first"] / weight, None
        if studentize:
            # Σ u·(d − w·moved)², where u is the drawn weight or the squared multiplier.
            cross = sums.get("cross", sums["first"])
            squares = sums["second"] - 2 * moved * cross + moved**2 * sums.get("square", weight)
            squares[squares <= 1e-13 * sums["second"]] = 0
            errors = np.sqrt(squares * self.correction) / weight
        failures = {"gave every row a weight of zero": batch[np.isnan(weight[:, 0])]}
        return Replicates(self.values + moved, errors, failures=failures)

    def _sums_of_known_weight(
        self, tile: Tile, batch: Ints, draws: Draws, studentize: bool
    ) -> dict[str, Any]:
        if studentize:
            return self._sums(tile, batch, draws, studentize)
        return {"first": draws.sums(tile, batch, self.deviations(tile))}

    def _sums(
        self, tile: Tile, batch: Ints, draws: Draws, studentize: bool, terms: Floats | None = None
    ) -> dict[str, Any]:
        terms = self.terms(tile) if terms is None else terms
        d, w = terms[:, :-1], terms[:, -1:]
        if draws.kind == "score":
            sums = {"first": draws.sums(tile, batch, np.ascontiguousarray(d))}
            if studentize:
                second, cross, square = (np.zeros((len(batch), a.shape[1])) for a in (d, d, w))
                for part, rows, v in draws.blocks(tile, batch):
                    cross[part] += v @ (d[rows] * w[rows])
                    second[part] += (v * v) @ d[rows] ** 2
                square += (w * w).sum()
                sums |= {"second": second, "cross": cross, "square": square}
            return sums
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
