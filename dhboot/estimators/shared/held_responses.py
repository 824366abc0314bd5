"""A block of many responses in memory, fitted by products with all of them at once.

A least-squares estimate is a vector of pulls times the response, and the pulls depend on the design
alone. So one response is fitted as usual, for the pulls, the degrees of freedom and the notes.
What has no such form here is left to each response's own fit.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np

from dhboot.contracts.arrays import Floats, Ints, column_squares
from dhboot.contracts.draws import Draws
from dhboot.contracts.passes import Passes
from dhboot.contracts.records import Estimate, Replay, Replicates
from dhboot.contracts.request import Request
from dhboot.contracts.tiles import Tile
from dhboot.design.nuisance import HeldBasis
from dhboot.errors import DataWarning, listing
from dhboot.estimators.base import Estimator, Fit
from dhboot.estimators.shared.in_step import one_response
from dhboot.estimators.shared.responses import SharedDraws, fit_each
from dhboot.inference.marginal import Multiplication
from dhboot.kernels.marginal import studentized
from dhboot.schemes.base import Scheme

#: With a row of more leverage than this, each response is fitted alone.
MAX_LEVERAGE = 1 - 1e-6


@dataclass(frozen=True)
class Regressors:
    """Orthonormal columns of √w times a design, and the loadings of some reported parameters."""

    basis: Floats
    loadings: Floats
    intercept: bool


#: From one response's fit and rows, the designs of its parameters in their order.
Designs = Callable[[Any, Tile], list[Regressors]]


def fit_held(
    estimator: Estimator, data: Passes, request: Request, designs: Designs
) -> tuple[Estimate, Fit] | None:
    assert request.responses is not None
    if data.layout.clustered:
        return None
    tile = data.load()
    r = int(np.ptp(tile.responses, axis=0).argmax())
    alone = data.with_response(r)
    estimate, fit = estimator.fit(alone, replace(request, responses=[request.responses[r]]))
    known = ~np.isnan(estimate.values)
    if fit.attach(alone) is not alone or not (known.any() and np.all(estimate.errors, where=known)):
        return None
    parts = [_AllResiduals.of(own, tile) for own in designs(fit, one_response(tile, r))]
    if max(part.leverage.max() for part in parts) > MAX_LEVERAGE:
        return None
    m, marginal = data.layout.n_responses, estimate.pooled_errors is not None
    values = np.hstack([part.values for part in parts]) + 0 * estimate.values
    errors = np.hstack([part.errors for part in parts]) + 0 * values
    notes, exact = list(estimate.notes), ~errors.astype(bool).any(axis=1, where=~np.isnan(errors))
    if exact.any():
        names = listing([request.responses[r] for r in np.flatnonzero(exact).tolist()])
        text = f"Responses that are constant, or fitted exactly, have no test: {names}."
        notes.append(DataWarning(text))
    if marginal:
        values[exact] = errors[exact] = np.nan
    pooled = np.hstack([p.pooled for p in parts]).ravel() + 0 * values.ravel() if marginal else None
    same = {name: np.tile(a, m) for name, a in vars(estimate).items() if isinstance(a, np.ndarray)}
    own: Any = {"values": values.ravel(), "errors": errors.ravel(), "pooled_errors": pooled}
    joined = replace(estimate, names=request.crossed(estimate.names), notes=notes, **same | own)
    slow = cache(lambda: fit_each(estimator, data, request)[1])
    return joined, HeldResponses(tile, parts, values.ravel(), pooled, alone, fit, slow)


@dataclass(frozen=True)
class _AllResiduals:
    """Of all responses on one design. Arrays of parameters have a row a response."""

    design: Regressors
    pulls: Floats
    leverage: Floats
    values: Floats
    residuals: Floats

    @classmethod
    def of(cls, design: Regressors, tile: Tile) -> "_AllResiduals":
        basis, roots = design.basis, tile.root_weights[:, None]
        shifts, gammas, e = HeldBasis(basis, roots, design.intercept).split(tile.responses)
        e[:, column_squares(e) <= 1e-26 * column_squares(gammas)] = 0
        pulls = basis @ design.loadings.T
        shifted = (roots.T @ pulls) * (np.abs(roots.T @ pulls) > 1e-12 * (roots.T @ np.abs(pulls)))
        values = gammas.T @ design.loadings.T + shifts[:, None] * shifted
        return cls(design, pulls, np.einsum("ij,ij->i", basis, basis), values, e)

    def sizes(self, power: float) -> Floats:
        return self.residuals / ((1 - self.leverage) ** power)[:, None]

    @property
    def errors(self) -> Floats:
        return np.sqrt((self.residuals**2).T @ (self.pulls**2 / (1 - self.leverage)[:, None]))

    @property
    def freedom(self) -> int:
        basis = self.design.basis
        return int(np.count_nonzero(basis.any(axis=1))) - basis.shape[1]

    @property
    def pooled(self) -> Floats:
        squares = np.einsum("ij,ij->j", self.residuals, self.residuals) / self.freedom
        return np.sqrt(np.outer(squares, (self.pulls**2).sum(axis=0)))


class _Unsuited(Exception):
    pass


def _terms(sizes: Floats, pulls: Floats) -> Floats:
    return (sizes[:, :, None] * pulls[:, None]).reshape(len(sizes), -1)


class SeparateRegressions(Fit, ABC):
    """Each regression has residuals of its own, so the wild schemes only give it multipliers."""

    @abstractmethod
    def multiplied(self, data: Passes, batch: Ints, wild: Multiplication) -> Replicates: ...

    def refit_wild(self, data: Passes, batch: Ints, draws: Any, studentize: bool) -> Replicates:
        wild = Multiplication(draws.multipliers, studentize, draws.sizes.leverage)
        return self.multiplied(data, batch, wild)

    def multiply_scores(self, data: Passes, batch: Ints, *args: Any) -> Replicates:
        return self.multiplied(data, batch, Multiplication(*args))

    def multiply_floored(self, data: Passes, batch: Ints, *args: Any) -> Replicates:
        return self.multiplied(data, batch, Multiplication(*args)._replace(floored=True))


@dataclass(frozen=True)
class HeldResponses(SeparateRegressions):
    tile: Tile
    parts: list[_AllResiduals]
    values: Floats
    #: Marginal's standard errors under equal variances.
    pooled: Floats | None
    #: One response's data and fit, and what gives every response's own fit.
    alone: Passes
    first: Any
    slow: Callable[[], Any]

    def _woven(self, each: Iterable[Floats]) -> Floats:
        """From each design's rows of (response, parameter), to the parameters' order."""
        m = self.tile.responses.shape[1]
        arrays = [a.reshape(len(a), m, -1) for a in each]
        whole = np.concatenate(arrays, axis=2) if len(arrays) > 1 else arrays[0]
        return whole.reshape(len(whole), -1)

    def prepare(self, data: Passes, scheme: Scheme, seed: int) -> Draws:
        if (corrections := getattr(scheme, "corrections", None)) is None:
            return self.slow().prepare(data, scheme, seed)
        scale, df = corrections(self.alone, self.first, self.parts[0].sizes(0.5))
        first = self.first.prepare(self.alone, scheme, seed)
        return SharedDraws(scheme, seed, first, scale=scale.ravel(), df=df.ravel())

    def replicate(self, data: Passes, batch: Ints, draws: Draws, studentize: bool) -> Replicates:
        try:
            own = draws.first if isinstance(draws, SharedDraws) else draws
            return own.refit(self, data, batch, studentize)
        except _Unsuited:
            return self.slow().replicate(data, batch, draws, studentize)

    def refit_response(self, *_: Any) -> Replicates:
        raise _Unsuited

    def multiplied(self, data: Passes, batch: Ints, wild: Multiplication) -> Replicates:
        draws, studentize, leverage, floored = wild
        sums, power = partial(draws.sums, self.tile, batch), 0.5 * leverage
        if not studentize:
            moves = self._woven(sums(_terms(p.sizes(power), p.pulls)) for p in self.parts)
            return Replicates(np.add(moves, self.values, out=moves))
        if self.pooled is None:
            raise _Unsuited
        # As in `inference.marginal`, with a column for each response.
        v, k, made = draws.draw(self.tile, batch), len(self.parts), []
        for j, part in enumerate(self.parts):
            length, r = np.linalg.norm(part.pulls), part.sizes(power)
            u, ones = part.pulls / length, np.ones(r.shape[1])
            share, values = u * u / (1 - u * u), self.values[j::k].copy()
            squares = (v[:1] if draws.signs else v) ** 2 @ (share * r * r)
            found = (v @ (u * r), v @ (share * u * r), squares, (share * u * u).sum() * ones)
            floors = floored * self.pooled[j::k] ** 2 * (part.freedom + 1)
            made.append(studentized(*found, values, length * ones, floors, part.freedom))
        refitted, errors = map(self._woven, zip(*made, strict=True))
        return Replicates(refitted, errors)

    def refit_weights(
        self, data: Passes, batch: Ints, draws: Draws, studentize: bool
    ) -> Replicates:
        if studentize:
            raise _Unsuited
        weights, moves = draws.draw(self.tile, batch).astype(np.float64), []
        for part in self.parts:
            basis, loadings = part.design.basis, part.design.loadings
            grams = np.stack([weights @ (basis * column[:, None]) for column in basis.T], axis=1)
            if np.linalg.eigvalsh(grams).min() < 1e-8 * weights.mean():
                raise _Unsuited
            solved = np.linalg.solve(grams, loadings.T).transpose(2, 0, 1)
            moves.append(np.stack([(s @ basis.T * weights) @ part.residuals for s in solved], 2))
        return Replicates(self._woven(moves) + self.values)

    def leave_rows_out(self, tile: Tile) -> Floats:
        rows = tile.rows
        each = (
            _terms(p.residuals[rows], p.pulls[rows] / (p.leverage[rows, None] - 1))
            for p in self.parts
        )
        return self._woven(each) + 0 * self.values

    def residuals(self, tile: Tile) -> Any:
        """For their leverage."""
        return self.first.residuals(one_response(tile, 0))

    def by_response(self, data: Passes, work: Callable[..., Any], *args: Any) -> list[Any]:
        return self.slow().by_response(data, work, *args)

    def replay(self, data: Passes, draws: Draws, b: int) -> Replay:
        return self.slow().replay(data, draws, b)
