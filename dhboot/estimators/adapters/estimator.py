"""An estimator that is somebody's own code, and so needs its rows all at once."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dhboot.contracts.arrays import Floats, Ints
from dhboot.contracts.draws import Draws
from dhboot.contracts.passes import Cost, Passes
from dhboot.contracts.records import Estimate, Replay, Replicates
from dhboot.contracts.targets import Targets
from dhboot.contracts.tiles import Layout, Tile
from dhboot.errors import InputError, users_fault
from dhboot.estimators.adapters.callables import Wrapped
from dhboot.estimators.base import Estimator, Fit, Job, Request
from dhboot.schemes.base import Kind, Scheme
from dhboot.schemes.responses.parametric import Parametric, Sampled

#: Turns a call's seconds into the flops by which batches are sized.
FLOPS_A_SECOND = 2e11


class Held(NamedTuple):
    """The caller's own objects. The table's one column then holds the numbers of their rows."""

    X: Any
    y: Any


def _take(data: Any, rows: Ints) -> Any:
    if data is None:
        return None
    if hasattr(data, "iloc"):  # a repeated label would make the index useless for aligning
        return data.take(rows).reset_index(drop=True)
    return data.take(rows, axis=0) if isinstance(data, np.ndarray) else data[rows]


def _copy(data: Any) -> Any:
    return data.copy() if hasattr(data, "copy") else data


@dataclass(frozen=True, repr=False)
class Foreign(Estimator):
    wrapped: Wrapped
    flat: bool = False
    held: Held | None = None  # type: ignore[misc]
    #: The replicate that a fit is for, if it is one.
    number: int | None = None

    family = "function"
    weights_are_counts = True

    @property
    def uses_response(self) -> bool | None:  # type: ignore[override]
        return self.wrapped.takes_response

    def __repr__(self) -> str:
        return self.wrapped.title

    def describe_run(self) -> tuple[str, Any]:
        return repr(self), self.wrapped.subject

    def numbered(self, number: int) -> "Foreign":
        return replace(self, number=number)

    def accepts(self, scheme: Scheme) -> bool:
        if isinstance(scheme, Parametric):
            return scheme.sampler is not None
        return super().accepts(scheme) and (scheme.counts or self.wrapped.takes_weights)

    def check(self, layout: Layout, request: Request) -> None:
        if layout.weighted and not self.wrapped.takes_weights:
            raise InputError(
                f"sample_weight was given, but {self!r} takes no weights. Give a function an "
                "argument named weights, or use a model whose fit takes sample_weight."
            )

    def resident_bytes(self, layout: Layout) -> int:
        # The data, a resample, and as much again for the function's own work.
        if self.held is not None and isinstance(self.held.X, np.ndarray):
            return 3 * self.held.X.nbytes
        width = layout.n_columns if self.held is None else int(np.prod(self.held.X.shape[1:]))
        sparse = self.held is not None and hasattr(self.held.X, "nnz")
        return 3 * layout.n_rows * (layout.itemsize * (1 if sparse else width) + 8)

    def cost(self, layout: Layout, kind: Kind, studentize: bool) -> Cost:
        return Cost(1e6 + 100.0 * layout.nbytes, 1024, resident=True)

    def arguments(self, tile: Tile) -> tuple[Any, Any]:
        """X and y as the caller passed them. They are shared: copy them for the caller's code."""
        if self.held is None:
            return tile.X[:, 0] if self.flat else tile.X, tile.y
        rows = tile.X[:, 0]
        if len(rows) == self.held.X.shape[0] and (np.diff(rows) == 1).all():
            return self.held
        return _take(self.held.X, rows), _take(self.held.y, rows)

    def evaluate(self, X: Any, y: Any, weights: Floats | None, seed: int, b: int | None) -> Any:
        with users_fault(repr(self), b):
            return self.wrapped(X, y, weights, seed)

    def numbers(self, returned: Any) -> Floats:
        found = self.wrapped.values(returned)
        try:
            values = np.atleast_1d(np.asarray(found).astype(np.float64, casting="same_kind"))
        except (TypeError, ValueError):
            values = np.empty(0)
        if values.ndim != 1 or not len(values):
            shape = f" of shape {found.shape}" if hasattr(found, "shape") else ""
            raise InputError(
                f"{self!r} returned {type(found).__name__}{shape}. It must return a number or a "
                "1-D array of numbers."
            )
        return values

    def fit(self, data: Passes, request: Request) -> tuple[Estimate, Fit]:
        values, names = data.fold(self._fit_rows, [request.columns], request.seed, label="Fitting")
        targets = request.choose(names)
        reported = targets.apply(np.where(np.isfinite(values), values, np.nan))
        fit = ForeignFit(replace(self, number=None), targets, request.seed)
        return Estimate(targets.names(names), reported), fit

    def _fit_rows(self, data: Passes, columns: Sequence[str], seed: int) -> Any:
        tile = data.load()
        X, y = self.arguments(tile)
        returned = self.evaluate(_copy(X), _copy(y), _copy(tile.weights), seed, self.number)
        values = self.numbers(returned)
        if self.number is None and not np.isfinite(values).any():
            raise InputError(
                f"{self!r} gives {values[0]} on the data themselves, so there is nothing to "
                "resample. Look for missing values or a division by zero."
            )
        plain = [f"statistic{j}" for j in range(len(values))] if len(values) > 1 else ["statistic"]
        return values, self.wrapped.names(returned, columns) or plain


@dataclass(frozen=True)
class ForeignFit(Fit):
    estimator: Foreign
    targets: Targets
    seed: int

    def deletion_cost(self, layout: Layout) -> Cost:
        return self.estimator.cost(layout, "weights", False)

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

    def replicate(self, data: Passes, batch: Ints, draws: Draws, studentize: bool) -> Replicates:
        return self._on_rows(data.load(), batch, draws)

    def _on_rows(self, tile: Tile, batch: Ints, draws: Draws) -> Replicates:
        X, y = self.estimator.arguments(tile)
        values = np.full((len(batch), self.targets.total), np.nan)
        for row, b in zip(values, batch.tolist(), strict=True):
            new_X, new_y, weights = self._resample(tile, X, y, draws, b)
            if not np.shape(new_X)[0]:
                continue
            found = self.estimator.numbers(
                self.estimator.evaluate(new_X, new_y, weights, self.seed, b)
            )
            if len(found) != len(row):
                raise InputError(
                    f"{self.estimator!r} gave {len(row)} values on the data and {len(found)} in "
                    f"replicate {b}. Make it give the same ones each time, or keep every level "
                    "in each resample with strata."
                )
            row[:] = found
        values = self.targets.apply(np.where(np.isfinite(values), values, np.nan))
        failures = {"gave NaN or an infinite value": batch[np.isnan(values).any(axis=1)]}
        return Replicates(values, failures=failures)

    def _resample(self, tile: Tile, X: Any, y: Any, draws: Draws, b: int) -> tuple[Any, Any, Any]:
        wrapped = self.estimator.wrapped
        if isinstance(draws, Sampled):
            if y is None:
                return draws.sample(b, _copy(X)), None, _copy(tile.weights)
            return _copy(X), draws.sample(b, _copy(X), _copy(y)), _copy(tile.weights)
        if draws.whole and not (wrapped.takes_weights and wrapped.prefers_weights):
            rows = draws.rows(tile, b)
            return _take(X, rows), _take(y, rows), _take(tile.weights, rows)
        weights = draws.draw(tile, np.array([b]))[0]
        return _copy(X), _copy(y), weights if tile.weights is None else weights * tile.weights

    def replay(self, data: Passes, draws: Draws, b: int) -> Replay:
        held = self.estimator.held
        if not isinstance(draws, Sampled):
            y, weights = super().replay(data, draws, b)
            return Replay(y if held is None or held.y is None else np.asarray(held.y), weights)
        if not data.layout.has_response:
            raise InputError("The sampler drew a new X, which no response or weights can replay.")
        tile = data.load()
        _, y, weights = self._resample(tile, *self.estimator.arguments(tile), draws, b)
        return Replay(np.asarray(y), np.ones(len(tile)) if weights is None else weights)
