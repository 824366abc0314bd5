"""The arms of an experiment: their names, and which one each row is in."""

from dataclasses import dataclass

import numpy as np

from dhboot.contracts.arrays import Floats, Ints
from dhboot.contracts.passes import Passes
from dhboot.contracts.request import Request
from dhboot.contracts.tiles import Tile
from dhboot.errors import InputError, unknown
from dhboot.estimators.shared.columns import find_columns, spelled

MAX_ARMS = 100


@dataclass(frozen=True)
class Arms:
    """The baseline is arm 0, and the others follow in the order of their levels."""

    by: str
    labels: tuple[str, ...]
    #: The indicators of all levels but the first, or else one column that has these `values`.
    columns: Ints
    values: Floats | None
    #: Each level's arm.
    numbers: Ints

    def __len__(self) -> int:
        return len(self.labels)

    def __call__(self, tile: Tile) -> Ints:
        levels = np.zeros(len(tile), np.uint8)
        if self.values is None:
            for level, column in enumerate(self.columns, 1):
                levels += (tile.X[:, column] != 0) * np.uint8(level)
        else:
            column = np.ascontiguousarray(tile.X[:, self.columns[0]])
            for value in self.values[1:]:
                levels += column >= value
        return self.numbers.take(levels)

    def name(self, arm: int) -> str:
        return f"{self.by}={self.labels[arm]}"


def find_arms(by: str, baseline: str | None, request: Request, data: Passes | None) -> Arms | None:
    """The arms of a numeric column are known only from `data`."""
    by, columns = spelled(by, request), np.array(find_columns(by, request))
    labels, values = request.levels.get(by), None
    if labels is None:
        if data is None:
            return None
        values = data.select(columns).reduce(_distinct, merge=_union, label="Arms")
        labels = [f"{value + 0.0:.15g}" for value in values]
    if not 2 <= len(labels) <= MAX_ARMS:
        found = f"only {labels[0]!r}" if len(labels) < 2 else f"more than {MAX_ARMS} values"
        raise InputError(f"Column {by!r} has {found}. by must name the column of the arms.")
    first = 0 if baseline is None else _level(baseline, labels, by)
    order = [first, *(level for level in range(len(labels)) if level != first)]
    return Arms(by, tuple(labels[level] for level in order), columns, values, np.argsort(order))


def _level(baseline: str, labels: list[str], by: str) -> int:
    for label in baseline, baseline.removesuffix(".0"), {"False": "0", "True": "1"}.get(baseline):
        if label in labels:
            return labels.index(label)
    raise unknown(f"baseline in column {by!r} named", baseline, labels)


def _distinct(tile: Tile) -> Floats:
    return np.unique(tile.X)[: MAX_ARMS + 1].astype(np.float64)


def _union(a: Floats, b: Floats) -> Floats:
    return np.union1d(a, b)[: MAX_ARMS + 1]
