"""Values that outlive a call, such as nodewise fits: the last few in memory, and any in a store."""

import threading
from collections.abc import Callable
from typing import Any, TypeVar

from dhboot._version import __version__
from dhboot.data.locations import Location
from dhboot.engine.checkpoints import read_entry, write_entry
from dhboot.engine.fingerprint import fingerprint

T = TypeVar("T")
MAX_ENTRIES = 4

_entries: dict[str, Any] = {}
_lock = threading.Lock()


def cached(key: Any, compute: Callable[[], T], store: Any = None) -> T:
    name = fingerprint((__version__, key))
    place = None if store is None else Location.of(store)
    stored = place is not None and place.exists(name)
    value: Any = _entries.get(name)
    if value is None:
        value = read_entry(place, name) if place is not None and stored else compute()
    if place is not None and not stored:
        write_entry(place, name, value)
    with _lock:
        _entries.pop(name, None)
        _entries[name] = value
        while len(_entries) > MAX_ENTRIES:
            del _entries[next(iter(_entries))]
    return value


def clear_cache() -> None:
    """Empty the memory, as in a new process."""
    _entries.clear()
