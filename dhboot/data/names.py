"""Columns' names: made on demand for unnamed data, and looked up forgivingly."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

from dhboot.data.matrix import Columns
from dhboot.errors import InputError, listing, unknown


class Numbered(Sequence[str]):
    """x0, x1, ... without a string for each of a million columns."""

    def __init__(self, numbers: Columns, letter: str = "x") -> None:
        self.numbers, self.letter = numbers, letter

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return Numbered(self.numbers[index], self.letter)
        return f"{self.letter}{self.numbers[index]}"

    def __iter__(self) -> Iterator[str]:
        return (f"{self.letter}{number}" for number in self.numbers)

    def __contains__(self, name: object) -> bool:
        return self._number(name) in self.numbers

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and len(self) == len(other) and list(self) == list(other)

    def __repr__(self) -> str:
        return f"[{listing(self)}]"

    def index(self, value: Any, start: int = 0, stop: int | None = None) -> int:
        if value not in self:
            raise ValueError(f"{value!r} is not among the names")
        if isinstance(self.numbers, range):
            return self.numbers.index(self._number(value))
        return int((self.numbers == self._number(value)).argmax())

    def _number(self, name: object) -> int:
        match = re.fullmatch(self.letter + "(0|[1-9][0-9]{0,17})", str(name))
        return int(match[1]) if match else -1


def is_unnamed(names: Sequence[str]) -> bool:
    """Whether the names are x0, x1, ... with none left out, and were never given."""
    numbers = names.numbers if isinstance(names, Numbered) else None
    return isinstance(numbers, range) and numbers == range(len(names))


def some(names: Sequence[str], positions: Columns) -> Sequence[str]:
    if is_unnamed(names):
        return Numbered(positions)
    return [names[position] for position in positions]


def tidy(text: object) -> str:
    """A name or level without the differences that nobody can see."""
    text = str(text)
    if not text.isascii():
        text = unicodedata.normalize("NFC", re.sub("[\ufeff\u200b]", "", text))
    return " ".join(text.split())


def folded(name: object) -> str:
    """What is left of a name when letter case and the way words are joined do not count."""
    return "_".join(tidy(name).casefold().replace("_", " ").split()) or str(name)


class Finder:
    """Finds columns by name: exactly if it can, else whatever the spaces and letter case."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = names

    @cached_property
    def _exact(self) -> dict[str, int]:
        return {known: position for position, known in enumerate(self.names)}

    @cached_property
    def _folded(self) -> dict[str, list[int]]:
        found: dict[str, list[int]] = {}
        for position, known in enumerate(self.names):
            found.setdefault(folded(known), []).append(position)
        return found

    def get(self, name: object) -> int | None:
        if isinstance(self.names, Numbered):
            return self.names.index(folded(name)) if folded(name) in self.names else None
        if (position := self._exact.get(str(name), self._exact.get(tidy(name)))) is not None:
            return position
        near = self._folded.get(folded(name), [])
        if len(near) > 1:
            choices = listing([self.names[position] for position in near])
            raise InputError(f"{name!r} could mean any of {choices}. Spell it as the data do.")
        return near[0] if near else None

    def __call__(self, name: object) -> int:
        if (position := self.get(name)) is None:
            raise unknown("column", name, self.names)
        return position


def refuse_duplicates(names: Sequence[str], where: str) -> None:
    if len(set(names)) < len(names):
        twice = [name for name, count in Counter(names).items() if count > 1]
        raise InputError(
            f"In {where}, more than one column is named {listing(twice)}. Rename or remove one."
        )


def is_index_name(name: str) -> bool:
    """The names that pandas and readr give to a column of row names that had none."""
    return name in ("Unnamed: 0", "Unnamed: 0.1", "__index_level_0__", "...1")
