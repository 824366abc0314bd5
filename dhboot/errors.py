"""The errors and warnings that dhboot raises, and the wording that they share."""

import os
import sys
import traceback
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from difflib import get_close_matches


class Error(Exception):
    """The base of every error of dhboot's."""


class InputError(Error, ValueError):
    """Bad data or arguments."""


class StoreError(Error, OSError):
    """A store that is damaged, full, out of reach or of a newer format."""


class RunError(Error, RuntimeError):
    """A run that failed for a reason other than its input."""


class ResultWarning(UserWarning):
    """The base of every warning of dhboot's. Each also stands in the result's `notes`."""


class CalibrationWarning(ResultWarning):
    """The intervals are known not to cover at their stated level."""


class ConvergenceWarning(ResultWarning):
    """A solver stopped short of its tolerance."""


class DataWarning(ResultWarning):
    """The data are degenerate in a way that weakens the answer, or rows were dropped."""


def warn(warning: Warning) -> None:
    """Warn at the line of the caller's own code."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_code.co_filename.startswith(os.path.dirname(__file__) + os.sep):
        level, frame = level + 1, frame.f_back
    warnings.warn(warning, stacklevel=level)


@contextmanager
def users_fault(who: str, replicate: int | None) -> Iterator[None]:
    """An error in the caller's code, with its traceback as text, which survives any journey."""
    try:
        yield
    except Exception as error:
        where = "on the data themselves" if replicate is None else f"in replicate {replicate}"
        lines = "".join(traceback.format_exception(error)).rstrip()
        raise RunError(f"{who} raised {error!r} {where}.\n\n{lines}") from error


def printable(text: object) -> str:
    """Control characters as escapes, so that users' text cannot steer a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))


def listing(items: Sequence[object], most: int = 5) -> str:
    """The first few items, quoted so that control characters stay visible, and the rest counted."""
    shown = ", ".join(repr(str(x)) if isinstance(x, str) else str(x) for x in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def unknown(what: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a mistyped name, with the nearest known one."""
    choices = list(known)
    folded = {choice.casefold(): choice for choice in choices[:50_000]}
    nearest = get_close_matches(str(name).casefold(), folded, n=1)
    hint = f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""
    return InputError(f"There is no {what} {name!r}.{hint} Choose from {listing(choices, 20)}.")
