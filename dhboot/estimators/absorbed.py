"""Least squares with absorbed factors: OLS on the demeaned data, and what that alone gets wrong.

A factor that crosses the units must be projected out again of new errors, and under new weights.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dhboot.contracts.abilities import WorkingModel
from dhboot.contracts.arrays import Array, Floats, Ints, pieces
from dhboot.contracts.draws import Draws
from dhboot.contracts.groups import RowTerms
from dhboot.contracts.passes import Cost, Passes, stack
from dhboot.contracts.permutations import Null, Permutations
from dhboot.contracts.reads import Reads
from dhboot.contracts.records import Estimate, Note, Replay, Replicates
from dhboot.contracts.request import Request
from dhboot.contracts.tiles import Layout, Tile
from dhboot.contracts.views import TileView, Viewed
from dhboot.design import absorbing
from dhboot.design.absorbing import Absorber, Effects
from dhboot.design.demeaned import (
    WIDTH,
    Absorbed,
    Demeaned,
    Shifted,
    absorb_factors,
    as_one_task,
    block_height,
    less_effects,
    with_indicators,
)
from dhboot.design.factorization import ABSORBED
from dhboot.design.factors import Factor, WeightsInFit, title
from dhboot.design.indicators import MAX_FACTORED, Dummies
from dhboot.errors import InputError
from dhboot.estimators.base import Fit
from dhboot.estimators.ols import OLS, OLSFit
from dhboot.estimators.permutation.least_squares import least_squares_null
from dhboot.inference.restricted import ClusterGrams
from dhboot.schemes.base import Choice, Scheme
from dhboot.schemes.responses.hadamard_wild import HadamardWild
from dhboot.schemes.responses.wild import Wild
from dhboot.solvers.least_squares import LeastSquares

#: Under new weights, up to this many indicators are quicker as columns than absorbed anew.
MAX_REWEIGHTED = 128


def absorbing_if_asked(estimator: Any) -> Any:
    if not isinstance(estimator, OLS) or not estimator.absorb:
        return estimator
    if type(estimator) not in (OLS, AbsorbingOLS):
        raise InputError("A subclass of OLS cannot absorb factors. Use OLS, or pass indicators.")
    return AbsorbingOLS(False, estimator.collinear, estimator.absorb)


@dataclass(frozen=True, repr=False)
class AbsorbingOLS(OLS):
    """What `OLS(absorb=...)` is run as."""

    name = "OLS"

    @property
    def fit_type(self) -> type[Fit]:
        return AbsorbedFit

    @property
    def reads(self) -> Reads:
        labels = {f"factor{i}": factor for i, factor in enumerate(self.absorb)}
        return replace(super().reads, labels=labels)

    def accepts(self, scheme: Scheme) -> bool:
        """The Hadamard estimator needs the whole hat matrix, the effects' part included."""
        return super().accepts(scheme) and not isinstance(scheme, HadamardWild)

    def automatic(self, layout: Layout) -> Choice:
        if layout.clustered or layout.strata is not None:
            return super().automatic(layout)
        return Choice(Wild(), "scaled by leverage, it holds with many effects", "t")

    def _with_effects(self, layout: Layout) -> Layout:
        """Effects count in p/n, unless they may be nested in the clusters."""
        effects = 0 if layout.clustered else sum(layout.levels[side] for side in self.reads.labels)
        return replace(layout, n_columns=min(layout.n_columns + effects, layout.n_rows - 1))

    def warnings(self, layout: Layout, choice: Choice | None = None) -> Iterator[Note]:
        return super().warnings(self._with_effects(layout), choice)

    def jackknife_warnings(
        self, layout: Layout, delete: int, correction: str | None
    ) -> Iterator[Note]:
        if layout.n_responses > 1 and (correction or (delete == 1 and layout.n_units > 2000)):
            raise InputError("With absorbed factors this jackknife takes one response at a time.")
        if correction == "trace":
            raise InputError("correction='trace' takes no absorbed factors. Use 'leverage'.")
        return super().jackknife_warnings(self._with_effects(layout), delete, correction)

    def cost(self, layout: Layout, scheme: Scheme, studentize: bool) -> Cost:
        cost = super().cost(layout, scheme, studentize)
        return replace(cost, fit_passes=cost.fit_passes + 1 + len(self.absorb))

    def factors(self, data: Passes) -> list[Factor]:
        sides = enumerate(self.reads.labels.items())
        return [Factor.of(data, title(factor, i), side) for i, (side, factor) in sides]

    def permutation_null(
        self, data: Passes, request: Request, wanted: Permutations
    ) -> tuple[Sequence[str], Null]:
        """Permuted residuals leave the effects' span, so all indicators become columns."""
        if data.layout.n_responses > 1:
            raise InputError("With several responses, pass the factors as categorical columns.")
        indicators = Dummies(None, tuple(self.factors(data)), WeightsInFit())
        if indicators.size > MAX_FACTORED:
            raise InputError(
                f"A permutation test absorbs up to {MAX_FACTORED:,} levels, and these are "
                f"{indicators.size:,}. Use dh.bootstrap with scheme='restricted-wild'."
            )
        self._absorbed(data, request)  # for its refusal of collinear columns
        basis = absorbing.basis(data, indicators, indicators.factored(data).whitener)
        names, chosen = request.columns, request.choose(request.columns)
        columns = [*(f"effect {i}" for i in range(basis.width)), *names]
        weights = np.pad(chosen.apply(np.eye(len(names))).T, [(0, 0), (basis.width, 0)])
        view = TileView(partial(_after_indicators, basis), len(columns), block_height(len(columns)))
        wide = replace(request, columns=columns, targets=weights)
        _, null = least_squares_null(Viewed(data, view), wide, wanted, False, True)
        return chosen.names(names), replace(null, view=view)

    def _absorbed(self, data: Passes, request: Request) -> Absorbed:
        drop = self.collinear == "drop"
        return as_one_task(data, absorb_factors, self.factors(data), request.columns, drop)

    def fit(self, data: Passes, request: Request) -> tuple[Estimate, Fit]:
        demeaned, design, notes, cells = self._absorbed(data, request)
        rows = demeaned.attach(data) if cells is None else data.with_rows(cells)
        estimate, fit = self._fitted(rows, request, design, notes)
        return estimate, AbsorbedFit(**vars(fit), demeaned=demeaned, cells=cells)


@dataclass(frozen=True)
class AbsorbedFit(OLSFit):
    demeaned: Demeaned
    cells: Tile | None

    def attach(self, data: Passes) -> Passes:
        return self.demeaned.attach(data)

    @property
    def rank(self) -> tuple[int, bool]:
        return self.model.design.size + self.model.design.absorbed - 1, True

    @property
    def shared_effects(self) -> int:
        return self.model.design.absorbed - 1

    @property
    def crossed(self) -> Demeaned | None:
        return self.demeaned if self.demeaned.crossing else None

    def cluster_grams(self, data: Passes, leverage: bool) -> ClusterGrams | None:
        rows = data if self.cells is None else data.with_rows(self.cells)
        return super().cluster_grams(rows, leverage)

    def predicted_by_cluster(self, data: Passes) -> RowTerms:
        if not (clusters := self.crossed and self.cluster_grams(data, True)):
            return super().predicted_by_cluster(data)
        return clusters.errors(clusters.pattern(np.empty((0, self.model.design.size)), np.empty(0)))

    def replay(self, data: Passes, draws: Draws, b: int) -> Replay:
        y, weights = super().replay(data, draws, b)
        return Replay(data.reduce(_response, merge=stack) if draws.reweights else y, weights)

    def explicit(self, data: Passes) -> tuple[Fit, Passes]:
        if not data.layout.clustered:  # its leverages are the whole fit's
            return self, data
        if (indicators := self._indicators(data.layout.two_way)) is None:
            return self._plain(self.model), data
        if indicators.size > MAX_FACTORED:
            return _Refitting(self), data
        return self._with_indicators(data, indicators)

    def working_model(self, leverage: bool) -> WorkingModel:
        """The effects' leverage is one more column, on which no parameter loads."""
        model = super().working_model(leverage)
        if not (leverage and self.demeaned.crossing):
            return model
        loadings = np.pad(model.loadings, [(0, 0), (0, 1)])
        return model._replace(rows=self._with_leverage, loadings=loadings)

    def _with_leverage(self, tile: Tile) -> Floats:
        return np.insert(self.model.with_residuals(tile), -1, tile.side[ABSORBED][:, 1] ** 0.5, 1)

    def _indicators(self, within_units: bool) -> Dummies | None:
        """Those that must be fitted anew under weights that vary `within_units`, or do not."""
        absorber = self.demeaned.absorber
        if within_units:
            return Dummies(None, absorber.factors, absorber.indicators.weights)
        return self.demeaned.explicit if self.demeaned.crossing else None

    def _plain(self, model: LeastSquares) -> OLSFit:
        return OLSFit(model, self.sandwich, self.values)

    def _with_indicators(self, data: Passes, indicators: Dummies) -> tuple[OLSFit, Passes]:
        basis = absorbing.basis(data, indicators, indicators.factored(data).whitener)
        wide, design = with_indicators(data, self.model.design, basis)
        loadings = np.pad(self.model.loadings, [(0, 0), (0, basis.width)])
        return self._plain(LeastSquares(design, loadings)), wide

    def refit_weights(
        self, data: Passes, batch: Ints, draws: Draws, studentize: bool
    ) -> Replicates:
        if (indicators := self._indicators(not draws.by_unit)) is None:
            return super().refit_weights(data, batch, draws, studentize)
        if indicators.size > MAX_REWEIGHTED:
            each = [self._refit(data, one, draws, studentize) for one in batch[:, None]]
            return Replicates.join(each)
        fit, wide = self._with_indicators(data, indicators)
        parts = pieces(batch, max(data.budget // (64 * fit.model.design.size**2), 1))
        return Replicates.join([fit.refit_weights(wide, part, draws, studentize) for part in parts])

    def _refit(self, data: Passes, one: Ints, draws: Draws, studentize: bool) -> Replicates:
        """Demeaned under the replicate's own weights, and then reweighted as any fit is."""
        old, p = self.demeaned.absorber, data.layout.n_columns
        weights = partial(_reweighted, old.indicators.weights, draws, one)
        absorber = Absorber.of(data, old.factors, weights)
        solution = absorber.solve(data, Shifted(np.zeros(p + 1)), p + 1, "reweighted")
        view = TileView(partial(less_effects, solution.effects), p)
        demeaned = Viewed(solution.effects.attach(data), view)
        # Studentized replicates are solved directly, and this basis is not orthonormal.
        made = super().refit_weights(demeaned, one, _ByRow(draws), True)
        errors, stopped = made.errors if studentize else None, one[: solution.shortfall > 0]
        return replace(made, errors=errors, unconverged=stopped)

    def _projected(
        self, gammas: Floats, data: Passes, batch: Ints, draws: Draws, studentize: bool
    ) -> Replicates:
        if not (studentize and self.demeaned.crossing):
            return super()._projected(gammas, data, batch, draws, studentize)
        made = []
        for part, moves in zip(pieces(batch, WIDTH), pieces(gammas, WIDTH), strict=True):
            attached, errors, stopped = self.demeaned.projected(data, part, draws)
            own = super()._projected(moves, attached, part, errors, True)
            made.append(replace(own, unconverged=part[: stopped * len(part)]))
        return Replicates.join(made)


@dataclass(frozen=True)
class _Refitting(Fit):
    """With too many effects for a closed form, leaving out a cluster is a refit."""

    fit: AbsorbedFit

    def refit_weights(self, *args: Any) -> Replicates:
        return self.fit.refit_weights(*args)

    def working_model(self, leverage: bool) -> WorkingModel:
        raise InputError(
            f"This covariance takes up to {MAX_FACTORED:,} levels of factors that cross the "
            "clusters. Use covariance='cr1', or dh.jackknife, which refits without each cluster."
        )


def _after_indicators(basis: Effects, tile: Tile) -> Tile:
    return replace(tile, X=np.hstack([basis.residuals(tile), tile.X]))


def _response(tile: Tile) -> Floats:
    return tile.response + tile.side[ABSORBED][:, 0]


def _reweighted(weights: Any, draws: Draws, one: Ints, tile: Tile) -> Floats:
    own = weights(tile)
    return draws.draw(tile, one)[0] * (1.0 if own is None else own)


@dataclass(frozen=True)
class _ByRow(Draws):
    """So that no sums by cluster are kept for later replicates, which could not use them."""

    draws: Draws
    by_unit = False

    def draw(self, tile: Tile, batch: Ints) -> Array:
        return self.draws.draw(tile, batch)
