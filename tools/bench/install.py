"""Installs the peers, builds vfar, and describes the machine."""

import json
import os
import platform
import re
import shutil
import sys
from pathlib import Path

from commands import Command, Failure, run, say
from context import PROJECT

PACKAGES = {
    "mksquashfs": "squashfs-tools",
    "squashfuse_ll": "squashfuse",
    "mkfs.erofs": "erofs-utils",
    "fusermount": "fuse3",
    "zstd": "zstd",
    "xz": "xz-utils",
    "rg": "ripgrep",
    "nginx": "nginx-light",
    "time": "time",
}
PYTHON_PEERS = ["bagz", "array-record", "zstandard"]


def peers() -> None:
    missing = [package for program, package in PACKAGES.items() if not shutil.which(program)]
    if not missing:
        return
    if not shutil.which("apt-get"):
        raise Failure(f"install these Debian packages, or their equivalents: {' '.join(missing)}")
    say(f"installing {' '.join(missing)}")
    apt = [*(["sudo"] if os.geteuid() else []), "env", "DEBIAN_FRONTEND=noninteractive", "apt-get", "-qq"]
    run([*apt, "update"])
    run([*apt, "install", "-y", *missing])


def release() -> Path:
    """Builds the binary and the examples, and returns the binary."""
    say("building vfar")
    run(["cargo", "build", "--release", "--bins", "--examples"], cwd=PROJECT)
    about = json.loads(run(["cargo", "metadata", "--no-deps", "--format-version", 1], cwd=PROJECT))
    return Path(about["target_directory"]) / "release/vfar"


def python_package(venv: Path) -> Path:
    """Installs vfar's Python package and its peers in a virtual environment, and returns its interpreter."""
    say("building the Python package")
    run([sys.executable, "-m", "venv", venv])
    run([venv / "bin/python", "-m", "pip", "install", "--quiet", PROJECT / "tools/python", *PYTHON_PEERS])
    return venv / "bin/python"


def machine() -> str:
    def find(pattern: str, text: str) -> str:
        found = re.search(pattern, text)
        return found[1] if found else "unknown"

    def version(command: Command) -> str:
        return find(r"(\d+\.\d+(\.\d+)?)", run(command).decode())

    model = find(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    gib = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    return (
        f"{len(os.sched_getaffinity(0))} threads of {model}, {gib:.0f} GiB, Linux {platform.release().split('-')[0]}; "
        f"squashfs-tools {version(['mksquashfs', '-version'])}, zstd {version(['zstd', '--version'])}, "
        f"ripgrep {version(['rg', '--version'])}"
    )
