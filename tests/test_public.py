"""Programs written against a release keep working: public.txt may gain lines, and lose none."""

import inspect
import re
from collections import defaultdict
from pathlib import Path

import typer

import dhboot as dh
from dhboot.cli.commands import app

RELEASED = Path(__file__).with_name("public.txt")


def arguments(name, function):
    yield name
    for place, p in enumerate(inspect.signature(function).parameters.values()):
        where = "keyword" if p.kind is p.KEYWORD_ONLY or p.name == "reading" else place
        default = "" if p.default is p.empty else f"={p.default!r}"
        yield f"{name}: {where} {p.name}{default}"


def members(name, thing, chosen=None):
    for member in chosen or (m for m in dir(thing) if not m.startswith("_")):
        found = inspect.getattr_static(thing, member)
        if inspect.isfunction(found):
            yield from arguments(f"{name}.{member}", found)
        else:
            yield f"{name}.{member}"


def interface():
    for name in dh.__all__:
        thing = getattr(dh, name)
        if isinstance(thing, type) and issubclass(thing, Exception):
            yield from (f"{name} is a {base.__name__}" for base in thing.__mro__[:-3])
        elif isinstance(thing, type) and issubclass(thing, dh.Result):
            yield name
        elif name != "Dataset":
            yield from arguments(name, thing)
    yield from members("Dataset", dh.Dataset)
    yield from members("Statistic", dh.Statistic, ["terms", "finish", "names"])
    yield from members("WeightScheme", dh.WeightScheme, ["weights", "name", "scale", "counts"])
    for verb in (dh.fit, dh.bootstrap, dh.jackknife, dh.plan, dh.permutation_test):
        yield from members(f"{verb.__name__}()", verb(dh.Mean(), range(30)))
    for name, command in typer.main.get_command(app).commands.items():
        for parameter in command.params:
            flags = parameter.opts + parameter.secondary_opts
            yield from (f"dhboot {name} {flag}" for flag in flags if flag.startswith("-"))


def test_the_public_interface_is_the_recorded_one():
    released, now = set(RELEASED.read_text().splitlines()), set(interface())
    kept = now | {line.partition("=")[0] for line in now}  # an argument may gain a default
    assert sorted(released - kept) == [], "these were released, and must keep working"
    assert sorted(now - released) == [], "add these to public.txt, or make them private"


def test_no_class_name_is_used_twice():
    places = defaultdict(list)
    for file in Path(dh.__file__).parent.rglob("*.py"):
        for name in re.findall(r"^ *class _*(\w+)[(:]", file.read_text("utf-8"), flags=re.M):
            places[name].append(f"{file.parent.name}/{file.name}")
    assert {name: files for name, files in places.items() if len(files) > 1} == {}
