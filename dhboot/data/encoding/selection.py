"""Which of a table's columns are read, and what each becomes."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dhboot.data.contents import Contents, indicator_names, is_label
from dhboot.data.faults import Fault, Faults
from dhboot.data.names import Finder, folded, refuse_duplicates, some
from dhboot.data.options import Options
from dhboot.data.readers.base import NESTED, Reader
from dhboot.errors import InputError, listing

_USABLE = ("number", "blank", "text", "category")


@dataclass(frozen=True)
class ChosenColumns:
    """Positions are those of the first table."""

    title: str
    names: Sequence[str]
    design: list[int]
    roles: dict[str, int]
    #: The columns read as numbers: first those of the design, then those of `numeric_roles`.
    numeric: list[int]
    numeric_roles: list[str]
    #: The columns read as labels, likewise, and the use of each, as `Levels` has it.
    labelled: list[int]
    uses: list[str]
    notes: list[str]

    @property
    def width(self) -> int:
        """The design's numeric columns."""
        return len(self.numeric) - len(self.numeric_roles)

    @cached_property
    def read(self) -> list[int]:
        """A batch's columns: the numbers, then the labels."""
        return [*self.numeric, *self.labelled]

    @property
    def label_roles(self) -> list[str]:
        return [use for use in self.uses if is_label(use)]

    def without(self, roles: Collection[str]) -> "ChosenColumns":
        """For a scan that need not read the labels of these roles."""
        read = [k for k, use in enumerate(self.uses) if not (is_label(use) and use in roles)]
        labelled, uses = [self.labelled[k] for k in read], [self.uses[k] for k in read]
        return replace(self, labelled=labelled, uses=uses)

    def positions_in(self, reader: Reader) -> tuple[list[int], list[int]]:
        """Where another table has the numeric and the labelled columns. It is matched by name."""
        if reader.names == self.names:
            return self.numeric, self.labelled
        refuse_duplicates(reader.names, reader.title)
        find = Finder(reader.names)
        found = {j: find.get(self.names[j]) for j in self.read}
        places = {j: k for j, k in found.items() if k is not None}
        if len(set(places.values())) < len(found):
            lacking = [self.names[j] for j in found if self.names[j] not in reader.names]
            raise InputError(
                f"{reader.title} lacks {listing(lacking)}, which {self.title} has. Choose the "
                "columns that all files share with columns= (--columns)."
            )
        return [places[j] for j in self.numeric], [places[j] for j in self.labelled]

    def refuse_extras(self, reader: Reader, used: Collection[int], options: Options) -> None:
        """Unless the caller names the columns, another one would change the design."""
        if options.columns is not None or reader.names == self.names:
            return
        known, others = Finder([*self.names, *(options.exclude or ())]), reader.hidden.union(used)
        names = [name for k, name in enumerate(reader.names) if k not in others]
        if extra := [name for name in names if name not in known.names and known.get(name) is None]:
            raise InputError(
                f"{reader.title} has {listing(extra)}, which {self.title} lacks. Choose the "
                "columns that all files share with columns= (--columns)."
            )


def select(
    reader: Reader, named: Mapping[str, str], options: Options, kinds: Mapping[str, str]
) -> ChosenColumns:
    """`kinds` corrects the reader on columns that turned out otherwise further down."""
    names, find, notes = reader.names, Finder(reader.names), []
    roles = {role: find(name) for role, name in named.items()}
    excluded = {find(name) for name in options.exclude or ()}
    forced = {find(name) for name in (*(options.categorical or ()), *options.factors)}
    if roles.get("y") in forced:
        raise InputError(
            f"The response {named['y']!r} cannot become indicators. Take it out of categorical= "
            "(--categorical): a response of two words is read as 0 and 1 in any case."
        )
    if options.columns is None:
        unwanted = excluded | ((reader.hidden | set(roles.values())) - forced) | {roles.get("y")}
        design = [j for j in range(len(names)) if j not in unwanted]
        hidden = sorted(reader.hidden - forced - excluded - set(roles.values()))
        if rows := [names[j] for j in hidden if j not in reader.folders]:
            notes.append(f"Column {listing(rows)} was left out as the rows' names.")
        if folders := [names[j] for j in hidden if reader.folders.get(j)]:
            notes.append(
                f"The partition folders of {listing(folders)} were left out of X. To use one, "
                "name it in categorical= (--categorical) or columns= (--columns)."
            )
    else:
        chosen = dict.fromkeys(map(find, options.columns))
        design = [j for j in chosen if j not in excluded and j != roles.get("y")]
    wanted = {names[j] for j in (*design, *roles.values())}
    refuse_duplicates([name for name in names if name in wanted], reader.title)
    if not design:
        besides = f" besides {listing([names[j] for j in roles.values()])}" if roles else ""
        raise InputError(
            f"There are no columns{besides} in {reader.title}. X needs at least one variable."
        )

    faults = []

    def use(j: int, role: str | None) -> str | None:
        """How a column's labels are used, or None if it is read as numbers."""
        kind = kinds.get(names[j], reader.kinds[j])
        if kind != NESTED and role and is_label(role):
            return role
        if kind != NESTED and role is None and j in forced:
            return "forced"
        if kind not in _USABLE:
            faults.append(Fault(names[j], f"Column {names[j]!r} holds {kind}."))
        if kind in ("number", "blank") or (role, kind) == ("sample_weight", "category"):
            return None
        return role or ("declared" if kind == "category" else "indicators")

    numeric, numeric_roles, labelled, uses = [], [], [], []
    for role, j in (*((None, j) for j in design), *roles.items()):
        if (purpose := use(j, role)) is None:
            numeric.append(j)
            numeric_roles += [role] if role else []
        else:
            labelled.append(j)
            uses.append(purpose)
    if faults:
        raise Faults(*faults)
    return ChosenColumns(
        reader.title, names, design, roles, numeric, numeric_roles, labelled, uses, notes
    )


def chosen_columns(contents: Contents, named: Mapping[str, str], options: Options) -> Contents:
    """Of data that are already arrays, the columns that the options choose or a role names."""
    if options.columns is None and options.exclude is None:
        return contents
    find = Finder(contents.names)
    factors = {folded(name): indicator_names(name, lv) for name, lv in contents.levels.items()}
    beside = set(map(folded, contents.roles.values()))

    def positions(name: str) -> list[int]:
        if find.get(name) is None and folded(name) in factors:
            return [find(indicator) for indicator in factors[folded(name)]]
        return [] if find.get(name) is None and folded(name) in beside else [find(name)]

    chosen = range(len(contents.names)) if options.columns is None else None
    wanted = chosen or [j for name in options.columns or () for j in positions(name)]
    excluded = {j for name in options.exclude or () for j in positions(name)}
    for_roles = [j for name in named.values() for j in positions(name)]
    kept = np.array([*dict.fromkeys([*(j for j in wanted if j not in excluded), *for_roles])], int)
    names = some(contents.names, kept)
    levels = {
        name: levels
        for name, levels in contents.levels.items()
        if set(indicator_names(name, levels)) <= set(names)
    }
    return replace(contents, X=contents.X.part(columns=kept), names=names, levels=levels)
