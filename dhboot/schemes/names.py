"""The schemes that have a name. Each is imported when it is first asked for."""

from importlib import import_module
from typing import Any

from dhboot.errors import InputError, unknown
from dhboot.schemes.base import Scheme

NAMED = {
    "pairs": "pairs.Pairs",
    "poisson": "weights.PoissonWeights",
    "bayesian": "pairs.Bayesian",
    "uniform": "weights.UniformWeights",
    "adjusted-pairs": "adjusted_pairs.AdjustedPairs",
    "exhaustive": "exhaustive.Exhaustive",
    "xyz-pairs": "xyz_pairs.XyzPairs",
    "residual": "residual.Residual",
    "residual-leverage": "residual.ResidualLeverage",
    "predicted-error": "predicted_error.PredictedError",
    "deconvolution": "deconvolution.Deconvolution",
    "wild": "wild.Wild",
    "hadamard-wild": "hadamard_wild.HadamardWild",
    "jackknife-wild": "jackknife_wild.JackknifeWild",
    "predicted-wild": "predicted_wild.PredictedWild",
    "floored-wild": "floored_wild.FlooredWild",
    "perturbation": "perturbation.Perturbation",
    "parametric": "parametric.Parametric",
    "multiplier": "wild.Multiplier",
}


def as_scheme(scheme: Any) -> Scheme:
    if isinstance(scheme, Scheme):
        return scheme
    if isinstance(scheme, type) and issubclass(scheme, Scheme):
        raise InputError(f"scheme is a class: call it, as in dh.{scheme.__name__}(...).")
    if not isinstance(scheme, str) or scheme not in NAMED:
        raise unknown("scheme", scheme, ["auto", *NAMED])
    module, name = NAMED[scheme].split(".")
    return getattr(import_module(f"dhboot.schemes.{module}"), name)()
