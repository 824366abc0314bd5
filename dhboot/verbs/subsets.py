"""What `subsample` and `little_bootstraps` share: fits to a few of the rows at a time."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np

from dhboot.contracts.arguments import whole_number
from dhboot.contracts.arrays import Floats, Ints, Mask
from dhboot.contracts.passes import Passes, stack
from dhboot.contracts.records import Estimate, Replay, Replicates
from dhboot.contracts.request import Request
from dhboot.contracts.returned import LabelError
from dhboot.contracts.tiles import Tile
from dhboot.engine.local import LocalPasses
from dhboot.engine.passes import GraphPasses
from dhboot.errors import CalibrationWarning, Error, InputError, listing
from dhboot.estimators.base import Estimator, Fit
from dhboot.estimators.shared.response_blocks import fit_in_task
from dhboot.schemes.weights.subsets import Even
from dhboot.verbs.run import Run


def subset_size(run: Run, size: Any, usual: float, most: int) -> int:
    """The units in a subset. A regression's default keeps p/size at a twentieth or less."""
    layout = run.layout
    needed = run.estimator.rows_needed(len(run.inputs.names)) * layout.n_units / layout.n_rows
    if size is None:
        size = max(min(round(max(usual, 20 * needed)), most), 2)
    size = whole_number("size", size, 2, layout.n_units)
    if size <= needed:
        raise InputError(
            f"Subsets of {size:,} are too small for {len(run.inputs.names):,} columns. Raise "
            "size, or use dh.bootstrap."
        )
    if (share := needed / size) > 0.1:
        warning = CalibrationWarning(
            f"The subsets have only {1 / share:.1f} rows for each parameter, so intervals can be "
            f"off by {(1 - share) ** -0.5 - 1:.0%} or more in width. Raise size, or use "
            "dh.bootstrap."
        )
        run.note([warning])
    return size


def first_fit(
    run: Run, data: GraphPasses, size: int, *, copies: bool | None
) -> tuple[Estimate, "Refit", bool]:
    """The estimate, the means to refit it, and whether it is from all rows.

    A function that cannot be given them all gets the first few, for the parameters' names.
    `copies` tells whether a unit can be in a subset twice, or None if it can in a resample.
    """
    if run.whole_data_fit():
        run.estimator = run.estimator.expecting(copies)
        estimate, fit, _ = run.fit(data)
        if (effects := fit.shared_effects) > 0.1 * run.layout.n_rows * size / run.layout.n_units:
            warning = CalibrationWarning(
                f"A subset has too few rows to estimate {effects:,} absorbed effects, so intervals "
                "are too wide. Raise size, pass the factor as groups, or use dh.bootstrap."
            )
            run.note([warning])
        return estimate, Refit.of(run, estimate, fit), True
    need = run.estimator.resident_bytes(run.layout) * size / run.layout.n_units
    if need > run.engine.runner.memory:
        raise InputError(f"Subsets of {size:,} need {need / 1e9:.2g} GB a task. Lower size.")
    warning = CalibrationWarning(
        f"{run.estimator!r} cannot be given all rows at once, so the estimate is the "
        "mean of the subsets' estimates. It has the bias of a sample of that size, and "
        "the subsets' own noise, which the intervals allow for only in part."
    )
    run.note([warning])
    estimator = run.estimator.expecting(copies, all_rows=False).numbered(0)
    estimate, fit = estimator.fit(_head(data, size), run.request)
    run.n_parameters = len(estimate.values)
    run.note(estimate.notes)
    return estimate, Refit.of(run, estimate, fit), False


@dataclass(frozen=True)
class Refit:
    """Fits the estimator to a subset from scratch."""

    estimator: Estimator
    request: Request
    #: The parameters that all rows cannot give.
    lost: Mask

    @classmethod
    def of(cls, run: Run, whole: Estimate, fit: Fit) -> "Refit":
        return cls(fit.settled(run.estimator, whole), run.request, np.isnan(whole.values))

    def __call__(self, subset: Passes, number: int) -> tuple[Estimate, Fit] | None:
        try:
            fitted = fit_in_task(self.estimator.numbered(number), subset, self.request)
        except LabelError:
            raise
        except InputError:
            return None
        lost = np.isnan(fitted[0].values)
        # A regression that drops one more column changes what its other slopes mean.
        exact = self.estimator.rows_needed(0) > 0
        alike = np.array_equal(lost, self.lost) if exact else len(lost) == len(self.lost)
        return fitted if alike else None

    def failed(self, numbers: Ints, rows: int) -> Replicates:
        reason = "drew rows that cannot give every parameter, as when a column is constant in them"
        return Replicates(np.full((rows, len(self.lost)), np.nan), failures={reason: numbers})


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
    run: Run, data: Passes, weights_of: Callable[[int], tuple[Ints, Floats]], b: int
) -> Replay:
    members, weights = weights_of(b)
    by_unit = np.bincount(members, weights, run.layout.n_units)
    y, weights = data.reduce(_replay_rows, by_unit, merge=stack, label="Replaying")
    held = run.estimator.held
    return Replay(y if held is None or held.y is None else np.asarray(held.y), weights)


def _replay_rows(tile: Tile, by_unit: Floats) -> Replay:
    y = None if tile.y is None else tile.y.copy()
    return Replay(y, by_unit[tile.unit_numbers()] * tile.row_weights)
