"""The Kubernetes job from Parquet on S3, with each pod a host of its own. Needs root and iproute2:

DHBOOT_TEST_HOSTS=1 pytest tests/deploy/test_separate_hosts.py

A host is a network namespace with its own working and temporary folder. The hosts are joined by one
bridge, which has no route to anything else.
"""

import os
import re
import subprocess
import sys
from collections import Counter
from contextlib import ExitStack

import pytest

from tests.deploy import s3
from tests.deploy.answers import assert_same_table, write_events
from tests.deploy.manifests import Node
from tests.deploy.processes import eventually

pytestmark = pytest.mark.skipif(
    not os.environ.get("DHBOOT_TEST_HOSTS"), reason="needs DHBOOT_TEST_HOSTS=1, root and iproute2"
)
NETWORK, STORE = "10.213.0", "10.213.0.254"
UPLOAD = """
import s3fs, sys
fs = s3fs.S3FileSystem()
fs.mkdir("my-bucket")
fs.put(sys.argv[1], "my-bucket/events", recursive=True)
"""


class Hosts(ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.folder, self.hub = folder, self._namespace("hub")
        (folder / "local").mkdir()
        self._ip(self.hub, "link add bridge0 type bridge", "link set bridge0 up")

    def _namespace(self, name):
        name = f"dhboot-{os.getpid()}-{name}"
        subprocess.run(["ip", "netns", "add", name], check=True)
        self.callback(subprocess.run, ["ip", "netns", "delete", name], check=True)
        return name

    def _ip(self, namespace, *commands):
        for command in commands:
            subprocess.run(["ip", "-n", namespace, *command.split()], check=True)

    def add(self, address):
        """What goes before a command to run it there. `local` is another folder on each host."""
        host, port = self._namespace(address), f"port{address.rpartition('.')[2]}"
        link = f"link add {port} type veth peer name eth0 netns {host}"
        self._ip(self.hub, link, f"link set {port} master bridge0 up")
        self._ip(host, f"addr add {address}/24 dev eth0", "link set eth0 up", "link set lo up")
        (own := self.folder / address).mkdir()
        enter = 'mount --bind "$1" "$2" && cd "$2" && export TMPDIR="$2" && shift 2 && exec "$@"'
        return ["ip", "netns", "exec", host, "sh", "-c", enter, "sh", own, self.folder / "local"]


class SeparateHosts(Node):
    def __init__(self, hosts, *arguments):
        super().__init__(*arguments, network=NETWORK)
        self._hosts = hosts

    def placed(self, command, ip):
        return [*self._hosts.add(ip), *command]


def test_the_job_with_no_shared_folder(rendered, processes, tmp_path):
    # Enough to be staged by the workers, and with this task memory to be read in many tasks.
    expected = write_events(tmp_path / "events", rows=1_000_000, columns=10, files=8)
    secret = {"AWS_ACCESS_KEY_ID": s3.KEY, "AWS_SECRET_ACCESS_KEY": s3.SECRET}
    secret |= {"AWS_ENDPOINT_URL": f"http://{STORE}:9000", "AWS_DEFAULT_REGION": "us-east-1"}
    with Hosts(tmp_path) as hosts, processes:
        there = hosts.add(STORE)
        command = [*there, sys.executable, "-m", "moto.server", "-H", STORE, "-p", "9000"]
        store = processes.start("store", command)
        eventually(lambda: "Running on" in store.log, "the store listens", store)
        upload = [*there, sys.executable, "-c", UPLOAD, tmp_path / "events"]
        processes.start("upload", upload, **secret).succeed()

        node = SeparateHosts(hosts, rendered["overlays/s3"], processes, {}, {"dhboot-s3": secret})
        scheduler, workers = node.start("scheduler"), [node.start("worker") for _ in range(2)]
        joined = lambda: all("Registered to" in worker.log for worker in workers)  # noqa: E731
        eventually(joined, "the workers have joined", scheduler, *workers)
        client = node.start("client", DASK_DHBOOT__TASK_MEMORY="64 MiB")
        assert_same_table(client.succeed(), expected)

    assert all("tls://" in worker.log and "tcp://" not in worker.log for worker in workers)
    chunk_request = r"^(\S+) .*?(GET|PUT) (/[^?\s]+/X/c/[\d/]+) HTTP"  # and no listing
    log = re.findall(chunk_request, store.log, re.MULTILINE)
    for method in ("PUT", "GET"):
        assert {host for host, verb, _ in log if verb == method} == {w.ip for w in workers}
    fetched = Counter(path for _, verb, path in log if verb == "GET")
    assert len(fetched) > 16
    # Not once a pass. On a busy machine, an idle worker may take over some of the other's rows.
    assert fetched.total() <= 1.5 * len(fetched)
