"""What a call asks of a fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from dhboot.contracts.targets import Targets, are_contrasts, choose


@dataclass(frozen=True)
class Request:
    """It can be large: keep it out of a `Fit`."""

    #: The names of the columns of X.
    columns: Sequence[str]
    #: `targets` as the caller gave it.
    targets: Any = None
    seed: int = 0

    def choose(self, parameters: Sequence[str]) -> Targets:
        return choose(self.targets, parameters)

    @property
    def has_contrasts(self) -> bool:
        return are_contrasts(self.targets)
