"""What `subsample` and `little_bootstraps` share: fits to a few of the rows at a time."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np

from dhboot.contracts.arguments import whole_number
from dhboot.contracts.arrays import Floats, Ints
from dhboot.contracts.passes import Passes, stack
from dhboot.contracts.records import Estimate, Replay, Replicates
from dhboot.contracts.returned import LabelError
from dhboot.contracts.tiles import Tile
from dhboot.engine.local import LocalPasses
from dhboot.engine.passes import GraphPasses
from dhboot.errors import CalibrationWarning, Error, InputError, listing
from dhboot.estimators.adapters.estimator import Foreign, ForeignFit
from dhboot.estimators.base import Estimator, Fit, Request
from dhboot.estimators.statistic import Statistic, StatisticFit
from dhboot.schemes.weights.subsets import Even
from dhboot.verbs.calibration import REGRESSIONS
from dhboot.verbs.call import Call


def subset_size(call: Call, size: Any, usual: float, most: int) -> int:
    """The units in a subset. A regression's default keeps p/size at a twentieth or less."""
    layout = call.layout
    needed = (len(call.inputs.names) + 1) * layout.n_units / layout.n_rows
    if call.estimator.family not in REGRESSIONS and not call.is_model:
        needed = 0
    if size is None:
        size = max(min(round(max(usual, 20 * needed)), most), 2)
    size = whole_number("size", size, 2, layout.n_units)
    if size <= needed:
        raise InputError(
            f"Subsets of {size:,} are too small for {len(call.inputs.names):,} columns. Raise "
            "size, or use dh.bootstrap."
        )
    if (share := needed / size) > 0.1:
        warning = CalibrationWarning(
            f"The subsets have only {1 / share:.1f} rows for each parameter, so intervals can be "
            f"off by {(1 - share) ** -0.5 - 1:.0%} or more in width. Raise size, or use "
            "dh.bootstrap."
        )
        call.note([warning])
    return size


def first_fit(
    call: Call, data: GraphPasses, size: int, *, copies: bool | None
) -> tuple[Estimate, "Refit", bool]:
    """The estimate, the means to refit it, and whether it is from all rows.

    A function that cannot be given them all gets the first few, for the parameters' names.
    `copies` tells whether a unit can be in a subset twice, or None if it can in a resample.
    """
    if isinstance(call.estimator, Foreign):
        call.estimator = replace(call.estimator, copies=copies)
    if call.whole_data_fit():
        estimate, fit = call.fit(data)
        return estimate, Refit.of(call, estimate, fit), True
    need = call.estimator.resident_bytes(call.layout) * size / call.layout.n_units
    if need > call.engine.runner.memory:
        raise InputError(f"Subsets of {size:,} need {need / 1e9:.2g} GB a task. Lower size.")
    call.note(
        [
            CalibrationWarning(
                f"{call.estimator!r} cannot be given all rows at once, so the estimate is the "
                "mean of the subsets' estimates. It has the bias of a sample of that size, and "
                "the subsets' own noise, which the intervals allow for only in part."
            )
        ]
    )
    estimator = call.estimator
    if isinstance(estimator, Foreign) and copies is None and not call.is_model:
        # Nor can a resample's copied rows be held.
        estimator = replace(estimator, wrapped=replace(estimator.wrapped, prefers_weights=True))
    estimate, fit = estimator.numbered(0).fit(_head(data, size), call.request)
    call.note(estimate.notes)
    return estimate, Refit.of(call, estimate, fit), False


@dataclass(frozen=True)
class Refit:
    """Fits the estimator to a subset from scratch."""

    estimator: Estimator
    request: Request
    width: int

    @classmethod
    def of(cls, call: Call, whole: Estimate, fit: Fit) -> "Refit":
        """A constant that the whole data chose, such as Huber's scale, stays as it is."""
        estimator: Any = call.estimator
        # Users' code is held to the labels that it gave for the whole data.
        if isinstance(fit, ForeignFit):
            estimator = fit.estimator
        elif isinstance(fit, StatisticFit) and isinstance(estimator, Statistic):
            estimator = fit.checked
        chosen = {name: value for name, value in whole.tuning.items() if name in vars(estimator)}
        estimator = replace(estimator, **chosen) if chosen else estimator
        return cls(estimator, call.request, len(whole.values))

    def __call__(self, subset: Passes, number: int) -> tuple[Estimate, Fit] | None:
        try:
            fitted = self.estimator.numbered(number).fit(subset, self.request)
        except LabelError:
            raise
        except InputError:
            return None
        return fitted if len(fitted[0].values) == self.width else None

    def failed(self, numbers: Ints, rows: int) -> Replicates:
        reason = "drew rows that cannot give every parameter, as when a column is constant in them"
        return Replicates(np.full((rows, self.width), np.nan), failures={reason: numbers})


def _head(data: Passes, size: int) -> Passes:
    return LocalPasses.holding(replace(data.head(size), units=None), data.budget)


def copied(fit: Fit, subset: Passes, times: int, number: int) -> Floats:
    """The estimate if each row stood there this many times."""
    return fit.replicate(subset, np.array([number]), Even(times), False).values[0]


def size_dependence(
    data: Passes, refit: Refit, size: int, estimate: Estimate, values: Floats
) -> Iterator[CalibrationWarning]:
    """A total of a few rows estimates something other than the total of all."""
    known = np.ma.masked_invalid(values)
    gaps, spreads = abs(known.mean(axis=0) - estimate.values).filled(0), known.std(axis=0).filled(0)
    grows = (gaps > 4 * spreads + 1e-6 * np.abs(estimate.values)) & (len(values) >= 20)
    # A total that is near zero shows only when the rows are doubled.
    with suppress(Error):
        if (fitted := refit(head := _head(data, size), 0)) is not None:
            once, twice = fitted[0].values, copied(fitted[1], head, 2, 0)
            grows |= (once != 0) & np.isclose(twice, 2 * once, rtol=1e-6, atol=0)
    if grows.any():
        yield CalibrationWarning(
            f"{listing(list(compress(estimate.names, grows)))} changes with the "
            "number of rows, as a total does, so the subsets estimate something else and the "
            "intervals are wrong. Estimate a mean and multiply it, or use dh.bootstrap or "
            "dh.little_bootstraps."
        )


def averaged(estimate: Estimate, values: Floats) -> Estimate:
    return replace(estimate, values=np.nanmean(values, axis=0), errors=None, notes=())


def replay(
    call: Call, data: Passes, weights_of: Callable[[int], tuple[Ints, Floats]], b: int
) -> Replay:
    members, weights = weights_of(b)
    by_unit = np.bincount(members, weights, call.layout.n_units)
    y, weights = data.reduce(_replay_rows, by_unit, merge=stack, label="Replaying")
    held = call.estimator.held
    return Replay(y if held is None or held.y is None else np.asarray(held.y), weights)


def _replay_rows(tile: Tile, by_unit: Floats) -> Replay:
    weights = by_unit[tile.unit_numbers()]
    y = None if tile.y is None else tile.y.copy()
    return Replay(y, weights if tile.weights is None else weights * tile.weights)
