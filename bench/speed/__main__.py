"""Runs every benchmark, or those whose names hold any of the arguments, and prints one table."""

import importlib
import pickle
import pkgutil
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from bench.speed.measure import Measurement

HEADER = [
    "workload",
    "dhboot",
    "fastest peer",
    "speed-up",
    "hardware limit",
    "memory",
    "passes",
    "target",
]


def benchmarks() -> list[str]:
    modules = [
        m.name for m in pkgutil.iter_modules([str(Path(__file__).parent)]) if m.name[0] != "_"
    ]
    return [
        f"{module}.{name}"
        for module in modules
        for name in vars(importlib.import_module(f"bench.speed.{module}"))
        if name.startswith("bench_")
    ]


def seconds(value: float) -> str:
    return (
        f"{value:,.0f} s" if value >= 100 else f"{value:.3g} s" if value >= 1 else f"{value:.2g} s"
    )


def row(m: Measurement) -> list[str]:
    ours, peer, limit = m.ours.seconds, m.peer_seconds, m.limit_seconds
    verdict = {True: "met", False: "**missed**", None: ""}[None if m.met is None else bool(m.met)]
    return [
        m.workload,
        seconds(ours),
        f"{m.peer}, {seconds(peer)}" if peer else "",
        f"{peer / ours:,.{int(peer < 10 * ours)}f}×" if peer else "",
        f"{seconds(limit)} ({ours / limit:.1f}×)" if limit else "",
        f"{m.ours.memory / 1e6:,.0f} MB" if m.ours.memory else "",
        f"{m.ours.read / m.data_bytes:.0f}" if m.data_bytes else "",
        "; ".join(filter(None, [f"{m.target}: {verdict}" if verdict else m.target, m.remark])),
    ]


def run_here(name: str, folder: Path) -> None:
    module, function = name.split(".")
    (folder / "work").mkdir()
    found = getattr(importlib.import_module(f"bench.speed.{module}"), function)(folder / "work")
    (folder / "found").write_bytes(pickle.dumps(found if isinstance(found, list) else [found]))


def main(wanted: list[str]) -> int:
    print(f"| {' | '.join(HEADER)} |\n|{' --- |' * len(HEADER)}", flush=True)
    broken = 0
    for name in benchmarks():
        if not wanted or any(part in name for part in wanted):
            with TemporaryDirectory() as folder:
                command = [sys.executable, "-m", "bench.speed", "--here", name, folder]
                if subprocess.run(command, stdout=sys.stderr).returncode:
                    broken += 1
                    print(f"| {name} | failed to run |{' |' * (len(HEADER) - 2)}", flush=True)
                    continue
                for measurement in pickle.loads(Path(folder, "found").read_bytes()):
                    print(f"| {' | '.join(row(measurement))} |", flush=True)
    return int(broken > 0)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--here"]:
        run_here(sys.argv[2], Path(sys.argv[3]))
    else:
        sys.exit(main(sys.argv[1:]))
