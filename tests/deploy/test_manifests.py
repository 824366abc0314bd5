"""The rendered manifests against the schemas, and against what the docs promise of them."""

import copy
import stat
import subprocess
from importlib import metadata

import jsonschema
import kubernetes_validate
import pytest
import yaml
from kubernetes_validate.utils import latest_version

from tests.deploy.manifests import VARIANTS, of_kind, pods, workloads
from tests.deploy.processes import ROOT


def closed(schema):
    """The schema with unknown keys refused, as `kubectl apply` refuses them."""
    schema = dict(schema)
    if "properties" in schema:
        schema["properties"] = {k: closed(v) for k, v in schema["properties"].items()}
        schema.setdefault("additionalProperties", False)
    if "items" in schema:
        schema["items"] = closed(schema["items"])
    if schema.get("format") == "int-or-string":
        schema["type"] = ["integer", "string"]
    return schema


@pytest.fixture(scope="module")
def dask_job_schema():
    (file,) = [f for f in metadata.files("dask-kubernetes") if f.match("crds/daskjob.yaml")]
    (version,) = yaml.load(file.read_text(), yaml.CSafeLoader)["spec"]["versions"]
    schema = closed(version["schema"]["openAPIV3Schema"])
    schema["properties"] |= {
        "apiVersion": {"const": f"kubernetes.dask.org/{version['name']}"},
        "kind": {"const": "DaskJob"},
        "metadata": {"type": "object"},
    }
    return schema


@pytest.fixture(params=VARIANTS)
def objects(request, rendered):
    return rendered[request.param]


def test_objects_pass_the_kubernetes_schemas(objects):
    checked = workloads(objects)
    assert len(checked) >= 7
    for item in checked:
        kubernetes_validate.validate(item, latest_version(), strict=True)


def test_dask_job_passes_the_operators_schema(rendered, dask_job_schema):
    (job,) = of_kind(rendered["operator"], "DaskJob")
    jsonschema.validate(job, dask_job_schema)


def test_both_checks_refuse_a_mistyped_key(rendered, dask_job_schema):
    (job,) = copy.deepcopy(of_kind(rendered["overlays/s3"], "Job"))
    job["spec"]["template"]["spec"]["containers"][0]["resource"] = {}
    with pytest.raises(kubernetes_validate.ValidationError, match="'resource' was unexpected"):
        kubernetes_validate.validate(job, latest_version(), strict=True)

    (job,) = copy.deepcopy(of_kind(rendered["operator"], "DaskJob"))
    job["spec"]["cluster"]["spec"]["worker"]["spec"]["containers"][0]["resource"] = {}
    with pytest.raises(jsonschema.ValidationError, match="'resource' was unexpected"):
        jsonschema.validate(job, dask_job_schema)


def test_pods_are_confined_and_limited(objects):
    found = pods(objects)
    assert set(found) == {"scheduler", "worker", "client"}
    assert found["client"]["spec"]["restartPolicy"] == "Never"
    for pod in found.values():
        (container,) = pod["spec"]["containers"]
        assert container["image"] == "registry.example.org/dhboot:1"
        assert pod["spec"]["securityContext"]["runAsNonRoot"]
        assert not pod["spec"]["automountServiceAccountToken"]
        assert container["securityContext"]["readOnlyRootFilesystem"]
        assert container["securityContext"]["capabilities"] == {"drop": ["ALL"]}
        assert set(container["resources"]["limits"]) == {"cpu", "memory"}


def test_nothing_is_exposed_outside_the_cluster(objects):
    assert not of_kind(objects, "Ingress", "Gateway", "HTTPRoute")
    (service,) = of_kind(workloads(objects), "Service")
    assert service["spec"]["type"] == "ClusterIP"
    assert "externalIPs" not in service["spec"]
    for pod in pods(objects).values():
        assert not pod["spec"].get("hostNetwork")
        assert not any("hostPort" in p for p in pod["spec"]["containers"][0].get("ports", []))


def selected(labels, objects):
    return {
        role for role, pod in pods(objects).items()
        if labels.items() <= pod["metadata"]["labels"].items()
    }  # fmt: skip


def test_the_service_leads_to_the_schedulers_tls_port(objects):
    (service,) = of_kind(workloads(objects), "Service")
    assert selected(service["spec"]["selector"], objects) == {"scheduler"}
    (port,) = [port for port in service["spec"]["ports"] if port["name"] != "http-dashboard"]
    (container,) = pods(objects)["scheduler"]["spec"]["containers"]
    ports = {p["name"]: p["containerPort"] for p in container["ports"]}
    assert f"--port={ports[port['targetPort']]}" in container["args"]
    assert port["port"] == ports[port["targetPort"]]


def test_only_our_own_pods_are_let_in_and_only_on_the_tls_port(objects):
    policies = of_kind(objects, "NetworkPolicy")
    policies = [p["spec"] for p in policies if p["metadata"]["name"] != "dhboot-operator"]
    everyone = {"scheduler", "worker", "client"}
    for policy in policies:
        assert selected(policy["podSelector"]["matchLabels"], objects) == everyone
    (rule,) = [rule for policy in policies for rule in policy.get("ingress", [])]
    assert rule["from"] == [{"podSelector": policies[0]["podSelector"]}]
    (port,) = rule["ports"]
    for role, flag in [("scheduler", "--port"), ("worker", "--worker-port")]:
        assert f"{flag}={port['port']}" in pods(objects)[role]["spec"]["containers"][0]["args"]


def test_the_operator_is_let_in_to_the_schedulers_http_port_alone(rendered):
    objects = rendered["operator"]
    (policy,) = [item["spec"] for item in objects if item["metadata"]["name"] == "dhboot-operator"]
    assert selected(policy["podSelector"]["matchLabels"], objects) == {"scheduler"}
    (chart,) = [f for f in metadata.files("dask-kubernetes") if f.match("*-operator/Chart.yaml")]
    labels = {"app.kubernetes.io/name": yaml.safe_load(chart.read_text())["name"]}
    operator = {"namespaceSelector": {}, "podSelector": {"matchLabels": labels}}
    assert policy["ingress"] == [{"from": [operator], "ports": [{"protocol": "TCP", "port": 8787}]}]


def test_keys_are_private_and_never_replaced(tmp_path):
    command = [ROOT / "deploy/make-certificates.sh", tmp_path]
    subprocess.run(command, check=True)
    assert {file.name for file in tmp_path.iterdir()} == {"ca.crt", "tls.crt", "tls.key"}
    key = tmp_path / "tls.key"
    assert stat.S_IMODE(key.stat().st_mode) == 0o600
    before = key.read_bytes()
    again = subprocess.run(command, capture_output=True, text=True)
    assert again.returncode == 2
    assert "already holds a key" in again.stderr
    assert key.read_bytes() == before
