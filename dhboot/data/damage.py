"""Other libraries' errors on a file that they cannot read, as ours."""

from collections.abc import Iterator
from contextlib import contextmanager

from dhboot.errors import Error, InputError

_COPY_AGAIN = "It may be damaged or cut short: copy or export it again."


@contextmanager
def unreadable(doing: str, *kinds: type[Exception], remedy: str = _COPY_AGAIN) -> Iterator[None]:
    """Only the first sentence of the cause is kept, since the rest is advice for their users."""
    try:
        yield
    except (Error, MemoryError):
        raise
    except kinds as error:
        cause = str(error).strip().partition(". ")[0].rstrip(".")
        raise InputError(f"Cannot {doing}: {cause}. {remedy}") from None
