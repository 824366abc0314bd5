"""From a formula's text to its responses, terms and absorbed factors.

Columns' names are replaced by stand-ins before anything is parsed, so that none is ever evaluated.
"""

import ast
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from dhboot.data.names import folded
from dhboot.errors import InputError, printable, unknown

_QUOTED = re.compile(r"""`([^`]+)`|\bQ\(\s*(["'])(.+?)\2\s*\)|("[^"]*"|'[^']*')""")
_STAND_IN = re.compile(r"_column(\d+)_")
#: What a name inside a call can be, other than a column.
_CONSTANTS = ("np", "contr", "Treatment", "Sum", "Helmert", "Diff", "Poly", "int", "float", "bool")
_ACCESSORS = ("str", "cat", "values")


@cache
def functions() -> dict[str, Any]:
    """All that a formula can call."""
    from formulaic.transforms import TRANSFORMS

    ufuncs = {name: value for name, value in vars(np).items() if isinstance(value, np.ufunc)}
    own = {name: value for name, value in TRANSFORMS.items() if name not in ("hashed", "exp10")}
    return ufuncs | own | {"int": int, "float": float, "bool": bool, "range": range}


@dataclass(frozen=True)
class FactorText:
    """One operand of a term, such as ``age``, ``log(wage)`` or ``C(year, Sum)``."""

    #: As the caller wrote it.
    title: str
    #: Python, in which `_v0`, `_v1`, ... stand for `variables`.
    code: str
    variables: tuple[str, ...]
    #: If C() surrounds the code, a call of `C` with its further arguments.
    coding: str | None = None

    @property
    def column(self) -> str | None:
        """The column that it is, if it computes nothing."""
        return self.variables[0] if self.code == "_v0" else None


Term = tuple[FactorText, ...]


@dataclass(frozen=True)
class Formula:
    responses: Term
    terms: tuple[Term, ...]
    intercept: bool
    #: Each is a column, or columns whose combinations are the levels.
    absorbed: tuple[str | tuple[str, ...], ...]

    @property
    def factors(self) -> list[FactorText]:
        return list(dict.fromkeys(factor for term in self.terms for factor in term))

    @property
    def response_columns(self) -> list[str]:
        """The responses' names, if all are columns as they stand."""
        names = [r.column for r in self.responses if r.column and not r.coding]
        return names if len(names) == len(self.responses) else []

    @property
    def variables(self) -> tuple[str, ...]:
        """The columns that it computes from."""
        factors = [*self.factors, *(() if self.response_columns else self.responses)]
        return tuple(dict.fromkeys(name for factor in factors for name in factor.variables))

    @property
    def categorical(self) -> tuple[str, ...]:
        """The columns that only C() uses, which need not hold numbers."""
        factors = [*self.factors, *self.responses]
        others = {folded(v) for f in factors if not (f.coding and f.column) for v in f.variables}
        return tuple(name for name in self.variables if folded(name) not in others)


def parse(text: str, others: Sequence[str]) -> Formula:
    """`others` are the columns that a dot stands for, less those that the formula gives a role."""
    return _Parser(text).formula(others)


class _Parser:
    def __init__(self, text: str) -> None:
        self.text = text
        self.quoted: list[str] = []

    def error(self, fault: str) -> InputError:
        return InputError(f"In the formula {self.text!r}, {printable(self.written(fault))}")

    def stand_in(self, name: str) -> str:
        self.quoted.append(name)
        return f"_column{len(self.quoted) - 1}_"

    def written(self, text: str, mark: str = "`") -> str:
        return _STAND_IN.sub(lambda m: f"{mark}{self.quoted[int(m[1])]}{mark}", text)

    def formula(self, others: Sequence[str]) -> Formula:
        seen: dict[str, str] = {}

        def hide(match: re.Match[str]) -> str:
            name = match[1] or match[3]
            return match[4] or seen.get(name) or seen.setdefault(name, self.stand_in(name))

        if _STAND_IN.search(_QUOTED.sub("", self.text)):
            raise InputError("In a formula, put a name such as _column0_ between backticks.")
        sides = _split(_QUOTED.sub(hide, " ".join(self.text.splitlines())), "~")
        model, *effects = _split(sides[-1], "|")
        if len(sides) != 2 or len(effects) > 1 or not (sides[0].strip() and model.strip()):
            raise self.error(
                "the parts must be 'response ~ terms', and then any '| absorbed factors'. There "
                "are no instruments. Put a name that has spaces or marks between backticks."
            )
        absorbed = tuple(dict.fromkeys(self.effect(e) for part in effects for e in part.split("+")))
        left = [term for term in self.terms(sides[0]) if term]
        if not left or any(len(term) > 1 for term in left):
            raise self.error("the response must be a column or an expression, such as I(a * b).")
        responses = tuple(term[0] for term in left)
        taken = [name for r in responses for name in r.variables]
        taken += [e for e in absorbed if isinstance(e, str)]
        terms = self.terms(self.with_dot(model, others, set(map(folded, taken))))
        if not any(terms):
            raise self.error("there is no variable after the ~. For a mean alone, use dh.Mean.")
        return Formula(responses, tuple(filter(None, terms)), () in terms, absorbed)

    def with_dot(self, model: str, others: Sequence[str], taken: set[str]) -> str:
        """A column that is also written out keeps that spelling, so that `. - age` works."""
        dot = re.compile(r"""("[^"]*"|'[^']*')|(?<![\w.)\]])\.(?![\w.])""")
        if all(match[1] for match in dot.finditer(model)):
            return model
        spelt = {folded(self.written(w, "")): w for w in re.findall(r"[^\W\d][\w.]*", model)}
        names = [name for name in others if folded(name) not in taken]
        if not names:
            raise self.error("no column is left for the dot to stand for. Name the terms.")
        every = " + ".join(spelt.get(folded(name)) or self.stand_in(name) for name in names)
        return dot.sub(lambda match: match[1] or f"({every})", model)

    def effect(self, text: str) -> str | tuple[str, ...]:
        parts = [re.sub(r"^C\((.*)\)$", r"\1", part.strip()) for part in re.split("[:^]", text)]
        if not all(re.fullmatch(r"[^\W\d][\w.]*", part) for part in parts):
            raise self.error(
                f"{text.strip()!r} cannot be absorbed. After the |, name columns, or combinations "
                "such as state^year. Put slopes before it."
            )
        names = tuple(self.written(part, "") for part in parts)
        return names if len(names) > 1 else names[0]

    def terms(self, text: str) -> list[Term]:
        """The intercept is the term with no factors."""
        import formulaic

        try:
            terms = list(formulaic.Formula(text))  # type: ignore[abstract, call-overload]
        except (formulaic.errors.FormulaicError, SyntaxError, TypeError, RecursionError) as error:
            cause = getattr(error, "msg", str(error)).partition("\n")[0].rstrip(".")
            raise self.error(
                f"{text.strip()!r} cannot be read: {cause}. Put a name that has spaces or marks "
                "between backticks, and arithmetic in I()."
            ) from None
        known: dict[str, FactorText] = {}
        return [
            tuple(
                known.get(factor.expr) or known.setdefault(factor.expr, self.factor(factor))
                for factor in term.factors
                if factor.expr != "1"
            )
            for term in terms
        ]

    def factor(self, factor: Any) -> FactorText:
        if factor.eval_method.value == "literal":
            raise self.error(f"{factor.expr} is no column. Put arithmetic in I(), as in I(2 * x).")
        if factor.eval_method.value == "lookup":
            return FactorText(name := self.written(factor.expr, ""), "_v0", (name,))
        token, columns = factor.token, _ColumnNamer(self)
        title = token.source[token.source_start : token.source_end + 1].lstrip("{").strip()
        node, coding = columns.visit(ast.parse(factor.expr, mode="eval").body), None
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "C" and node.args:
            inner = node.args.pop(0)
            node, coding = inner, ast.unparse(node)
        if not columns.names:
            raise self.error(f"{title} uses no column. Take it out.")
        return FactorText(self.written(title), ast.unparse(node), tuple(columns.names), coding)


def _split(text: str, mark: str) -> list[str]:
    """At each mark that is outside brackets and quotes."""
    edges, depth = [-1], 0
    for match in re.finditer(r""""[^"]*"|'[^']*'|.""", text):
        depth += (match[0] in "([{") - (match[0] in ")]}")
        edges += [match.start()] * (match[0] == mark and depth == 0)
    return [text[a + 1 : b] for a, b in zip(edges, [*edges[1:], len(text)], strict=True)]


class _ColumnNamer(ast.NodeTransformer):
    """Every name that is not called is a column, even `scale` or `Sepal.Length`."""

    def __init__(self, parser: _Parser) -> None:
        self.parser = parser
        self.names: dict[str, int] = {}

    def visit_Call(self, node: ast.Call) -> ast.AST:
        callee, node.func = node.func, ast.Constant(None)
        self.generic_visit(node)
        if isinstance(callee, ast.Attribute):
            callee.value = self.visit(callee.value)
        elif (name := ast.unparse(callee)) not in functions():
            known = sorted(functions(), key=lambda k: isinstance(functions()[k], np.ufunc))
            raise unknown("function for formulas", self.parser.written(name), known)
        node.func = callee
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        dotted = re.fullmatch(r"[\w.]+", name := ast.unparse(node))
        if not dotted or node.attr in _ACCESSORS or name.partition(".")[0] in _CONSTANTS:
            return self.generic_visit(node)
        return self.visit_Name(ast.Name(name))

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if node.id in _CONSTANTS:
            return node
        number = self.names.setdefault(self.parser.written(node.id, ""), len(self.names))
        return ast.Name(f"_v{number}")
