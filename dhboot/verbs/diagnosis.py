"""What the replicates themselves show to be wrong."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from scipy import special

from dhboot.contracts.arrays import Floats, Mask
from dhboot.contracts.records import Estimate, Note
from dhboot.contracts.tiles import Layout
from dhboot.errors import CalibrationWarning, ConvergenceWarning, DataWarning, InputError, listing
from dhboot.inference.serial import lag_one


def named(names: Sequence[str], chosen: Mask) -> str:
    positions = np.flatnonzero(chosen)
    shown = listing([names[j] for j in positions[:5]])
    return shown if len(positions) <= 5 else f"{shown} and {len(positions) - 5:,} more"


def failures(
    estimate: Estimate, usable: Floats, failed: int, count: int, reasons: Mapping[str, int]
) -> Iterator[Note]:
    if not failed:
        return
    why = ", or ".join(reasons) or "gave NaN"
    if not (usable > 0).any():
        raise InputError(
            f"All {count:,} replicates {why}. Use a scheme that keeps more of the rows, such as "
            "'wild' or 'bayesian', or larger subsets."
        )
    lacking = (usable < usable.max()) & ~np.isnan(estimate.values)
    which = f" This touches {named(estimate.names, lacking)}." if lacking.any() else ""
    yield DataWarning(
        f"{failed:,} of {count:,} replicates {why}.{which} Each parameter is judged by the "
        "replicates that have it, which can make its interval too narrow."
    )


def unconverged(stopped: int, count: int) -> Iterator[Note]:
    if stopped:
        yield ConvergenceWarning(
            f"The solver stopped short of its tolerance in {stopped:,} of {count:,} replicates. "
            "They are kept. Check for columns that are nearly collinear."
        )


def no_spread(estimate: Estimate, errors: Floats) -> Iterator[Note]:
    # An estimator that has warned of its data has given the reason.
    if any(isinstance(note, DataWarning) for note in estimate.notes):
        return
    if (undefined := np.isnan(estimate.values)).any() and estimate.errors is None:
        yield DataWarning(
            f"{named(estimate.names, undefined)} cannot be estimated from these data, as with a "
            "constant column. It gets NaN, and is left out of simultaneous inference."
        )
    if (flat := (errors == 0) & ~undefined).any():
        yield DataWarning(
            f"{named(estimate.names, flat)} does not vary: the data are constant or heavily tied, "
            "or the statistic sits at a bound. Its interval is a point, which may understate the "
            "uncertainty, and it is left out of simultaneous inference."
        )


def lumps(estimate: Estimate, errors: Floats, tied: Floats) -> Iterator[Note]:
    if (lumpy := (tied > 0.4) & (errors > 0)).any():
        yield CalibrationWarning(
            f"Up to {tied[lumpy].max():.0%} of the replicates of {named(estimate.names, lumpy)} "
            "equal the estimate, as happens for an extreme, at a bound or with heavy ties. The "
            "bootstrap's interval can then cover far less often than it says. For an extreme or "
            "a bound use dh.subsample, with rate=1 for an extreme."
        )


def thin_sandwiches(estimate: Estimate) -> Iterator[Note]:
    """Findings, among many, that only a sandwich error well below the pooled one supports."""
    errors, pooled, sizes = estimate.errors, estimate.pooled_errors, np.abs(estimate.values)
    if errors is None or pooled is None or len(sizes) < 20:
        return
    bar = -special.ndtri(0.025 / len(sizes))
    if (thin := (sizes > bar * errors) & (sizes < bar * pooled) & (errors < 0.7 * pooled)).any():
        yield CalibrationWarning(
            f"{named(estimate.names, thin)} stands out only because its robust standard error is "
            "far below the pooled one. With rare columns and a skewed or binary y that is mostly "
            "chance, and the familywise error can pass 50%. Use dh.bootstrap with scheme='auto'."
        )


def dominated(
    estimate: Estimate, effective: Floats | None, least: float, layout: Layout
) -> Iterator[Note]:
    if effective is None:
        return
    # Among many parameters some have few by chance.
    if (few := effective < 1 + (least - 1) / len(effective) ** 0.3).any():
        units = "clusters" if layout.clustered else "rows"
        yield CalibrationWarning(
            f"The variance of {named(estimate.names, few)} rests on about "
            f"{effective[few].min():.1f} of the {layout.n_units:,} {units}, as with a long tail or "
            "a rare event. A sample then tends to lack the tail's largest values, so the interval "
            "is too narrow on that side: 95% intervals can miss 10% of the time or more. Gather "
            f"more {units}, cap the values or take their logarithm, or estimate a quantile."
        )


def serial_dependence(estimate: Estimate, influence: Floats, own: bool) -> Iterator[Note]:
    if (correlation := lag_one(influence)).any():
        which = f" for {named(estimate.names, correlation > 0)}" if own else ""
        yield CalibrationWarning(
            f"Neighbouring rows are alike{which}, with a correlation of {correlation.max():.2f}, "
            "but were resampled as if independent, so intervals are too narrow. For a time series "
            "use scheme=dh.Blocks(), and for rows that come in clusters pass groups. If the rows "
            "are independent and merely sorted, the intervals hold."
        )


def small_strata(layout: Layout) -> Iterator[Note]:
    if layout.strata is not None and (least := int(np.diff(layout.strata).min())) < 10:
        yield CalibrationWarning(
            f"The smallest stratum has only {least} of the units. Resampling understates its "
            f"spread by {1 - (1 - 1 / least) ** 0.5:.0%}, so intervals are too narrow where it "
            "matters. Merge small strata, or raise confidence_level."
        )


def too_few(count: int) -> Iterator[Note]:
    if count == 1:
        yield CalibrationWarning(
            "One replicate has no spread, so the standard error is the analytic one, if there is "
            "one, and the intervals mean nothing. Raise n_resamples."
        )


def totals(estimate: Estimate, bias: Floats, kept: float) -> Iterator[Note]:
    """A total of a share `kept` of the rows falls short by the rest, which looks like bias."""
    if (total := np.abs(bias + kept * estimate.values) < 0.02 * np.abs(estimate.values)).any():
        yield CalibrationWarning(
            f"{named(estimate.names, total)} shrinks with the number of rows, as a total does, so "
            "the jackknife's bias is wrong, and with delete above 1 its standard error is too "
            "small. Estimate a mean and multiply it, or use dh.bootstrap."
        )
