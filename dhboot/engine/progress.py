"""A bar on a terminal or in a notebook, lines elsewhere, and nothing on short runs."""

import sys
import time
from typing import Any

QUIET_SECONDS = 2.0
SECONDS_BETWEEN_LINES = 10.0


class Progress:
    def __init__(self, wanted: bool | None) -> None:
        self._started = time.monotonic()
        self._due = self._started + {True: 0.0, None: QUIET_SECONDS, False: float("inf")}[wanted]
        self._bar: Any = None
        #: What the passes under way are part of.
        self.context = ""

    def show(self, label: str, done: int, total: int) -> None:
        now = time.monotonic()
        if now < self._due:
            return
        text = ": ".join(filter(None, [self.context, label])) or "Working"
        if "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty()):
            self._bar = self._bar or _start_bar()
            self._bar.update(0, description=text, completed=done, total=total)
        else:
            elapsed = now - self._started
            print(
                f"dhboot: {text}, {done / total:.0%} ({elapsed:.0f} s)", file=sys.stderr, flush=True
            )
            self._due = now + SECONDS_BETWEEN_LINES

    def close(self) -> None:
        if self._bar is not None:
            self._bar.stop()
        self._bar, self._due = None, float("inf")


def _start_bar() -> Any:
    from rich import progress
    from rich.console import Console

    bar = progress.Progress(
        progress.SpinnerColumn(),
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        # A plain console, because Rich's notebook display needs ipywidgets.
        console=Console(stderr=True, force_jupyter=False, force_terminal=True),
        transient=True,
        redirect_stdout=False,
    )
    bar.add_task("")
    bar.start()
    return bar
