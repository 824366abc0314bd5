"""The commands and variables of the rendered manifests, run as processes on loopback."""

import asyncio
import contextlib
import logging
import shutil
import socket
import ssl
import subprocess
from types import SimpleNamespace

import pytest
import s3fs
from distributed import Client, Security

import dhboot as dh
from tests.deploy import s3
from tests.deploy.answers import assert_same_table
from tests.deploy.manifests import Node, http_status, of_kind, workloads
from tests.deploy.processes import PATIENCE, ROOT, Processes, eventually

HASTY = {"DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "2s"}


def start(node, role, **variables):
    pod = node.start(role, **variables)
    for probe in ("readinessProbe", "livenessProbe"):
        eventually(lambda: http_status(pod, probe) == 200, f"its {probe} passes", pod)  # noqa: B023
    return pod


@pytest.fixture(scope="module")
def on_a_volume(rendered, study, tmp_path_factory):
    volume = tmp_path_factory.mktemp("volume")
    shutil.copytree(study.data, volume / "events")
    with Processes(tmp_path_factory.mktemp("pods")) as processes:
        node = Node(rendered["overlays/volume"], processes, {"dhboot-data": volume}, {})
        yield node, volume, [start(node, "scheduler"), start(node, "worker")]


def test_the_job_gives_the_right_answer_and_again_on_a_retry(on_a_volume, study):
    node, volume, _ = on_a_volume
    printed = node.start("client").succeed()
    assert_same_table(printed, study.table)
    assert dh.open_result(volume / "result.zarr").n_resamples == 1999
    assert node.start("client").succeed() == printed


@pytest.mark.parametrize("variant", ["overlays/s3", "operator"])
def test_the_job_on_s3(rendered, processes, study, monkeypatch, variant):
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    with s3.serve("my-bucket") as server:
        s3fs.S3FileSystem(**server.options).put(str(study.data), "my-bucket/events", recursive=True)
        keys = {"AWS_ACCESS_KEY_ID": s3.KEY, "AWS_SECRET_ACCESS_KEY": s3.SECRET}
        secret = keys | {"AWS_ENDPOINT_URL": server.url, "AWS_DEFAULT_REGION": "us-east-1"}
        node = Node(rendered[variant], processes, {}, {"dhboot-s3": secret})
        pods = [node.start("client", **HASTY), node.start("worker", **HASTY)]
        if variant == "operator":  # whose client is not started again
            # Kubernetes promises no order. The scheduler comes after Dask would have given up.
            eventually(lambda: "Waiting to connect" in pods[1].log.partition("-" * 49)[2], "retry")
        pods.append(node.start("scheduler"))
        assert_same_table(pods[0].succeed(), study.table)
        stored = dh.open_result("s3://my-bucket/result.zarr", storage_options=server.options)
        assert stored.n_resamples == 1999
        assert [http_status(pod, "livenessProbe") for pod in pods[1:]] == [200, 200]
    assert not any(s3.SECRET in pod.log for pod in pods)
    if variant == "operator":
        assert retired(rendered[variant], pods[2], monkeypatch) == ["second"]


def retired(objects, scheduler, monkeypatch):
    """The operator's own scaling down by one, with Kubernetes' API and DNS stood in for."""
    from dask_kubernetes.operator import networking
    from dask_kubernetes.operator.controller import controller

    (service,) = of_kind(workloads(objects), "Service")
    listening = {port["name"]: port["containerPort"] for port in scheduler.container["ports"]}
    ports = [
        SimpleNamespace(name=port["name"], port=listening[port["targetPort"]])
        for port in service["spec"]["ports"]
    ]
    # The operator's host name is "name.namespace".
    name, _, namespace = scheduler.ip.rpartition(".")

    async def get_service(*_, **__):
        metadata = SimpleNamespace(name=name, namespace=namespace)
        return SimpleNamespace(metadata=metadata, spec=SimpleNamespace(ports=ports))

    async def get_deployments(*_, **__):
        for deployment in ("first", "second"):
            yield SimpleNamespace(name=deployment)

    monkeypatch.setattr(networking.Service, "get", get_service)
    monkeypatch.setattr(controller.kr8s.asyncio, "get", get_deployments)
    return asyncio.run(controller.retire_workers(1, name, "group", namespace, logging.getLogger()))


def greeting(pod, certificates=None):
    """Dask speaks first to a peer that it accepts. This is what it said, if anything."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    if certificates:
        context.load_cert_chain(*certificates)
    with (
        socket.create_connection((pod.ip, 8786), PATIENCE) as plain,
        contextlib.suppress(ssl.SSLError, ConnectionError),
        context.wrap_socket(plain) as connection,
    ):
        return connection.recv(1)
    return b""


def our_keys(node):
    variables, _ = node.variables("client", "127.0.0.1")
    names = ("CLIENT__CERT", "CLIENT__KEY", "CA_FILE")
    return [variables[f"DASK_DISTRIBUTED__COMM__TLS__{name}"] for name in names]


def test_only_our_certificate_is_let_in(on_a_volume, tmp_path):
    node, _, pods = on_a_volume
    subprocess.run([ROOT / "deploy/make-certificates.sh", tmp_path], check=True)
    for pod in pods:
        assert greeting(pod, our_keys(node)[:2])
        assert not greeting(pod)
        assert not greeting(pod, [tmp_path / "tls.crt", tmp_path / "tls.key"])


def test_a_client_without_certificates_is_told_so(on_a_volume):
    address = f"tls://{on_a_volume[0].scheduler_ip}:8786"
    with pytest.raises(dh.Error, match="certificates"):
        dh.fit(dh.Mean(), range(9), client=address)


def test_the_worker_keeps_to_its_pods_limits(on_a_volume):
    node = on_a_volume[0]
    certificate, key, authority = our_keys(node)
    security = Security(tls_ca_file=authority, tls_client_cert=certificate, tls_client_key=key)
    address = f"tls://{node.scheduler_ip}:8786"
    with Client(address, security=security, set_as_default=False, timeout=PATIENCE) as client:
        client.wait_for_workers(1)
        (worker,) = client.scheduler_info()["workers"].values()
    assert (worker["nthreads"], worker["memory_limit"]) == (4, 8 * 2**30)


@pytest.mark.parametrize("path", ["/status", "/json/identity.json", "/metrics", "/api/v1"])
def test_the_ports_without_tls_tell_nothing_of_the_run(on_a_volume, path):
    assert [http_status(pod, "livenessProbe", path) for pod in on_a_volume[2]] == [404, 404]
