"""`help()` is enough to use any public name: its docstring is whole, and its example runs."""

import doctest
import inspect
import re
from functools import cached_property

import numpy as np
import pandas as pd
import pytest

import dhboot as dh

PUBLIC = {name: getattr(dh, name) for name in dh.__all__}
#: The classes that users are handed, and do not construct.
RETURNED = {
    kind
    for thing in PUBLIC.values()
    for kind in [inspect.signature(thing).return_annotation if inspect.isfunction(thing) else thing]
    if isinstance(kind, type)
    and kind.__module__.startswith("dhboot")
    and (kind is not thing or kind.__name__.endswith("Result"))
}
OVERRIDDEN = [dh.Statistic.terms, dh.Statistic.finish, dh.Statistic.names, dh.WeightScheme.weights]


def members(kind):
    fields = [name for base in kind.__mro__ for name in inspect.get_annotations(base)]
    for name in sorted({*dir(kind), *fields}):
        if not name.startswith("_"):
            found = inspect.getattr_static(kind, name, None)
            found = found.fget if isinstance(found, property) else found
            found = found.func if isinstance(found, cached_property) else found
            yield name, found if inspect.isfunction(found) else None


DOCUMENTED = PUBLIC | {kind.__name__: kind for kind in RETURNED}
DOCUMENTED |= {f.__qualname__: f for f in OVERRIDDEN}
DOCUMENTED |= {f.__qualname__: f for kind in RETURNED for _, f in members(kind) if f}


def sections(thing):
    summary, *parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.getdoc(thing) or "", flags=re.M)
    return {"": summary, **dict(zip(parts[::2], parts[1::2], strict=True))}


def entries(text):
    heads = re.findall(r"^(\S.*?)(?: :.*)?\n +\S", text, flags=re.M)
    return {name.strip("\\* ") for head in heads for name in head.split(",")}


@pytest.mark.parametrize("name", sorted(DOCUMENTED))
def test_the_docstring_is_whole(name):
    thing = DOCUMENTED[name]
    found = sections(thing)
    assert found[""].strip() and ">>>" in found.get("Examples", "")
    if thing in RETURNED:
        described = "".join(sections(base).get("Attributes", "") for base in thing.__mro__)
        assert {field for field, method in members(thing) if not method} <= entries(described)
    elif not (isinstance(thing, type) and issubclass(thing, Exception)):
        assert thing.__doc__ or inspect.isfunction(thing), "it only inherits a docstring"
        signature = inspect.signature(thing)
        arguments = signature.parameters.keys() - {"self"}
        assert entries(found.get("Parameters", "") + found.get("Other Parameters", "")) == arguments
        owner = DOCUMENTED.get(name.partition(".")[0])
        is_property = isinstance(getattr(owner, thing.__name__, None), property | cached_property)
        if inspect.isfunction(thing) and signature.return_annotation and not is_property:
            assert found.get("Returns", "").strip()


@pytest.mark.parametrize("name", sorted(DOCUMENTED))
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    text, scope = inspect.getdoc(DOCUMENTED[name]) or "", {"np": np, "pd": pd, "dh": dh}
    example = doctest.DocTestParser().get_doctest(text, scope, name, None, 0)
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    assert doctest.DocTestRunner(verbose=False, optionflags=flags).run(example).failed == 0
