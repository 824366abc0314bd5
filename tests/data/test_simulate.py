"""Each comparison allows 5 standard errors, so all together have a false-alarm rate below 1e-3."""

import dask
import numpy as np
import pytest
import statsmodels.api as sm

import dhboot as dh
from dhboot.data import chunks as chunking


def test_the_data_depend_on_the_seed_alone(tmp_path, monkeypatch):
    monkeypatch.setattr(chunking, "CHUNK_BYTES", 2**12)
    shape = {"rows": 300, "columns": 9, "correlation": 0.3}
    first = dh.simulate(tmp_path / "a", **shape)
    seed = first.simulation["seed"]
    with dask.config.set(num_workers=3):
        again = dh.simulate(tmp_path / "b", rng=seed, chunks=(37, 2), **shape)
    np.testing.assert_array_equal(first.X, again.X)
    np.testing.assert_allclose(first.y, again.y, rtol=0, atol=1e-14)
    other = dh.simulate(tmp_path / "c", rng=seed + 1, **shape)
    assert len(np.unique([first.X, other.X])) == 2 * 300 * 9
    assert first._contents.X.source.digest != other._contents.X.source.digest


@pytest.mark.parametrize("rho", [0.9, -0.5])
def test_correlation_carries_across_blocks(rho, tmp_path, monkeypatch):
    monkeypatch.setattr(chunking, "WHOLE_ROWS", 4)
    monkeypatch.setattr(chunking, "CHUNK_BYTES", 2**17)
    n, p = 40_000, 12
    X = np.asarray(dh.simulate(tmp_path / "a", rows=n, columns=p, correlation=rho, rng=0).X)
    expected = rho ** abs(np.subtract.outer(range(p), range(p)))
    assert (abs(X.T @ X / n - expected) < 5 * np.sqrt((1 + expected**2) / n)).all()


@pytest.mark.parametrize(
    ("options", "model"),
    [
        *(
            ({"errors": e, "noise": 2}, sm.OLS)
            for e in ("normal", "laplace", "t", "heteroskedastic")
        ),
        ({"family": "logistic"}, sm.Logit),
        ({"family": "poisson", "dtype": "float32"}, sm.Poisson),
    ],
)
def test_the_recorded_model_is_true(options, model, tmp_path):
    truth = {"signals": 2, "effect": 0.5, "intercept": -1}
    dh.simulate(tmp_path / "a", rows=70_000, columns=3, rng=0, **truth, **options)
    data = dh.open_dataset(tmp_path / "a")
    assert data.coefficients.tolist() == [0.5, 0.5, 0]
    design = sm.add_constant(np.asarray(data.X, float))
    fit = model(np.asarray(data.y), design).fit(cov_type="HC0")
    assert (abs(fit.params - [-1, 0.5, 0.5, 0]) < 5 * fit.bse).all()
    if model is sm.OLS:
        squares = fit.resid**2
        assert abs(squares.mean() - 4) < 5 * squares.std() / np.sqrt(len(squares))


@pytest.mark.parametrize(
    "bad", [{"rows": 0}, {"signals": 4}, {"correlation": 1}, {"dtype": "int8"}, {"chunks": 0}]
)
def test_bad_settings_write_nothing(bad, tmp_path):
    with pytest.raises(dh.InputError, match=next(iter(bad))):
        dh.simulate(tmp_path / "a", **{"rows": 5, "columns": 3, **bad})
    assert not (tmp_path / "a").exists()
