"""What `subsample` and `little_bootstraps` share: fits to a few of the rows at a time."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dhboot.contracts.arguments import whole_number
from dhboot.contracts.arrays import Floats, Ints
from dhboot.contracts.passes import Passes, stack
from dhboot.contracts.records import Estimate, Replay, Replicates
from dhboot.contracts.tiles import Tile
from dhboot.engine.local import LocalPasses
from dhboot.engine.passes import GraphPasses
from dhboot.errors import CalibrationWarning, InputError
from dhboot.estimators.base import Estimator, Fit, Request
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


def whole_estimate(call: Call, data: GraphPasses, size: int) -> Estimate | None:
    """The estimate from all rows, or None for a function that cannot be given them all."""
    if call.whole_data_fit():
        return call.fit(data)[0]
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
    return None


@dataclass(frozen=True)
class Refit:
    """Fits the estimator to a subset from scratch."""

    estimator: Estimator
    request: Request
    width: int

    @classmethod
    def of(cls, call: Call, whole: Estimate) -> "Refit":
        """A constant that the whole data chose, such as Huber's scale, stays as it is."""
        estimator: Any = call.estimator
        chosen = {name: value for name, value in whole.tuning.items() if name in vars(estimator)}
        estimator = replace(estimator, **chosen) if chosen else estimator
        return cls(estimator, call.request, len(whole.values))

    def __call__(self, subset: Passes, number: int) -> tuple[Estimate, Fit] | None:
        try:
            fitted = self.estimator.numbered(number).fit(subset, self.request)
        except InputError:
            return None
        return fitted if len(fitted[0].values) == self.width else None

    def failed(self, numbers: Ints, rows: int) -> Replicates:
        reason = "drew rows that cannot give every parameter, as when a column is constant in them"
        return Replicates(np.full((rows, self.width), np.nan), failures={reason: numbers})


def first_estimate(call: Call, data: GraphPasses, size: int) -> Estimate:
    """For the parameters' names."""
    return data.fold(_fit_head, [size], call.estimator, call.request, label="Fitting")


def _fit_head(data: Passes, size: int, estimator: Estimator, request: Request) -> Estimate:
    head = LocalPasses.holding(replace(data.head(size), units=None), data.budget)
    return estimator.numbered(0).fit(head, request)[0]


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
