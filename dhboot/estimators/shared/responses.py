"""Several responses on one design. Each has its own fit, and all share the draws and the passes."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dhboot.contracts.arrays import Array, Floats, Ints
from dhboot.contracts.draws import Draws
from dhboot.contracts.groups import Clustering, Finish, Grouping, Keyed
from dhboot.contracts.passes import Cost, Passes
from dhboot.contracts.records import Estimate, Note, Replay, Replicates, RestrictedTests
from dhboot.contracts.request import Request
from dhboot.contracts.tiles import Layout, Tile
from dhboot.errors import InputError, listing
from dhboot.estimators.base import Estimator, Fit, Job
from dhboot.estimators.shared.in_step import in_step, one_response
from dhboot.inference.sandwich import Influence, Sandwich
from dhboot.schemes.base import Scheme


def fit_each(estimator: Estimator, data: Passes, request: Request) -> tuple[Estimate, Fit]:
    assert request.responses is not None
    alone = [replace(request, responses=[name]) for name in request.responses]
    estimates, fits = zip(*in_step(data, estimator.fit, alone), strict=True)
    joined = Estimate.join(estimates, request.crossed(estimates[0].names))
    joined = replace(joined, notes=_notes(estimates, request.responses))
    return joined, EachResponse(fits, joined.errors)


def _notes(estimates: Sequence[Estimate], responses: Sequence[str]) -> list[Note]:
    """What does not hold for all responses names those that it is about."""
    notes, about = {}, defaultdict(list)
    for estimate, response in zip(estimates, responses, strict=True):
        for note in estimate.notes:
            notes[str(note)] = note
            about[str(note)].append(response)
    for text, which in about.items():
        if len(which) != len(responses):
            notes[text] = type(notes[text])(f"{listing(which)}: {text}")
    return list(notes.values())


@dataclass(frozen=True, eq=False)
class SharedDraws(Draws):
    """One scheme and seed for all responses. Its `df` is NaN where that is the fit's."""

    scheme: Scheme
    seed: int
    #: One response's draws; and each one's, unless the tasks are to prepare those.
    first: Draws
    each: Sequence[Draws] = ()

    @classmethod
    def of(cls, scheme: Scheme, seed: int, each: Sequence[Draws], width: int) -> "SharedDraws":
        scale, df = (
            np.concatenate([np.broadcast_to(np.nan if v is None else v, width) for v in values])
            for values in ([d.scale for d in each], [d.df for d in each])
        )
        notes, tuning = [note for draws in each for note in draws.notes], each[0].tuning
        return cls(scheme, seed, each[0], each, scale=scale, df=df, notes=notes, tuning=tuning)

    @property
    def reweights(self) -> bool:  # type: ignore[override]
        return self.first.reweights

    def draw(self, tile: Tile, batch: Ints) -> Array:
        return self.first.draw(tile, batch)

    def probabilities(self, count: int, first: int = 0) -> Floats | None:
        return self.first.probabilities(count, first)

    def adjust(self, estimate: Estimate) -> Estimate:
        df = estimate.df if self.df is None else np.where(np.isnan(self.df), estimate.df, self.df)
        return replace(self.first.adjust(estimate), df=df)


@dataclass(frozen=True)
class EachResponse(Fit):
    """It has the abilities to leave units out that the responses' own fits have."""

    fits: Sequence[Any]
    errors: Any

    failure = "could not be fitted"

    def _each(self, data: Passes, method: str, *args: Any) -> list[Any]:
        """This method of each response's fit. An argument that is a list has an item for each."""

        def call(own: Passes, r: int) -> Any:
            fit, given = self.fits[r], (a[r] if isinstance(a, list) else a for a in args)
            return getattr(fit, method)(fit.attach(own), *given)

        return in_step(data, call, range(len(self.fits)))

    def by_response(self, data: Passes, work: Callable[..., Any], *args: Any) -> list[Any]:
        return in_step(data, lambda own, fit: work(fit, fit.attach(own), *args), self.fits)

    @property
    def shared_effects(self) -> int:
        return self.fits[0].shared_effects

    def prepare(self, data: Passes, scheme: Scheme, seed: int) -> SharedDraws:
        each = self._each(data, "prepare", scheme, seed)
        return SharedDraws.of(scheme, seed, each, len(self.errors) // len(self.fits))

    def _draws(self, data: Passes, draws: Draws) -> list[Draws]:
        if not isinstance(draws, SharedDraws):
            return [draws] * len(self.fits)
        return list(draws.each or self.prepare(data, draws.scheme, draws.seed).each)

    def replicate(self, data: Passes, batch: Ints, draws: Draws, studentize: bool) -> Replicates:
        made = self._each(data, "replicate", batch, self._draws(data, draws), studentize)
        return Replicates.beside(made)

    def resample(self, data: Passes, job: Job) -> Any:
        return super().resample(data, replace(job, cost=job.cost.times(len(self.fits))))

    def restricted_tests(self, data: Passes, draws: Any, count: int) -> RestrictedTests | None:
        if not draws.scheme.method:
            return None
        each = []
        for r, (fit, own) in enumerate(zip(self.fits, self._draws(data, draws), strict=True)):
            each.append(fit.restricted_tests(fit.attach(data.with_response(r)), own, count))
        terms = np.concatenate([tests.terms for tests in each])
        return RestrictedTests(terms, max(tests.unconverged for tests in each))

    def replay(self, data: Passes, draws: Draws, b: int) -> Replay:
        each = self._each(data, "replay", self._draws(data, draws), b)
        return Replay(np.column_stack([own.y for own in each]), each[0].weights)

    def leave_units_out(self, data: Passes, units: Ints) -> Replicates:
        return Replicates.beside(self._each(data, "leave_units_out", units))

    def deletion_cost(self, layout: Layout) -> Cost:
        return self.fits[0].deletion_cost(layout).times(len(self.fits))

    def _of_tiles(self, method: str) -> list[Callable[..., Any]]:
        if type(self.fits[0]).attach is not Fit.attach:
            raise AttributeError(f"Each response's {method} needs tiles of its own.")
        return [getattr(fit, method) for fit in self.fits]

    @property
    def leave_rows_out(self) -> Callable[[Tile], Floats]:
        return partial(_rows_beside, self._of_tiles("leave_rows_out"))

    @property
    def leave_clusters_out(self) -> Callable[[Clustering], tuple[Grouping, Finish]]:
        return partial(_clusters_beside, self._of_tiles("leave_clusters_out"))

    def covariance(self, data: Passes) -> Floats:
        try:
            influences = self._of_tiles("influence")
        except AttributeError:
            refusal = "These responses have no analytic covariance: use dh.bootstrap."
            raise InputError(refusal) from None
        terms = partial(_rows_beside, influences, clustered=data.layout.clustered)
        products = Sandwich(partial(_influence, terms), len(self.errors)).meat(data, True).squares
        scale = self.errors / np.maximum(np.diag(products), 1e-300) ** 0.5
        return products * np.outer(scale, scale)

    def first_response(self, data: Passes) -> tuple[Passes, Fit]:
        return self.fits[0].attach(data.with_response(0)), self.fits[0]

    def first_influences(self, data: Passes, rows: int) -> tuple[Floats, bool]:
        few, fit = self.first_response(data)
        return fit.first_influences(few, rows)[0], False

    def residuals(self, tile: Tile) -> Any:
        """For their leverage."""
        return self.fits[0].residuals(one_response(tile, 0))


def _influence(terms: Callable[[Tile], Floats], tile: Tile) -> Influence:
    return Influence(np.nan_to_num(terms(tile)))


def _rows_beside(steps: Sequence[Callable[..., Floats]], tile: Tile, **options: Any) -> Floats:
    return np.hstack([step(one_response(tile, r), **options) for r, step in enumerate(steps)])


def _clusters_beside(methods: Sequence[Any], clusters: Clustering) -> tuple[Grouping, Finish]:
    groupings, finishes = zip(*(method(clusters) for method in methods), strict=True)
    first, m = groupings[0], len(methods)
    step = partial(_keyed_beside, [grouping.step for grouping in groupings])
    condense = first.condense and partial(_apart, [grouping.condense for grouping in groupings])
    finish = Finish(partial(_apart, [own.step for own in finishes]), m * finishes[0].width)
    return replace(first, step=step, width=m * first.width, condense=condense), finish


def _keyed_beside(steps: Sequence[Callable[[Tile], Keyed]], tile: Tile) -> Keyed:
    return _joined([step(one_response(tile, r)) for r, step in enumerate(steps)])


def _apart(steps: Sequence[Callable[[Ints, Floats], Keyed]], keys: Ints, rows: Floats) -> Keyed:
    parts = map(np.ascontiguousarray, np.hsplit(rows, len(steps)))
    return _joined([step(keys, part) for step, part in zip(steps, parts, strict=True)])


def _joined(parts: Sequence[Keyed]) -> Keyed:
    return parts[0][0], np.hstack([rows for _, rows in parts])
