"""A real one-node SLURM, in a network namespace whose only interface is loopback."""

import os
import socket
import subprocess

from tests.deploy.processes import environment, eventually

CONFIGURATION = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
MessageTimeout=60
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SlurmdParameters=config_overrides
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=8192 State=UNKNOWN
PartitionName=all Nodes=ALL Default=YES State=UP
"""


class Slurm:
    def __init__(self, processes):
        self._processes = processes
        folder = processes.folder
        self._conf = folder / "slurm.conf"
        host = socket.gethostname().split(".")[0]
        self._conf.write_text(CONFIGURATION.format(host=host, folder=folder))
        (folder / "munge.key").write_bytes(os.urandom(128))
        (folder / "munge.key").chmod(0o600)

        # SLURM resolves no IPv4 address on a machine that has none but 127.0.0.1.
        setup = (
            "ip link set lo up && ip address add 127.0.0.2/8 dev lo && echo up && exec sleep inf"
        )
        network = processes.start("network", ["unshare", "--net", "sh", "-c", setup])
        eventually(lambda: network.output, "the network is up", network)
        self._inside = ["nsenter", f"--target={network.pid}", "--net"]

        munge = self.start(
            "munged", "--foreground", "--force", f"--socket={folder}/munge.socket",
            *(f"--{kind}-file={folder}/munge.{kind}" for kind in ["key", "pid", "seed"]),
        )  # fmt: skip
        eventually((folder / "munge.socket").exists, "munge listens", munge)
        daemons = [self.start(name, "-D") for name in ["slurmctld", "slurmd"]]
        eventually(lambda: self.ask("sinfo", "-ho%t") == "idle", "the node is idle", *daemons)
        processes.callback(self._drain)

    def start(self, *command, **variables):
        return self._processes.start(
            os.path.basename(command[0]),
            [*self._inside, *command],
            SLURM_CONF=str(self._conf),
            **variables,
        )

    def ask(self, *command):
        env = environment(SLURM_CONF=str(self._conf))
        answer = subprocess.run([*self._inside, *command], env=env, capture_output=True, text=True)
        return answer.stdout.strip()

    def wait_for_an_empty_queue(self):
        eventually(lambda: not self.ask("squeue", "-h"), "the queue is empty")

    def _drain(self):
        """A job's processes are no children of the daemons, so SLURM has to end them."""
        self.ask("scancel", "--partition=all")
        self.wait_for_an_empty_queue()
