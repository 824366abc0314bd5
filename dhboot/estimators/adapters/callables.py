"""One way to call a user's function or scikit-learn model."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dhboot.contracts.arrays import Floats
from dhboot.contracts.returned import Labelled
from dhboot.errors import InputError

_POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)


@dataclass(frozen=True)
class Wrapped(ABC):
    subject: Any
    #: None if it does with or without.
    takes_response: bool | None
    takes_weights: bool
    #: Whether it gets weights even where rows could be copied.
    prefers_weights: bool = False
    #: Whether a frame's columns of groups and strata stay in it.
    sees_labels = True
    #: Whether it is known to have a parameter for each column.
    regresses = False

    @abstractmethod
    def __call__(self, X: Any, y: Any, weights: Floats | None, seed: int) -> Any: ...

    @abstractmethod
    def parameters(self, returned: Any, columns: Sequence[str]) -> Labelled: ...

    def coding(self, returned: Any) -> list[str]:
        """What the parameters are relative to. Fits that differ in it cannot be compared."""
        return []

    @property
    @abstractmethod
    def title(self) -> str: ...


class Function(Wrapped):
    def __call__(self, X: Any, y: Any, weights: Floats | None, seed: int) -> Any:
        arguments = (X,) if y is None else (X, y)
        return self.subject(*arguments, **{} if weights is None else {"weights": weights})

    def parameters(self, returned: Any, columns: Sequence[str]) -> Labelled:
        try:
            values, labels = Labelled.of(returned)
            one_row = labels is not None and values.shape[:-1] == (1,)
            if values.ndim < 2 or one_row:
                return Labelled(values.reshape(-1), labels)
        except (TypeError, ValueError):
            pass
        shape = f" of shape {returned.shape}" if hasattr(returned, "shape") else ""
        raise InputError(
            f"{self.title} returned {type(returned).__name__}{shape}. It must return a number or "
            "a 1-D array of numbers."
        )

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


def _reference_levels(step: Any) -> Iterator[str]:
    """The levels that one-hot encoders leave out, however deep in a pipeline they are."""
    if (dropped := getattr(step, "drop_idx_", None)) is not None:
        pairs = zip(step.categories_, dropped, strict=True)
        yield from (str(levels[j]) for levels, j in pairs if j is not None)
    for name in ("steps", "transformers_", "transformer_list"):
        for _, inner, *_ in getattr(step, name, ()):
            yield from _reference_levels(inner)


class SklearnModel(Wrapped):
    """Prefers copied rows, which reach every step of a pipeline, where weights reach only some."""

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

    def _features(self, model: Any, columns: Sequence[str]) -> Sequence[str]:
        if len(getattr(model, "steps", ())) < 2:
            return columns
        try:
            return [str(name) for name in model[:-1].get_feature_names_out()]
        except (AttributeError, ValueError):
            return []

    def coding(self, returned: Any) -> list[str]:
        # Features that have no names are known by their number alone.
        steps = getattr(returned, "steps", ())
        unnamed = len(steps) > 1 and not self._features(returned, ())
        width = [self._parts(returned)[1].shape[1]] if unnamed else []
        classes = getattr(returned, "classes_", ())
        return [str(item) for item in (*width, *classes, *_reference_levels(returned))]

    def parameters(self, returned: Any, columns: Sequence[str]) -> Labelled:
        intercepts, slopes = self._parts(returned)
        columns = self._features(returned, columns)
        if len(columns) != slopes.shape[1]:
            columns = [f"x{j}" for j in range(slopes.shape[1])]
        labels = getattr(returned, "classes_", ())
        labels = labels if len(labels) == len(slopes) else range(len(slopes))
        prefixes = [f"{label}:" for label in labels] if len(slopes) > 1 else [""]
        first = [f"{prefix}intercept" for prefix in prefixes[: len(intercepts)]]
        names = first + [prefix + name for prefix in prefixes for name in columns]
        return Labelled(np.concatenate([intercepts, slopes.ravel()], dtype=np.float64), names)

    @property
    def title(self) -> str:
        return " ".join(repr(self.subject).split())


def adapt(subject: Any, has_response: bool) -> Wrapped:
    """`has_response` tells whether the caller passed y."""
    if isinstance(subject, type) and hasattr(subject, "fit"):
        raise InputError(f"The estimator is a class: call it, as in {subject.__name__}().")
    if hasattr(subject, "fit") and hasattr(subject, "get_params"):
        return SklearnModel(subject, None, _weighable(_steps(subject)[-1][1]))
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
    if "weights" not in parameters:
        return Function(function, takes, False)
    inner = function
    if isinstance(function, partial):
        if function.keywords.get("weights") is not None:
            raise InputError(
                "The function's weights are fixed with partial, so they would not follow the rows. "
                "Pass them as sample_weight, or use a lambda if they are not the rows' weights."
            )
        inner = function.func
    # NumPy's and SciPy's weights are an option, which some of their other options rule out.
    package = str(getattr(inner, "__module__", "")).partition(".")[0]
    optional = package in ("numpy", "scipy") and parameters["weights"].default is None
    return Function(function, takes, True, prefers_weights=not optional)
