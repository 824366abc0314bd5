"""The mean of each column."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dhboot.contracts.arrays import Floats, Ints
from dhboot.contracts.draws import Draws
from dhboot.contracts.groups import Clustering, Finish, Grouping, Keyed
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
from dhboot.schemes.weights.halves import smooth_choice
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
    two_way_errors = True
    permutation_schemes = ("sign-flip",)

    @property
    def fit_type(self) -> type[Fit]:
        return MeanFit

    def automatic(self, layout: Layout) -> Choice:
        if layout.strata is not None:
            return super().automatic(layout)
        if layout.n_units < 10:
            reason = "with under ten units, a t interval is the safest use of it"
            return Choice(Pairs(), reason, "t")
        if layout.n_units > 5000:
            return smooth_choice(layout)
        # A resample that lacks the few large values has no standard error to speak of.
        few = Choice(Pairs(), "BCa holds where a few values carry the mean", "expanded-bca", True)
        reason, least = "studentized, it corrects for skew", min(5.5, layout.n_units / 8)
        return Choice(Pairs(), reason, "studentized", True, least, few)

    def cost(self, layout: Layout, scheme: Scheme, studentize: bool) -> Cost:
        width = layout.n_columns * (3 if studentize else 1)
        return Cost(2.0 * layout.n_rows * (width + 8), 32 * width, fit_passes=2)

    def permutation_null(
        self, data: Passes, request: Request, wanted: Permutations
    ) -> tuple[Sequence[str], Null]:
        targets = request.choose(request.columns)
        return targets.names(request.columns), mean_null(data, wanted, targets)

    def fit(self, data: Passes, request: Request) -> tuple[Estimate, Fit]:
        targets = request.choose(request.columns)
        shift = typical(data.head(15).X)
        sums, weight = data.reduce(_shifted_sums, shift, label="Summing")
        require_weight(weight)
        deviations = _Deviations(targets, shift, sums / weight)
        meat = deviations.sandwich.meat(data)
        fit = MeanFit(deviations, weight, meat.correction(), meat.carrying_units)
        errors, df = np.sqrt(meat.squares * fit.correction) / weight, (meat.fewer or meat.units) - 1
        names, effective = targets.names(request.columns), meat.effective_clusters
        return Estimate(names, fit.values, errors, df, effective_clusters=effective), fit


def _shifted_sums(tile: Tile, shift: Floats) -> tuple[Floats, float]:
    return tile.row_weights @ (tile.X - shift), float(tile.row_weights.sum())


@dataclass(frozen=True)
class _Deviations:
    """w·(x − mean), for the reported parameters."""

    targets: Targets
    #: The mean is shift + offset.
    shift: Floats
    offset: Floats

    def __call__(self, tile: Tile) -> Floats:
        deviations = tile.X - self.shift
        deviations -= self.offset
        deviations = self.targets.apply(deviations)
        return deviations if tile.weights is None else deviations * tile.weights[:, None]

    @property
    def sandwich(self) -> Sandwich:
        """Its terms are the deviations, and then the weight."""
        return Sandwich(self._influence, len(self.targets), keep=True, fourths=True)

    def _influence(self, tile: Tile) -> Influence:
        return Influence(self(tile))


@dataclass(frozen=True)
class MeanFit(Fit):
    deviations: _Deviations
    weight: float
    #: The factor on sums of squares.
    correction: float
    carrying_units: Floats

    def effective_units(self, data: Passes) -> Floats:
        return self.carrying_units

    @property
    def values(self) -> Floats:
        return self.deviations.targets.apply(self.deviations.shift + self.deviations.offset)

    @property
    def sandwich(self) -> Sandwich:
        return self.deviations.sandwich

    def refit_weights(
        self, data: Passes, batch: Ints, draws: Draws, studentize: bool
    ) -> Replicates:
        if studentize:
            return self._studentized(_reweighted, data, batch, draws)
        if draws.balanced and not (data.layout.weighted or data.layout.clustered):
            return self.multiply_scores(data, batch, draws, False)  # the total weight is known
        totals = draws.sum_over(data, batch, self.sandwich.terms, self.sandwich.size)
        return self._replicates(batch, totals[:, :-1], totals[:, -1:])

    def multiply_scores(
        self, data: Passes, batch: Ints, draws: Draws, studentize: bool
    ) -> Replicates:
        if studentize:
            return self._studentized(_multiplied, data, batch, draws)
        k, kept = self.sandwich.width, data.layout.clustered
        terms = self.sandwich.terms if kept else self.deviations
        first = draws.sum_over(data, batch, terms, k + kept)
        return Replicates(self.values + first[:, :k] / self.weight)

    def _studentized(self, step: Any, data: Passes, batch: Ints, draws: Draws) -> Replicates:
        terms, size = self.sandwich.terms, self.sandwich.size
        sums = data.over_units(terms, size, step, batch, draws, label="Summing")
        return self._replicates(batch, *sums)

    def _replicates(self, batch: Ints, first: Floats, weight: Floats, *seconds: Any) -> Replicates:
        weight = np.where(weight > 0, weight, np.nan)
        moved, errors = first / weight, None
        if seconds:
            # Σ u·(d − w·moved)², where u is the drawn weight or the squared multiplier.
            second, cross, square = seconds
            squares = second - 2 * moved * cross + moved**2 * square
            squares[squares <= 1e-13 * second] = 0
            errors = np.sqrt(squares * self.correction) / weight
        failures = {"gave every row a weight of zero": batch[np.isnan(weight[:, 0])]}
        return Replicates(self.values + moved, errors, failures=failures)

    def leave_rows_out(self, tile: Tile) -> Floats:
        return self._without(tile.unit_numbers(), self.sandwich.terms(tile))[1]

    def leave_clusters_out(self, clusters: Clustering) -> tuple[Grouping, Finish]:
        sandwich = self.sandwich
        grouping = clusters.grouping(sandwich.terms, sandwich.size)
        return grouping, Finish(self._without, sandwich.width)

    def _without(self, keys: Ints, terms: Floats) -> Keyed:
        rest = self.weight - terms[:, -1:]
        return keys, -terms[:, :-1] / np.where(rest > 0, rest, np.nan)

    def covariance(self, data: Passes) -> Floats:
        return self.sandwich.meat(data, whole=True).squares * self.correction / self.weight**2


def _multiplied(units: Tile, batch: Ints, draws: Draws) -> tuple[Any, ...]:
    d, w = np.hsplit(units.X, [-1])
    first, second, cross = np.zeros((3, len(batch), d.shape[1]))
    for part, rows, v in draws.blocks(units, batch):
        first[part] += v @ d[rows]
        cross[part] += v @ (d[rows] * w[rows])
        second[part] += (v * v) @ d[rows] ** 2
    return first, np.full((len(batch), 1), w.sum()), second, cross, (w * w).sum()


def _reweighted(units: Tile, batch: Ints, draws: Draws) -> tuple[Any, ...]:
    d, w = np.hsplit(units.X, [-1])
    parts = [d, w, d * d, d * w, w * w]
    edges = np.cumsum([part.shape[1] for part in parts])[:-1]
    return tuple(np.hsplit(draws.sums(units, batch, np.hstack(parts)), edges))
