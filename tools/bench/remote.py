"""The row on reading over HTTP. Its docstring is printed as its method."""

import signal
import socket
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from commands import require, run, scratch, words
from context import Bench, Corpus

HOST = "127.0.0.1"
CONFIGURATION = """
daemon off;
master_process off;
pid nginx.pid;
events {}
http {
    log_format sent $body_bytes_sent;
    access_log access.log sent;
    client_body_temp_path temp; proxy_temp_path temp; fastcgi_temp_path temp;
    uwsgi_temp_path temp; scgi_temp_path temp;
    server { listen ADDRESS; root served; }
}
"""


@contextmanager
def nginx(folder: Path) -> Iterator[str]:
    """Serves `folder/served` on a free loopback port, and gives its URL."""
    with socket.create_server((HOST, 0)) as spare:
        address = f"{HOST}:{spare.getsockname()[1]}"
    (folder / "nginx.conf").write_text(CONFIGURATION.replace("ADDRESS", address))
    server = subprocess.Popen(words(["nginx", "-p", folder, "-c", "nginx.conf", "-e", "stderr"]))
    try:
        # nginx writes this file once it listens.
        while not (folder / "nginx.pid").exists():
            require(server.poll() is None, "nginx did not start")
            time.sleep(0.01)
        yield f"http://{address}"
    finally:
        server.send_signal(signal.SIGQUIT)
        server.wait()


def one_file(bench: Bench, corpus: Corpus) -> None:
    """`vfar cat URL` of the file of median size, from nginx on loopback. The counts are from the server's log."""
    archive, name = bench.archive(corpus), corpus.median_file()
    with scratch(bench.work) as folder:
        (folder / "served").mkdir()
        (folder / "served/corpus.vfa").symlink_to(archive.path)
        with nginx(folder) as url:
            # An empty environment names no proxy.
            found = run(["env", "-i", bench.vfar, "cat", f"{url}/corpus.vfa", name])
        sent = [int(line) for line in (folder / "access.log").read_text().split()]
    require(found == (corpus.tree / name).read_bytes(), "wrong bytes")
    has_target = corpus.name == "linux"
    bench.record("requests", len(sent), "", goal="at most", bound=8 if has_target else None)
    bench.record("fetched", sum(sent) / 1e3, "kB")
    bench.record("of the archive", 100 * sum(sent) / archive.size, "%", goal="at most", bound=2 if has_target else None)
