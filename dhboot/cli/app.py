"""Lets commands share groups of options: a dataclass argument stands for its fields."""

import inspect
from collections.abc import Callable
from dataclasses import is_dataclass
from functools import wraps
from typing import Any

import typer

from dhboot.cli import exit_status


def command(app: typer.Typer, example: str) -> Callable[[Callable[..., None]], Any]:
    def register(function: Callable[..., None]) -> Any:
        flat: list[inspect.Parameter] = []
        groups = {}
        for name, parameter in inspect.signature(function).parameters.items():
            if is_dataclass(group := parameter.annotation) and isinstance(group, type):
                groups[name] = group
                flat += inspect.signature(group).parameters.values()
            else:
                flat.append(parameter)

        @wraps(function)
        def run(**given: Any) -> None:
            for name, group in groups.items():
                given[name] = group(**{field: given.pop(field) for field in group.__annotations__})
            try:
                function(**given)
            except BaseException as error:
                if (status := exit_status(error)) is None:
                    raise
                raise typer.Exit(status) from None

        keywords = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in flat]
        run.__signature__ = inspect.Signature(keywords)  # type: ignore[attr-defined]
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
        return app.command(epilog=f"Example: dhboot {example}")(run)

    return register
