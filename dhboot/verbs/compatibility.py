"""Which schemes go with which estimators and data."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from dhboot.contracts.abilities import NewWeights
from dhboot.contracts.arguments import flag
from dhboot.errors import InputError, listing
from dhboot.replicates.intervals import STUDENTIZED
from dhboot.schemes.base import Choice, Scheme
from dhboot.schemes.names import NAMED, as_scheme
from dhboot.schemes.weights.pairs import Pairs
from dhboot.verbs import two_way
from dhboot.verbs.run import Run


def resolve(run: Run, scheme: Any, studentize: Any) -> Choice:
    estimator, layout = run.estimator, run.layout
    if isinstance(scheme, str) and scheme == "auto":
        choice = estimator.automatic(layout)
        choice = two_way.automatic(estimator, choice) if layout.two_way else choice
        choice = _as_begun(_explained(choice), run.begun)
    else:
        choice = estimator.named(as_scheme(scheme))
    if objection := _objection(run, choice.scheme):
        suitable = [name for name in NAMED if not _objection(run, as_scheme(name))]
        remedy = f"Use one of {listing(suitable, 20)}" if suitable else "Leave that out"
        raise InputError(f"The scheme {choice.scheme.name!r} {objection}. {remedy}.")
    if layout.two_way:
        choice = two_way.adapted(choice, studentize)
    if studentize is None or flag("studentize", studentize) == choice.studentize:
        return choice
    while choice.otherwise and choice.scheme != Pairs():  # the quick schemes are not studentized
        choice = choice.otherwise
    choice = replace(choice, otherwise=None)
    if not studentize:
        return replace(choice, studentize=False, method="percentile")
    if not estimator.studentizes:
        raise InputError(
            f"{estimator!r} has no standard error for each replicate, so it cannot be "
            "studentized. Leave out studentize."
        )
    return replace(choice, studentize=True, method="studentized")


def _explained(choice: Choice) -> Choice:
    reason, other = f"Auto chose {choice.scheme.name}: {choice.reason}.", choice.otherwise
    return replace(choice, reason=reason, otherwise=other and _explained(other))


def _as_begun(choice: Choice, begun: Mapping[str, Any]) -> Choice:
    """A stored run keeps its scheme, whatever "auto" would pick today."""
    fields = dict(begun["scheme"]) if isinstance(begun.get("scheme"), dict) else {}
    if (name := fields.pop("name", None)) not in NAMED or "with digest" in str(fields):
        return choice
    scheme: Any = as_scheme(name)
    scheme, studentize = replace(scheme, **fields), begun["studentize"]
    if scheme.name == choice.scheme.name and scheme.method:
        return replace(choice, scheme=scheme)
    if scheme == choice.scheme:
        decided = choice.alternative and "otherwise" not in begun
        return replace(choice, otherwise=None) if decided else choice
    choice = choice.otherwise if choice.otherwise and scheme == choice.otherwise.scheme else choice
    # These intervals ask more of the replicates than any scheme gives.
    plain = "t" if choice.method in (*STUDENTIZED, "inverted") else choice.method
    reason = f"The stored run began with {name}, and goes on with it."
    return Choice(scheme, reason, "studentized" if studentize else plain, studentize)


def _objection(run: Run, scheme: Scheme) -> str | None:
    estimator, layout = run.estimator, run.layout
    if not estimator.accepts(scheme):
        return f"does not suit {estimator!r}"
    if layout.clustered and not scheme.takes_groups:
        return "treats rows as independent, so it cannot take groups"
    if layout.two_way and not two_way.suits(estimator, scheme):
        return f"cannot take two-way clusters for {estimator!r}"
    if layout.n_responses > 1 and not scheme.takes_responses:
        return "does not keep the dependence between responses, so it takes only one"
    if layout.strata is not None and not scheme.takes_strata:
        return "draws no fixed number from each stratum, so it cannot take strata"
    held = scheme.method or (layout.two_way and NewWeights not in scheme.needs)
    if held and estimator.goes_by_blocks(layout, run.request):
        return "holds all replicates at once here, and there are too many parameters for that"
    return None
