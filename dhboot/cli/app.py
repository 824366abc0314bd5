"""The Typer application. In a command's signature, a dataclass of options stands for its fields."""

import inspect
from collections.abc import Callable, Iterator
from dataclasses import is_dataclass
from functools import wraps
from typing import Annotated, Any, get_args

import typer
from typer.core import TyperCommand, TyperGroup

from dhboot import __version__
from dhboot.cli.messages import exit_status


def _plainly(parameters: list[Any]) -> list[Any]:
    """For help without Python's types: a flag shows no value, and an argument only its name."""
    for parameter in parameters:
        if parameter.param_type_name == "argument":
            parameter.display_type_rich = lambda ctx: None
        elif parameter.is_flag:
            parameter.metavar = ""
    return parameters


class _PlainCommand(TyperCommand):
    def get_params(self, ctx: Any) -> list[Any]:
        return _plainly(super().get_params(ctx))

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        arguments = (p for p in self.params if p.param_type_name == "argument")
        return ["[OPTIONS]", *(str(p.metavar or p.name).upper() for p in arguments)]


class _PlainGroup(TyperGroup):
    def get_params(self, ctx: Any) -> list[Any]:
        return _plainly(super().get_params(ctx))


app = typer.Typer(
    cls=_PlainGroup,
    help="Bootstrap, jackknife and subsampling inference at very large n and p.",
    epilog="Exit status: 0, 2 for bad input, 1 for a failed run.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _version(asked: bool) -> None:
    if asked:
        print(f"dhboot {__version__}")
        raise typer.Exit


_VERSION = typer.Option("--version", help="Print the version.", callback=_version, is_eager=True)


@app.callback()
def _(version: Annotated[bool, _VERSION] = False) -> None:
    pass


def _flattened(function: Callable[..., Any]) -> Iterator[inspect.Parameter]:
    for p in inspect.signature(function).parameters.values():
        nested = isinstance(p.annotation, type) and is_dataclass(p.annotation)
        yield from _flattened(p.annotation) if nested else [p.replace(kind=p.KEYWORD_ONLY)]


def _call(function: Callable[..., Any], given: dict[str, Any]) -> Any:
    kinds = {name: p.annotation for name, p in inspect.signature(function).parameters.items()}
    groups = {
        n: _call(k, given) for n, k in kinds.items() if isinstance(k, type) and is_dataclass(k)
    }
    return function(**{name: given[name] for name in kinds.keys() - groups}, **groups)


def _name_the_value(annotation: Any) -> None:
    kind, info = get_args(annotation)
    if info.metavar is None:
        kinds = {kind, *get_args(kind)}
        info.metavar = "N" if int in kinds else "NUMBER" if {float, list[float]} & kinds else "TEXT"


def command(example: str) -> Callable[[Callable[..., None]], Any]:
    def register(function: Callable[..., None]) -> Any:
        @wraps(function)
        def run(**given: Any) -> None:
            try:
                _call(function, given)
            except BaseException as error:
                if (status := exit_status(error)) is None:
                    raise
                raise typer.Exit(status) from None

        flat = list(_flattened(function))
        for parameter in flat:
            _name_the_value(parameter.annotation)
        run.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
        return app.command(cls=_PlainCommand, epilog=f"Example: dhboot {example}")(run)

    return register
