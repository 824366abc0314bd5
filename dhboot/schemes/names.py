"""The schemes that have a name. Each is imported when it is first asked for."""

from importlib import import_module
from typing import Any, Literal

from dhboot.errors import InputError, unknown
from dhboot.schemes.base import Scheme

NAMED = {
    "pairs": "weights.pairs.Pairs",
    "poisson": "weights.independent.PoissonWeights",
    "bayesian": "weights.pairs.Bayesian",
    "uniform": "weights.independent.UniformWeights",
    "adjusted-pairs": "weights.adjusted_pairs.AdjustedPairs",
    "double-or-nothing": "weights.halves.DoubleOrNothing",
    "one-step": "weights.halves.OneStep",
    "exhaustive": "weights.exhaustive.Exhaustive",
    "order-statistic": "weights.order_statistic.OrderStatistic",
    "xyz-pairs": "weights.xyz_pairs.XyzPairs",
    "residual": "responses.residual.Residual",
    "residual-leverage": "responses.residual.ResidualLeverage",
    "predicted-error": "responses.predicted_error.PredictedError",
    "deconvolution": "responses.deconvolution.Deconvolution",
    "wild": "responses.wild.Wild",
    "hadamard-wild": "responses.hadamard_wild.HadamardWild",
    "jackknife-wild": "responses.jackknife_wild.JackknifeWild",
    "restricted-wild": "responses.restricted_wild.RestrictedWild",
    "predicted-wild": "responses.predicted_wild.PredictedWild",
    "leverage-wild": "responses.predicted_wild.LeverageWild",
    "floored-wild": "responses.floored_wild.FlooredWild",
    "perturbation": "responses.perturbation.Perturbation",
    "parametric": "responses.parametric.Parametric",
    "multiplier": "responses.wild.Multiplier",
}
#: For type checkers, which cannot read it from `NAMED`; a test keeps the two alike.
SchemeName = Literal[
    "auto", "pairs", "poisson", "bayesian", "uniform", "adjusted-pairs", "exhaustive", "xyz-pairs",
    "residual", "residual-leverage", "predicted-error", "deconvolution", "wild", "hadamard-wild",
    "restricted-wild",
    "jackknife-wild", "predicted-wild", "floored-wild", "perturbation", "parametric", "multiplier",
    "double-or-nothing", "one-step", "leverage-wild",
    "order-statistic",
]  # fmt: skip


def as_scheme(scheme: Any) -> Scheme:
    if isinstance(scheme, Scheme):
        return scheme.resolved()
    if isinstance(scheme, type) and issubclass(scheme, Scheme):
        raise InputError(f"scheme is a class: call it, as in dh.{scheme.__name__}(...).")
    if isinstance(scheme, str) and scheme in ("permute", "sign-flip"):
        raise InputError(f"The scheme {scheme!r} gives tests alone. Use dh.permutation_test.")
    if not isinstance(scheme, str) or scheme not in NAMED:
        raise unknown("scheme", scheme, ["auto", *NAMED])
    module, name = NAMED[scheme].rsplit(".", 1)
    return getattr(import_module(f"dhboot.schemes.{module}"), name)()
