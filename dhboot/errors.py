"""The errors and warnings that dhboot raises, and the wording that they share."""

import os
import sys
import traceback
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from difflib import get_close_matches


class Error(Exception):
    """The base of every error of dhboot's.

    Examples
    --------
    >>> import dhboot as dh
    >>> try:
    ...     dh.Quantile(2)
    ... except dh.Error as error:
    ...     print(type(error).__name__)
    InputError
    """


class InputError(Error, ValueError):
    """Bad data or arguments. The message names the cause and the remedy.

    Examples
    --------
    >>> import dhboot as dh
    >>> try:
    ...     dh.bootstrap(dh.Mean(), range(30), scheme="pears")
    ... except dh.InputError as error:
    ...     print(error)
    There is no scheme 'pears'. Did you mean 'pairs'? ...
    """


class StoreError(Error, OSError):
    """A store that is damaged, full, out of reach or of a newer format.

    Examples
    --------
    >>> from pathlib import Path
    >>> import dhboot as dh
    >>> data = dh.ingest({"x": range(30)}, "damaged.zarr")
    >>> _ = Path("damaged.zarr/zarr.json").write_text("{")
    >>> try:
    ...     dh.open_dataset("damaged.zarr")
    ... except dh.StoreError as error:
    ...     print(isinstance(error, OSError))
    True
    """


class RunError(Error, RuntimeError):
    """A run that failed on the cluster, or because your own code raised an exception.

    Examples
    --------
    >>> import dhboot as dh
    >>> try:
    ...     dh.bootstrap(lambda x: 1 / 0, range(30))
    ... except dh.RunError as error:
    ...     print(error)
    function <lambda> raised ZeroDivisionError...
    """


class ResultWarning(UserWarning):
    """The base of every warning of dhboot's. Each also stands in the result's `notes`.

    Examples
    --------
    >>> import warnings
    >>> import dhboot as dh
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", dh.ResultWarning)
    ...     result = dh.fit(dh.Mean(), [1.0] * 30)
    >>> print(result.notes[0])
    'x0' does not vary: ...
    """


class CalibrationWarning(ResultWarning):
    """The intervals are known not to cover at their stated level.

    Examples
    --------
    >>> import warnings
    >>> import dhboot as dh
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always", dh.CalibrationWarning)
    ...     result = dh.fit(dh.Mean(), range(30), groups=[1, 2, 3] * 10)
    >>> print(caught[0].message)
    There are only 3 clusters. ...
    """


class ConvergenceWarning(ResultWarning):
    """A solver stopped short of its tolerance.

    Examples
    --------
    To stop a script rather than use such a fit:

    >>> import warnings
    >>> import dhboot as dh
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", dh.ConvergenceWarning)
    ...     result = dh.fit(dh.Logistic(), range(40), [0, 1, 1, 0] * 10)
    """


class DataWarning(ResultWarning):
    """The data are degenerate in a way that weakens the answer, or rows were dropped.

    Examples
    --------
    >>> import warnings
    >>> import dhboot as dh
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always", dh.DataWarning)
    ...     result = dh.fit(dh.Mean(), [1.0] * 30)
    >>> print(caught[0].message)
    'x0' does not vary: ...
    """


def warn(warning: Warning) -> None:
    """Warn at the line of the caller's own code."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_code.co_filename.startswith(os.path.dirname(__file__) + os.sep):
        level, frame = level + 1, frame.f_back
    warnings.warn(warning, stacklevel=level)


def warn_of_calibration(text: str) -> None:
    warn(CalibrationWarning(text))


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
