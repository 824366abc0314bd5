"""Tables of traits and covariates, and which of their columns holds the samples' ids."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dhboot.data.faults import Advice, Faults
from dhboot.data.locations import Location
from dhboot.data.names import folded, refuse_duplicates
from dhboot.data.options import Options
from dhboot.data.readers.base import Reader
from dhboot.data.readers.cells import MISSING, is_numeral, label
from dhboot.data.readers.files import open_table
from dhboot.errors import InputError

_IDS = ("iid", "sample_id", "sampleid", "individual_id", "eid", "id", "sample")


def plain_name(name: object) -> str:
    return folded(str(name).lstrip("#").replace(".", "_").replace("-", "_"))


def is_id_name(name: object) -> bool:
    return plain_name(name) in _IDS


def id_column(names: Sequence[Any], values: Any, ids: Collection[str]) -> Any:
    """IID, or else the one that holds most of `ids`. `values(name)` is a column, or None."""
    scores = {}
    for name in names:
        if (column := values(name)) is not None:
            found = set(map(label, column))
            count = sum(each in ids for each in found)
            distinct = len(found) == len(column)
            if is_id_name(name) or (distinct and 2 * count > min(len(found), len(ids))):
                scores[name] = (plain_name(name) == "iid", count, is_id_name(name))
    return max(scores, key=scores.__getitem__, default=None)


def read_sample_table(file: Location, options: Options, ids: Collection[str]) -> Any:
    """A frame, with ids as text. Without a header, the first columns are PLINK's FID and IID."""
    # A first line that starts so is PLINK 2's header, and no comment.
    if options.skip_rows is None and file.read("", slice(0, 4)) in (b"#FID", b"#IID"):
        options = replace(options, skip_rows=0)
    if options.header is None:
        try:
            names, typed = _header(file, options)
            valued = is_numeral(names[-1]) or names[-1] in MISSING
            doubtful = not typed and (valued or any(name in ids for name in names[:2]))
        except InputError:  # the header looks like data, or the fault shows again
            names, doubtful = _header(file, replace(options, header=True))[0], True
        options = replace(options, header=any(map(is_id_name, names)) if doubtful else None)
    try:
        return _frame(file, options, ids)
    except Faults as error:
        (fault, *_), advice = error.args, Advice(options, {})
        if fault.remedy in ("exclude", "categorical"):  # which do not apply to such a table
            raise InputError(f"{fault.text} Correct it.") from None
        advice.add(error.args)
        raise advice.error((), "") from None


def _header(file: Location, options: Options) -> tuple[list[str], bool]:
    with open_table(file, options) as reader:
        return reader.names, reader.typed


def _frame(file: Location, options: Options, ids: Collection[str]) -> Any:
    import pandas as pd

    with open_table(file, options) as reader:
        refuse_duplicates(names := reader.names, reader.title)
        # Ids are text even where they look like numbers: 007 is not 7.
        worded = [
            j
            for j, name in enumerate(names)
            if j < 2 or reader.kinds[j] != "number" or plain_name(name) in (*_IDS, "fid")
        ]
        numeric = sorted(set(range(len(names))) - set(worded))
        if not (batches := [job() for job in reader.jobs(numeric, worded)]):
            raise InputError(f"There are no rows in {reader.title}. Check the step that made it.")
    columns = dict(zip(numeric, np.vstack([batch.numbers for batch in batches]).T, strict=True))
    for k, j in enumerate(worded):
        labels = (batch.labels[k] for batch in batches)
        cells = [np.array([*map(label, values), ""], object)[codes] for codes, values in labels]
        columns[j] = np.concatenate(cells)
    if options.header is False:
        first, second = (len({*columns.get(j, ())} & {*ids}) for j in (0, 1))
        both = len(names) > 2 and 2 * second >= max(first, 1)
        names = ["FID", "IID"][1 - both :]
        names += [f"column {j + 1}" for j in range(len(names), len(columns))]
    key = id_column(names, {names[j]: columns[j] for j in worded}.get, ids)
    for j in worded:
        if names[j] != key and plain_name(names[j]) != "fid":
            columns[j] = _typed(reader, j, columns[j])
    frame = pd.DataFrame({name: columns[j] for j, name in enumerate(names)})
    frame.attrs["plink"] = "iid" in map(plain_name, names)
    return frame


def _typed(reader: Reader, position: int, cells: Any) -> Any:
    import pandas as pd

    if reader.kinds[position] in ("number", "blank"):
        codes, values = pd.factorize(cells)
        return reader.numbers_from(position, (codes, values), lambda row: reader.title)
    cells = pd.Series(cells).mask(np.isin(cells, [""] if reader.typed else list(MISSING)))
    return cells.astype("category") if reader.kinds[position] == "category" else cells
