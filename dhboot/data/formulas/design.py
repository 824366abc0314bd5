"""The design and the response that a formula makes of a table, computed wherever they are read."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from itertools import product
from math import prod
from typing import Any

import numpy as np

from dhboot.contracts.arrays import Array
from dhboot.data import limits
from dhboot.data.chunks import read_whole
from dhboot.data.contents import Contents
from dhboot.data.encoding.levels import BASELINES, baseline_notes
from dhboot.data.formulas.expressions import Variables
from dhboot.data.formulas.factors import CategoricalFactor, Factor, Key, learn_factor
from dhboot.data.formulas.parsing import FactorText, Formula
from dhboot.data.matrix import Matrix, Source
from dhboot.data.names import refuse_duplicates
from dhboot.data.workers import Workers
from dhboot.errors import InputError

#: A column is the product of one column from each of some factors.
Product = tuple[tuple[FactorText, Key], ...]


class FormulaSource(Source):
    dtype = np.dtype(np.float64)

    def __init__(
        self, variables: Variables, factors: Mapping[FactorText, Factor], columns: Sequence[Product]
    ) -> None:
        self.factors = {text: factors[text] for column in columns for text, _ in column}
        self.variables, self.columns = variables.of_factors(list(self.factors)), columns
        sources = [matrix.source for matrix in self.variables.matrices.values()]
        self.shape = (self.variables.first.shape[0], len(columns))
        self.stand_for(sources[0])
        self.chunk_shape = (sources[0].chunk_shape[0], min(len(columns), 1024))
        self.addressable = all(source.addressable for source in sources)

    def read(self, rows: slice, columns: slice) -> Array:
        wanted = self.columns[columns]
        block = np.empty((len(range(self.shape[0])[rows]), len(wanted)), order="F")
        if block.size:
            texts = list({text: None for column in wanted for text, _ in column})
            read = self.variables.of_factors(texts).read(rows)
            values: dict[FactorText, Any] = {t: self.factors[t].values(read) for t in texts}
            for target, column in zip(block.T, wanted, strict=True):
                parts = (self.factors[text].column(values[text], key) for text, key in column)
                with np.errstate(all="ignore"):
                    target[:] = reduce(np.multiply, parts)
        return block


def apply_formula(
    formula: Formula, contents: Contents, spent: Collection[str], workers: Workers
) -> Contents:
    """`contents` has the formula's variables, in X or in the roles `spent`.

    It has the responses as y already, if they are plain columns.
    """
    variables = Variables.of(contents, formula.variables)
    factors = {text: learn_factor(text, variables, workers) for text in formula.factors}
    names: list[str] = []
    columns: list[Product] = []
    baselines = {}
    for term in _codings(formula, factors):
        parts = [[(text, *column) for column in factors[text].columns(r)] for text, r in term]
        limits.check_width(len(names) + prod(map(len, parts)), "the formula's design")
        for choice in product(*reversed(parts)):  # the first factor varies fastest, as in R
            names.append(":".join(title for _, title, _ in reversed(choice)))
            columns.append(tuple((text, key) for text, _, key in reversed(choice)))
        for factor in (factors[text] for text, reduced in term if reduced):
            if isinstance(factor, CategoricalFactor) and factor.contrasts is None:
                first = factor.levels[factor.baseline]
                baselines[factor.name] = list(dict.fromkeys([first, *factor.levels]))
    refuse_duplicates(names, "the formula")
    notes = [note for note in contents.notes if not str(note).startswith(BASELINES)]
    if not formula.response_columns:
        contents = _respond(formula, contents, variables, workers)
    X = _matrix(contents.X, FormulaSource(variables, factors, columns))
    notes += baseline_notes(baselines)
    vectors = {role: vector for role, vector in contents.vectors.items() if role not in spent}
    return replace(contents, X=X, names=names, vectors=vectors, levels=baselines, notes=notes)


def _codings(
    formula: Formula, factors: Mapping[FactorText, Factor]
) -> Iterator[list[tuple[FactorText, bool]]]:
    """The products of factors that span the terms once, and which factors lose a level in each."""
    if not any(factor.spans_intercept for factor in factors.values()):
        yield from ([(text, False) for text in term] for term in formula.terms)
        return
    import formulaic
    import pandas as pd

    # Which those are depends on the factors' kinds alone, so two rows of stand-ins settle it.
    names = {text: f"f{k}" for k, text in enumerate(factors)}
    levels = pd.Categorical(["a", "b"])
    rows = {names[text]: levels if f.spans_intercept else [0.0, 1] for text, f in factors.items()}
    terms = [":".join(names[text] for text in term) for term in formula.terms]
    spec = " + ".join(["1" if formula.intercept else "0", *terms])
    matrix: Any = formulaic.model_matrix(spec, pd.DataFrame(rows), context={})
    texts = dict(zip(names.values(), names, strict=True))
    for scoped in (s for term in matrix.model_spec.structure for s in term.scoped_terms):
        if scoped.factors:
            yield [(texts[each.factor.expr], each.reduced) for each in scoped.factors]


def _respond(
    formula: Formula, contents: Contents, variables: Variables, workers: Workers
) -> Contents:
    factors = {text: learn_factor(text, variables, workers) for text in formula.responses}
    for text, factor in factors.items():
        if isinstance(factor, CategoricalFactor) or len(factor.titles) != 1:
            raise InputError(
                f"In the formula, the response {text.title!r} is not one column of numbers. For "
                "an indicator, write a comparison, such as I(grade == 'A')."
            )
    y = _matrix(contents.X, FormulaSource(variables, factors, [((t, 0),) for t in factors]))
    titles = [text.title for text in factors]
    return replace(
        contents,
        vectors=contents.vectors | {"y": y},
        roles=contents.roles | {"y": titles[0] if len(titles) == 1 else "y"},
        responses=titles if len(titles) > 1 else None,
    )


def _matrix(X: Matrix, source: FormulaSource) -> Matrix:
    """Columns of X stay where they are. What is made of data in memory is made once."""
    places = [
        source.factors[c[0][0]].position(c[0][1]) if len(c) == 1 else None for c in source.columns
    ]
    if None not in places:
        return X.part(columns=np.array(places))
    small = X.source.in_memory and 8 * prod(source.shape) <= limits.LOADED_BYTES
    return read_whole(Matrix.of(source)) if small else Matrix.of(source)
