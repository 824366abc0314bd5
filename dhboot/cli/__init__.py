"""The command line: arguments in, tables out. Heavy libraries load only when a command runs."""

import atexit
import copy
import gc
import signal
import sys
import warnings
from typing import Any

from dhboot.cli.messages import Terminated, say
from dhboot.errors import ResultWarning


def _terminate(*_: Any) -> None:
    raise Terminated


def main() -> None:
    # Collecting while the libraries load, and again on leaving, is a fifth of a short command.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    from dhboot.cli.commands import app

    signal.signal(signal.SIGTERM, _terminate)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
    warnings.simplefilter("default", ResultWarning)
    # Typer would build the options of every command in order to run one.
    own, named = copy.copy(app), (sys.argv[1:] or [""])[0]
    commands = app.registered_commands
    found = [c for c in commands if c.callback and c.callback.__name__.replace("_", "-") == named]
    own.registered_commands = found or commands
    own(prog_name="dhboot")
