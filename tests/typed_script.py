"""A user's script, which `make lint` checks strictly against the installed wheel.

An ignore marks a mistake that must be caught: strict mode fails on one that is not needed.
"""

from typing import assert_type

import numpy as np
from numpy.typing import NDArray

import dhboot as dh

Floats = NDArray[np.float64]


class GeometricMean(dh.Statistic):
    def terms(self, X: Floats, y: Floats | None) -> Floats:
        return np.log(X)

    def finish(self, sums: Floats, weight: Floats) -> Floats:
        return np.exp(sums / weight)


def analysis(X: Floats, y: Floats) -> float:
    result = dh.bootstrap(dh.Huber(k=1.0), X, y, scheme="pairs", n_resamples=999, rng=1)
    low, high = result.confidence_interval(0.9, method="percentile")
    assert_type(low, Floats)
    assert_type(result.pvalues(adjust="holm"), Floats)
    assert_type(dh.jackknife(GeometricMean(), X).standard_error, Floats)
    dh.bootstrap(np.median, y, scheme=dh.Blocks(5, kind="moving"))
    dh.fit(dh.OLS(), dh.open_dataset("trial.zarr"), groups="site").save("result.zarr")
    return float(high[0] - low[0])


def mistakes(X: Floats, y: Floats) -> None:
    dh.bootsrap(dh.OLS(), X, y)  # type: ignore[attr-defined]
    dh.bootstrap(dh.OLS(), X, y, n_resamples="many")  # type: ignore[arg-type]
    dh.bootstrap(dh.OLS(), X, y).interval()  # type: ignore[attr-defined]
    dh.Lasso(alpha="auto")  # type: ignore[arg-type]
