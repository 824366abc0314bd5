"""Traits, covariates and labels, matched by id to the samples of genotypes or AnnData."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dhboot.contracts.arrays import Ints
from dhboot.data.contents import Contents, Samples, is_role
from dhboot.data.encoding.missing import keep_rows
from dhboot.data.encoding.selection import chosen_columns
from dhboot.data.locations import Location
from dhboot.data.matrix import Matrix
from dhboot.data.names import Finder, folded, tidy
from dhboot.data.opening import as_series, load
from dhboot.data.options import Options
from dhboot.data.readers.cells import label
from dhboot.data.readers.frames import as_pandas
from dhboot.data.readers.sample_tables import id_column, is_id_name, plain_name, read_sample_table
from dhboot.data.roles import Names, check_shape
from dhboot.data.types import is_frame
from dhboot.errors import DataWarning, InputError, listing, unknown

#: The samples' columns that are to join X.
_VARIABLES = "X"


@dataclass(frozen=True)
class SampleTable:
    title: str
    frame: Any
    #: Each sample's row in the frame, or -1.
    rows: Ints
    #: Whether it follows PLINK's conventions for what is missing.
    plink: bool = False

    def column(self, name: Any) -> Any:
        """With a value for each sample."""
        return self.frame[name].reset_index(drop=True).reindex(self.rows).reset_index(drop=True)


def match_samples(
    whole: Contents, given: Mapping[str, Any], options: Options, named_side: Mapping[str, Any] = {}
) -> tuple[Contents, dict[str, Any]]:
    """The samples that all tables have, and `given` with their values in the samples' order."""
    import pandas as pd

    assert whole.samples is not None
    matcher, given = _Matcher(whole, options), dict(given)
    if given.get("y") is None and whole.samples.response:
        given["y"] = whole.samples.response
    for role, names in named_side.items():
        names = [names] if isinstance(names, str | os.PathLike) else names
        if role not in given and isinstance(names, list | tuple) and names:
            given |= {role: Names(names)} if not all(map(matcher.in_X, names)) else {}
    if more := [name for name in options.columns or () if matcher.find(name)]:
        options = replace(options, columns=tuple(n for n in options.columns or () if n not in more))
        taken = given["y"] if isinstance(given.get("y"), Names) else ()
        given |= {_VARIABLES: Names(rest)} if (rest := [n for n in more if n not in taken]) else {}
    found = {role: matcher.values(role, value) for role, value in given.items()}
    if not matcher.read_a_file:
        options.refuse_file_options("genotypes or AnnData, only to their tables' files")
    kept = matcher.kept([frame for frame in found.values() if frame is not None])
    for role, frame in found.items():
        if isinstance(frame, pd.DataFrame):
            frame = frame.iloc[kept].reset_index(drop=True)
            given[role] = frame.iloc[:, 0] if frame.shape[1] == 1 and is_role(role) else frame
    named = {role: name for role, name in given.items() if isinstance(name, str)}
    contents = chosen_columns(whole, named, options)
    X = contents.X if len(kept) == len(matcher.ids) else keep_rows(contents.X, kept)
    contents = replace(contents, X=X, notes=[*whole.notes, *matcher.notes])
    if _VARIABLES in given:
        contents = _beside_X(contents, given.pop(_VARIABLES), options)
    return contents, given


def _beside_X(contents: Contents, frame: Any, options: Options) -> Contents:
    forced = [name for name in frame if folded(name) in map(folded, options.factors)]
    more = load(frame, {}, categorical=forced, total_row="keep")
    X = Matrix.of(np.hstack([contents.X.read(), more.X.read()]))
    names, notes = [*contents.names, *more.names], [*contents.notes, *more.notes]
    return replace(contents, X=X, names=names, levels=more.levels, notes=notes)


class _Matcher:
    def __init__(self, whole: Contents, options: Options) -> None:
        assert whole.samples is not None
        self.samples: Samples = whole.samples
        self.options, self.variables = options, whole.names
        self.ids, self.known = self.samples.ids, set(self.samples.ids)
        self.position = Finder(whole.names).get
        self.notes: list[Any] = []
        self.read_a_file = False
        #: The tables that names are looked up in, and those that some argument came from.
        self.tables = [self.table(t, "the samples' table") for t in options.samples or ()]
        if (own := self.samples.table) is not None:
            rows, plink = np.arange(len(own)), own.attrs.get("plink", False)
            self.tables.append(SampleTable("the file's own table", own, rows, plink))
        self.used: dict[str, SampleTable] = {}

    def find(self, name: object) -> tuple[SampleTable, Any] | None:
        for table in self.tables if isinstance(name, str) else ():
            names = list(table.frame.columns)
            if (j := Finder([str(each) for each in names]).get(name)) is not None:
                return table, names[j]
        return None

    def in_X(self, name: object) -> bool:
        if not isinstance(name, str | os.PathLike):
            return True  # a position
        return isinstance(name, str) and not self.find(name) and self.position(name) is not None

    def values(self, role: str, value: Any) -> Any:
        """A frame with a row for each sample, or None for what is left to `split`."""
        import pandas as pd

        if value is None or value is False:
            return None
        if isinstance(value, str | os.PathLike | Names):
            names = value if isinstance(value, Names) else [value]
            if all(map(self.in_X, names)):
                return None
            chosen = [pair for name in names for pair in self._named(name)]
        else:
            table = self.table(value, role, by_position=True)
            chosen = [(table, name) for name in table.frame.columns]
        self.used |= {table.title: table for table, _ in chosen}
        columns = [self._recoded(role, table, table.column(name)) for table, name in chosen]
        if not columns:
            raise InputError(f"{role} has no column besides the samples' ids.")
        return pd.concat(columns, axis=1)

    def _named(self, name: Any) -> list[tuple[SampleTable, Any]]:
        if found := self.find(name):
            return [found]
        if self.in_X(name):
            raise InputError(f"{name!r} is a column of X. Do not mix those with the samples' own.")
        if Location.of(name, self.options.storage).exists():
            table = self.table(name, "")
            return [(table, column) for column in table.frame.columns]
        names = [str(column) for table in self.tables for column in table.frame.columns]
        raise unknown("column or file", str(name), [*names, *self.variables[:50_000]])

    def _recoded(self, role: str, table: SampleTable, column: Any) -> Any:
        forced = map(folded, self.options.categorical or ())
        if marks := self.options.missing_values:
            column = column.mask(column.astype(object).map(label).isin([*map(label, marks)]))
        if table.plink and column.dtype.kind == "f":
            if (column == -9).any():
                self.notes.append(f"In {column.name!r}, -9 is a missing value, as in PLINK.")
            column = column.mask(column == -9)
            if role == "y" and {1, 2} <= set(column.dropna()) <= {0, 1, 2}:
                column = column.mask(column == 0) - 1
                self.notes.append(
                    f"As in PLINK, the response {column.name!r} is 1 for a case (2) and 0 for a "
                    "control (1), and its 0 is a missing value."
                )
        categorical = role != "y" and folded(column.name) in forced
        return column.astype("category") if categorical else column

    def table(self, value: Any, title: str, by_position: bool = False) -> SampleTable:
        import pandas as pd

        if isinstance(value, str | os.PathLike):
            file = Location.of(value, self.options.storage)
            frame, title = read_sample_table(file, self.options, self.known), str(file)
            self.read_a_file = True
        elif isinstance(value, dict) and all(map(np.isscalar, value.values())):
            frame = pd.DataFrame({"IID": list(value), title: list(value.values())})
        elif is_frame(value := as_series(value)):
            unnamed = getattr(value, "name", "") is None
            frame = as_pandas(value.rename(title) if unnamed else value)
        else:
            check_shape(np.shape(value), title, len(self.ids), wide=True)
            frame = pd.DataFrame(value if isinstance(value, np.ndarray | list) else np.array(value))
            frame.columns = [title] if frame.shape[1] == 1 else [f"{title}{j}" for j in frame]
            frame.attrs["unlabelled"] = True
        plink, (frame, keys) = frame.attrs.get("plink", False), self._keys(frame, title)
        if keys is not None:
            return SampleTable(title, frame, self._rows(keys, title), plink)
        if not by_position:
            raise InputError(
                f"No column of {title} holds the samples' ids, such as {listing(self.ids, 3)}. "
                "Name that column IID."
            )
        check_shape(frame.shape, title, len(self.ids), wide=True)
        self.notes.append(f"{title} has no sample ids, so it is taken in the samples' order.")
        return SampleTable(title, frame, np.arange(len(frame)))

    def _keys(self, frame: Any, title: str) -> tuple[Any, list[Sequence[str]] | None]:
        """The frame's values, and its ids and any families."""
        import pandas as pd

        index = frame.index
        if index.nlevels > 1:
            frame, index = frame.reset_index(), pd.RangeIndex(len(frame))
        numbered = index.name is None and index.equals(pd.RangeIndex(len(index)))
        ids, names = [*map(label, index)], list(frame.columns)
        # Whole numbers with no name may be what is left of row numbers.
        doubtful = index.name is None and index.dtype.kind in "iu" and index.min() < len(self.ids)
        if not (numbered or doubtful or self.known.isdisjoint(ids)):
            return frame.drop(columns=[n for n in names if plain_name(n) in ("fid", "iid")]), [ids]

        def candidate(name: Any) -> Any:
            may_be = frame[name].dtype.kind == "O" or name == names[0] or is_id_name(name)
            return frame[name] if may_be and not frame.attrs.get("unlabelled") else None

        if len(names) > 1 and (key := id_column(names, candidate, self.known)) is not None:
            if not is_id_name(key):
                self.notes.append(f"In {title}, column {key!r} gives the samples' ids.")
            keys = [key, *(name for name in names if plain_name(name) == "fid" and name != key)]
            return frame.drop(columns=keys), [[*map(label, frame[name])] for name in keys]
        if doubtful and not numbered and set(ids) != self.known:
            raise InputError(
                f"The index of {title} could be row numbers or sample ids. For ids, name it with "
                ".rename_axis('IID'). To match by position, pass .to_numpy()."
            )
        return frame, None if numbered else [ids]

    def _rows(self, keys: list[Sequence[str]], title: str) -> Ints:
        ours: Sequence[Any] = self.ids
        theirs: Sequence[Any] = keys[0]
        repeated = len(self.known) < len(ours) or len(set(theirs)) < len(theirs)
        if repeated and len(keys) > 1 and self.samples.families:
            ours = list(zip(self.ids, self.samples.families, strict=True))
            theirs = list(zip(*keys, strict=True))
        for ids, where in ((ours, "X"), (theirs, title)):
            if len(set(ids)) < len(ids):
                twice = Counter(ids).most_common(1)[0][0]
                raise InputError(
                    f"In {where}, the sample id {twice!r} comes twice, so samples cannot be "
                    "matched by it. Make the ids differ, or add the families as a column FID."
                )
        place = {each: row for row, each in enumerate(theirs)}
        rows = np.array([place.get(each, -1) for each in ours])
        if not (matched := int((rows >= 0).sum())):
            raise InputError(
                f"{title} has none of the samples of X. Its ids are {listing(theirs, 3)}, and "
                f"theirs are {listing(ours, 3)}. Spell them alike."
            )
        if spare := len(theirs) - matched:
            self.notes.append(f"{spare:,} of the {len(theirs):,} samples of {title} are not in X.")
        return rows

    def kept(self, values: Sequence[Any]) -> Ints:
        """The samples that every table has, and with a value unless missing values are an error."""
        n, kept = len(self.ids), np.ones(len(self.ids), bool)

        def drop(lacking: Any, why: str) -> None:
            if lost := [self.ids[i] for i in np.flatnonzero(lacking & kept).tolist()]:
                text = f"Left out {len(lost):,} of {n:,} samples that {why}: {listing(lost, 3)}."
                self.notes.append(DataWarning(text))
            kept[lacking] = False

        for title, table in self.used.items():
            drop(table.rows < 0, f"are not in {title}")
        for frame in values:
            gaps = frame.isna().to_numpy() & kept[:, None]
            names = listing([tidy(name) for name in frame.columns[gaps.any(axis=0)]], 3)
            if gaps.any() and self.options.missing == "error":
                raise InputError(
                    f"{names} is missing for {gaps.any(axis=1).sum():,} of {n:,} samples, such as "
                    f'{self.ids[gaps.any(axis=1).argmax()]!r}. Pass missing="mean" (--missing '
                    "mean), which leaves them out, and fills any gaps in X with means."
                )
            drop(gaps.any(axis=1), f"lack {names}")
        if not kept.any():
            raise InputError("No sample is in every table, with all its values. Check the ids.")
        return np.flatnonzero(kept)
