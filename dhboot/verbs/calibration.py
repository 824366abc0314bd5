"""The known ways in which intervals fail to cover, judged from the call before any work."""

from collections.abc import Iterator

from dhboot.contracts.tiles import Layout
from dhboot.errors import CalibrationWarning
from dhboot.estimators.base import Estimator
from dhboot.verbs.auto import Choice

#: The families that fit all columns at once, without a penalty.
REGRESSIONS = ("ols", "huber", "quantile-regression", "logistic", "poisson")


def bootstrap_warnings(
    estimator: Estimator, layout: Layout, choice: Choice
) -> Iterator[CalibrationWarning]:
    yield from ()


def jackknife_warnings(
    estimator: Estimator, layout: Layout, delete: int, correction: str | None
) -> Iterator[CalibrationWarning]:
    if estimator.family in ("quantile", "quantile-regression") and delete == 1:
        yield CalibrationWarning(
            "The delete-1 jackknife is inconsistent for quantiles: its standard error can be far "
            f"too large or too small at any n. Use delete={max(round(layout.n_units**0.6), 2)} "
            "(delete-d), or dh.bootstrap."
        )


def fit_warnings(estimator: Estimator, layout: Layout) -> Iterator[CalibrationWarning]:
    yield from ()
