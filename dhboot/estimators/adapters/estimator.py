"""An estimator that is somebody's own code, and so needs its rows all at once."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from math import isclose
from typing import Any, ClassVar, NamedTuple

import numpy as np

from dhboot.contracts.arrays import Floats, Ints
from dhboot.contracts.draws import Draws
from dhboot.contracts.passes import Cost, Passes
from dhboot.contracts.permutations import Null, Permutations
from dhboot.contracts.records import Estimate, Note, Replay, Replicates
from dhboot.contracts.request import Request
from dhboot.contracts.targets import Targets
from dhboot.contracts.tiles import Layout, Tile
from dhboot.errors import CalibrationWarning, Error, InputError, users_fault
from dhboot.estimators.adapters.callables import Wrapped
from dhboot.estimators.adapters.containers import column_names, copy, height, numbers, take
from dhboot.estimators.adapters.held import Held
from dhboot.estimators.adapters.permutation import Called, function_null
from dhboot.estimators.base import Estimator, Fit, Job
from dhboot.inference.serial import stand_in
from dhboot.schemes.base import Choice, Scheme
from dhboot.schemes.responses.parametric import Parametric, Sampled
from dhboot.schemes.weights.pairs import Pairs

#: Turns a call's seconds into the flops by which batches are sized.
FLOPS_A_SECOND = 2e11


class Form(NamedTuple):
    """What the fit to the data themselves settles for all the others."""

    names: Sequence[str]
    coding: list[str]
    #: Whether the copies of a cluster get labels of their own.
    relabels: bool = False


@dataclass(frozen=True, repr=False)
class Adapter(Estimator):
    wrapped: Wrapped
    flat: bool = False
    held: Held | None = None  # type: ignore[misc]
    #: The replicate that a fit is for, if it is one.
    number: int | None = None
    form: Form | None = None
    #: Whether a cluster can reach the function twice. None: unless it is given weights.
    copies: bool | None = None

    refuses: ClassVar = {"fit": "has no analytic standard error"}
    weights_are_counts = True

    @property
    def uses_response(self) -> bool | None:  # type: ignore[override]
        return self.wrapped.takes_response

    def __repr__(self) -> str:
        return self.wrapped.title

    def describe_run(self) -> tuple[str, Any]:
        return repr(self), self.wrapped.subject

    def numbered(self, number: int) -> "Adapter":
        return replace(self, number=number)

    def expecting(self, copies: bool | None, all_rows: bool = True) -> "Adapter":
        if all_rows or copies is not None or self.wrapped.regresses:
            return replace(self, copies=copies)
        # Nor can a resample's copied rows be held.
        return replace(self, copies=None, wrapped=replace(self.wrapped, prefers_weights=True))

    @property
    def fit_type(self) -> type[Fit]:
        return AdapterFit

    def accepts(self, scheme: Scheme) -> bool:
        if isinstance(scheme, Parametric):
            return scheme.sampler is not None
        return super().accepts(scheme) and (scheme.counts or self.wrapped.takes_weights)

    def check(self, layout: Layout, request: Request) -> int:
        if layout.weighted and not self.wrapped.takes_weights:
            raise InputError(
                f"sample_weight was given, but {self!r} takes no weights. Give a function an "
                "argument named weights, or use a model whose fit takes sample_weight."
            )
        return 0

    def rows_needed(self, n_columns: int) -> int:
        return n_columns + 1 if self.wrapped.regresses else 0

    def warnings(self, layout: Layout, choice: Choice | None = None) -> Iterator[Note]:
        yield from super().warnings(layout, choice)
        kappa = self._width(layout) / layout.n_rows
        if choice is not None and self.wrapped.regresses and kappa > 0.2:
            yield CalibrationWarning(
                f"At p/n = {kappa:.2g} resampling rows fails for most models: without a penalty "
                "intervals are too wide (1.3 times the variance at 0.3, and 3 times at 0.5), and "
                "with one they are off centre. Use dh.OLS, dh.Huber or dh.DebiasedLasso."
            )

    def _width(self, layout: Layout) -> int:
        X = None if self.held is None else self.held.X
        shape = getattr(X, "shape", (0, len(column_names(X) or ())))
        return layout.n_columns if X is None else int(np.prod(shape[1:]))

    def resident_bytes(self, layout: Layout) -> int:
        # The data, a resample, and as much again for the function's own work.
        if self.held is not None and isinstance(self.held.X, np.ndarray):
            return 3 * self.held.X.nbytes
        sparse = self.held is not None and hasattr(self.held.X, "nnz")
        return 3 * layout.n_rows * (layout.itemsize * (1 if sparse else self._width(layout)) + 8)

    def cost(self, layout: Layout, scheme: Scheme, studentize: bool) -> Cost:
        return Cost(1e6 + 100.0 * layout.nbytes, 1024, resident=True)

    def arguments(self, tile: Tile, rows: Ints | None = None) -> tuple[Any, Any]:
        """X and y as the caller passed them: perhaps shared, unless `rows` picks from held ones."""
        if self.held is None:
            return tile.X[:, 0] if self.flat else tile.X, tile.y
        own = tile.X[:, 0]
        if rows is None and len(own) == height(self.held.X) and (np.diff(own) == 1).all():
            return self.held.X, self.held.y
        relabel = self.form is not None and self.form.relabels
        return self.held.take(own if rows is None else own.take(rows), relabel=relabel)

    def evaluate(self, X: Any, y: Any, weights: Floats | None, seed: int, b: int | None) -> Any:
        if weights is None and self.wrapped.prefers_weights:
            weights = np.ones(height(X))
        X = X.lazy() if self.held is not None and self.held.lazy else X
        with users_fault(repr(self), b):
            return self.wrapped(X, y, weights, seed)

    def matched(self, returned: Any, columns: Sequence[str], b: int | None) -> Floats:
        """A replicate's values in the places of the data's own, with NaN for what it lacks."""
        assert self.form is not None
        names, found = self.form.names, self.wrapped.parameters(returned, columns)
        if self.wrapped.coding(returned) != self.form.coding or np.isnan(found.values).all():
            return np.full(len(names), np.nan)
        values = found.ordered(names, repr(self), f"in replicate {b}")
        if len(values) != len(names):
            raise InputError(
                f"{self!r} gave {len(names)} values on the data and {len(values)} in replicate "
                f"{b}. Return a dict or a Series, whose labels say which is which, or keep every "
                "level in each resample with strata."
            )
        return values

    def fit(self, data: Passes, request: Request) -> tuple[Estimate, Fit]:
        values, form = data.fold(self._fit_rows, [request.columns], request.seed, label="Fitting")
        targets = request.choose(form.names)
        reported = targets.apply(np.where(np.isfinite(values), values, np.nan))
        columns = request.columns if self.wrapped.regresses else ()
        fit = AdapterFit(replace(self, number=None, form=form), targets, request.seed, columns)
        return Estimate(targets.names(form.names), reported, notes=self._notes(form)), fit

    @property
    def permutation_schemes(self) -> tuple[str, ...]:
        return ("sign-flip",) if self.uses_response is False else ("permute", "sign-flip")

    def permutation_null(
        self, data: Passes, request: Request, wanted: Permutations
    ) -> tuple[Sequence[str], Null]:
        if not (wanted.flips or data.layout.has_response):
            raise InputError("There is no response to permute. Pass y, or scheme='sign-flip'.")
        estimate, fit = replace(self, copies=False).fit(data, request)
        assert isinstance(fit, AdapterFit)
        called = Called(self.arguments, fit.reported, estimate.values)
        return estimate.names, function_null(data, wanted, called, fit.deletion_cost(data.layout))

    def _notes(self, form: Form) -> list[CalibrationWarning]:
        copies = not self.wrapped.prefers_weights if self.copies is None else self.copies
        if form.relabels or not copies or self.held is None or self.held.labels is None:
            return []
        message = (
            f"{self!r} gives other values when the clusters are renamed, so a cluster that is "
            "drawn twice keeps its label. If the function also groups by that label, it merges "
            "the copies, and the intervals are wrong. Pass as groups a column that only tells "
            "the clusters apart, and take values from another."
        )
        return [CalibrationWarning(message)]

    def _fit_rows(self, data: Passes, columns: Sequence[str], seed: int) -> tuple[Floats, Form]:
        tile = data.load()
        X, y = self.arguments(tile)
        returned = self.evaluate(copy(X), copy(y), copy(tile.weights), seed, self.number)
        if self.form is not None:
            return self.matched(returned, columns, self.number), self.form
        values, names = self.wrapped.parameters(returned, columns)
        if not len(values) or (self.number is None and not np.isfinite(values).any()):
            raise InputError(
                f"{self!r} gives no finite number on the data themselves, but {returned!r:.60} "
                f"({type(returned).__name__}), so there is nothing to resample. Look for missing "
                "values or a division by zero."
            )
        plain = [f"statistic{j}" for j in range(len(values))]
        if len(values) == 1:
            function = getattr(self.wrapped.subject, "func", self.wrapped.subject)  # of a partial
            name = str(getattr(function, "__name__", ""))
            plain = [name if name.isidentifier() else "statistic"]
        coding = self.wrapped.coding(returned)
        return values, Form(names or plain, coding, self._renames(tile, seed))

    def _renames(self, tile: Tile, seed: int) -> bool:
        """Whether labels only tell clusters apart, and are not values such as a trend's years."""
        if (held := self.held) is None or (labels := held.labels) is None:
            return False
        rows = tile.X[:, 0]
        units = labels.units[rows]
        order = np.random.default_rng(0).permutation(np.unique(units))

        def value(kept: Ints, units: Ints) -> dict[Any, float]:
            X, y = labels.written((held.X, held.y), rows[kept], units[kept])
            try:
                returned = self.evaluate(X, y, take(tile.weights, kept), seed, None)
                values, names = self.wrapped.parameters(returned, ())
            except Error:
                return {}
            pairs = zip(names or range(len(values)), values, strict=True)
            return {name: number for name, number in pairs if np.isfinite(number)}

        # Half of the clusters take the others' labels. Failing that, all take another's.
        for count in ((len(order) + 1) // 2, len(order)):
            kept = np.flatnonzero(np.isin(units, order[:count]))
            if own := value(kept, units):
                renamed = np.zeros(len(labels.examples), np.int64)
                renamed[order] = np.roll(order, -min(count, len(order) - 1))
                other = value(kept, renamed[units])
                return own.keys() == other.keys() and all(
                    isclose(own[name], other[name], rel_tol=1e-4, abs_tol=1e-12) for name in own
                )
        return False


@dataclass(frozen=True)
class AdapterFit(Fit):
    estimator: Adapter
    targets: Targets
    seed: int
    columns: Sequence[str]

    def deletion_cost(self, layout: Layout) -> Cost:
        return self.estimator.cost(layout, Pairs(), False)

    def first_influences(self, data: Passes, rows: int) -> tuple[Floats, bool]:
        if (held := self.estimator.held) is None:
            return super().first_influences(data, rows)
        X, y = (numbers(a) for a in held.take(data.head(rows).X[:, 0], relabel=False))
        response = y[:, 0] if y.shape[1] == 1 and np.isfinite(y).all() else None
        return stand_in(X, response) if X.size else stand_in(y, None), False

    def resample(self, data: Passes, job: Job) -> Replicates:
        """Times one replicate first, so that batches are short, yet long beside their reading."""
        reading, seconds = data.fold(self._time, [0], job.draws, label="Timing")
        cost = replace(job.cost, flops=FLOPS_A_SECOND * seconds / max(1, 80 * reading))
        return data.replicates(self.replicate, job.count, job.draws, False, cost=cost)

    def _time(self, data: Passes, b: int, draws: Draws) -> tuple[float, float]:
        start = time.perf_counter()
        tile = data.load()
        read = time.perf_counter()
        self._on_rows(tile, np.array([b]), draws)
        return read - start, time.perf_counter() - read

    def refit_weights(
        self, data: Passes, batch: Ints, draws: Draws, studentize: bool
    ) -> Replicates:
        return self._on_rows(data.load(), batch, draws)

    refit_response = refit_weights  # a sampler's new data

    def reported(self, X: Any, y: Any, weights: Floats | None, b: int) -> Floats:
        returned = self.estimator.evaluate(X, y, weights, self.seed, b)
        values = self.estimator.matched(returned, self.columns, b)
        return self.targets.apply(np.where(np.isfinite(values), values, np.nan))

    def settled(self, estimator: Estimator, estimate: Estimate) -> Estimator:
        return self.estimator

    def _on_rows(self, tile: Tile, batch: Ints, draws: Draws) -> Replicates:
        values = np.full((len(batch), len(self.targets)), np.nan)
        whole = cache(partial(self.estimator.arguments, tile))
        for row, b in zip(values, batch.tolist(), strict=True):
            if (resample := self._resample(tile, whole, draws, b)) is not None:
                X, y, weights = resample
                row[:] = self.reported(X, y, weights, b)
        reason = "gave NaN or an infinite value, or lacked a label or a class"
        failures = {reason: batch[np.isnan(values).any(axis=1)]}
        return Replicates(values, failures=failures)

    def _resample(self, tile: Tile, whole: Callable[[], Any], draws: Draws, b: int) -> Any:
        """X, y and weights, or None if no row was drawn. `whole` gives the tile's X and y."""
        if draws.whole and not self.estimator.wrapped.prefers_weights:
            rows = draws.rows(tile, b)
            if not len(rows):
                return None
            if (held := self.estimator.held) and held.labels:
                return *self.estimator.arguments(tile, rows), take(tile.weights, rows)
            return [take(part, rows) for part in (*whole(), tile.weights)]
        X, y = whole()
        if not isinstance(draws, Sampled):
            weights = draws.draw(tile, np.array([b]))[0]
            return copy(X), copy(y), weights if tile.weights is None else weights * tile.weights
        if y is None:
            return draws.sample(b, X, copy(X)), None, copy(tile.weights)
        return copy(X), draws.sample(b, y, copy(X), copy(y)), copy(tile.weights)

    def replay(self, data: Passes, draws: Draws, b: int) -> Replay:
        held = self.estimator.held
        if not isinstance(draws, Sampled):
            y, weights = super().replay(data, draws, b)
            return Replay(y if held is None or held.y is None else np.asarray(held.y), weights)
        if not data.layout.has_response:
            raise InputError("The sampler drew a new X, which no response or weights can replay.")
        tile = data.load()
        _, y, weights = self._resample(tile, partial(self.estimator.arguments, tile), draws, b)
        return Replay(np.asarray(y), np.ones(len(tile)) if weights is None else weights)
