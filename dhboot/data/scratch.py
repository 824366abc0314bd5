"""Folders under the Dask setting dhboot.scratch, which last as long as what is read from them."""

import os
import re
import shutil
import socket
import tempfile
import threading
import uuid
import weakref
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from dhboot.data.locations import Location
from dhboot.data.workers import Workers
from dhboot.errors import Error, InputError, RunError, StoreError

_SETTING = "the Dask setting dhboot.scratch (DASK_DHBOOT__SCRATCH)"


class Scratch:
    """A new folder. It is removed with this object, or else when Python exits."""

    def __init__(self, storage_options: Mapping[str, Any] | None = None) -> None:
        import dask.config

        self.setting = dask.config.get("dhboot.scratch", None)
        if not isinstance(self.setting, str | os.PathLike | None):
            raise InputError(f"dhboot.scratch is {self.setting!r}. Set it to a folder or a URL.")
        root = self.setting or dask.config.get("temporary-directory", None) or tempfile.gettempdir()
        # Public data are read anonymously, but nobody writes so.
        options = {key: value for key, value in (storage_options or {}).items() if key != "anon"}
        self.root = Location.of(root, options)
        owner = "dhboot-" + re.sub(r"\W", "_", socket.gethostname())
        self.folder = self.root / f"{owner}-{os.getpid()}-{uuid.uuid4().hex[:12]}"
        #: Workers that see this file share the folder.
        self.marker = self.folder / "in-use"
        self.remove = weakref.finalize(self, _remove, self.folder, os.getpid())
        if self.root.local:
            _remove_abandoned(self.root, owner)
            with self.root.guard("write to"):
                os.makedirs(self.folder.url, 0o777 if self.setting else 0o700)
        elif at_exit := getattr(threading, "_register_atexit", None):
            at_exit(self.remove)  # `atexit` comes after the thread pools that requests need
        self.folder.write("in-use", b"")

    def __reduce__(self) -> Any:
        """Only the process that made the folder removes it."""
        return type(None), ()

    def is_shared(self, workers: Workers) -> bool:
        """Whether the call's workers see it. They must, if the caller chose the place."""
        shared = workers.reaching(self.marker).remote or not workers.reaching().remote
        if self.setting and not shared:
            raise self.unshared()
        return shared

    def unshared(self) -> RunError:
        self.remove()
        return RunError(
            f"The data must be staged, and the workers cannot see {self.root}. Set {_SETTING} to "
            "a folder or URL that all of them see, or make a store there with dh.ingest."
        )

    def check_room(self, size: int) -> None:
        if self.root.local and size > (free := shutil.disk_usage(self.folder.url).free):
            self.remove()
            raise StoreError(
                f"Staging the data takes about {size / 1e9:.3g} GB, and {self.root} has "
                f"{free / 1e9:.3g} GB free. Set {_SETTING} to a larger place, or read fewer "
                "columns with columns= (--columns)."
            )


def _remove(folder: Location, process: int) -> None:
    if os.getpid() != process:  # a forked child
        return
    if folder.local or threading.current_thread() is threading.main_thread():
        _try_removing(folder)
    else:  # the collector may be running on the event loop that a request would wait for
        threading.Thread(target=_try_removing, args=[folder]).start()


def _remove_abandoned(root: Location, owner: str) -> None:
    """The folders of this machine's processes that were killed."""
    import psutil

    with suppress(Error):
        for name in root.names():
            match = re.fullmatch(owner + "-([0-9]{1,9})-[0-9a-f]{12}", name)
            if match and not psutil.pid_exists(int(match[1])):
                _try_removing(root / name)


def _try_removing(folder: Location) -> None:
    with suppress(Error):
        folder.remove()
