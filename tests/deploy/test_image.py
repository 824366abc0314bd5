"""Builds and runs the image with buildah. It takes minutes, so it is optional:

debootstrap --variant=minbase --include=python3,python3-venv,ca-certificates bookworm ROOT
DHBOOT_TEST_ROOTFS=ROOT pytest tests/deploy/test_image.py

Where no container runtime works, as inside some containers, set BUILDAH_ISOLATION=chroot.
"""

import os
import subprocess

import pytest

from tests.deploy.answers import COMMAND, assert_same_table
from tests.deploy.processes import ROOT

ROOTFS = os.environ.get("DHBOOT_TEST_ROOTFS")
pytestmark = [
    pytest.mark.skipif(not ROOTFS, reason="needs DHBOOT_TEST_ROOTFS and buildah"),
    pytest.mark.timeout(3600),
]
# pip in the build trusts what this machine trusts.
TRUST = "/etc/ssl/certs/ca-certificates.crt"


@pytest.fixture(scope="module")
def in_container(tmp_path_factory):
    folder = tmp_path_factory.mktemp("image")

    def buildah(*words):
        storage = [f"--root={folder}/storage", f"--runroot={folder}/run"]
        return subprocess.check_output(["buildah", *storage, *words], cwd=ROOT, text=True).strip()

    base = buildah("from", "scratch")
    buildah("add", base, ROOTFS, "/")
    buildah("commit", "--rm", base, "localhost/base")
    buildah(
        "build", "--pull-never", "--network=host", f"--volume={TRUST}:{TRUST}:ro",
        "--build-arg=BASE=localhost/base", "--file=deploy/Dockerfile", "--tag=dhboot", ".",
    )  # fmt: skip
    container = buildah("from", "--pull-never", "dhboot")
    yield lambda *words, options=(): buildah("run", *options, container, "--", *words)
    buildah("rm", container)
    buildah("rmi", "--all", "--force")


def test_its_user_can_write_only_to_temporary_folders(in_container):
    assert in_container("id", "-u") == "10001"
    search = "find / -xdev -writable ! -type l ! -type c -prune -print 2>/dev/null; true"
    writable = set(in_container("sh", "-c", search).split())
    assert {"/tmp"} <= writable <= {"/tmp", "/var/tmp", "/run/lock"}


def test_it_gives_the_right_answer(in_container, study):
    volume = f"--volume={study.data}:/events:ro"
    printed = in_container("dhboot", *COMMAND, "/events", options=[volume])
    assert_same_table(printed, study.table)
    assert not in_container("find", "/tmp", "-name", "*.nbc"), "a kernel was compiled"


def test_it_runs_a_cluster(in_container):
    assert "intercept" in in_container("dhboot", "demo")
