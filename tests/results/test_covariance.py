import numpy as np
import pytest
from numpy.testing import assert_allclose

import dhboot as dh

pytestmark = pytest.mark.filterwarnings("ignore::dhboot.errors.CalibrationWarning")
RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(40, 2100)), RNG.normal(size=40)


@pytest.mark.parametrize("groups", [None, np.arange(40) // 2])
@pytest.mark.parametrize("verb", [dh.fit, dh.jackknife, dh.bootstrap])
@pytest.mark.parametrize(
    "estimator", [dh.Mean(), dh.Variance(), dh.Quantile(0.4), dh.Correlation(), dh.Marginal([0])]
)
def test_targets_among_many_columns_covary_as_they_do_alone(estimator, verb, groups, small_tasks):
    y = Y if isinstance(estimator, dh.Correlation | dh.Marginal) else None
    options = {"groups": groups, "rng": 1} | ({"n_resamples": 99} if verb is dh.bootstrap else {})
    with small_tasks("1 MiB"):
        wide = verb(estimator, X, y, targets=["x2099", "x5", "x700"], **options)
    alone = verb(estimator, X[:, [0, 2099, 5, 700]], y, targets=["x1", "x2", "x3"], **options)
    assert_allclose(wide.covariance(), alone.covariance(), atol=1e-8)


def test_all_of_many_columns_and_a_stored_few(tmp_path):
    expected = np.cov(X.T) / len(X)
    assert_allclose(dh.fit(dh.Mean(), X).covariance(), expected, atol=1e-12)
    dh.fit(dh.Mean(), X, targets=[0, 1], out=tmp_path / "out")
    assert_allclose(dh.open_result(tmp_path / "out").covariance(), expected[:2, :2])
