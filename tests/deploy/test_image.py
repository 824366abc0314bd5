"""Builds the image with buildah and runs it with podman. It takes minutes, so it is optional:

debootstrap --variant=minbase --include=python3,python3-venv,ca-certificates bookworm ROOT
DHBOOT_TEST_ROOTFS=ROOT pytest tests/deploy/test_image.py
"""

import os
import subprocess

import pytest

from tests.deploy.answers import COMMAND, assert_same_table
from tests.deploy.processes import ROOT

ROOTFS = os.environ.get("DHBOOT_TEST_ROOTFS")
pytestmark = pytest.mark.skipif(not ROOTFS, reason="needs DHBOOT_TEST_ROOTFS, buildah and podman")
# pip in the build trusts what this machine trusts.
TRUST = "/etc/ssl/certs/ca-certificates.crt"


@pytest.fixture(scope="module")
def in_container(tmp_path_factory):
    folder = tmp_path_factory.mktemp("image")

    def call(program, *words):
        storage = [f"--root={folder}/storage", f"--runroot={folder}/run"]
        return subprocess.check_output([program, *storage, *words], cwd=ROOT, text=True).strip()

    base = call("buildah", "from", "scratch")
    call("buildah", "add", base, ROOTFS, "/")
    call("buildah", "commit", "--rm", base, "localhost/base")
    call(
        "buildah", "build", "--pull-never", "--network=host", f"--volume={TRUST}:{TRUST}:ro",
        "--build-arg=BASE=localhost/base", "--file=deploy/Dockerfile", "--tag=dhboot", ".",
    )  # fmt: skip
    yield lambda *words: call(
        "podman", "run", "--rm", "--pull=never", "--read-only", "--network=none", "--cap-drop=all",
        "--ulimit=nofile=4096:4096", "--ulimit=nproc=4096:4096", *words,
    )  # fmt: skip
    call("buildah", "rmi", "--all", "--force")


def test_it_runs_unprivileged_on_a_read_only_root(in_container):
    assert in_container("dhboot", "id", "-u") == "10001"
    assert in_container("dhboot", "findmnt", "-no", "VFS-OPTIONS", "/").startswith("ro")


def test_it_gives_the_right_answer(in_container, study):
    volume = f"--volume={study.store}:/data.zarr:ro"
    printed = in_container(volume, "dhboot", "dhboot", *COMMAND, "/data.zarr")
    assert_same_table(printed, study.table)


def test_it_runs_a_cluster(in_container):
    assert "intercept" in in_container("dhboot", "dhboot", "demo")
