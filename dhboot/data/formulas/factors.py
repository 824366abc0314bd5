"""The columns that one factor gives: its numbers, or a coding of its levels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dhboot.contracts.arrays import Floats
from dhboot.data import limits
from dhboot.data.formulas.expressions import Expression, Variables, evaluate
from dhboot.data.formulas.parsing import FactorText
from dhboot.data.readers.cells import label, sorted_levels
from dhboot.data.workers import Workers
from dhboot.errors import InputError, listing, unknown

#: One of a factor's columns: a number among its own, a level's code, or a value for each level.
Key = int | Floats


@dataclass(frozen=True)
class NumericFactor:
    expression: Expression
    #: Each column's name.
    titles: Sequence[str]
    #: Whether the columns add up to a constant, as a spline's can.
    spans_intercept: bool

    def columns(self, reduced: bool) -> list[tuple[str, Key]]:
        return [(title, j) for j, title in enumerate(self.titles) if j >= reduced]

    def values(self, read: Mapping[str, Floats]) -> Sequence[Floats]:
        if name := self.expression.text.column:
            return [read[name]]
        # A comparison would hide a missing value.
        gaps = _gaps(self.expression, read)
        return [np.where(gaps, np.nan, v) for v in _numbers(self.expression(read)).values()]

    def column(self, values: Sequence[Floats], key: Key) -> Floats:
        return values[int(key)]

    def position(self, key: Key) -> int | None:
        """Which column of X this is, if it is one."""
        variable = self.expression.variables.named.get(self.expression.text.column or "")
        return int(variable.positions[0]) if variable and variable.role == "X" else None


@dataclass(frozen=True)
class CategoricalFactor:
    expression: Expression
    name: str
    levels: Sequence[str]
    #: One of formulaic's contrasts, or else None and the code of the level that has no indicator.
    contrasts: Any = None
    baseline: int = 0
    spans_intercept = True

    def columns(self, reduced: bool) -> list[tuple[str, Key]]:
        levels, reduced = list(self.levels), reduced and len(self.levels) > 1
        if reduced and self.contrasts is not None:
            text = self.expression.text
            matrix = evaluate(
                text, "c.get_coding_matrix(levels)", {"c": self.contrasts, "levels": levels}
            )
            return [(f"{text.title}[{k}]", c.to_numpy(np.float64)) for k, c in matrix.items()]
        shown = (k for k in range(len(levels)) if not reduced or k != self.baseline)
        return [(f"{self.name}={levels[k]}", k) for k in shown]

    def values(self, read: Mapping[str, Floats]) -> Floats:
        """The codes, with NaN for what is missing."""
        codes, found = _labels(self.expression, read)
        known = {level: k for k, level in enumerate(self.levels)}
        return np.array([*(known.get(level, np.nan) for level in found), np.nan])[codes]

    def column(self, values: Floats, key: Key) -> Floats:
        if isinstance(key, int):
            return (values == key) + 0 * values
        return key[np.nan_to_num(values).astype(np.intp)] + 0 * values

    def position(self, key: Key) -> int | None:
        variable = self.expression.variables.named.get(self.expression.text.column or "")
        if not (variable and variable.levels and isinstance(key, int)):
            return None
        shown = variable.levels[1:] or variable.levels
        return dict(zip(shown, variable.positions.tolist(), strict=True)).get(self.levels[key])


Factor = NumericFactor | CategoricalFactor


def learn_factor(text: FactorText, variables: Variables, workers: Workers) -> Factor:
    expression = Expression.learn(text, variables, workers)
    if text.coding or (text.column and variables.named[text.column].levels):
        return _categorical(expression, workers)
    if text.column:
        return NumericFactor(expression, [text.title], False)
    sample = expression(expression.variables.read(slice(2)))
    if not isinstance(sample, dict) and np.asarray(sample).dtype.kind not in "biuf":
        return _categorical(expression, workers)
    fields = _numbers(sample)
    titles = [text.title if field is None else f"{text.title}[{field}]" for field in fields]
    spans = getattr(getattr(sample, "__formulaic_metadata__", None), "spans_intercept", False)
    return NumericFactor(expression, titles, spans)


def _numbers(value: Any) -> dict[Any, Floats]:
    from formulaic.utils.cast import as_columns

    columns = as_columns(value)
    fields = columns if isinstance(columns, dict) else {None: columns}
    return {field: np.asarray(column, np.float64) for field, column in fields.items()}


def _gaps(expression: Expression, read: Mapping[str, Floats]) -> Any:
    return np.any([np.isnan(read[name]) for name in expression.text.variables], axis=0)


def _labels(expression: Expression, read: Mapping[str, Floats]) -> tuple[Any, Sequence[str]]:
    """Each row's position among some levels, or -1, and those levels."""
    import pandas as pd

    if (name := expression.text.column) and (levels := expression.variables.named[name].levels):
        return read[name].astype(np.intp), levels
    codes, values = pd.factorize(np.asarray(expression(read)))
    return np.where(_gaps(expression, read), -1, codes), [label(value) for value in values]


def _levels_in(expression: Expression, rows: slice) -> set[str]:
    codes, levels = _labels(expression, expression.variables.read(rows))
    return {levels[k] for k in np.unique(codes[codes >= 0])}


def _levels(expression: Expression, workers: Workers) -> Sequence[str]:
    text, found = expression.text, set[str]()
    if text.column and (levels := expression.variables.named[text.column].levels):
        return levels
    for some in expression.variables.map(workers, partial(_levels_in, expression)):
        if len(found := found | some) > limits.MAX_FORCED_LEVELS:
            raise InputError(
                f"In the formula, {text.title!r} has more than {limits.MAX_FORCED_LEVELS:,} "
                "levels. Absorb it after a |, or take it out."
            )
    return sorted_levels(found)


def _categorical(expression: Expression, workers: Workers) -> CategoricalFactor:
    from formulaic.transforms import contrasts as kinds

    text, found = expression.text, _levels(expression, workers)
    contrasts, given = evaluate(text, text.coding or "C()", {"C": _arguments})
    levels = list(found) if given is None else list(dict.fromkeys(map(label, given)))
    if set(levels) != set(found):
        raise InputError(f"In the formula, {text.title!r} must list the levels {listing(found)}.")
    factor = CategoricalFactor(expression, text.column or text.title, levels)
    contrasts = contrasts() if callable(contrasts) else contrasts
    if type(contrasts) is kinds.TreatmentContrasts:
        base = levels[0] if contrasts.base is kinds.UNSET else label(contrasts.base)
        if base not in levels:
            raise unknown(f"level of {factor.name!r}", base, levels)
        return replace(factor, baseline=levels.index(base))
    if contrasts is not None and not isinstance(contrasts, kinds.Contrasts):
        contrasts = evaluate(text, "f(c)", {"f": kinds.CustomContrasts, "c": contrasts})
    return replace(factor, contrasts=contrasts)


def _arguments(contrasts: Any = None, *, levels: Any = None) -> tuple[Any, Any]:
    return contrasts, levels
