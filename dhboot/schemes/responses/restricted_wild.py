"""The wild bootstrap with each parameter's own null imposed: WCR-S, or WCR-C without `leverage`.

The names are those of MacKinnon, Nielsen and Webb (2023). The replicates that a result shows are
the same multipliers' with no null imposed, since those alone are the same for every parameter.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dhboot.contracts.abilities import Restrictable
from dhboot.contracts.arrays import Array, Floats, Ints, pieces
from dhboot.contracts.draws import Draws, Errors, MultipliedErrors, stream_key
from dhboot.contracts.groups import RowTerms
from dhboot.contracts.passes import Cost, Passes
from dhboot.contracts.records import Note, Replay, Replicates, RestrictedTests
from dhboot.contracts.tiles import Layout, Tile
from dhboot.design.demeaned import WIDTH, Demeaned
from dhboot.inference import restricted
from dhboot.inference.least_squares import LeastSquaresRefits, covariance
from dhboot.inference.restricted import ClusterGrams, Pattern, ScoreMap
from dhboot.inference.sandwich import two_way, two_way_terms
from dhboot.schemes.base import Scheme
from dhboot.schemes.independent import IndependentMultipliers, multipliers

#: With fewer clusters, two values give too few distinct replicates (Webb 2023).
FEW_FOR_SIGNS = 12
#: With more clusters than this, a matrix of each by each is not formed.
MAX_PROJECTED = 1000
_VALUES = {
    "rademacher": np.array([1.0, -1.0]),
    "webb": np.outer([1, -1], np.sqrt([1, 0.5, 1.5])).ravel(),
}


def _enumeration(values: Floats, _: np.uint64, batch: Ints, units: Ints) -> Floats:
    """Each unit takes a digit of the replicate's number."""
    return values[batch[:, None] // len(values) ** units % len(values)]


@dataclass(frozen=True)
class RestrictedWild(Scheme):
    multiplier: str | None = None
    leverage: bool = True
    #: Whether every vector of multipliers is taken once. By default it is, if they are few enough.
    enumerated: bool | None = None

    name = "restricted-wild"
    needs = (Restrictable,)
    method = "inverted"
    takes_two_way = True
    passes = 1
    with_few_clusters = (
        "no scheme is exact. At the 5% level this one rejects a true null 3.5% to 6.5% of the "
        "time from 12 clusters on. With fewer it can pass 8%, and scheme='jackknife-wild' is safer."
    )

    def settled(self, layout: Layout, count: int) -> tuple[Scheme, int]:
        units = layout.n_units
        name = self.multiplier or ("webb" if units < FEW_FOR_SIGNS else "rademacher")
        total = len(_VALUES[name]) ** min(units, 64) if name in _VALUES else count + 1
        enumerated = self.enumerated is not False and total <= count
        return RestrictedWild(name, self.leverage, enumerated), total if enumerated else count

    def prepare(self, data: Passes, fit: Any, seed: int) -> Draws:
        layout, key = data.layout, stream_key(seed, self.name)
        name = self.multiplier or "rademacher"
        drawn, notes = multipliers(name, key), []
        if total := len(_VALUES[name]) ** layout.n_units if self.enumerated else 0:
            drawn = IndependentMultipliers(partial(_enumeration, _VALUES[name]), key)
            notes = ["Every vector of multipliers is taken once, so the seed plays no part."]
        clusters = fit.cluster_grams(data, self.leverage) if layout.clustered else None
        tests = _Tests(fit, drawn, self.leverage, fit.crossed, clusters)
        free, moves = (np.empty((0, fit.model.design.size)), np.empty(0)), None
        factor = (1 - self.leverage / layout.n_units) ** 0.5
        if clusters is not None:
            scores = clusters.scores_of(clusters.pattern(*free))
            moves = factor * scores[:, : fit.model.design.size] @ fit.loadings.T
        told: Any = {"tuning": {"multiplier": name}, "notes": [*notes, *tests.remarks(layout)]}
        errors = (drawn, tests.errors(*free), factor)
        return _Unrestricted(*errors, tests=tests, total=total, moves=moves, **told)


@dataclass(frozen=True, kw_only=True)
class _Unrestricted(MultipliedErrors):
    tests: "_Tests"
    #: How many vectors of multipliers there are, if all are taken.
    total: int
    #: Each cluster's influence on the reported parameters, if those are held.
    moves: Floats | None

    def refit(self, fit: Any, data: Passes, batch: Ints, studentize: bool) -> Replicates:
        if studentize or self.moves is None:
            return super().refit(fit, data, batch, studentize)
        units = Tile(0, self.moves)
        return Replicates(fit.values + self.multipliers.sums(units, batch, self.moves))

    def probabilities(self, count: int, first: int = 0) -> Floats | None:
        return np.full(count, 1 / self.total) if self.total else None

    def restricted_tests(self, data: Passes, count: int) -> RestrictedTests:
        return self.tests.run(data, count)


@dataclass(frozen=True)
class _Tests:
    fit: Any
    multipliers: Draws
    leverage: bool
    #: The absorbed factors, if one of them crosses the units.
    demeaned: Demeaned | None
    clusters: ClusterGrams | None

    def remarks(self, layout: Layout) -> list[Note]:
        if not (self.leverage and layout.clustered):
            return []
        if self.clusters is None:
            return ["These clusters are too many to leave out, so scores are jackknifed by row."]
        if self.demeaned is not None and self.clusters.grams.shape[2] == self.fit.model.design.size:
            return ["In the jackknifed scores, effects that cross the clusters are held fixed."]
        return []

    def errors(self, directions: Floats, gaps: Floats) -> Callable[[Tile], Floats]:
        if self.clusters is None:
            return partial(restricted.row_errors, self.fit.model, self.leverage, directions, gaps)
        return self.clusters.errors(self.clusters.pattern(directions, gaps))

    def run(self, data: Passes, count: int) -> RestrictedTests:
        errors = self.fit.sandwich.errors + 0 * self.fit.values
        tested = np.flatnonzero(errors > 0)
        # In standard errors, so that a gap is the data's own t.
        directions = self.fit.loadings[tested, None] / errors[tested, None, None]
        rows = 2 + 3 * (3 if data.layout.two_way else 1)
        terms, stopped = np.full((len(errors), rows, count), np.nan), 0
        if len(tested):
            made = self._each_null(data, count, directions)
            terms[tested] = made.values.T.reshape(len(tested), rows, count)
            stopped = len(np.unique(made.unconverged))
        wald, replay = partial(self._wald, data, count), partial(self._replay, data)
        return RestrictedTests(terms, stopped, wald, replay)

    def _each_null(self, data: Passes, count: int, directions: Floats) -> Replicates:
        if (clusters := self._by_cluster(data.layout, count)) is None:
            cost = self._cost(data.layout, 3 * len(directions), True)
            return data.replicates(self._terms_by_row, count, directions, cost=cost)
        found = []
        for own in directions:
            line = [clusters.pattern(own, np.zeros(1)), clusters.pattern(own, np.ones(1), 0.0)]
            found.append(self._map(data, clusters, line, own))
        maps, stopped = zip(*found, strict=True)
        work = partial(_by_cluster, self.multipliers, self.fit.sandwich.correction, _terms)
        cost = self._cost(data.layout, 2 * len(maps), False)
        made = data.replicates(work, count, maps, cost=cost)
        return replace(made, unconverged=np.arange(count * any(stopped)))

    def _by_cluster(self, layout: Layout, count: int) -> ClusterGrams | None:
        """Unless the replicates are better made from the rows."""
        if self.clusters is None or layout.two_way:
            return None
        projects = self.demeaned is not None and self.clusters.dummies is None
        return None if projects and layout.n_units > min(count, MAX_PROJECTED) else self.clusters

    def _map(
        self, data: Passes, clusters: ClusterGrams, patterns: list[Pattern], directions: Floats
    ) -> tuple[ScoreMap, bool]:
        projected, stopped = None, False
        if self.demeaned is not None and clusters.dummies is None:
            found = restricted.projected_scores(data, self.demeaned, clusters, patterns, directions)
            projected, stopped = found
        return ScoreMap.of(clusters, patterns, directions, projected), stopped

    def _cost(self, layout: Layout, estimates: int, by_row: bool) -> Cost:
        q, units = self.fit.model.design.size, layout.n_rows if by_row else layout.n_units
        return Cost(4.0 * units * (q + 20) * estimates, 64 * estimates)

    def _refits(
        self, data: Passes, batch: Ints, null: Floats, gaps: Floats, directions: Floats
    ) -> tuple[Floats, list[tuple[Floats, int]], bool]:
        """The replicates' moves, their squared scores, and if the solver stopped short."""
        errors: Draws = MultipliedErrors(self.multipliers, self.errors(null, gaps))
        stopped, model = False, replace(self.fit.model, loadings=directions)
        gammas = data.reduce(_projections, model.basis, batch, errors, label="Replicates")
        if self.demeaned is not None:
            data, errors, stopped = self.demeaned.projected(data, batch, errors)
        squares = LeastSquaresRefits(model, errors, batch, gammas).squares(data)
        return gammas @ directions.T, squares, stopped

    def _parts(self, layout: Layout, batch: Ints) -> list[Ints]:
        return pieces(batch, WIDTH) if self.demeaned is not None or layout.clustered else [batch]

    def _terms_by_row(self, data: Passes, batch: Ints, directions: Floats) -> Replicates:
        """Three nulls fix the line and the parabola."""
        made, correction = [], self.fit.sandwich.correction
        for part in self._parts(data.layout, batch):
            columns, stopped = [], False
            for own in directions:
                refits = [self._refits(data, part, own, t, own) for t in np.c_[[-1.0, 0, 1]]]
                moves, squares, short = zip(*refits, strict=True)
                columns += [moves[1], moves[2] - moves[1]]
                for low, middle, high in zip(*map(two_way_terms, squares), strict=True):
                    parabola = [middle, (high - low) / 2, (high + low) / 2 - middle]
                    columns += [correction * term for term in parabola]
                stopped |= any(short)
            made.append(Replicates(np.hstack(columns), unconverged=part[: stopped * len(part)]))
        return Replicates.join(made)

    def _wald(
        self, data: Passes, count: int, contrasts: Floats, gaps: Floats
    ) -> tuple[Floats, Any]:
        """The contrasts' covariance, and what gives the replicates' statistics under their null."""
        model, correction = self.fit.model, self.fit.sandwich.correction
        directions = contrasts @ model.loadings
        lengths = np.linalg.norm(directions, axis=1)
        found = covariance(data, replace(model, loadings=directions), correction)
        null = (directions / lengths[:, None], gaps / lengths)
        return found, partial(self._wald_statistics, data, count, *null)

    def _wald_statistics(self, data: Passes, count: int, null: Floats, gaps: Floats) -> Floats:
        clusters = self._by_cluster(data.layout, count)
        cost = self._cost(data.layout, len(null) ** (1 if clusters else 2), clusters is None)
        if clusters is None:
            return data.replicates(self._wald_by_row, count, null, gaps, cost=cost).values[:, 0]
        found, _ = self._map(data, clusters, [clusters.pattern(null, gaps)], null)
        work = partial(_by_cluster, self.multipliers, self.fit.sandwich.correction, _quadratic)
        return data.replicates(work, count, [found], cost=cost).values[:, 0]

    def _wald_by_row(self, data: Passes, batch: Ints, null: Floats, gaps: Floats) -> Replicates:
        """Covariances follow from the variances of sums of two directions."""
        (down, across), made = np.triu_indices(len(null)), []
        own, sums = np.flatnonzero(down == across), (null[down] + null[across]) / 2

        def matrices(squares: Floats) -> Floats:
            whole = np.empty((len(squares), len(null), len(null)))
            products = 2 * squares - (squares[:, own[down]] + squares[:, own[across]]) / 2
            whole[:, down, across] = whole[:, across, down] = products
            return whole * self.fit.sandwich.correction

        for part in self._parts(data.layout, batch):
            moves, squares, _ = self._refits(data, part, null, gaps, sums)
            ways = [(matrices(each), count) for each, count in squares]
            found = ways[0][0]
            for b in range(len(part) if ways[1:] else 0):
                found[b] = two_way([(each[b], count) for each, count in ways], True)
            made.append(_quadratic(moves[:, own], found))
        return Replicates(np.vstack(made))

    def _replay(self, data: Passes, b: int, contrasts: Floats, gaps: Floats) -> Replay:
        null, model = contrasts @ self.fit.loadings, self.fit.model
        errors = MultipliedErrors(self.multipliers, self.errors(null, gaps))
        move = restricted.restricted_move(null, gaps)
        return self.fit.replay(data, _UnderNull(errors, model.basis, move), b)


@dataclass(frozen=True)
class _UnderNull(Errors):
    """Errors about the restricted fit, as errors about the fit itself."""

    errors: Draws
    basis: Callable[[Tile], Floats]
    move: Floats

    def draw(self, tile: Tile, batch: Ints) -> Array:
        return self.errors.draw(tile, batch) + self.basis(tile) @ self.move


def _projections(tile: Tile, basis: RowTerms, batch: Ints, errors: Draws) -> Floats:
    return errors.sums(tile, batch, basis(tile))


def _by_cluster(
    drawn: Draws, correction: float, finish: Any, data: Passes, batch: Ints, maps: list[ScoreMap]
) -> Replicates:
    """It reads no rows. `finish` takes each map's moves and their covariances."""
    units, made = Tile(0, np.empty((data.layout.n_units, 0))), []
    for part in pieces(batch, max(2**17 // maps[0].influences.size, 32)):
        drawing = drawn.draw(units, part)
        found = (each.apply(drawing) for each in maps)
        made.append(np.hstack([finish(moves, correction * squares) for moves, squares in found]))
    return Replicates(np.vstack(made))


def _terms(moves: Floats, products: Floats) -> Floats:
    return np.column_stack([moves, products[:, 0, 0], 2 * products[:, 0, 1], products[:, 1, 1]])


def _quadratic(moves: Floats, covariances: Floats) -> Floats:
    """A singular covariance gives a statistic as large as can be."""
    sizes = np.einsum("bii->b", covariances)[:, None, None]
    ridge = (1e-15 * sizes + 1e-300) * np.eye(moves.shape[1])
    return np.abs(moves[:, None] @ np.linalg.solve(covariances + ridge, moves[..., None]))[:, 0]
