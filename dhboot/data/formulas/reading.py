"""Whether the caller's y is a formula, and what it then needs of the data."""

import os
from collections.abc import Collection, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

from dhboot.data.contents import Contents, indicator_names, is_label
from dhboot.data.formulas.parsing import Formula, parse
from dhboot.data.names import Finder, folded
from dhboot.data.opening import open_input
from dhboot.data.options import Options
from dhboot.data.workers import Workers
from dhboot.errors import InputError


def read_formula(
    X: Any,
    y: Any,
    storage_options: Mapping[str, Any] | None,
    reading: Mapping[str, Any],
    roles: Collection[Any],
    workers: Workers,
) -> Formula | None:
    """None unless y has a ~ and names no column. A dot leaves out the columns named in `roles`."""
    if not isinstance(y, str) or "~" not in y:
        return None
    options = Options.of(reading, storage_options)
    names, others = _names(X, options, workers)
    if (find := Finder([*names, *others])).get(y) is not None:
        return None
    if options.columns is not None:
        names = [find.names[find(name)] for name in options.columns]
    excluded = {folded(find.names[find(name)]) for name in options.exclude or ()}
    gone = excluded | {folded(name) for name in roles if isinstance(name, str)}
    formula = parse(y, [name for name in names if folded(name) not in gone])
    allowed = None if options.columns is None else set(map(folded, names))
    for name in (name for factor in formula.factors for name in factor.variables):
        if folded(name) in excluded or (allowed is not None and folded(name) not in allowed):
            raise InputError(
                f"The formula uses {name!r}, which columns= or exclude= leaves out. Take it out "
                "of the formula, or leave out that option."
            )
    return formula


def has_column(
    X: Any, name: str, storage_options: Mapping[str, Any] | None, reading: Mapping[str, Any]
) -> bool:
    """For other text that may be a name or an expression."""
    names, others = _names(X, Options.of(reading, storage_options), Workers())
    return Finder([*names, *others]).get(name) is not None


def _names(X: Any, options: Options, workers: Workers) -> tuple[Sequence[str], list[str]]:
    """The data's variables, and its other columns."""
    path = X if isinstance(X, str | os.PathLike) and os.path.exists(X) else None
    if path and not (os.path.isfile(path) or os.path.isdir(path)):  # a pipe can be read only once
        return [], [*(options.columns or ()), *(options.exclude or ())]
    options = replace(options, columns=None, exclude=None)
    found = open_input(X, {}, options, workers)
    if isinstance(found, Contents):
        levels = found.levels
        whole = {each: name for name in levels for each in indicator_names(name, levels[name])}
        names = list(dict.fromkeys(whole.get(name, name) for name in found.names))
        return names, [*found.roles.values(), *whole]
    with closing(found(options)) as readers:
        first = next(readers)
    shown = [name for j, name in enumerate(first.names) if j not in first.hidden]
    return shown, [first.names[j] for j in first.hidden]


def stored_variables(formula: Formula, whole: Contents) -> dict[str, str]:
    """A role for each variable that a store keeps beside X, such as its response."""
    find, roles = Finder([*whole.names, *whole.levels]), {}
    for name in (name for name in formula.variables if find.get(name) is None):
        kept = [role for role, title in whole.roles.items() if folded(title) == folded(name)]
        if kept and all(map(is_label, kept)):
            raise InputError(
                f"The store keeps only which rows share a value of {name!r}. Absorb it after a |, "
                f"or ingest the table with categorical=[{name!r}] (--categorical)."
            )
        roles[f"variable {name}"] = name
    return roles
