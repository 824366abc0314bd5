"""From the caller's estimator and data to ours."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from dhboot.contracts.reads import Reads
from dhboot.contracts.tiles import CROSSED
from dhboot.data.formulas.parsing import Formula
from dhboot.data.formulas.reading import read_formula
from dhboot.data.inputs import gather
from dhboot.data.table import Inputs
from dhboot.data.workers import Workers
from dhboot.errors import InputError
from dhboot.estimators.absorbed import absorbing_if_asked
from dhboot.estimators.adapters.callables import adapt
from dhboot.estimators.adapters.estimator import Adapter
from dhboot.estimators.base import Estimator
from dhboot.verbs import two_way
from dhboot.verbs.holding import can_hold, hold


def bind(
    estimator: Any,
    X: Any,
    y: Any,
    storage_options: Any,
    reading: Mapping[str, Any],
    workers: Workers = Workers(),  # noqa: B008
    **vectors: Any,
) -> tuple[Estimator, Inputs]:
    vectors["groups"], *second = two_way.dimensions(vectors.get("groups"), X)
    crossed = {CROSSED: second[0]} if second else {}
    estimator = absorbing_if_asked(estimator)
    labels = estimator.reads.labels.values() if isinstance(estimator, Estimator) else ()
    given = (*vectors.values(), *second, *labels)
    roles = [name for v in given for name in (v[:2] if isinstance(v, list | tuple) else [v])]
    if formula := read_formula(X, y, storage_options, reading, roles, workers):
        estimator, y = _for_formula(estimator, formula)
    read = partial(gather, X, storage_options=storage_options, reading=reading, workers=workers)
    if isinstance(estimator, Estimator):
        if estimator.uses_response is False:
            if y is not None and y is not False:
                raise InputError(f"{estimator!r} takes no response. Leave out y.")
            y = False
        reads = replace(estimator.reads, labels={**estimator.reads.labels, **crossed})
        inputs = read(y, reads=reads, side=estimator.side_columns, **vectors)
    else:
        wrapped = adapt(estimator, y is not None and y is not False)
        if not isinstance(y, Formula) and can_hold(wrapped, X, y, reading):
            held, inputs = hold(wrapped, X, {"y": y, **vectors, **crossed}, reading)
            estimator = Adapter(wrapped, held=held)
        else:
            y = y if wrapped.takes_response is not False else False
            inputs = read(y, reads=Reads(labels=crossed), **vectors)
            estimator = Adapter(wrapped, inputs.flat)
    if estimator.uses_response and not inputs.table.layout.has_response:
        raise InputError(
            f"{estimator!r} needs a response. Pass y, an array or the name of a column of X "
            "(--response on the command line)."
        )
    if inputs.table.layout.n_rows < 2:
        raise InputError("X has one row, and one row has no spread. Put observations in its rows.")
    return estimator, two_way.fewer_as_units(inputs) if crossed else inputs


def _for_formula(estimator: Any, formula: Formula) -> tuple[Any, Formula]:
    """The estimator with the formula's intercept and absorbed factors."""
    settable = vars(estimator) if isinstance(estimator, Estimator) else {}
    name = getattr(estimator, "__name__", type(estimator).__name__)
    if formula.absorbed:
        if "absorb" not in settable:
            raise InputError(
                f"{name} cannot absorb the factors after the |: only OLS does. Put them among the "
                "terms, as in C(year)."
            )
        own = settable["absorb"]
        named = [factor for factor in own if isinstance(factor, str | tuple)]
        more = [factor for factor in dict.fromkeys(formula.absorbed) if factor not in named]
        estimator = absorbing_if_asked(replace(estimator, absorb=(*own, *more)))
    if formula.absorbed or settable.get("absorb"):  # the effects span a constant
        return estimator, replace(formula, intercept=True)
    if not formula.intercept and "fit_intercept" in settable:
        estimator = replace(estimator, fit_intercept=False)
    intercept = getattr(estimator, "fit_intercept", True)
    if intercept and not formula.intercept:
        raise InputError(f"A formula cannot take the intercept from {name}. Leave out the 0 or -1.")
    return estimator, replace(formula, intercept=bool(intercept))
