"""The limits on input. Each lies well above real use, and stops a mistake from filling memory."""

from dhboot.errors import InputError

MAX_COLUMNS = 10_000_000
#: Levels of a text column, and of one that the caller names as categorical.
MAX_LEVELS, MAX_FORCED_LEVELS = 500, 10_000
LINE_BYTES = 256 * 2**20
#: Table files with more numbers than this are staged: on one machine, and for a cluster.
LOADED_BYTES, SENT_BYTES = 2**30, 64 * 2**20
#: A frame is read where it lies, unless it is so small that each task would gather all of it.
COPIED_BYTES = 128 * 2**20
#: The labels of a store with more rows than this are numbered by the workers.
LOADED_LABELS = 2**20
#: A workbook once unpacked.
WORKBOOK_BYTES = 2**31


def check_width(width: int, where: str) -> None:
    if width > MAX_COLUMNS:
        raise InputError(
            f"There are {width:,} columns in {where}, and the limit is {MAX_COLUMNS:,}. "
            "Check that observations are rows, or split the columns."
        )
