"""A folder served over HTTP on loopback as slowly as an object store, with a log of requests."""

import os
import re
import threading
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any, NamedTuple

PACKET = 2**18


class Served(NamedTuple):
    method: str
    path: str
    size: int
    reader: str


class SlowServer(ThreadingHTTPServer):
    """Each reader has a link of its own, which its requests share. Folders cannot be listed."""

    request_queue_size = 256

    def __init__(self, folder: Path, latency: float, bandwidth: float) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        self.folder, self.url = Path(folder).resolve(), f"http://127.0.0.1:{self.server_port}"
        #: Seconds a request, and bytes a second for each reader. Both may be changed.
        self.latency, self.bandwidth = latency, bandwidth
        self.log: list[Served] = []
        self._busy_until: dict[str, float] = defaultdict(float)
        self._lock = threading.Lock()

    def wait_for_link(self, reader: str, size: int, ready: float) -> float:
        """Sleeps until bytes that were ready at that time have crossed the link, and says when."""
        with self._lock:
            end = max(self._busy_until[reader], ready) + size / self.bandwidth
            self._busy_until[reader] = end
        time.sleep(max(end - time.monotonic(), 0))
        return end


class _Handler(BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True
    server: SlowServer

    def handle(self) -> None:
        with suppress(ConnectionError):  # a worker was killed
            super().handle()

    def do_GET(self) -> None:
        server, reader = self.server, self.headers.get("X-Reader", "")
        time.sleep(server.latency)
        file = (server.folder / self.path.lstrip("/")).resolve()
        found = file.is_relative_to(server.folder) and file.is_file()
        span = whole = range(file.stat().st_size if found else 0)
        if asked := found and re.fullmatch(r"bytes=(\d*)-(\d*)", self.headers.get("Range", "")):
            first, last = asked.groups()
            span = whole[int(first) : int(last or len(whole)) + 1] if first else whole[-int(last) :]
        self.send_response(206 if asked else 200 if found else 404)
        self.send_header("Content-Length", str(len(span)))
        if asked:
            self.send_header("Content-Range", f"bytes {span.start}-{span.stop - 1}/{len(whole)}")
        span = span if self.command == "GET" else range(0)
        server.log.append(Served(self.command, self.path, len(span), reader))
        self.end_headers()
        if span:
            with file.open("rb") as content:
                ready = time.monotonic()
                for start in span[::PACKET]:
                    size = min(PACKET, span.stop - start)
                    ready = server.wait_for_link(reader, size, ready)
                    self.connection.sendfile(content, start, size)

    do_HEAD = do_GET

    def log_message(self, *_: Any) -> None:
        pass


@contextmanager
def serve(folder: Path, latency: float = 0.03, bandwidth: float = 50e6) -> Iterator[SlowServer]:
    with SlowServer(folder, latency, bandwidth) as server:
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


def name_reader() -> None:
    """Gives this process its own link: `client.run(name_reader)`. All others share one."""
    import fsspec.config

    fsspec.config.conf["http"] = {"headers": {"X-Reader": str(os.getpid())}}
