"""Values that outlive a call, such as nodewise fits: the last few in memory, and any in a store."""

import threading
from collections.abc import Callable
from typing import Any, TypeVar

from dhboot._version import __version__
from dhboot.data.locations import Location
from dhboot.engine.fingerprint import fingerprint
from dhboot.engine.journal import read_entry, write_entry

T = TypeVar("T")
MAX_REMEMBERED = 4

_remembered: dict[str, Any] = {}
_lock = threading.Lock()


def kept(key: Any, compute: Callable[[], T], store: Any = None) -> T:
    name = fingerprint((__version__, key))
    place = None if store is None else Location.of(store)
    stored = place is not None and place.exists(name)
    value: Any = _remembered.get(name)
    if value is None:
        value = read_entry(place, name) if place is not None and stored else compute()
    if place is not None and not stored:
        write_entry(place, name, value)
    with _lock:
        _remembered.pop(name, None)
        _remembered[name] = value
        while len(_remembered) > MAX_REMEMBERED:
            del _remembered[next(iter(_remembered))]
    return value


def forget() -> None:
    """Empty the memory, so that a benchmark times the work and not the look-up."""
    _remembered.clear()
