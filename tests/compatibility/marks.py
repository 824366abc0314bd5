"""Alters a checkpoint, by the format in docs/formats.md, to show that a run reads it."""

import json

import numpy as np

MARK = 1000.0


def mark_a_replicate(store):
    """Adds MARK to a stored replicate. False if the run keeps no batches, as with closed forms."""
    for path in sorted(store.glob("journal/replicates-1/*")):
        with np.load(path) as entry:
            arrays = [entry[f"arr_{i}"] for i in range(len(entry.files))]
        fields = dict(item["tuple"] for item in json.loads(arrays[0].tobytes())["dict"])
        arrays[fields["values"]["array"] + 1][-1] += MARK
        with path.open("wb") as file:
            np.savez(file, *arrays)
        return True
    return False
