"""The parameters of several responses: `response~column`, response by response."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from dhboot.contracts.arrays import Ints
from dhboot.contracts.labels import is_row
from dhboot.errors import InputError, unknown


class Crossed(Sequence[str]):
    """Their names, without a string for each of a million."""

    def __init__(self, responses: Sequence[str], columns: Sequence[str]) -> None:
        self.responses, self.columns = responses, columns

    def __len__(self) -> int:
        return len(self.responses) * len(self.columns)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(chosen := range(len(self))[index], range):
            return [self[j] for j in chosen]
        response, column = divmod(chosen, len(self.columns))
        return f"{self.responses[response]}~{self.columns[column]}"

    def __iter__(self) -> Iterator[str]:
        return (f"{response}~{column}" for response in self.responses for column in self.columns)


def split_targets(
    targets: Any, responses: Sequence[str], columns: Sequence[str]
) -> tuple[Ints | None, Any]:
    """The responses that `targets` picks, or None for all, and the targets of each of them."""
    items = [targets] if isinstance(targets, str) else list(targets) if is_row(targets) else []
    if not any(isinstance(item, str) and "~" in item and item not in columns for item in items):
        return None, targets
    places, pairs = {name: r for r, name in enumerate(responses)}, []
    for item in map(str, items):
        cuts = [i for i, mark in enumerate(item) if mark == "~" and item[:i] in places]
        if not cuts:
            raise unknown("response", item.partition("~")[0], responses)
        pairs.append((places[item[: cuts[-1]]], item[cuts[-1] + 1 :]))
    chosen, own = (list(dict.fromkeys(side)) for side in zip(*pairs, strict=True))
    if pairs != [(r, column) for r in chosen for column in own]:
        raise InputError(
            "With several responses, each reports the same columns. Name just the columns in "
            "targets, or list every pair of the responses and columns, response by response."
        )
    return np.array(chosen), own
