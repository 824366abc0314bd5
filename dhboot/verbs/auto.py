"""Which scheme, and which interval, each estimator gets when the caller does not say."""

from collections.abc import Callable
from dataclasses import dataclass

from dhboot.contracts.tiles import Layout
from dhboot.estimators.base import Estimator
from dhboot.schemes.base import Scheme
from dhboot.schemes.names import as_scheme
from dhboot.schemes.pairs import Pairs
from dhboot.schemes.wild import Multiplier, Wild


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
    if estimator.family == "debiased-lasso":
        return Choice(scheme, method="studentized", studentize=True)
    return Choice(scheme, method="basic" if estimator.family == "lasso" else "percentile")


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
    if layout.clustered and layout.n_units <= 200:
        wild = Wild("webb" if layout.n_units < 14 else "rademacher")
        reason = "studentized, it holds with few or unequal clusters"
        return Choice(wild, reason, "studentized", True)
    reason = "scaled by leverage, it holds at any p/n and with unequal variances"
    return Choice(Wild(), reason, "t")


def _marginal(layout: Layout) -> Choice:
    reason = "it allows unequal variances, and takes one product for all columns"
    return Choice(Multiplier("rademacher"), reason, "studentized", True)


def _lasso(layout: Layout) -> Choice:
    reason = "it covers zero and non-zero coefficients, with unequal variances too"
    return Choice(as_scheme("perturbation"), reason, "basic")


def _debiased_lasso(layout: Layout) -> Choice:
    reason = "it keeps simultaneous inference valid with unequal variances"
    return Choice(Wild(), reason, "studentized", True)


_RULES: dict[str, Callable[[Layout], Choice]] = {
    "mean": _mean,
    "quantile": _quantile,
    "ols": _least_squares,
    "marginal": _marginal,
    "lasso": _lasso,
    "debiased-lasso": _debiased_lasso,
}
