"""One way to call a user's function or scikit-learn model."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dhboot.contracts.arrays import Floats
from dhboot.errors import InputError

_POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)


@dataclass(frozen=True)
class Wrapped(ABC):
    subject: Any
    #: None if it does with or without.
    takes_response: bool | None
    takes_weights: bool
    #: Whether it gets weights even where rows could be copied.
    prefers_weights = True
    #: Whether a frame's columns of groups and strata stay in it.
    sees_labels = True
    #: Whether it is known to have a parameter for each column.
    regresses = False

    @abstractmethod
    def __call__(self, X: Any, y: Any, weights: Floats | None, seed: int) -> Any: ...

    @abstractmethod
    def values(self, returned: Any) -> Any: ...

    @abstractmethod
    def names(self, returned: Any, columns: Sequence[str]) -> list[str] | None: ...

    @property
    @abstractmethod
    def title(self) -> str: ...


class Function(Wrapped):
    def __call__(self, X: Any, y: Any, weights: Floats | None, seed: int) -> Any:
        arguments = (X,) if y is None else (X, y)
        if not self.takes_weights:
            return self.subject(*arguments)
        return self.subject(*arguments, weights=np.ones(X.shape[0]) if weights is None else weights)

    def values(self, returned: Any) -> Any:
        return list(returned.values()) if isinstance(returned, Mapping) else returned

    def names(self, returned: Any, columns: Sequence[str]) -> list[str] | None:
        labels = (
            returned.keys() if hasattr(returned, "keys") else getattr(returned, "_fields", None)
        )
        return None if labels is None else [str(label) for label in labels]

    @property
    def title(self) -> str:
        return f"function {getattr(self.subject, '__name__', type(self.subject).__name__)}"


def _steps(model: Any) -> list[tuple[str, Any]]:
    """Each step, with the prefix of its arguments to fit."""
    if not hasattr(model, "steps"):
        return [("", model)]
    return [(f"{name}__{prefix}", s) for name, step in model.steps for prefix, s in _steps(step)]


def _weighable(step: Any) -> bool:
    return hasattr(step, "fit") and "sample_weight" in inspect.signature(step.fit).parameters


class Model(Wrapped):
    # Copied rows reach every step of a pipeline, and weights only some.
    prefers_weights = False
    sees_labels = False
    regresses = True

    def __call__(self, X: Any, y: Any, weights: Floats | None, seed: int) -> Any:
        from sklearn.base import clone

        model = clone(self.subject)
        parameters = model.get_params()
        unset = [k for k, v in parameters.items() if k.endswith("random_state") and v is None]
        model.set_params(**dict.fromkeys(unset, seed % 2**32))
        if weights is None:
            return model.fit(X, y)
        weighed = [prefix for prefix, step in _steps(model) if _weighable(step)]
        return model.fit(X, y, **{f"{prefix}sample_weight": weights for prefix in weighed})

    def _parts(self, model: Any) -> tuple[Floats, Floats]:
        last = _steps(model)[-1][1]
        last = getattr(last, "best_estimator_", last)
        if not hasattr(last, "coef_"):
            raise InputError(
                f"{type(last).__name__} has no coef_ to report. Pass a function that fits it and "
                "returns the numbers that you want."
            )
        has_intercept = getattr(last, "fit_intercept", True) and hasattr(last, "intercept_")
        return np.ravel(last.intercept_ if has_intercept else []), np.atleast_2d(last.coef_)

    def values(self, returned: Any) -> Any:
        intercepts, slopes = self._parts(returned)
        return np.concatenate([intercepts, slopes.ravel()])

    def names(self, returned: Any, columns: Sequence[str]) -> list[str] | None:
        intercepts, slopes = self._parts(returned)
        if len(getattr(returned, "steps", ())) > 1:
            try:
                columns = [str(name) for name in returned[:-1].get_feature_names_out()]
            except (AttributeError, ValueError):
                columns = []
        if len(columns) != slopes.shape[1]:
            columns = [f"x{j}" for j in range(slopes.shape[1])]
        labels = getattr(returned, "classes_", ())
        labels = labels if len(labels) == len(slopes) else range(len(slopes))
        prefixes = [f"{label}:" for label in labels] if len(slopes) > 1 else [""]
        first = [f"{prefix}intercept" for prefix in prefixes[: len(intercepts)]]
        return first + [prefix + name for prefix in prefixes for name in columns]

    @property
    def title(self) -> str:
        return " ".join(repr(self.subject).split())


def adapt(subject: Any, has_response: bool) -> Wrapped:
    """`has_response` tells whether the caller passed y."""
    if isinstance(subject, type) and hasattr(subject, "fit"):
        raise InputError(f"The estimator is a class: call it, as in {subject.__name__}().")
    if hasattr(subject, "fit") and hasattr(subject, "get_params"):
        return Model(subject, None, _weighable(_steps(subject)[-1][1]))
    if not callable(subject):
        raise InputError(
            "The first argument is what to estimate: one of dhboot's estimators such as dh.OLS(), "
            f"a function or a scikit-learn model, not this {type(subject).__name__}."
        )
    return _function(subject, has_response)


def _function(function: Callable[..., Any], has_response: bool) -> Function:
    try:
        parameters = inspect.signature(function).parameters
    except (TypeError, ValueError):
        return Function(function, has_response, False)
    positional = [p for p in parameters.values() if p.kind in _POSITIONAL]
    second = positional[1] if len(positional) > 1 else None
    if second is None or second.name in ("weights", "axis"):
        spreads = any(p.kind is p.VAR_POSITIONAL for p in parameters.values()) and second is None
        if has_response and not spreads:
            raise InputError("y was given, but the function takes only X. Make it f(X, y).")
        takes: bool | None = has_response
    elif second.default is second.empty or has_response:
        takes = True
    else:
        takes = None if second.name == "y" else False
    return Function(function, takes, "weights" in parameters)
