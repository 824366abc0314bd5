"""What goes to standard error, and the exit status that goes with it."""

import os
import sys

from dhboot.errors import Error, InputError, printable


class Terminated(KeyboardInterrupt):
    """SIGTERM, which unwinds as Ctrl-C does, so that the cluster's tasks are cancelled."""


def say(text: object) -> None:
    lines = "\n".join(printable(line) for line in str(text).split("\n"))
    print(f"dhboot: {lines}", file=sys.stderr, flush=True)


def exit_status(error: BaseException) -> int | None:
    """Says what went wrong, unless the fault is ours and deserves its traceback."""
    if isinstance(error, BrokenPipeError):  # as under `head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    if isinstance(error, KeyboardInterrupt):
        say("stopped. With --out, the same command resumes.")
        return 143 if isinstance(error, Terminated) else 130
    if isinstance(error, MemoryError):
        say("error: out of memory. Run `dhboot ingest` first, or ask for fewer --targets.")
        return 1
    if isinstance(error, Error | OSError):
        say(f"error: {error}")
        return 2 if isinstance(error, InputError) else 1
    return None
