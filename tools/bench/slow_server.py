"""A loopback HTTP server that simulates the latency and bandwidth of an object store."""

import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

ROUND_TRIP = 0.030
# The bandwidth of each connection.
BYTES_PER_SECOND = 80e6


class RangeHandler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server: "SlowServer"

    def do_GET(self) -> None:
        first, last = map(int, self.headers["Range"].removeprefix("bytes=").split("-"))
        with open(self.server.file, "rb") as file:
            size = os.fstat(file.fileno()).st_size
            count = min(last + 1, size) - first
            self.server.sent.append(count)
            time.sleep(ROUND_TRIP + count / BYTES_PER_SECOND)
            self.send_response(206)
            self.send_header("Content-Range", f"bytes {first}-{first + count - 1}/{size}")
            self.send_header("Content-Length", str(count))
            self.end_headers()
            self.connection.sendfile(file, first, count)

    def handle(self) -> None:
        # A client that has finished closes the connection without reading what it prefetched.
        with suppress(ConnectionError):
            super().handle()

    def log_message(self, format: str, *args: object) -> None:
        pass


class SlowServer(ThreadingHTTPServer):
    request_queue_size = 128

    def __init__(self, file: Path) -> None:
        super().__init__(("127.0.0.1", 0), RangeHandler)
        self.file = file
        self.url = f"http://127.0.0.1:{self.server_port}/corpus.vfa"
        # The length of each response body so far.
        self.sent: list[int] = []


@contextmanager
def serving(file: Path) -> Iterator[SlowServer]:
    with SlowServer(file) as server:
        threading.Thread(target=server.serve_forever).start()
        try:
            yield server
        finally:
            server.shutdown()
