"""Writes the stores of a new format: python -m tests.compatibility.make FOLDER

The committed stores stand for those on users' disks. Never write them again: add a folder.
"""

import sys
from contextlib import suppress
from pathlib import Path
from unittest.mock import patch

import dhboot as dh
from dhboot.engine import journal, sizing
from tests.compatibility.format_calls import FINISHED, SETTINGS, calls, frame


def main(folder):
    folder.mkdir()
    data = dh.ingest(frame(), folder / "dataset.zarr", response="outcome")
    for name, result in calls(data).items():
        result.save(folder / f"{name}.zarr")
        result.summary().to_csv(folder / f"{name}.csv")

    record = journal.Batches.record

    def record_and_stop(*arguments):
        record(*arguments)
        raise KeyboardInterrupt

    with (
        patch.object(journal, "__version__", "an earlier release"),
        patch.object(sizing, "batch_size", return_value=FINISHED),
        patch.object(journal.Batches, "record", record_and_stop),
        suppress(KeyboardInterrupt),
    ):
        dh.bootstrap(dh.OLS(), data, out=folder / "unfinished.zarr", **SETTINGS)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
