"""Benchmarks vfar against other formats and tools (its "peers"), and prints Markdown tables.

With no options, it installs the peers from Debian packages, builds the corpora and vfar, and runs every benchmark. Each
benchmark is called a "row". A full run needs about 35 GB in the work directory and 5 GB in /dev/shm.

Everything runs on the same two threads, with a warm page cache. To compare packing with zstd, the programs run
alternately and the best time counts. Other short timings are medians, and long ones are measured once. Every archive is
compared with its input, and every timed read is compared with the original files.

Results are saved to a JSON file as they arrive, so that several partial runs can make up one report. Inputs and peers'
files are cached in WORK/cache, which you must delete if a corpus changes. The archives of each build of vfar are kept
in WORK/archives.

The exit status is 1 if a command failed or gave a wrong result. A missed target only appears in the tables.
"""

import argparse
import os
import signal
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import install
import plot
import report
from commands import Failure, require, say
from context import ALL_CORPORA, LEVELS, PROJECT, Bench
from results import Results, Visit
from rows import ROWS, Row

EXAMPLES = """examples:
  python3 tools/bench
  python3 tools/bench --rows size,library --corpora english,source --levels default
  python3 tools/bench --rows size,mount --on mine --corpora-dir ~/corpora
  python3 tools/bench --report --plot spec/performance.svg"""


def names(known: Sequence[str] = ()) -> Callable[[str], list[str]]:
    def parse(text: str) -> list[str]:
        for name in text.split(","):
            if not name or (known and name not in known):
                raise argparse.ArgumentTypeError(f"{name!r} is not one of: {', '.join(known)}")
        return text.split(",")

    return parse


def positive(text: str) -> float:
    if not 0 < float(text) < float("inf"):
        raise argparse.ArgumentTypeError("it must be above 0")
    return float(text)


def absolute(text: str) -> Path:
    # Do not resolve symbolic links: a virtual environment's interpreter is one, and must be run by that path.
    return Path(text).absolute()


def options() -> argparse.Namespace:
    listing = "\n".join(f"  {row.name:14} {row.title} ({', '.join(row.corpora)})" for row in ROWS)
    parser = argparse.ArgumentParser(
        prog="python3 tools/bench",
        description=__doc__,
        epilog=f"rows, with the corpora that each runs on:\n{listing}\n\n{EXAMPLES}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    rows = [row.name for row in ROWS]
    add = parser.add_argument
    add("--rows", type=names(rows), default=rows, metavar="A,B", help="run only these rows")
    add("--skip", type=names(rows), default=[], metavar="A,B", help="leave out these rows")
    add(
        "--corpora",
        type=names([*ALL_CORPORA, "words"]),
        metavar="A,B",
        help="run each row only on those of its corpora",
    )
    add("--on", type=names(), metavar="A,B", help="run every row on these directories of --corpora-dir instead")
    add("--levels", type=names(LEVELS), default=list(LEVELS), metavar="A,B", help="any of: 1, default, 9")
    add("--work", type=absolute, default=PROJECT / "target/bench", metavar="DIR", help="default: target/bench")
    add("--corpora-dir", type=absolute, metavar="DIR", help="where corpora are, or are built; default: WORK/corpora")
    add("--results", type=absolute, metavar="JSON", help="the results file; default: WORK/results.json")
    add("--plot", type=absolute, metavar="SVG", help="where to plot reading; default: WORK/plot.svg")
    add("--levels-plot", type=absolute, metavar="SVG", help="where to plot packing; default: WORK/levels.svg")
    add("--vfar", type=absolute, metavar="PATH", help="use this binary; cargo's examples/ must be next to it")
    add("--python", type=absolute, metavar="PATH", help="an interpreter that has vfar's package and its peers")
    add("--stream-gb", type=positive, default=10, metavar="N", help="GB in the longer log stream; default: 10")
    add("--small-files", type=positive, default=10**6, metavar="N", help="small files; default: a million")
    add("--varied-gb", type=positive, default=30, metavar="N", help="GB of varied text to pipe; default: 30")
    add("--tar-files", type=positive, default=10**7, metavar="N", help="files in the piped tar; default: 10^7")
    add("--reuse-peer-times", action="store_true", help="reuse mksquashfs's time from the saved results")
    add("--best", action="store_true", help="keep the best timing of vfar and of each peer across runs")
    add("--prepare", action="store_true", help="only build the cached files; this can run on a busy machine")
    add("--report", type=absolute, nargs="*", metavar="JSON", help="only print saved results; later files win")
    return parser.parse_args()


def visit(bench: Bench, row: Row, name: str, machine: str) -> bool:
    """Runs one row on one corpus, and returns whether it succeeded. A failure is recorded for the report."""
    bench.visit = Visit(row.name, name, machine)
    start = time.monotonic()
    try:
        row.measure(bench, bench.corpus(name))
    except (Failure, OSError) as failure:
        bench.visit.failure = str(failure)
    bench.visit.seconds = time.monotonic() - start
    bench.results.add(bench.visit)
    say(f"{row.name} on {name}: {bench.visit.failure or 'done'} ({bench.visit.seconds:.0f} s)")
    return not bench.visit.failure


def measure(args: argparse.Namespace, results: Results, saved: Path) -> bool:
    chosen = [
        (row, name)
        for row in ROWS
        if row.name in args.rows and row.name not in args.skip
        for name in args.on or row.corpora
        if not args.corpora or name in args.corpora
    ]
    require(bool(chosen), "none of these rows runs on these corpora; --on runs a row on any")
    install.peers()
    bench = Bench(
        work=args.work,
        corpora=args.corpora_dir or args.work / "corpora",
        vfar=args.vfar or install.release(),
        python=args.python,
        levels=args.levels,
        stream_bytes=int(args.stream_gb * 1e9),
        small_files=int(args.small_files),
        varied_bytes=int(args.varied_gb * 1e9),
        tar_files=int(args.tar_files),
        reuse_peer_times=args.reuse_peer_times,
        results=results,
    )
    require(bench.example("probe").exists(), f"{bench.example('probe')} is missing: run `cargo build --examples`")
    for row, name in chosen:
        corpus = bench.corpus(name)
        for make in row.needs if args.prepare else ():
            make(bench, corpus)
    if args.prepare:
        return True
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    machine = install.machine()
    succeeded = True
    say(machine)
    for row, name in chosen:
        succeeded &= visit(bench, row, name, machine)
        results.save(saved)
    return succeeded


def draw(picture: Path, svg: str) -> None:
    picture.write_text(svg)
    say(f"drew {picture}")


def main() -> int:
    args = options()
    results = Results(keep_best=args.best)
    # Handle SIGTERM like Ctrl-C, so that unwinding removes the mounts and stops the servers.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    os.environ["PATH"] += ":/usr/sbin:/sbin"
    args.work.mkdir(parents=True, exist_ok=True)
    saved = args.results or args.work / "results.json"
    for path in args.report or ([saved] if saved.exists() or args.report is not None else []):
        try:
            results.load(path)
        except (ValueError, KeyError, TypeError) as error:
            raise Failure(f"{path}: not a file of results: {error}") from error
    succeeded = args.report is not None or measure(args, results, saved)
    if not args.prepare:
        print(report.markdown(results))
        ladder = [figure for figure in results.figures.values() if figure.row == "ladder"]
        if results.points:
            draw(args.plot or args.work / "plot.svg", plot.reading(list(results.points.values())))
        if ladder:
            draw(args.levels_plot or args.work / "levels.svg", plot.packing(ladder))
    return 0 if succeeded else 1


if __name__ == "__main__":
    try:
        sys.exit(main())
    except (Failure, OSError) as error:
        say(str(error))
        sys.exit(1)
    except KeyboardInterrupt:
        sys.exit(130)
