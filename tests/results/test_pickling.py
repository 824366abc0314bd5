"""A pickle needs neither the data, the store, the caller's code nor the process that made it."""

import pickle
import shutil
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dhboot as dh
from dhboot.replicates import sources

pytestmark = pytest.mark.filterwarnings("ignore::dhboot.errors.ResultWarning")
RNG = np.random.default_rng(0)
WIDE = RNG.normal(size=(30, 2100))
X, Y = WIDE[:, :4], WIDE[:, 0] + RNG.normal(size=30)
B = {"n_resamples": 49, "rng": 1}
CALLS = {
    "lasso fit": lambda: dh.fit(dh.Lasso(0.1), X, Y),
    "lasso": lambda: dh.bootstrap(dh.Lasso(0.1), WIDE, Y, **B),
    "debiased lasso": lambda: dh.bootstrap(dh.DebiasedLasso(0.1, 0.1), X, Y, **B),
    "wide fit": lambda: dh.fit(dh.Marginal(), WIDE, Y),
    "wide targets": lambda: dh.fit(dh.Mean(), WIDE, targets=[2099, 3]),
    "wide jackknife": lambda: dh.jackknife(dh.Variance(), WIDE),
    "wide bootstrap": lambda: dh.bootstrap(dh.Marginal(["x1"]), WIDE, Y, **B),
    "function": lambda: dh.bootstrap(lambda X: X.mean(axis=0), X, **B),
    "function's jackknife": lambda: dh.jackknife(lambda X: X.mean(axis=0), X),
    "subsample": lambda: dh.subsample(lambda X: X.mean(axis=0), X, **B),
    "little": lambda: dh.little_bootstraps(dh.Mean(), X, n_subsets=2, **B),
}
LOAD = """
import pickle, sys
results = pickle.load(sys.stdin.buffer)
answers = {name: (r.summary(), getattr(r, "replicates", None)) for name, r in results.items()}
pickle.dump(answers, sys.stdout.buffer)
"""


def test_every_result_works_in_another_process(tmp_path, monkeypatch, small_tasks):
    with small_tasks("4 MiB"):  # so that wide data are several blocks
        results = {name: call() for name, call in CALLS.items()}
    monkeypatch.setattr(sources, "MAX_HELD", 100)
    for name in "wide bootstrap", "wide jackknife", "lasso fit":
        results[name].save(tmp_path / name)
        results[f"opened {name}"] = dh.open_result(tmp_path / name)
    expected = {
        name: (r.summary(), np.array(getattr(r, "replicates", None), float))
        for name, r in results.items()
    }
    sent = pickle.dumps(results)
    shutil.rmtree(tmp_path)
    done = subprocess.run([sys.executable, "-c", LOAD], input=sent, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    for name, (table, replicates) in pickle.loads(done.stdout).items():
        assert list(table.pop("name")) == list(expected[name][0].pop("name"))
        assert_allclose(table, expected[name][0], atol=1e-12, err_msg=name)
        assert_allclose(np.array(replicates, float), expected[name][1], err_msg=name)


def again(result):
    return pickle.loads(pickle.dumps(result))


def test_a_pickle_keeps_the_covariance_or_says_why_not():
    result = CALLS["wide targets"]()
    assert_allclose(again(result).covariance(), np.cov(WIDE[:, [2099, 3]].T) / 30)
    assert not again(result).estimate.flags.writeable
    for name, reason in [("lasso fit", "no analytic covariance"), ("wide fit", "Repeat the call")]:
        with pytest.raises(dh.InputError, match=reason):
            again(CALLS[name]()).covariance()


def test_a_function_that_fails_only_in_the_jackknife_still_pickles():
    result = dh.bootstrap(lambda X: X.reshape(30, 4).mean(), X, scheme="pairs", **B)
    assert_allclose(again(result).confidence_interval(), result.confidence_interval())
    with pytest.raises(dh.Error, match="reshape"):
        again(result).confidence_interval(method="bca")


@pytest.mark.parametrize("name", ["wide bootstrap", "wide jackknife"])
def test_too_many_replicates_are_sent_to_save(name, monkeypatch):
    monkeypatch.setattr(sources, "MAX_PICKLED_BYTES", 1000)
    with pytest.raises(dh.InputError, match=r"result\.save"):
        pickle.dumps(CALLS[name]())
