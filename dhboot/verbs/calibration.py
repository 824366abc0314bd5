"""The known ways in which intervals fail to cover, judged from the call before any work.

Sizes are for Gaussian designs, from El Karoui and Purdom (2018) and docs/which-scheme.md.
"""

from collections.abc import Iterator
from math import erfc
from typing import Any

import numpy as np

from dhboot.contracts.tiles import Layout
from dhboot.errors import CalibrationWarning
from dhboot.estimators.base import Estimator
from dhboot.schemes.base import Scheme
from dhboot.schemes.weights.adjusted_pairs import poisson_variance_ratio, variance_ratio
from dhboot.verbs.auto import Choice, automatic, kappa

#: The families that fit all columns at once, without a penalty.
REGRESSIONS = ("ols", "huber", "quantile-regression", "logistic", "poisson")
FEW_CLUSTERS = 20
#: Variances within this factor of the truth give miss rates of about 3.5% to 6.5%.
_SLACK = 1.11
#: The p/n from which the likelihood's estimate is itself at fault.
_MAX_FOR_LIKELIHOOD = {"logistic": 0.05, "poisson": 0.15}

# Variance over the true one, at these p/n: table A-6, and for residuals from the miss rates.
_KAPPAS = (0, 0.1, 0.3, 0.5)
_MEASURED = {
    ("huber", "pairs"): (1, 1.12, 1.95, 4.5),
    ("huber", "jackknife"): (1, 1.17, 1.61, 2.67),
    ("quantile-regression", "pairs"): (1, 1.35, 2.0, 3.16),
    ("quantile-regression", "residual"): (1, 0.65, 0.57, 0.41),
}


def bootstrap_warnings(
    estimator: Estimator, layout: Layout, choice: Choice
) -> Iterator[CalibrationWarning]:
    family, scheme = estimator.family, choice.scheme
    yield from _few_clusters(family, layout, scheme.name)
    if family == "marginal" and scheme.kind != "weights" and not choice.studentize:
        yield CalibrationWarning(
            "Without studentizing, adjusted p-values are too small and simultaneous intervals too "
            "narrow: with 1,000 columns the familywise error is about 15% at n = 200, and over "
            "50% at n = 50. Leave out studentize."
        )
    if family not in REGRESSIONS:
        return
    yield from _likelihood(estimator, layout)
    ratio = _variance_ratio(family, scheme, kappa(layout))
    if not 1 / _SLACK < ratio < _SLACK:
        better = automatic(estimator, layout).scheme.name
        remedy = f"Use scheme='auto', which is {better!r} here."
        if better == scheme.name:
            remedy = "No scheme that takes these groups or strata does better: use fewer columns."
        yield CalibrationWarning(
            f"{_effect(f'the scheme {scheme.name!r}', layout, ratio)} {remedy}"
        )
    elif scheme.name == "adjusted-pairs" and family != "ols" and kappa(layout) >= 0.2:
        yield CalibrationWarning(
            f"'adjusted-pairs' is derived for least squares. At p/n = {kappa(layout):.2g} it makes "
            f"the intervals of {type(estimator).__name__} too wide: for Huber at p/n = 0.3, about "
            "3% miss in place of 5%. Use scheme='auto'."
        )


def jackknife_warnings(
    estimator: Estimator, layout: Layout, delete: int, correction: str | None
) -> Iterator[CalibrationWarning]:
    family, share = estimator.family, kappa(layout)
    yield from fit_warnings(estimator, layout)
    if family in ("quantile", "quantile-regression") and delete == 1:
        yield CalibrationWarning(
            "The delete-1 jackknife is inconsistent for quantiles: its standard error can be far "
            f"too large or too small at any n. Use delete={max(round(layout.n_units**0.6), 2)} "
            "(delete-d), or dh.bootstrap."
        )
    elif family in REGRESSIONS and share < 1 and correction in (None, "dimension"):
        ratio = max(_measured(family, "jackknife", share), 1 / (1 - share))
        if (ratio := ratio * (1 - share if correction else 1)) >= _SLACK:
            best = {"ols": "leverage", "huber": "trace"}.get(family, "dimension")
            takes = delete == 1 and not layout.clustered and best != correction
            remedy = f"Use correction={best!r}, or dh.bootstrap." if takes else "Use dh.bootstrap."
            yield CalibrationWarning(f"{_effect('the jackknife', layout, ratio)} {remedy}")


def fit_warnings(estimator: Estimator, layout: Layout) -> Iterator[CalibrationWarning]:
    yield from _few_clusters(estimator.family, layout, "")
    yield from _likelihood(estimator, layout)


def _few_clusters(family: str, layout: Layout, scheme: str) -> Iterator[CalibrationWarning]:
    if not layout.clustered or layout.n_units >= FEW_CLUSTERS:
        return
    start = f"There are only {layout.n_units} clusters. With fewer than {FEW_CLUSTERS}, "
    if scheme == "jackknife-wild":
        yield CalibrationWarning(
            f"{start}no scheme is exact. This one tends to be too wide (95% intervals miss 1% to "
            "5% of the time), but is too narrow for a column that varies in just one cluster."
        )
        return
    remedy = "Use dh.bootstrap with scheme='auto'" if family == "ols" else "Gather more clusters"
    yield CalibrationWarning(
        f"{start}intervals tend to be too narrow: 95% intervals can miss 10% of the time or more, "
        f"most of all if the clusters differ in size or a column varies in few of them. {remedy}."
    )


def _likelihood(estimator: Estimator, layout: Layout) -> Iterator[CalibrationWarning]:
    if kappa(layout) < _MAX_FOR_LIKELIHOOD.get(estimator.family, np.inf):
        return
    fault = (
        "is biased away from zero, by some 20% at p/n = 0.1 with a strong signal, and intervals "
        "for large coefficients miss too often"
        if estimator.family == "logistic"
        else "has a bias and a variance that the usual theory misses where counts are small, and "
        "intervals can be too narrow"
    )
    yield CalibrationWarning(
        f"At p/n = {kappa(layout):.2g} the estimate of {type(estimator).__name__} {fault}. No "
        "scheme repairs that. Use fewer columns, or more rows."
    )


def _variance_ratio(family: str, scheme: Scheme, share: float) -> float:
    """The replicates' variance over the true one: 1 where no failure is known."""
    name, robust = scheme.name, family in ("huber", "quantile-regression")
    if not 0.01 < share < 1:
        return 1.0
    if name in ("pairs", "poisson", "exhaustive"):
        least_squares = poisson_variance_ratio(share)
        like = "huber" if family in _MAX_FOR_LIKELIHOOD else family
        return max(least_squares, _measured(like, "pairs", share))
    if name in ("bayesian", "uniform", "weights"):
        weights = _quantiles_of_weights(scheme)
        chances = np.full(len(weights), 1 / len(weights))
        return variance_ratio(share, weights, chances) / weights.var()
    if name == "residual" or (name == "wild" and not getattr(scheme, "leverage", True)):
        return min(1 - share, _measured(family, "residual", share))
    if name in ("residual-leverage", "wild") and robust:
        # No factor restores residuals that the fit has set to zero, or drawn towards it.
        return _measured(family, "residual", share) if family != "huber" else 1 - share / 3
    return 1.0


def _quantiles_of_weights(scheme: Any) -> Any:
    levels = (np.arange(2000) + 0.5) / 2000
    if scheme.name == "weights":
        weights = scheme.distribution.ppf(levels)
    else:
        weights = levels + 0.5 if scheme.name == "uniform" else -np.log(levels)
    return weights / weights.mean()


def _measured(family: str, scheme: str, share: float) -> float:
    return float(np.interp(share, _KAPPAS, _MEASURED.get((family, scheme), (1, 1, 1, 1))))


def _effect(what: str, layout: Layout, ratio: float) -> str:
    start = f"At p/n = {kappa(layout):.2g}"
    if ratio == np.inf:
        return (
            f"{start} {what} keeps too few distinct rows: most replicates are singular, and the "
            "rest give intervals that are far too wide."
        )
    missed = erfc(1.96 * (ratio / 2) ** 0.5)
    often = f"about {missed:.1%} of the time" if missed >= 0.001 else "almost never"
    fault = "wide (conservative)" if ratio > 1 else "narrow"
    return (
        f"{start} {what} gives about {ratio:.2f} times the true variance, so intervals are too "
        f"{fault}: 95% intervals miss {often}."
    )
