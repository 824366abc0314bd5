"""What goes wrong in experiments. The bounds come from `bench.studies.experiments`."""

from collections.abc import Iterator, Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from dhboot.contracts.arrays import Floats, Mask
from dhboot.contracts.records import Note
from dhboot.errors import CalibrationWarning, DataWarning, InputError, ResultWarning, listing
from dhboot.estimators.experiments.comparison import CompareFit
from dhboot.estimators.ratio import NEAR_ZERO

#: This skewness of an estimate moves one side's 2.5% to 3.3%.
MAX_SKEW = 0.1
#: With fewer effective units, (Σψ²)²/Σψ⁴, the standard error is itself very uncertain.
FEW_EFFECTIVE = 6.0
#: Each arm should have this many rows beyond a quantile.
FEW_BEYOND = 10


class Caution(NamedTuple):
    #: For the summary.
    word: str
    #: Which of the reported parameters.
    chosen: Mask
    kind: type[ResultWarning]
    #: The words that follow their names.
    text: str


def of_arms(fit: CompareFit, noun: str) -> Iterator[Note]:
    arms, (_, _, units, split) = fit.metrics.sums.arms, fit.arms
    if few := [arms.name(a) for a in np.flatnonzero(units < 2).tolist()]:
        text = f"{listing(few)} has only one {noun} or none, so its spread is unknown"
        remedy = "Check the arms' spelling, and that groups are the units that were randomized."
        if units[0] < 2 or (units[1:] < 2).all():
            raise InputError(f"{text} and nothing can be compared. {remedy}")
        yield DataWarning(f"{text} and it gets NaN. {remedy}")
    if split:
        yield DataWarning(
            f"{split:,} cluster{' is' if split == 1 else 's are'} in more than one arm of "
            f"{arms.by!r}. Each row counts in its own arm, and a cluster's rows are resampled "
            "together. If whole clusters were randomized, this is a fault of assignment or logging."
        )


def of_parameters(fit: CompareFit, noun: str) -> list[Caution]:
    """A parameter gets only the first that applies to it."""
    with np.errstate(invalid="ignore", divide="ignore"):
        cautions = list(_cautions(fit, noun))
    seen, found = _touched(fit, (fit.arms.units < 2)[:, None]), []
    for caution in cautions:
        if (chosen := caution.chosen & ~seen).any():
            found.append(caution._replace(chosen=chosen))
        seen |= chosen
    return found


def warnings_of(cautions: Sequence[Caution], names: Sequence[str]) -> list[Note]:
    return [c.kind(f"{listing(list(compress(names, c.chosen)))} {c.text}") for c in cautions]


def _touched(fit: CompareFit, marked: Any, baseline_only: bool = False) -> Mask:
    """The reported parameters that use any of the values marked by arm and metric."""
    (metrics, arms), marked = fit.parameters, np.broadcast_to(marked, fit.arm_values.shape)
    used = marked[0, metrics] | (marked[arms, metrics] & (not baseline_only))
    return np.isnan(fit.targets.apply(np.where(used, np.nan, 0)))


def _cautions(fit: CompareFit, noun: str) -> Iterator[Caution]:
    metrics, values, (totals, squares, units, _) = fit.metrics, fit.arm_values, fit.arms
    below, units = totals[:, metrics.divisors], units[:, None]
    yield Caution(
        "zero denominator",
        _touched(fit, below == 0),
        DataWarning,
        "has a zero denominator in an arm, and gets NaN. Compare the numerator's mean.",
    )
    yield Caution(
        "undefined",
        _touched(fit, np.isnan(values)),
        DataWarning,
        "cannot be estimated in an arm, as with a constant column, and gets NaN.",
    )
    if fit.relative:
        yield Caution(
            "zero baseline",
            _touched(fit, values == 0, baseline_only=True),
            DataWarning,
            "is zero in the baseline, so it has no lift and gets NaN. Use relative=False.",
        )
    tied, beyond = np.zeros((2, *values.shape), bool)
    if ranking := metrics.ranking:
        q, n, shares = ranking.sought.q, ranking.n_rows, ranking.tied_share
        tied[:, metrics.quantiles] = (shares > 2 * (q * (1 - q) / n) ** 0.5) & (shares * n > 2.5)
        beyond[:, metrics.quantiles] = np.minimum(q, 1 - q) * ranking.effective < FEW_BEYOND
    yield Caution(
        "tied",
        _touched(fit, tied),
        DataWarning,
        "is a quantile at a value that many rows share, so it moves in steps or not at all. Its "
        "interval collapses or is too narrow. Compare the share of the rows above that value, as "
        "the mean of an indicator, or record the column more finely.",
    )
    yield Caution(
        "constant",
        fit.variances == 0,
        DataWarning,
        "does not vary within the arms. Its interval is a point, which may understate the "
        "uncertainty, and it is left out of simultaneous inference.",
    )
    spread = np.maximum(squares[:, metrics.divisors] - below**2 / units, 0)
    is_ratio = metrics.divisors != metrics.sums.size - 1
    yield Caution(
        "denominator near zero",
        _touched(fit, is_ratio & (below**2 < NEAR_ZERO**2 * spread)),
        CalibrationWarning,
        "has a denominator that may be zero in an arm, so the ratio could be of any size and its "
        "interval is too narrow. Compare the means of the numerator and the denominator.",
    )
    if fit.relative:
        errors = np.sqrt(fit.moments.powers[0, :, : values.shape[1]])
        errors[:, metrics.quantiles] *= ranking.slopes if ranking else 1
        yield Caution(
            "baseline near zero",
            _touched(fit, np.abs(values) < NEAR_ZERO * errors, baseline_only=True),
            CalibrationWarning,
            "is a lift over a baseline that may be zero, so it could be of any size. Fieller's "
            "interval is very wide or infinite, and any other is too narrow. Use relative=False.",
        )
    yield Caution(
        "few in the tail",
        _touched(fit, beyond),
        CalibrationWarning,
        f"has in effect fewer than {FEW_BEYOND} rows beyond the quantile in an arm, so its "
        "interval can miss far more often than it says. Gather more rows, or take a q nearer 0.5.",
    )
    skew = np.nan_to_num(np.abs(_skewness(fit)))
    yield Caution(
        "skewed",
        skew > MAX_SKEW,
        CalibrationWarning,
        "is too skewed for arms of such different sizes. The smaller arm tends to lack the few "
        f"{noun}s that dominate the metric, so the interval misses on that side 4 to 50% of the "
        "time, in place of 2.5%. Balance the arms, gather more data, or cap the values.",
    )
    effective = fit.power_sums(2).sum(axis=0) ** 2 / fit.power_sums(4).sum(axis=0)
    # Even normal data give only a third of their number.
    bound = min(FEW_EFFECTIVE, units.sum() / 8)
    yield Caution(
        "dominated",
        effective < bound,
        CalibrationWarning,
        f"is dominated by a few {noun}s: in effect fewer than {bound:.0f} carry its variance. The "
        "interval is wide, hangs on them, and does not hold its level exactly. Cap the values, or "
        "compare a share or a quantile.",
    )


def _skewness(fit: CompareFit) -> Floats:
    """Of each estimate, were its arms of one shape: a small arm seldom shows its own tail.

    It is zero unless that shape is skewed beyond chance.
    """
    units, loadings = fit.arms.units[:, None], fit.own_loadings
    k, signs = fit.metrics.quantiles.stop, np.sign(loadings)
    signs[:, k:] = 0
    used = np.abs(signs).any(axis=1)
    second = (fit.power_sums(2) * units**2).sum(axis=0)
    cubes = np.einsum("am,amp->ap", fit.moments.powers[1], np.abs(loadings) ** 3)
    count = (used * units).sum(axis=0)
    shape = (cubes * units**3).sum(axis=0) / second**1.5 * count**0.5
    balance = (np.sign(signs.sum(axis=1)) / np.maximum(units, 1) ** 2).sum(axis=0)
    balance /= (used / np.maximum(units, 1)).sum(axis=0) ** 1.5
    return np.where(np.abs(shape) > 3 * (6 / count) ** 0.5, shape * balance, 0)
