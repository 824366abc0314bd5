"""The words for intervals that are known to be too wide or too narrow."""

from math import erfc, inf

from dhboot.contracts.tiles import Layout
from dhboot.errors import CalibrationWarning

#: Variances within this factor of the truth give miss rates of about 3.5% to 6.5%.
SLACK = 1.11


def at_kappa(layout: Layout) -> str:
    return f"p/n = {layout.kappa:.2g}"


def wrong_variance(what: str, layout: Layout, ratio: float, remedy: str) -> CalibrationWarning:
    missed = erfc(1.96 * (ratio / 2) ** 0.5)
    often = f"about {missed:.1%} of the time" if missed >= 0.001 else "almost never"
    effect = (
        "keeps too few distinct rows: most replicates are singular, and the rest give intervals "
        "that are far too wide"
        if ratio == inf
        else f"gives about {ratio:.2f} times the true variance, so intervals are too "
        f"{'wide (conservative)' if ratio > 1 else 'narrow'}: 95% intervals miss {often}"
    )
    return CalibrationWarning(f"At {at_kappa(layout)} {what} {effect}. {remedy}")


def inconsistent_jackknife(layout: Layout) -> CalibrationWarning:
    return CalibrationWarning(
        "The delete-1 jackknife is inconsistent for quantiles: its standard error can be far "
        f"too large or too small at any n. Use delete={max(round(layout.n_units**0.6), 2)} "
        "(delete-d), or dh.bootstrap."
    )
