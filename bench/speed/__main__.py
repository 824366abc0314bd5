"""Runs the benchmarks, prints one table and writes its figures as JSON.

With --against, each benchmark also runs on another commit's package, the two taking turns. The
exit status is 1 if a benchmark fails here, or is slower than there by more than the tolerance.
"""

import argparse
import importlib
import json
import os
import pickle
import pkgutil
import platform
import shutil
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import asdict
from itertools import zip_longest
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from bench.speed.measure import CORES, Measurement

ROOT = Path(__file__).parents[2]
OUTPUT = ROOT / "build/bench"
HEADER = ["workload", "dhboot", "fastest peer", "speed-up", "hardware limit", "memory", "passes"]


def benchmarks() -> list[str]:
    modules = pkgutil.iter_modules([str(Path(__file__).parent)])
    return [
        f"{module.name}.{name}"
        for module in modules
        if module.name[0] != "_"
        for name in vars(importlib.import_module(f"bench.speed.{module.name}"))
        if name.startswith("bench_")
    ]


def git(*arguments: str) -> bytes:
    found = subprocess.run(["git", "-C", ROOT, *arguments], capture_output=True)
    if found.returncode:
        sys.exit(f"git {' '.join(arguments)}: {found.stderr.decode().strip()}")
    return found.stdout


def checkout(revision: str) -> Path:
    """That commit's package beside these benchmarks. It is kept, with its compiled kernels."""
    commit = git("rev-parse", "--verify", "--short=12", f"{revision}^{{commit}}").decode().strip()
    tree = OUTPUT / commit
    if not (tree / "bench").exists():
        tree.mkdir(parents=True, exist_ok=True)
        subprocess.run(["tar", "-xC", tree], input=git("archive", commit, "dhboot"), check=True)
        (tree / "bench").symlink_to("../../../bench")
    return tree


def serve(name: str, folder: Path) -> None:
    """The benchmark's own process, which stops after each measurement until it is told to go on."""
    answers = os.fdopen(os.dup(1), "wb", buffering=0)
    os.dup2(2, 1)
    module, function = name.split(".")
    found = getattr(importlib.import_module(f"bench.speed.{module}"), function)(folder)
    if not isinstance(found, Iterator):
        shutil.rmtree(folder)  # the other commit needs the room
    for measurement in [found] if isinstance(found, Measurement) else found:
        answers.write(pickle.dumps(measurement))
        if not sys.stdin.readline():
            return


def measurements(name: str, tree: Path, failures: set[Path]) -> Iterator[Measurement]:
    with TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "bench.speed", name, "--serve", folder]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        environment = os.environ | {"PYTHONPATH": str(tree)}
        with subprocess.Popen(command, cwd=tree, env=environment, **pipes) as child:
            while child.stdout.peek():
                yield pickle.load(child.stdout)
                os.write(child.stdin.fileno(), b"\n")
        if child.returncode:
            failures.add(tree)


def in_turns(name: str, trees: list[Path]) -> tuple[list[dict[str, list[Measurement]]], set[Path]]:
    """For each tree, the measurements of each workload; and the trees that failed."""
    taken, failures = [{} for _ in trees], set()
    for turn in zip_longest(*(measurements(name, tree, failures) for tree in trees)):
        for found, new in zip(taken, turn, strict=True):
            if new:
                found.setdefault(new.workload, []).append(new)
    return taken, failures


def quickest(turns: list[Measurement]) -> Measurement:
    return min(turns, key=lambda m: m.ours.seconds)


def seconds(value: float) -> str:
    return (
        f"{value:,.0f} s" if value >= 100 else f"{value:.3g} s" if value >= 1 else f"{value:.2g} s"
    )


def figures(m: Measurement) -> list[str]:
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


def show(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def main(options: argparse.Namespace) -> int:
    names = [n for n in benchmarks() if any(part in n for part in options.only or [""])]
    if not names:
        sys.exit(f"No benchmark matches. They are: {', '.join(benchmarks())}.")
    trees = [checkout(options.commit) if options.commit else ROOT]
    header = [*HEADER, "target"]
    if options.against:
        trees.append(checkout(options.against))
        header += [options.against, "time against it"]
    show(*header)
    show(*["---"] * len(header))
    report = {
        "commit": options.commit or describe_tree(),
        "against": trees[1].name if options.against else None,
        "machine": {"cores": CORES, "system": platform.platform(), "python": sys.version},
        "results": [],
        "failed": [],
        "slower": [],
    }
    options.json.parent.mkdir(parents=True, exist_ok=True)
    for name in names:
        (here, *there), failures = in_turns(name, trees)
        for workload, turns in here.items():
            m = quickest(turns)
            cells, entry = figures(m), {"benchmark": name, **asdict(m)}
            if there and (others := there[0].get(workload)):
                # Turn by turn, because the machine's speed drifts between them.
                pairs, other = zip(turns, others, strict=False), quickest(others)
                ratio = float(np.median([a.ours.seconds / b.ours.seconds for a, b in pairs]))
                slower = ratio > 1 + options.tolerance
                cells += [seconds(other.ours.seconds), f"{ratio:.2f}×" + " **slower**" * slower]
                entry |= {"against": asdict(other.ours), "ratio": ratio}
                report["slower"] += [workload] * slower
            elif there:
                cells += ["does not run there", ""]
            show(*cells)
            report["results"].append(entry)
        if trees[0] in failures:
            show(name, "failed to run", *[""] * (len(header) - 2))
            report["failed"].append(name)
        options.json.write_text(json.dumps(report, indent=1, default=lambda value: value.item()))
    return int(bool(report["failed"] or report["slower"]))


def describe_tree() -> str | None:
    if (ROOT / ".git").exists():
        return git("describe", "--always", "--dirty", "--abbrev=12").decode().strip()
    return None


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m bench.speed", description=__doc__)
    parser.add_argument("only", nargs="*", help="parts of benchmarks' names, such as quick")
    parser.add_argument("--commit", help="the commit to measure (default: the working tree)")
    parser.add_argument("--against", metavar="COMMIT", help="a commit to compare it with")
    parser.add_argument("--tolerance", type=float, default=0.1, help="default: 0.1, for 10%%")
    parser.add_argument("--json", type=Path, default=OUTPUT / "results.json", metavar="FILE")
    parser.add_argument("--serve", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    sys.exit(serve(options.only[0], options.serve) if options.serve else main(options))
