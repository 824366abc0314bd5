"""The Typer application. In a command's signature, a dataclass of options stands for its fields."""

import inspect
from collections.abc import Callable, Iterator
from dataclasses import is_dataclass
from functools import wraps
from typing import Annotated, Any

import typer

from dhboot import __version__
from dhboot.cli.messages import exit_status

app = typer.Typer(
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
        run.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
        return app.command(epilog=f"Example: dhboot {example}")(run)

    return register
