"""Child processes that a test starts, watches and is sure to end."""

import contextlib
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil

ROOT = Path(__file__).parents[2]
# Only a test that is going to fail waits this long, so it can be generous to a busy machine.
PATIENCE = 600


def eventually(condition, what, *watched):
    """The condition's first true value. Fails at once if a watched process ends before it."""
    deadline = time.monotonic() + PATIENCE
    while True:
        ended = [process for process in watched if not process.running]
        if value := condition():
            return value
        assert not ended, f"{ended[0].name} ended before {what}:\n{ended[0].log}"
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)


def environment(**extra):
    """This environment with its programs on the PATH, less anything that points Dask or S3 away."""
    kept = {k: v for k, v in os.environ.items() if not k.startswith(("DASK_", "AWS_", "SLURM_"))}
    return kept | {
        "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]),
        "PYTHONPATH": str(ROOT),
        "AWS_EC2_METADATA_DISABLED": "true",
        **extra,
    }


def descendants(pid):
    with contextlib.suppress(psutil.NoSuchProcess):
        return psutil.Process(pid).children(recursive=True)
    return []


class Process:
    def __init__(self, name, command, folder, env):
        self.name = name
        self._output, self._log = folder / f"{name}.out", folder / f"{name}.log"
        with self._output.open("w") as output, self._log.open("w") as log:
            self._child = subprocess.Popen(
                [str(word) for word in command],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=log,
                cwd=folder,
                env=env,
            )
        self.pid = self._child.pid

    @property
    def running(self):
        return self._child.poll() is None

    @property
    def output(self):
        return self._output.read_text()

    @property
    def log(self):
        return self._log.read_text()

    def send(self, number):
        self._child.send_signal(number)

    def wait(self):
        return self._child.wait(PATIENCE)

    def succeed(self):
        assert self.wait() == 0, self.log
        return self.output

    def kill(self):
        if self.running:
            family = descendants(self.pid)
            self.send(signal.SIGKILL)
            for member in family:
                with contextlib.suppress(psutil.NoSuchProcess):
                    member.kill()
        self.wait()


class Processes(contextlib.ExitStack):
    """Starts processes in one folder, and kills those still there on leaving."""

    def __init__(self, folder):
        super().__init__()
        self.folder = folder
        self._started = 0

    def start(self, name, command, **variables):
        self._started += 1
        process = Process(f"{name}-{self._started}", command, self.folder, environment(**variables))
        self.callback(process.kill)
        return process
