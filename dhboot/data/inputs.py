"""From whatever the caller passed to one table, without reading anything large."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dhboot.contracts.reads import Reads
from dhboot.contracts.tiles import VECTORS, Layout
from dhboot.data.coding import Coder
from dhboot.data.contents import LABELS, ROLES, Contents, indicator_names, is_label
from dhboot.data.encoding.levels import BASELINES
from dhboot.data.encoding.means import fill_gaps
from dhboot.data.encoding.missing import complete_rows
from dhboot.data.formulas.design import apply_formula
from dhboot.data.formulas.parsing import Formula
from dhboot.data.formulas.reading import stored_variables
from dhboot.data.names import Numbered
from dhboot.data.opening import open_contents
from dhboot.data.options import Options
from dhboot.data.readers.cells import is_numeral
from dhboot.data.roles import Names, split
from dhboot.data.samples import match_samples
from dhboot.data.table import Inputs, Table
from dhboot.data.types import is_path, refuse_misaligned
from dhboot.data.workers import Workers
from dhboot.errors import InputError


def gather(
    X: Any,
    y: Any = None,
    *,
    groups: Any = None,
    strata: Any = None,
    sample_weight: Any = None,
    storage_options: Mapping[str, Any] | None = None,
    reading: Mapping[str, Any] | None = None,
    reads: Reads = Reads(),  # noqa: B008
    side: Callable[[int], Mapping[str, Any]] = lambda _: {},
    workers: Workers = Workers(),  # noqa: B008
) -> Inputs:
    """The data of one call.

    Each of y, groups, strata and sample_weight is an array or a column's name. Left at None, all
    but strata are the dataset's own, if it has any; False leaves the dataset's own unused.
    y may also be a formula, which then makes X too.
    `side(n)` gives the estimator's own arrays for data of n rows.
    """
    if formula := (y if isinstance(y, Formula) else None):
        plain = formula.response_columns
        y = Names(plain) if len(plain) > 1 else plain[0] if plain else False
        reading = {**(reading or {}), "columns": None}
        categorical = (*reads.categorical, *formula.categorical)
        reads = replace(reads, columns=formula.variables, categorical=categorical)
    given = dict(zip(ROLES, (_responses(y), groups, strata, sample_weight), strict=True))
    for name, value in reads.labels.items():
        parts = value if isinstance(value, tuple) else [value]
        given |= {LABELS + name + "'" * k: part for k, part in enumerate(parts)}
    named = {role: value for role, value in given.items() if isinstance(value, str)}
    options = _options(Options.of(reading or {}, storage_options), reads, given["y"])
    whole = open_contents(X, named, options, workers)
    given |= side(whole.given_rows)
    if whole.samples:
        whole, given = match_samples(whole, given, options, reads.of_samples)
    refuse_misaligned({"X": X, **given})
    beside = any(not isinstance(value, str | bool | Names | None) for value in given.values())
    drop = (beside or bool(whole.samples)) and options.missing == "drop"
    spent = stored_variables(formula, whole) if formula else {}
    contents = split(whole, given | spent, workers, drop=drop, staying=reads.columns or ())
    responses = [name for r in formula.responses for name in r.variables] if formula else []
    contents = fill_gaps(contents, options.missing, workers, spared=responses)
    remarks = [] if formula else _labels_left_out(contents, given, bool(whole.X.source.digest))
    if formula:
        made = apply_formula(formula, contents, spent, workers)
        computed = made.X.source is not contents.X.source or not formula.response_columns
        contents = complete_rows(made, workers) if computed and options.missing == "drop" else made
    table = _table(contents, reads, Coder(workers, storage_options))
    if (m := table.layout.n_responses) > 1 and not reads.many_responses:
        raise InputError(f"y has {m:,} columns, but this estimator takes one column as y.")
    # An estimator that asks for indicators says itself what it compares with.
    own_baseline = reads.categorical and not formula  # the estimator chooses it, and says so
    notes = [n for n in contents.notes if not (own_baseline and str(n).startswith(BASELINES))]
    return Inputs(
        table,
        contents.names,
        contents.roles.get("y"),
        _is_flat(X),
        [*notes, *remarks],
        contents.levels,
        (contents.responses or Numbered(range(m), "y")) if m > 1 else None,
        whole.annotations,
    )


def _responses(y: Any) -> Any:
    """A list of different words is one of names, since a response has two words at most."""
    listed = isinstance(y, list | tuple) and not isinstance(y, Names)
    words = listed and all(isinstance(item, str) for item in y)
    if not words or len(set(y)) < len(y) or all(map(is_numeral, y)):
        return y
    return Names(y) if len(y) > 1 else y[0]


def _options(options: Options, reads: Reads, y: Any) -> Options:
    columns = options.columns
    if reads.columns is not None or columns is not None:
        more = y if isinstance(y, Names) else ()
        columns = tuple(dict.fromkeys([*(reads.columns or ()), *(columns or ()), *more]))
    return replace(options, columns=columns, factors=reads.categorical)


def _table(contents: Contents, reads: Reads, coder: Coder) -> Table:
    n, p = contents.X.shape
    renamed = {"sample_weight": "weights"}
    matrices = {renamed.get(r, r): v for r, v in contents.vectors.items() if not is_label(r)}
    labels, levels = {r: v for r, v in contents.vectors.items() if is_label(r)}, {}
    for name in reads.labels:
        columns = [v for role, v in labels.items() if role.rstrip("'") == LABELS + name]
        matrices[name], levels[name] = coder.codes(columns, name)
    side = {name: matrix.shape[1] for name, matrix in matrices.items() if name not in VECTORS}
    n_units, bounds = n, None
    if "groups" in labels or "strata" in labels:
        matrices["units"], n_units, bounds = coder.units(labels.get("groups"), labels.get("strata"))
    layout = Layout(
        n_rows=n,
        n_columns=p,
        n_units=n_units,
        has_response="y" in matrices,
        clustered="groups" in labels,
        weighted="weights" in matrices,
        strata=bounds,
        itemsize=contents.X.source.dtype.itemsize,
        side=side,
        levels=levels,
        n_responses=matrices["y"].shape[1] if "y" in matrices else 1,
    )
    return Table.of(layout, {"X": contents.X} | matrices)


def _labels_left_out(contents: Contents, given: Mapping[str, Any], stored: bool) -> list[str]:
    """In a regression, a column that leaves X changes what the other coefficients mean."""
    notes = []
    for role in ("groups", "strata") if "y" in contents.vectors else ():
        name = contents.roles.get(role)
        absorbed = any(r.startswith(LABELS) and t == name for r, t in contents.roles.items())
        if name is not None and not absorbed and isinstance(given[role], str | None):
            levels = contents.levels.get(name, ["", ""])
            if not {name, indicator_names(name, levels)[0]} & set(contents.names):
                how = "ingest the table with" if stored else "pass"
                notes.append(
                    f"Column {name!r} gives the {role}, and is not in the model. To adjust for it "
                    f"as well, {how} categorical=[{name!r}] (--categorical)."
                )
    return notes


def _is_flat(X: Any) -> bool:
    if isinstance(X, list | tuple | range):
        return not is_path(X) and np.ndim(X[0]) == 0
    return getattr(X, "ndim", 2) == 1
