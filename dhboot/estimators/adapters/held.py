"""The caller's own objects, for a function that gets them as they were passed."""

from dataclasses import dataclass
from typing import Any

from dhboot.contracts.arrays import Ints
from dhboot.estimators.adapters.containers import take
from dhboot.estimators.adapters.labels import Labels


@dataclass(frozen=True)
class Held:
    """The table's one column then holds the numbers of their rows."""

    X: Any
    y: Any
    labels: Labels | None = None
    #: Whether X was a polars LazyFrame, and is to be one again.
    lazy: bool = False

    def take(self, rows: Ints, *, relabel: bool) -> tuple[Any, Any]:
        if self.labels is None:
            return take(self.X, rows), take(self.y, rows)
        units = self.labels.told_apart(rows) if relabel else None
        return self.labels.written((self.X, self.y), rows, units)
