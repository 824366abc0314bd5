"""Resampling inference at very large n and p, on Zarr and Dask."""

from importlib import import_module
from typing import Any

from dhboot._version import __version__ as __version__

# Names load on first use, which keeps `import dhboot` and `dhboot --help` quick.
_MODULES = {
    "errors": "CalibrationWarning ConvergenceWarning DataWarning Error InputError ResultWarning "
    "RunError StoreError",
    "data.dataset": "Dataset open_dataset",
    "data.ingest": "ingest",
    "data.simulate": "simulate",
    "estimators.correlation": "Correlation",
    "estimators.debiased_lasso": "DebiasedLasso",
    "estimators.shared.likelihood": "Logistic Poisson",
    "estimators.huber": "Huber",
    "estimators.lasso": "Lasso",
    "estimators.marginal": "Marginal",
    "estimators.mean": "Mean",
    "estimators.ols": "OLS",
    "estimators.quantile": "Quantile",
    "estimators.quantile_regression": "QuantileRegression",
    "estimators.statistic": "Statistic",
    "estimators.variance": "Variance",
    "results.storage": "open_result",
    "schemes.weights.blocks": "Blocks",
    "schemes.weights.custom": "WeightScheme",
    "schemes.responses.parametric": "Parametric",
    "schemes.responses.perturbation": "Perturbation",
    "schemes.weights.independent": "Weights",
    "schemes.responses.wild": "Multiplier Wild",
    "verbs.bootstrap": "bootstrap",
    "verbs.fit": "fit",
    "verbs.jackknife": "jackknife",
    "verbs.little_bootstraps": "little_bootstraps",
    "verbs.plan": "plan",
    "verbs.subsample": "subsample",
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names.split()}
__all__ = sorted(_HOMES)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'dhboot' has no attribute {name!r}")
    return getattr(import_module(f"dhboot.{_HOMES[name]}"), name)
