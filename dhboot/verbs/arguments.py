"""From the caller's estimator and data to ours."""

from collections.abc import Mapping
from typing import Any

from dhboot.data.inputs import gather
from dhboot.data.table import Inputs
from dhboot.errors import InputError
from dhboot.estimators.adapters.callables import adapt
from dhboot.estimators.adapters.estimator import Adapter
from dhboot.estimators.base import Estimator
from dhboot.verbs.holding import can_hold, hold


def bind(
    estimator: Any, X: Any, y: Any, storage_options: Any, reading: Mapping[str, Any], **vectors: Any
) -> tuple[Estimator, Inputs]:
    if isinstance(estimator, Estimator):
        if estimator.uses_response is False:
            if y is not None and y is not False:
                raise InputError(f"{estimator!r} takes no response. Leave out y.")
            y = False
        side, reads = estimator.side_columns, estimator.reads
        inputs = gather(
            X,
            y,
            storage_options=storage_options,
            reading=reading,
            reads=reads,
            side=side,
            **vectors,
        )
    else:
        estimator, inputs = _bind_adapted(estimator, X, y, storage_options, reading, vectors)
    if estimator.uses_response and not inputs.table.layout.has_response:
        raise InputError(
            f"{estimator!r} needs a response. Pass y, an array or the name of a column of X "
            "(--response on the command line)."
        )
    if inputs.table.layout.n_rows < 2:
        raise InputError("X has one row, and one row has no spread. Put observations in its rows.")
    return estimator, inputs


def _bind_adapted(
    function: Any,
    X: Any,
    y: Any,
    storage_options: Any,
    reading: Mapping[str, Any],
    vectors: dict[str, Any],
) -> tuple[Estimator, Inputs]:
    wrapped = adapt(function, y is not None and y is not False)
    if can_hold(wrapped, X, y, reading):
        held, inputs = hold(wrapped, X, {"y": y, **vectors}, reading)
        return Adapter(wrapped, held=held), inputs
    y = y if wrapped.takes_response is not False else False
    inputs = gather(X, y, storage_options=storage_options, reading=reading, **vectors)
    return Adapter(wrapped, inputs.flat), inputs
