"""The levels of a column of labels, gathered over all batches and files."""

import heapq
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Any

import numpy as np

from dhboot.contracts.arrays import Floats, Ints
from dhboot.data import limits
from dhboot.data.faults import Fault, Faults, Remedy
from dhboot.data.readers.base import Labels
from dhboot.data.readers.cells import (
    MISSING,
    Notation,
    is_date,
    is_numeral,
    is_placeholder,
    label,
    sorted_levels,
)
from dhboot.errors import DataWarning, listing

_TRUTHS = ["False", "True"]
BASELINES = "Indicators compare with"


class Levels:
    """`use` is a role, "indicators" for text, "declared" for a categorical type, or "forced"."""

    def __init__(self, name: str, use: str) -> None:
        self.name, self.use = name, use
        #: For each table, the orders that it declares.
        self.orders: list[set[tuple[Any, ...]]] = []
        self.codes: dict[str, int] = {}

    def encode(self, labels: Labels) -> Ints:
        """Codes that hold over all batches. Only the levels that rows have are counted."""
        codes, values = labels
        table = np.zeros(len(values), np.int64)
        present = np.flatnonzero(np.bincount(codes, minlength=len(values)))
        for k in present.tolist():
            table[k] = self.codes.setdefault(values[k], len(self.codes))
        most = limits.MAX_FORCED_LEVELS if self.use == "forced" else limits.MAX_LEVELS
        if len(self.codes) > most:
            self._refuse_misread()
            raise self._identifier(f"more than {most:,} different values")
        return table[codes]

    def _fault(self, text: str, remedy: Remedy = "exclude", cell: str = "") -> Faults:
        return Faults(Fault(self.name, f"Column {self.name!r} {text}.", remedy, cell))

    def _identifier(self, count: str) -> Faults:
        examples = listing(list(self.codes)[:3])
        return self._fault(f"has {count}, such as {examples}, so it looks like an identifier")

    def _refuse_misread(self) -> None:
        if self.use != "indicators":
            return
        levels = list(self.codes)
        if 2 * len(dates := list(filter(is_date, levels))) >= len(levels):
            raise self._fault(f"holds dates or times, such as {dates[0]!r}")
        if numerals := list(filter(is_numeral, levels)):
            words = [level for level in levels if not is_numeral(level)] or numerals
            text = f"mixes numbers, such as {numerals[0]!r}, with text, such as {words[0]!r}"
            if all(map(is_placeholder, words)):
                raise self._fault(text, "missing_values", words[0])
            raise self._fault(text, "categorical")

    def values(self, notes: list[Any]) -> Floats:
        """Of a response or weights, the number that each code stands for."""
        levels, numbers = self._sorted(notes), [Notation().number(k) for k in self.codes]
        numeric = all(number is not None and np.isfinite(number) for number in numbers)
        if self.use == "y" and numeric and (len(levels) != 2 or set(numbers) == {0, 1}):
            return np.array(numbers)
        if self.use == "y" and len(levels) == 2:
            notes.append(response_note(self.name, levels))
        elif levels != _TRUTHS:
            who, what = ("response", ", or two levels") if self.use == "y" else ("weight", "")
            text = f"The {who} {self.name!r} holds the text {listing(list(self.codes), 3)}."
            raise Faults(Fault(self.name, f"{text} It must hold numbers{what}."))
        return np.array([float(level == levels[1]) for level in self.codes])

    def finish(self, n: int, notes: list[Any]) -> list[str]:
        """The levels of a column of the design, the baseline first."""
        self._refuse_misread()
        levels = self._sorted(notes)
        if self.use != "forced" and len(levels) > max(n / 2, 5):
            raise self._identifier(f"{len(levels):,} different values in {n:,} rows")
        return levels

    def _sorted(self, notes: list[Any]) -> list[str]:
        if self.codes.keys() <= set(_TRUTHS):
            return list(_TRUTHS)
        levels = sorted_levels(self.codes)
        self._doubt(levels, notes)
        orders = {tuple(dict.fromkeys(map(label, o))) for table in self.orders for o in table}
        if all(list(order) == sorted_levels(order) for order in orders):
            return levels
        try:
            return [level for level in _merged(orders, levels) if level in self.codes]
        except CycleError:
            notes.append(f"Column {self.name!r} has its levels in different orders, now sorted.")
            return levels

    def _doubt(self, levels: list[str], notes: list[Any]) -> None:
        if marks := [level for level in levels if level in MISSING]:
            notes.append(
                f"Column {self.name!r} has the level {marks[0]!r}. If that stands for a missing "
                "value, name it in missing_values= (--missing-values)."
            )
        spellings: dict[str, str] = {}
        for level in levels:
            if (other := spellings.setdefault(level.casefold(), level)) != level:
                text = (
                    f"Column {self.name!r} has both {other!r} and {level!r}, taken as two levels."
                )
                notes.append(DataWarning(f"{text} Spell them alike if they are one."))
                break


def _merged(orders: set[tuple[str, ...]], levels: list[str]) -> list[str]:
    """One order that agrees with all. It is sorted where they leave a choice."""
    declared = sorted_levels({level for order in orders for level in order})
    ranks = {level: k for k, level in enumerate(dict.fromkeys([*declared, *levels]))}
    graph: TopologicalSorter[str] = TopologicalSorter(dict.fromkeys(ranks, ()))
    for before, after in (pair for order in orders for pair in pairwise(order)):
        graph.add(after, before)
    graph.prepare()
    merged: list[str] = []
    ready: list[tuple[int, str]] = []
    while graph.is_active():
        for level in graph.get_ready():
            heapq.heappush(ready, (ranks[level], level))
        merged.append(heapq.heappop(ready)[1])
        graph.done(merged[-1])
    return merged


def response_note(name: str, levels: list[str]) -> str:
    return f"The response {name!r} is 1 for {levels[1]!r}, 0 for {levels[0]!r}."


def baseline_notes(found: dict[str, list[str]]) -> list[str]:
    """One remark that names the levels which have no indicator."""
    several = {name: own for name, own in found.items() if len(own) > 1 and own != _TRUTHS}
    baselines = [f"{name}={levels[0]}" for name, levels in several.items()]
    return [f"{BASELINES} {listing(baselines, 10)}."] if baselines else []
