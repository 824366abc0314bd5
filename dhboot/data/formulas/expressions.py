"""A factor's values in any rows. What it needs of the other rows is learnt from all, beforehand."""

import ast
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dhboot.contracts.arrays import Array, Floats, Ints
from dhboot.data.chunks import blocks, choose_chunks
from dhboot.data.contents import Contents, indicator_names, is_label
from dhboot.data.formulas.parsing import FactorText, functions
from dhboot.data.matrix import Matrix
from dhboot.data.names import Finder
from dhboot.data.readers.cells import Notation
from dhboot.data.workers import Workers
from dhboot.errors import InputError, printable

_BY_ROW = ("I", "np.where", "np.clip", "np.round")
_FIXED_SPLINE = {"knots", "lower_bound", "upper_bound"}
#: What learning a spline holds at once, for each row.
LEARNING_BYTES = 128


@dataclass(frozen=True)
class Variable:
    """Columns of one matrix: a number, or the indicators of `levels`."""

    role: str
    positions: Ints
    levels: Sequence[str] | None = None

    def values(self, block: Array) -> Floats:
        """Numbers, or the codes of levels, from its own columns."""
        if self.levels is None:
            return block[:, 0].astype(np.float64, copy=False)
        return block @ np.arange(len(self.levels), dtype=np.float64)[-block.shape[1] :]

    def series(self, values: Floats) -> Any:
        """As an expression sees it: levels that are numbers or truths count as such."""
        import pandas as pd

        if self.levels is None:
            return pd.Series(values, copy=False)
        if list(self.levels) == ["False", "True"]:
            return pd.Series(values == 1)
        numbers = [Notation(missing=frozenset()).number(level) for level in self.levels]
        table = np.array(self.levels, object) if None in numbers else np.array(numbers)
        return pd.Series(table[values.astype(np.intp)], dtype=table.dtype)


@dataclass(frozen=True)
class Variables:
    matrices: Mapping[str, Matrix]
    named: Mapping[str, Variable]

    @classmethod
    def of(cls, contents: Contents, names: Sequence[str]) -> "Variables":
        beside = {title: role for role, title in contents.roles.items() if not is_label(role)}
        column, title = Finder(contents.names), Finder(titles := [*contents.levels, *beside])

        def find(name: str) -> Variable:
            if (position := column.get(name)) is not None:
                return Variable("X", np.array([position]))
            if (known := titles[title(name)]) in beside:
                return Variable(beside[known], np.array([0]))
            places = map(column, indicator_names(known, levels := contents.levels[known]))
            return Variable("X", np.array([*places]), levels)

        return cls({"X": contents.X, **contents.vectors}, {}).only({n: find(n) for n in names})

    def only(self, named: Mapping[str, Variable]) -> "Variables":
        return Variables({v.role: self.matrices[v.role] for v in named.values()}, named)

    def of_factors(self, factors: Sequence[FactorText]) -> "Variables":
        return self.only({name: self.named[name] for f in factors for name in f.variables})

    @property
    def first(self) -> Matrix:
        return next(iter(self.matrices.values()))

    def map(self, workers: Workers, work: Callable[[slice], Any]) -> Iterator[Any]:
        """`work(rows)` for spans of rows, in order."""
        n, p = self.first.shape[0], sum(len(v.positions) for v in self.named.values())
        narrow = self.first.part(columns=slice(1))
        spans = [rows for rows, _ in blocks(narrow, (choose_chunks(n, p, 8)[0], 1))]
        return workers.reading(*self.matrices.values()).map("Learning the formula", work, spans)

    def read(self, rows: slice) -> dict[str, Floats]:
        """Each chunk is read once for all its variables."""
        found = {}
        for role, matrix in self.matrices.items():
            own = {name: v for name, v in self.named.items() if v.role == role}
            columns = np.unique(np.concatenate([v.positions for v in own.values()]))
            block = matrix.part(rows, columns).read()
            for name, variable in own.items():
                found[name] = variable.values(block[:, columns.searchsorted(variable.positions)])
        return found


@dataclass(frozen=True)
class Expression:
    text: FactorText
    variables: Variables
    #: The states of its transforms, and the values of parts such as `x.mean()`.
    learnt: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def learn(cls, text: FactorText, variables: Variables, workers: Workers) -> "Expression":
        learner = _Learner(own := cls(text, variables.of_factors([text])), workers)
        return own.of(learner.visit(ast.parse(text.code, mode="eval").body))

    def of(self, node: ast.expr) -> "Expression":
        return replace(self, text=replace(self.text, code=ast.unparse(node)))

    def __call__(self, values: Mapping[str, Floats]) -> Any:
        scope = {
            f"_v{k}": self.variables.named[name].series(values[name])
            for k, name in enumerate(self.text.variables)
        }
        return evaluate(self.text, self.text.code, scope | self.learnt)


def evaluate(text: FactorText, code: str, scope: Mapping[str, Any]) -> Any:
    try:
        with np.errstate(all="ignore"):  # what is not finite is reported with its row
            return eval(code, {**functions(), **scope})
    except MemoryError:
        raise
    except Exception as error:  # the caller's own code
        cause = printable(error).rstrip(".")
        raise InputError(f"In the formula, {text.title!r} fails: {cause}.") from None


class _Learner(ast.NodeTransformer):
    """Rewrites an expression, from the inside out, until each row's value depends on that alone."""

    def __init__(self, expression: Expression, workers: Workers) -> None:
        self.expression, self.learnt, self.workers = expression, expression.learnt, workers
        self.whole: dict[str, Floats] = {}

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        name, keywords = ast.unparse(node.func), {keyword.arg for keyword in node.keywords}
        if name == "C":
            raise self.error("has C() inside it. Put that around a whole factor")
        function = getattr(np, name[3:], None) if name[:3] == "np." else functions().get(name)
        if name in _BY_ROW or (isinstance(function, np.ufunc) and function.signature is None):
            return node
        if not getattr(function, "__is_stateful_transform__", False):
            return self.unknown(node)
        if not keywords >= _FIXED_SPLINE or "constraints" in keywords:
            node.keywords.append(ast.keyword("_state", self.keep({})))
            self.expression.of(node)(self.all_rows())
        return node

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        self.generic_visit(node)
        return self.unknown(node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        return self.unknown(node) if isinstance(node.op, ast.MatMult) else node

    def unknown(self, node: ast.expr) -> ast.AST:
        """A summary of all rows becomes a constant. Anything else must go row by row."""
        if not any(isinstance(n, ast.Name) and n.id.startswith("_v") for n in ast.walk(node)):
            return node
        part, whole = self.expression.of(node), self.all_rows()
        value, n = part(whole), self.expression.variables.first.shape[0]
        for rows in (slice(None, None, -2), slice(1, None, 3), slice(1)):
            if np.shape(value)[:1] != (n,):
                break
            some = np.asarray(part({name: values[rows] for name, values in whole.items()}))
            if not _same(some, np.asarray(value)[rows]):
                break
        else:
            return node
        if np.size(value) >= n or not isinstance(value, np.ndarray | np.generic | int | float):
            raise self.error("depends on other rows, or on their order. Make it a column first")
        return self.keep(value)

    def keep(self, value: Any) -> ast.Name:
        self.learnt[name := f"_learnt{len(self.learnt)}"] = value
        return ast.Name(name)

    def error(self, fault: str) -> InputError:
        return InputError(f"In the formula, {self.expression.text.title!r} {fault}.")

    def all_rows(self) -> dict[str, Floats]:
        import psutil

        variables = self.expression.variables
        if not self.whole:
            n = variables.first.shape[0]
            if LEARNING_BYTES * n > psutil.virtual_memory().available:
                raise self.error(
                    f"is learnt from all {n:,} rows at once, and memory is too short. Give the "
                    "numbers yourself, as in I(x - 40) or bs(x, knots=[30, 50], lower_bound=18, "
                    "upper_bound=90)"
                )
            parts = list(variables.map(self.workers, variables.read))
            self.whole = {k: np.concatenate([part[k] for part in parts]) for k in variables.named}
        return self.whole


def _same(a: Array, b: Array) -> bool:
    if a.shape == b.shape and a.dtype.kind == b.dtype.kind == "f":
        return np.allclose(a, b, rtol=1e-12, atol=0, equal_nan=True)
    return np.array_equal(a, b)
