"""The remedy for a store's failure."""

from dhboot.data import retries
from dhboot.errors import StoreError


class Denied(StoreError):
    """A server's refusal. One that may not be listed answers so for an absent file too."""


def store_error(fault: str, error: Exception, remote: bool) -> StoreError:
    kind = StoreError
    if getattr(error, "errno", None) in retries.FULL:
        remedy = "Free some space or choose another place, then run it again."
    elif not remote:
        remedy = "Check the path and its permissions."
    elif retries.is_denial(error):
        kind = Denied
        remedy = (
            "Check the credentials and storage_options, and the address: without permission "
            "to list, a file that is absent is refused too."
        )
    elif retries.is_transient(error):
        remedy = (
            f"It kept failing for {retries.patience():g} s. Check the address and the server, "
            "or wait longer by raising the Dask setting dhboot.store-timeout."
        )
    else:
        remedy = "Check the address, and that the server allows this."
    return kind(f"{fault}. {remedy}")
