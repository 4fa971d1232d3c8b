"""Prints results as Markdown."""

import math
from collections.abc import Iterable, Sequence

from context import ALL_CORPORA
from results import Figure, Results
from rows import ROWS, Row


def number(value: float) -> str:
    """Formats a number with at least three significant digits and no exponent."""
    if isinstance(value, int) or value == 0:
        return f"{value:,}"
    return f"{value:,.{min(4, max(0, 2 - math.floor(math.log10(abs(value)))))}f}"


def with_unit(text: str, unit: str) -> str:
    return f"{text}{unit}" if unit in ("", "%") else f"{text} {unit}"


def ratio(figure: Figure) -> str:
    score = figure.score()
    if figure.peer_value is None or score is None:
        return ""
    if figure.goal == "excess":
        return with_unit(f"{score:+.2f}", figure.unit)
    if figure.goal in ("faster", "higher"):
        return f"{number(score)}x as fast"
    return f"{number(figure.value / figure.peer_value)}x"


def target(figure: Figure) -> str:
    if figure.bound is None:
        return ""
    sign = "≥" if figure.wants_more() else "≤"
    if figure.goal in ("faster", "higher", "ratio"):
        return f"{sign} {figure.bound:g}x"
    return with_unit(f"{sign} {'+' if figure.goal == 'excess' else ''}{figure.bound:g}", figure.unit)


def cells(figure: Figure) -> list[str]:
    peer = "" if figure.peer_value is None else with_unit(number(figure.peer_value), figure.unit)
    verdict = {None: "", True: "met", False: "**missed**"}[figure.met()]
    ours = with_unit(number(figure.value), figure.unit)
    return [figure.corpus, figure.label, ours, figure.peer, peer, ratio(figure), target(figure), verdict]


def table(head: Sequence[str], body: Iterable[Sequence[str]]) -> str:
    """Formats a Markdown table, leaving out empty columns."""
    columns = [column for column in zip(head, *body, strict=True) if any(column[1:])]
    lines = [f"| {' | '.join(line)} |" for line in zip(*columns, strict=True)]
    return "\n".join([lines[0], "|---" * len(columns) + "|", *lines[1:]]) if lines else ""


def corpus_order(name: str) -> int:
    return ALL_CORPORA.index(name) if name in ALL_CORPORA else len(ALL_CORPORA)


def section(results: Results, row: Row) -> list[str]:
    visits = [visit for visit in results.visits.values() if visit.row == row.name]
    if not visits:
        return []
    figures = sorted((f for f in results.figures.values() if f.row == row.name), key=lambda f: corpus_order(f.corpus))
    return [
        f"## {row.title}",
        row.method,
        *(visit.text for visit in visits),
        table(["Corpus", "Case", "vfar", "Peer", "Its figure", "Ratio", "Target", "Result"], map(cells, figures)),
        *(f"**Failed on {visit.corpus}:** {visit.failure}" for visit in visits if visit.failure),
    ]


def points(results: Results) -> list[str]:
    marks = sorted(results.points.values(), key=lambda point: (corpus_order(point.corpus), point.access, point.name))
    body = [[p.corpus, p.access, p.name, f"{p.percent:.1f}%", f"{number(p.read_us)} µs"] for p in marks]
    note = "The sizes of zstd and xz frames are estimated from samples, and exclude file names and an index."
    head = ["Corpus", "Read through", "Format", "Size", "Random 4 KiB"]
    return ["## Size against random-read time", note, table(head, body)] if marks else []


def markdown(results: Results) -> str:
    visits = results.visits.values()
    verdicts = [figure.met() for figure in results.figures.values()]
    summary = f"Targets met: {verdicts.count(True)}. Missed: {verdicts.count(False)}."
    if failures := sum(bool(visit.failure) for visit in visits):
        summary += f" **Rows that failed: {failures}.**"
    if absent := [row.name for row in ROWS if all(visit.row != row.name for visit in visits)]:
        summary += f" Not run: {', '.join(absent)}."
    if len(builds := {figure.build for figure in results.figures.values()}) > 1:
        summary += f" The figures come from {len(builds)} builds of vfar."
    parts = ["# Benchmark", *(f"{machine}." for machine in sorted({visit.machine for visit in visits})), summary]
    parts += [part for row in ROWS for part in section(results, row)] + points(results)
    return "\n\n".join(filter(None, parts))
