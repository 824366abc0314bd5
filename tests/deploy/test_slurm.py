"""Both SLURM recipes on a real one-node SLURM. Needs root and Debian's slurm-wlm:

DHBOOT_TEST_SLURM=1 pytest tests/deploy/test_slurm.py
"""

import os
import sys

import pytest

from tests.deploy.answers import COMMAND, ROLES, assert_same_table
from tests.deploy.processes import ROOT
from tests.deploy.slurm import Slurm

pytestmark = pytest.mark.skipif(
    not os.environ.get("DHBOOT_TEST_SLURM"), reason="needs DHBOOT_TEST_SLURM=1, root and slurm-wlm"
)
SBATCH = ["sbatch", "--wait", "--cpus-per-task=2", ROOT / "deploy/slurm/run.sbatch"]


@pytest.fixture
def slurm(processes):
    return Slurm(processes)


def test_the_sbatch_script(slurm, study, tmp_path):
    job = slurm.start(*SBATCH, *COMMAND, study.data, "--out=result.zarr", DHBOOT_INTERFACE="lo")
    assert job.wait() == 0, (tmp_path / "dhboot-1.log").read_text()
    assert_same_table((tmp_path / "dhboot-1.out").read_text(), study.table)
    assert not list(tmp_path.glob(".dhboot-*")), "the job's key is left behind"


def test_the_sbatch_script_passes_on_the_exit_status(slurm, tmp_path):
    job = slurm.start(*SBATCH, *COMMAND, "absent.zarr", DHBOOT_INTERFACE="lo")
    assert job.wait() == 2
    assert "absent.zarr" in (tmp_path / "dhboot-1.log").read_text()


def test_dask_jobqueue(slurm, study, tmp_path):
    script = [sys.executable, ROOT / "deploy/slurm/with_jobqueue.py", study.data, "result.zarr"]
    run = slurm.start(*script, *ROLES, "--jobs=2", "--cores=1", "--memory=2GiB", "--interface=lo")
    assert_same_table(run.succeed(), study.table)
    assert "COMPLETED" in (jobs := slurm.ask("squeue", "-tall", "-ho%T")) or "CANCELLED" in jobs
    slurm.wait_for_an_empty_queue()
