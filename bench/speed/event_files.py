"""A folder of Parquet files of events: a user id and four numbers a row, five rows a user.

python -m bench.speed.event_files FOLDER 100000000
"""

import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

FILES = 100


def events(rows: int, number: int) -> pa.Table:
    """One file of a table of this many rows. Users come in random order, and each at least once."""
    rng, n, users = np.random.default_rng(number), rows // FILES, rows // 5
    user = rng.integers(users, size=n)
    user[: n // 5] = np.arange(number, users, FILES)
    rng.shuffle(user)
    # An odd multiplier permutes the ids, and gives each user traits without a table of them.
    scrambled = user * 0x9E3779B97 % 2**36
    arm, taste = (scrambled >> 20 & 1).astype(np.int8), (scrambled >> 24) / 2**11
    visits = 1 + rng.poisson(taste).astype(np.int32)
    latency = rng.lognormal(4 + 0.2 * taste, 0.5)
    revenue = visits * (1 + 0.01 * arm) * rng.exponential(0.5 + taste)
    ids = pc.binary_join_element_wise("u", pa.array(scrambled + 10**11).cast(pa.string()), "")
    columns = {"arm": arm, "visits": visits, "latency": latency, "revenue": revenue.round(2)}
    return pa.table({"user": ids, **columns})


def write_events(folder: Path, rows: int) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    for number in range(FILES):
        if not (path := folder / f"part-{number}.parquet").exists():
            pq.write_table(events(rows, number), draft := folder / ".draft")
            draft.rename(path)
    return folder


if __name__ == "__main__":
    write_events(Path(sys.argv[1]), int(sys.argv[2]))
