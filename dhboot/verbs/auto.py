"""Which scheme, and which interval, each estimator gets when the caller does not say."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from dhboot.contracts.tiles import Layout
from dhboot.estimators.base import Estimator
from dhboot.schemes.base import Scheme
from dhboot.schemes.names import as_scheme
from dhboot.schemes.responses.floored_wild import FlooredWild
from dhboot.schemes.responses.hadamard_wild import HadamardWild
from dhboot.schemes.responses.jackknife_wild import JackknifeWild
from dhboot.schemes.responses.predicted_wild import PredictedWild
from dhboot.schemes.responses.wild import Multiplier, Wild
from dhboot.schemes.weights.pairs import Pairs


@dataclass(frozen=True)
class Choice:
    scheme: Scheme
    reason: str = ""
    #: The default interval.
    method: str = "percentile"
    studentize: bool = False


def automatic(estimator: Estimator, layout: Layout) -> Choice:
    return _RULES.get(estimator.family, _any_statistic)(layout)


def named(estimator: Estimator, scheme: Scheme) -> Choice:
    """A scheme asked for by name gives its textbook interval."""
    multiplied = estimator.family == "marginal" and scheme.kind != "weights"
    if multiplied or estimator.family == "debiased-lasso":
        return Choice(scheme, method="studentized", studentize=True)
    return Choice(scheme, method="basic" if estimator.family == "lasso" else "percentile")


def kappa(layout: Layout) -> float:
    return layout.n_columns / layout.n_rows


def _ratio(layout: Layout) -> str:
    return f"p/n = {kappa(layout):.2g}"


def _any_statistic(layout: Layout) -> Choice:
    return Choice(Pairs(), "it assumes no model, and BCa corrects for bias and skew", "bca")


def _quantile(layout: Layout) -> Choice:
    return Choice(Pairs(), "its percentile interval for a quantile is nearly the exact one")


def _mean(layout: Layout) -> Choice:
    if layout.strata is not None:
        return _any_statistic(layout)
    if layout.n_units < 10:
        return Choice(Pairs(), "with under ten units, a t interval is the safest use of it", "t")
    if layout.n_units <= 5000:
        return Choice(Pairs(), "studentized, it corrects for skew", "studentized", True)
    return Choice(Pairs(), "with this many units its percentile interval is accurate")


def _least_squares(layout: Layout) -> Choice:
    if layout.strata is not None:
        return Choice(Pairs(), "strata fix how many units are drawn from each", "t")
    # It solves a system for each cluster, which pays only where there are not very many.
    if layout.clustered and layout.n_units <= min(1000, 3e10 / layout.n_columns**3):
        return Choice(JackknifeWild(), "it holds with few or unequal clusters", "t")
    if layout.clustered or kappa(layout) < 0.005:
        return Choice(Wild(), "scaled by leverage, it holds with unequal variances", "t")
    reason = f"at {_ratio(layout)} it holds with unequal variances and uneven leverage"
    return Choice(HadamardWild(), reason, "t")


def _robust(most_for_pairs: float, method: str, layout: Layout) -> Choice:
    if layout.clustered or layout.strata is not None:
        return Choice(Pairs(), "it keeps clusters whole and strata at their sizes", "t")
    if kappa(layout) <= most_for_pairs:
        return Choice(Pairs(), f"at {_ratio(layout)} it holds, with unequal variances too", method)
    reason = (
        f"at {_ratio(layout)} pairs is too wide and residual too narrow. It assumes equal error "
        "variances, and is too narrow if the rows of high leverage have larger errors"
    )
    return Choice(PredictedWild(), reason, "t")


def _likelihood(layout: Layout) -> Choice:
    if layout.strata is not None or kappa(layout) <= 0.05:
        return Choice(Pairs(), "it holds even if the model's variance is wrong", "t")
    reason = f"at {_ratio(layout)} refits to resampled rows vary too much, or separate"
    return Choice(Multiplier(), reason, "t")


def _marginal(layout: Layout) -> Choice:
    if layout.strata is not None:
        return Choice(Pairs(), "strata fix how many units are drawn from each")
    reason = "it holds with unequal variances, and for rare columns with a skewed or binary y"
    return Choice(FlooredWild(), reason, "studentized", True)


def _lasso(layout: Layout) -> Choice:
    if layout.strata is not None:
        return Choice(Pairs(), "strata fix how many units are drawn from each", "basic")
    reason = "it covers zero and non-zero coefficients, with unequal variances too"
    return Choice(as_scheme("perturbation"), reason, "basic")


def _debiased_lasso(layout: Layout) -> Choice:
    reason = "it keeps simultaneous inference valid with unequal variances"
    return Choice(Wild(), reason, "studentized", True)


_RULES: dict[str, Callable[[Layout], Choice]] = {
    "mean": _mean,
    "quantile": _quantile,
    "ols": _least_squares,
    "huber": partial(_robust, 0.02, "t"),
    "quantile-regression": partial(_robust, 0.03, "normal"),
    "logistic": _likelihood,
    "poisson": _likelihood,
    "marginal": _marginal,
    "lasso": _lasso,
    "debiased-lasso": _debiased_lasso,
}
