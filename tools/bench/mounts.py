"""Mounts vfar archives and the peers' images, and makes sure that they are unmounted afterwards."""

import os
import re
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import peers
from commands import Command, Failure, require, run, say, seconds, words
from context import Bench, Corpus, warm


@dataclass
class Mountable:
    name: str
    image: Path
    mount: Command
    unmount: Command

    @contextmanager
    def point(self) -> Iterator[Path]:
        # A TemporaryDirectory would try to delete the mount's contents if unmounting failed.
        point = Path(tempfile.mkdtemp(prefix="vfar-bench-"))
        try:
            yield point
        finally:
            if os.path.ismount(point):
                run([*self.unmount, point])
            point.rmdir()

    @contextmanager
    def mounted(self) -> Iterator[tuple[Path, float]]:
        """Mounts the image, and yields the mount point and the seconds that mounting took."""
        with self.point() as point:
            yield point, seconds([*self.mount, self.image, point])

    def peak_mib(self, use: Callable[[Path], object]) -> float:
        """Runs the FUSE server in the foreground while `use` reads from it, and returns its peak memory."""
        with self.point() as point:
            server = subprocess.Popen(words([*self.mount, "-f", self.image, point]))
            try:
                while not os.path.ismount(point):
                    require(server.poll() is None, f"{self.name} did not mount {self.image}")
                    time.sleep(0.01)
                use(point)
                status = Path(f"/proc/{server.pid}/status").read_text()
            finally:
                server.terminate()
                server.wait()
        return int(re.findall(r"VmHWM:\s*(\d+)", status)[0]) / 1024


def vfar(bench: Bench, archive: Path, name: str = "vfar") -> Mountable:
    return Mountable(name, warm(archive), [bench.vfar, "mount"], [bench.vfar, "umount"])


def squashfuse(bench: Bench, corpus: Corpus) -> Mountable:
    return Mountable("squashfuse_ll", warm(peers.squashfs(bench, corpus)), ["squashfuse_ll"], ["fusermount", "-u"])


def kernel(bench: Bench, corpus: Corpus, system: str) -> list[Mountable]:
    """Returns the kernel's "SquashFS" or "EROFS" driver in a list, which is empty if this machine cannot mount it."""
    if os.geteuid() != 0:
        say(f"the kernel's {system} is left out: mounting it needs root")
        return []
    image = (peers.erofs if system == "EROFS" else peers.squashfs)(bench, corpus)
    driver = Mountable(f"kernel {system}", warm(image), ["mount", "-t", system.lower(), "-o", "loop,ro"], ["umount"])
    try:
        with driver.mounted():
            return [driver]
    except Failure as failure:
        say(f"the kernel's {system} is left out: {failure}")
        return []
