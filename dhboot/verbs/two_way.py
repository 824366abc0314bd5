"""Two-way clusters: from `groups` to the table, and what they change in a bootstrap.

Schemes of weights multiply two clusters' weights. Wild schemes draw for the dimension that has
fewer clusters, and studentize by both (MacKinnon, Nielsen and Webb 2021).
"""

from dataclasses import replace
from typing import Any

import numpy as np

from dhboot.contracts.abilities import NewWeights, Scores
from dhboot.contracts.draws import Draws
from dhboot.contracts.records import Estimate, ParameterBlocks, Replicates
from dhboot.contracts.tiles import CROSSED, Layout
from dhboot.data.table import Inputs
from dhboot.errors import InputError
from dhboot.estimators.adapters.containers import column_names
from dhboot.estimators.base import Estimator
from dhboot.schemes.base import Choice, Scheme
from dhboot.schemes.responses.wild import Wild
from dhboot.schemes.weights.pairs import Pairs

VERBS = ("fit", "bootstrap")
Made = Replicates | ParameterBlocks


def dimensions(groups: Any, X: Any) -> list[Any]:
    """One or two columns of labels, each a name or an array."""
    if isinstance(groups, list | tuple):
        if 1 <= len(groups) <= 2 and not _has_two_rows(X):
            if all(isinstance(part, str) or np.ndim(part) for part in groups):
                return list(groups)
        elif groups and isinstance(groups[0], list | tuple):
            groups = np.array(groups, object)
    shape: Any = getattr(groups, "shape", ())
    if len(shape) != 2 or shape[1] == 1:
        return [groups]
    if shape[1] != 2:
        raise InputError(f"groups has {shape[1]:,} columns. Give one, or two for two-way clusters.")
    names = column_names(groups)
    return [groups[name] for name in names] if names else [groups[:, 0], groups[:, 1]]


def _has_two_rows(X: Any) -> bool:
    """Two words are then their labels."""
    if isinstance(X, list | tuple):
        return len(X) == 2 and (np.ndim(X[0]) > 0 or isinstance(X[0], int | float))
    return isinstance(rows := getattr(X, "shape", [0])[0], int) and rows == 2


def fewer_as_units(inputs: Inputs) -> Inputs:
    table, layout = inputs.table, inputs.table.layout
    fewer, more = sorted([layout.n_units, layout.levels[CROSSED]])
    if fewer < 2:
        raise InputError("The second of groups has one cluster only. Leave it out.")
    if layout.strata is not None:
        raise InputError("Two-way clusters cross any strata. Leave out strata, or one of groups.")
    if fewer < layout.n_units:
        matrices = {CROSSED: table.matrices["units"], "units": table.matrices[CROSSED]}
        layout = replace(layout, n_units=fewer, levels={**layout.levels, CROSSED: more})
        table = replace(table, layout=layout, matrices=table.matrices | matrices)
    note = f"The rows are clustered two ways, in {fewer:,} and in {more:,} clusters."
    if fewer < 50:
        note += (
            " With under 50, a sandwich's or a wild scheme's 95% intervals can miss 8% of the "
            "time. Those of covariance='cr3' and of scheme='poisson' miss less often."
        )
    return replace(inputs, table=table, notes=[*inputs.notes, note])


def suits(estimator: Estimator, scheme: Scheme) -> bool:
    has_errors = NewWeights in scheme.needs or estimator.two_way_errors
    return scheme.takes_two_way and has_errors and estimator.accepts(scheme)


def automatic(estimator: Estimator, choice: Choice) -> Choice:
    """In place of the estimator's own choice."""
    if NewWeights not in choice.scheme.needs:
        for scheme in (s for s in (choice.scheme, Wild()) if suits(estimator, s)):
            return Choice(scheme, "it holds for two-way clusters", "t", choice.studentize)
    # An interval about a shrunken estimate must undo the bias, as the estimator's own does.
    method = "basic" if choice.method == "basic" else "t"
    return Choice(Pairs(), "it resamples both kinds of cluster", method)


def adapted(choice: Choice, studentize: bool | None) -> Choice:
    needs = choice.scheme.needs
    if studentize and (NewWeights in needs or Scores in needs):
        raise InputError(
            f"With two-way clusters the scheme {choice.scheme.name!r} cannot be studentized. "
            "Leave out studentize, or use scheme='wild'."
        )
    if NewWeights in needs:
        note = (
            "A row's weight is the product of its two clusters' weights. That errs on the safe "
            "side: if neither clustering matters, standard errors are 1.7 times too large."
        )
        return Choice(choice.scheme, f"{choice.reason} {note}".strip(), choice.method)
    note = (
        "Multipliers go by the fewer clusters, and deviations are scaled to the two-way error. "
        "They lack the parameters' two-way correlations, so simultaneous intervals and adjusted "
        "p-values are no bolder than Bonferroni's and Holm's."
    )
    studentized = choice.studentize or (studentize is None and Scores not in needs)
    method = "studentized" if studentized else choice.method
    return Choice(choice.scheme, f"{choice.reason} {note}".strip(), method, studentized)


def goes_one_way(layout: Layout, draws: Draws) -> bool:
    """Whether the replicates vary by only one of two clusterings, as wild ones do."""
    return layout.two_way and not draws.reweights


def rescaled(layout: Layout, draws: Draws, made: Made, estimate: Estimate) -> tuple[Made, Any]:
    """Those that go one way get a scale. It leaves each t as it is."""
    if not goes_one_way(layout, draws):
        return made, draws.scale
    assert isinstance(made, Replicates) and estimate.errors is not None
    spread = np.ma.masked_invalid(made.values).std(axis=0, ddof=1).filled(0)
    varies = (spread > 0) & (estimate.errors > 0)
    scale = np.divide(estimate.errors, spread, out=np.ones(len(spread)), where=varies)
    return made if made.errors is None else replace(made, errors=made.errors * scale), scale
