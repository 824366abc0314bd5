"""The levels of a column of labels, gathered over all batches and files."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dhboot.contracts.arrays import Ints
from dhboot.data import limits
from dhboot.data.contents import indicator_names
from dhboot.data.readers.base import Labels
from dhboot.data.readers.cells import Notation, is_date, is_numeral, label
from dhboot.errors import DataWarning, InputError, listing

WAYS_OUT = "in exclude= (--exclude) to leave it out, or in categorical= (--categorical)"
_NAME_IT = f"Name it {WAYS_OUT} for indicators."


class Levels:
    """`use` is a role, "indicators" for text, "declared" for a categorical type, or "forced"."""

    def __init__(self, name: str, use: str, order: Sequence[Any] = ()) -> None:
        self.name, self.use, self.order = name, use, order
        self.codes: dict[str, int] = {}

    def encode(self, labels: Labels) -> Ints:
        """Codes that hold over all batches. Only the levels that rows have are counted."""
        codes, values = labels
        table = np.zeros(len(values), np.int64)
        present = np.flatnonzero(np.bincount(codes, minlength=len(values)))
        table[present] = [
            self.codes.setdefault(values[k], len(self.codes)) for k in present.tolist()
        ]
        forced = self.use == "forced"
        most = limits.MAX_FORCED_LEVELS if forced else limits.MAX_LEVELS
        if self.use not in ("groups", "strata") and len(self.codes) > most:
            self._refuse_misread()
            self._refuse_response()
            remedy = "Merge levels, or use it as groups= (--groups)." if forced else _NAME_IT
            raise InputError(
                f"Column {self.name!r} has more than {most:,} different values, such as "
                f"{self._examples()}, so it looks like an identifier. {remedy}"
            )
        return table[codes]

    def _examples(self) -> str:
        return listing(list(self.codes)[:3])

    def _refuse_misread(self) -> None:
        if self.use not in ("indicators", "y"):
            return
        levels = list(self.codes)
        if 2 * len(dates := list(filter(is_date, levels))) >= len(levels):
            raise InputError(
                f"Column {self.name!r} holds dates or times, such as {dates[0]!r}. Convert it to "
                f"numbers, or name it {WAYS_OUT}."
            )
        if numerals := list(filter(is_numeral, levels)):
            words = [level for level in levels if not is_numeral(level)]
            raise InputError(
                f"Column {self.name!r} mixes numbers, such as {numerals[0]!r}, with text, such as "
                f"{(words or numerals)[0]!r}. Correct it, write NA for what is missing, "
                f"or name it {WAYS_OUT}."
            )

    def _refuse_response(self) -> None:
        if self.use == "y":
            raise InputError(
                f"The response {self.name!r} holds the text {listing(list(self.codes), 3)}. "
                "It must hold numbers, or two levels."
            )

    def finish(self, n: int, notes: list[Any]) -> tuple[list[str], Ints]:
        """The levels, the baseline first, and for each code its place among them."""
        self._refuse_misread()
        levels = self._sorted()
        if self.use == "y":
            if len(levels) != 2:
                self._refuse_response()
            notes.append(f"The response {self.name!r} is 1 for {levels[1]!r}, 0 for {levels[0]!r}.")
        elif self.use != "forced" and len(levels) > max(n / 2, 5):
            raise InputError(
                f"Column {self.name!r} has {len(levels):,} different values in {n:,} rows, such as "
                f"{self._examples()}, so it looks like an identifier. {_NAME_IT}"
            )
        spellings: dict[str, str] = {}
        for level in levels:
            if (other := spellings.setdefault(level.casefold(), level)) != level:
                text = (
                    f"Column {self.name!r} has both {other!r} and {level!r}, taken as two levels."
                )
                notes.append(DataWarning(f"{text} Spell them alike if they are one."))
                break
        places = {level: place for place, level in enumerate(levels)}
        return levels, np.array([places[level] for level in self.codes])

    def _sorted(self) -> list[str]:
        if self.codes.keys() <= {"False", "True"}:
            return ["False", "True"]
        numbers = {level: Notation().number(level) for level in self.codes}
        numeric = None not in numbers.values()
        levels = sorted(self.codes, key=lambda level: (numbers[level] if numeric else 0, level))
        declared = {label(level): place for place, level in enumerate(self.order)}
        return sorted(levels, key=lambda level: declared.get(level, len(declared)))


def baseline_notes(found: dict[str, list[str]]) -> list[str]:
    """One remark that names the levels which have no indicator."""
    baselines = [
        indicator_names(name, levels[:1])[0]
        for name, levels in found.items()
        if len(levels) > 1 and levels != ["False", "True"]
    ]
    return [f"Indicators compare with {listing(baselines, 10)}."] if baselines else []
