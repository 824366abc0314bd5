"""What a call asks of a fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from dhboot.contracts.responses import Crossed
from dhboot.contracts.targets import Targets, are_contrasts, choose


@dataclass(frozen=True)
class Request:
    """It can be large: keep it out of a `Fit`."""

    #: The names of the columns of X.
    columns: Sequence[str]
    #: `targets` as the caller gave it.
    targets: Any = None
    seed: int = 0
    #: The names of the responses, if the caller gave several. `targets` are then each one's.
    responses: Sequence[str] | None = None
    #: The levels of each column that became indicators.
    levels: Mapping[str, list[str]] = field(default_factory=dict)

    def crossed(self, names: Sequence[str]) -> Sequence[str]:
        """From one response's parameters to those of all."""
        return names if self.responses is None else Crossed(self.responses, names)

    def choose(self, parameters: Sequence[str]) -> Targets:
        return choose(self.targets, parameters)

    @property
    def has_contrasts(self) -> bool:
        return are_contrasts(self.targets)
