"""Writes three deterministic synthetic logs: a web server's, an application's, and events as JSON Lines.

usage: logs.py WORDS DIRECTORY
"""

import json
import random
import sys
import time
import uuid
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeVar

LENGTH = 33_000_000
SYSTEMS = ("X11; Linux x86_64", "Windows NT 10.0; Win64; x64", "Macintosh; Intel Mac OS X 10_15_7")
T = TypeVar("T")

rng = random.Random(1)


def skewed(choices: Sequence[T]) -> T:
    return choices[int(len(choices) * rng.random() ** 4)]


def iso(now: float) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(now)) + f".{int(now % 1 * 1000):03}Z"


def write(path: Path, line: Callable[[float, int], str]) -> None:
    now = 1.7e9
    length = 0
    number = 0
    with path.open("w", encoding="utf-8") as out:
        while length < LENGTH:
            now = now + rng.expovariate(50)
            number = number + 1
            length += out.write(line(now, number) + "\n")


def main(words: list[str], directory: Path) -> None:
    pages = ["/" + "/".join(rng.choices(words, k=rng.randint(1, 3))) for _ in range(5000)]
    clients = [".".join(map(str, rng.randbytes(4))) for _ in range(20_000)]
    agents = [
        f"Mozilla/5.0 ({system}) AppleWebKit/537.36 Chrome/{release}.0.{rng.randrange(6000)} Safari/537.36"
        for system in SYSTEMS
        for release in range(100, 130)
    ]

    def access(now: float, _: int) -> str:
        date = time.strftime("%d/%b/%Y:%H:%M:%S +0000", time.gmtime(now))
        request = f"{skewed(['GET', 'GET', 'GET', 'POST'])} {skewed(pages)} HTTP/1.1"
        reply = f"{skewed([200, 200, 304, 404, 500])} {rng.randrange(50_000)}"
        return f'{skewed(clients)} - - [{date}] "{request}" {reply} "-" "{skewed(agents)}"'

    def application(now: float, number: int) -> str:
        source = f"{skewed(['INFO', 'INFO', 'DEBUG', 'WARN'])} [worker-{rng.randrange(8)}]"
        result = f"{skewed(['served', 'cached', 'retried'])} in {rng.randrange(300)} ms"
        return f"{iso(now)} {source} request {number} {result}"

    def event(now: float, number: int) -> str:
        trace = str(uuid.UUID(int=rng.getrandbits(128)))
        took = round(rng.expovariate(0.02), 2)
        who = {"user": skewed(words), "path": skewed(pages)}
        return json.dumps({"id": number, "ts": iso(now), "trace": trace, **who, "ms": took})

    write(directory / "access.log", access)
    write(directory / "application.log", application)
    write(directory / "events.jsonl", event)


if __name__ == "__main__":
    main(Path(sys.argv[1]).read_text(encoding="utf-8").split()[::300], Path(sys.argv[2]))
