"""Renders deploy/kubernetes as a user would, and runs its pods as processes on loopback."""

import base64
import itertools
import os
import re
import shutil
import subprocess
import urllib.request

import yaml

from tests.deploy.processes import ROOT, environment

VARIANTS = ["overlays/s3", "overlays/volume", "operator"]
_hosts = itertools.cycle(range(1, 240, 16))


def render(folder):
    """The objects of each variant, after the one command that makes the certificates."""
    deploy = shutil.copytree(
        ROOT / "deploy", folder / "deploy", ignore=shutil.ignore_patterns("tls")
    )
    subprocess.run([deploy / "make-certificates.sh"], check=True)
    rendered = {}
    for variant in VARIANTS:
        command = ["kubectl", "kustomize", deploy / "kubernetes" / variant]
        text = subprocess.check_output(command, env=environment())
        rendered[variant] = list(yaml.safe_load_all(text))
    return rendered


def of_kind(objects, *kinds):
    return [item for item in objects if item["kind"] in kinds]


def workloads(objects):
    """The objects, with a DaskJob replaced by what the operator's own code makes of it."""
    jobs = of_kind(objects, "DaskJob")
    if not jobs:
        return objects
    from dask_kubernetes.operator.controller import controller

    (job,) = jobs
    name, cluster = job["metadata"]["name"], job["spec"]["cluster"]["spec"]
    scheduler, inherited = cluster["scheduler"], ({}, job["metadata"]["labels"])
    return [
        *(item for item in objects if item is not job),
        controller.build_scheduler_deployment_spec(name, scheduler["spec"], *inherited),
        controller.build_scheduler_service_spec(name, scheduler["service"], *inherited),
        controller.build_worker_deployment_spec(
            f"{name}-default", "default", name, "0", cluster["worker"]["spec"], *inherited
        ),
        controller.build_job_pod_spec(
            name, name, "default", job["spec"]["job"]["spec"], *inherited
        ),
    ]


def pods(objects):
    """The pod templates of the scheduler, the worker and the client, by those names."""
    found = {}
    for item in of_kind(workloads(objects), "Deployment", "Job", "Pod"):
        pod = item["spec"].get("template", item)
        program, verb = pod["spec"]["containers"][0]["command"]
        found[verb if program == "dask" else "client"] = pod
    return found


class Node:
    """Does for a pod what a node would: its address, volumes, variables and service names.

    Each pod has a loopback address of its own, so it listens on the ports in the manifests.
    """

    def __init__(self, objects, processes, claims, secrets, network=None):
        self._processes, self._claims = processes, claims
        self._pods = pods(objects)
        (self._service,) = of_kind(workloads(objects), "Service")
        self._data = dict(secrets)
        for item in of_kind(objects, "ConfigMap", "Secret"):
            decode = (lambda v: base64.b64decode(v).decode()) if item["kind"] == "Secret" else str
            self._data[item["metadata"]["name"]] = {k: decode(v) for k, v in item["data"].items()}
        # Named after this process and this node, so that tests side by side do not meet.
        self._network = network or "127.{}.{}".format(*divmod(os.getpid() % 60000 + 256, 256))
        self._first = next(_hosts)
        self._started = 0
        self.scheduler_ip = f"{self._network}.{self._first}"

    def start(self, role, **changed):
        self._started += 1
        own = f"{self._network}.{self._first + self._started}"
        ip = self.scheduler_ip if role == "scheduler" else own
        (container,) = self._pods[role]["spec"]["containers"]
        variables, localize = self.variables(role, ip)
        command = [
            localize(re.sub(r"\$\((\w+)\)", lambda name: variables[name[1]], word))
            for word in container["command"] + container["args"]
        ]
        process = self._processes.start(role, self.placed(command, ip), **variables | changed)
        process.ip, process.container = ip, container
        return process

    def placed(self, command, ip):
        return command

    def variables(self, role, ip):
        """The container's environment, and a function that maps its paths and hosts to ours."""
        spec = self._pods[role]["spec"]
        (container,) = spec["containers"]
        volumes = {volume["name"]: volume for volume in spec["volumes"]}
        mounts = {
            mount["mountPath"]: self._folder(volumes[mount["name"]])
            for mount in container["volumeMounts"]
        }

        def localize(text):
            for path, folder in mounts.items():
                if path != "/tmp" and text.startswith(f"{path}/"):
                    return f"{folder}{text.removeprefix(path)}"
            host = self._service["metadata"]["name"]
            return text.replace(f"://{host}:", f"://{self.scheduler_ip}:")

        variables = {"TMPDIR": str(mounts["/tmp"])}
        for source in container["envFrom"]:
            (reference,) = source.values()
            variables |= {k: localize(v) for k, v in self._data[reference["name"]].items()}
        limits = container["resources"]["limits"]
        fields = {
            "status.podIP": ip,
            "limits.cpu": limits["cpu"],
            "limits.memory": str(int(limits["memory"].removesuffix("Gi")) << 30),
        }
        for entry in container.get("env", []):
            if "value" in entry:
                variables[entry["name"]] = localize(entry["value"])
            else:
                (reference,) = entry["valueFrom"].values()
                (field,) = reference.values()
                variables[entry["name"]] = fields[field]
        return variables, localize

    def _folder(self, volume):
        if claim := volume.get("persistentVolumeClaim"):
            return self._claims[claim["claimName"]]
        folder = self._processes.folder / f"{volume['name']}-{self._started}"
        folder.mkdir(exist_ok=True)
        if secret := volume.get("secret"):
            for name, text in self._data[secret["secretName"]].items():
                (folder / name).write_text(text)
        return folder


def http_status(pod, probe, path=None):
    """What the pod answers on a probe's port, or None while nothing listens."""
    request = pod.container[probe]["httpGet"]
    ports = {port["name"]: port["containerPort"] for port in pod.container["ports"]}
    url = f"http://{pod.ip}:{ports[request['port']]}{path or request['path']}"
    try:
        return urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url).status
    except OSError as error:
        return getattr(error, "code", None)
