"""What the SLURM recipes decide by themselves, with shell scripts in place of SLURM's commands."""

import sys

from tests.deploy.answers import ROLES
from tests.deploy.processes import ROOT, environment, eventually


def test_jobqueue_stops_after_its_last_job(processes, study, tmp_path):
    commands = {
        "sbatch": "echo Submitted batch job 7",
        "scancel": "true",
        # The job waits; the controller is down; only another job of the user's is left.
        "squeue": "echo >>asked; case $(wc -l <asked) in 1) echo 7;; 2) exit 1;; *) echo 77;; esac",
    }
    for name, text in commands.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{text}\n")
        (tmp_path / name).chmod(0o755)
    script = [sys.executable, ROOT / "deploy/slurm/with_jobqueue.py", study.data, "result.zarr"]
    path = f"{tmp_path}:{environment()['PATH']}"
    run = processes.start("script", [*script, *ROLES, "--jobs=1", "--interface=lo"], PATH=path)
    eventually(lambda: "All jobs have ended" in run.log, "it sees the end", run)
    assert run.wait() == 1
    assert (tmp_path / "asked").read_text() == "\n" * 3
    assert "Traceback" not in run.log


def test_sbatch_runs_a_command_that_takes_no_scheduler(processes):
    command = ["bash", ROOT / "deploy/slurm/run.sbatch", "compile", "--help"]
    assert "Compile all kernels" in processes.start("job", command).succeed()
