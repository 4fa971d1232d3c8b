"""Times reading random lines from Python, and reading the same lines directly in the Rust library.

Prints one JSON object with both means in microseconds of CPU time. Each is the best of several rounds.
The two measurements alternate, so that other load on the machine affects both alike.
"""

import argparse
import json
import random
import time

import vfar

ROUNDS = 7


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("archive")
    parser.add_argument("name", help="a file in the archive")
    parser.add_argument("count", nargs="?", type=int, default=5000, help="lines in a round")
    args = parser.parse_args()

    lines = vfar.open(args.archive).lines(args.name)
    if not lines or args.count < 1:
        parser.error("there is no line to read")
    numbers = random.Random(1).choices(range(len(lines)), k=args.count)
    python = []
    rust = []
    for _ in range(ROUNDS):
        started = time.thread_time()
        lines._lines.get().skim(numbers)
        rust.append(time.thread_time() - started)
        started = time.thread_time()
        for number in numbers:
            lines[number]
        python.append(time.thread_time() - started)
    scale = 1e6 / args.count
    print(json.dumps({"python_us": round(min(python) * scale, 2), "rust_us": round(min(rust) * scale, 2)}))


if __name__ == "__main__":
    main()
