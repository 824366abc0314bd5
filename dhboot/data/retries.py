"""Which failures of a remote request may pass, and how long to keep trying."""

import errno
import random
import time
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

from dhboot.errors import Error, InputError

T = TypeVar("T")

#: Seconds between tries. The pause doubles each time.
FIRST_PAUSE, MAX_PAUSE = 0.1, 8.0
FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_PERMANENT = (
    *(FileNotFoundError, FileExistsError, IsADirectoryError, NotADirectoryError),
    *(AttributeError, MemoryError, NotImplementedError, TypeError, ValueError, Error),
)


def configured_seconds(name: str, *, may_be_zero: bool = False) -> float:
    """One of our Dask settings that is a time to wait."""
    import dask.config
    from dask.utils import parse_timedelta

    setting = dask.config.get(f"dhboot.{name}", "60s")
    with suppress(ValueError, KeyError, IndexError, TypeError):
        if (seconds := parse_timedelta(setting)) > 0 or (may_be_zero and seconds == 0):
            return seconds
    raise InputError(f"dhboot.{name} is {setting!r}. Set it to a time, such as '10 minutes'.")


def patience() -> float:
    return configured_seconds("store-timeout", may_be_zero=True)


def retried(request: Callable[[], T]) -> T:
    pause, first_failure = FIRST_PAUSE, None
    while True:
        try:
            return request()
        except Exception as error:  # each file system has errors of its own
            first_failure = first_failure or time.monotonic()
            if not is_transient(error) or time.monotonic() - first_failure >= patience():
                raise
        time.sleep(pause * random.uniform(0.5, 1))
        pause = min(2 * pause, MAX_PAUSE)


def is_transient(error: Exception) -> bool:
    if isinstance(error, TimeoutError):  # which S3 sends with the status 400
        return True
    if code := status(error):
        return code in (408, 409, 429) or (code >= 500 and code not in (501, 507))
    return not (
        isinstance(error, _PERMANENT)
        or is_denial(error)
        or getattr(error, "errno", None) in FULL
        or "CERTIFICATE_VERIFY_FAILED" in str(error)
        or type(error).__name__ in ("ParamValidationError", "ProfileNotFound")
    )


def is_denial(error: Exception) -> bool:
    if code := status(error):
        return code in (401, 403) or "Token" in str(getattr(error, "__cause__", ""))
    # gcsfs gives a 403 as a bare OSError.
    words = "Credentials" in type(error).__name__ or str(error).startswith("Forbidden")
    return isinstance(error, PermissionError) or words


def status(error: Exception) -> int | None:
    """The HTTP status, wherever botocore, aiohttp, gcsfs or Azure's client puts it."""
    for source in (error, error.__cause__):
        if isinstance(response := getattr(source, "response", None), dict):
            return response.get("ResponseMetadata", {}).get("HTTPStatusCode")
        for name in ("status", "status_code", "code"):
            if isinstance(code := getattr(source, name, None), int) and code >= 300:
                return code
    return None
