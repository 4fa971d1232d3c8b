"""Checks that the modules of src/ have no import cycles, and follow the layer order in spec/architecture.md."""

import graphlib
import re
import sys
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).parent.parent
Module = tuple[str, ...]


def modules() -> dict[Module, str]:
    """Returns the source of each module, without its comments and tests."""
    found = {}
    for file in (ROOT / "src").rglob("*.rs"):
        parts = file.relative_to(ROOT / "src").with_suffix("").parts
        if parts[0] not in ("lib", "main", "fuzz", "microbench") and parts[-1] != "tests":
            code = file.read_text().split("#[cfg(test)]\nmod tests {")[0]
            found[parts[:-1] if parts[-1] == "mod" else parts] = re.sub(r"//.*", "", code)
    return found


def expand(tree: str) -> Iterator[str]:
    """Expands the braces of a `use` declaration into full paths."""
    inner = re.search(r"([\w:]*)\{([^{}]*)\}", tree)
    if inner is None:
        yield from (path.split()[0] for path in tree.split(",") if path.strip())
        return
    paths = ",".join(inner[1] + path for path in expand(inner[2]))
    yield from expand(tree[: inner.start()] + paths + tree[inner.end() :])


def paths_in(code: str) -> Iterator[str]:
    for tree in re.findall(r"\buse ([^;]+);", code):
        yield from expand(tree)
    yield from re.findall(r"\b\w+(?:::\w+)+", re.sub(r"\buse [^;]+;", "", code))


def resolve(path: str, importer: Module, known: set[Module]) -> Module:
    """Returns the module that a path refers to. For a path into another crate, it returns `importer`."""
    module = importer
    for part in path.split("::"):
        if part == "crate":
            module = ()
        elif part == "super":
            module = module[:-1]
        elif (*module, part) in known:
            module = (*module, part)
        elif part != "self":
            break
    return module


def layers() -> dict[Module, int]:
    """Maps each module in the table of spec/architecture.md to its row number."""
    table = (ROOT / "spec/architecture.md").read_text().split("| `src/` |")[1].split("\n\n")[0]
    rows = [row.split("|")[1] for row in table.splitlines()[2:]]
    return {
        tuple(name.strip("/").split("/")): number
        for number, row in enumerate(rows)
        for name in re.findall(r"`([\w/]+)", row)
    }


def layer_of(module: Module, rows: dict[Module, int]) -> int:
    """Returns the row number of the module or, if it is not in the table, of its nearest ancestor."""
    if not module:
        sys.exit("a module of src/ is missing from the table in spec/architecture.md")
    return rows[module] if module in rows else layer_of(module[:-1], rows)


def faults() -> Iterator[str]:
    code = modules()
    rows = layers()
    imports = {
        module: {resolve(path, module, set(code)) for path in paths_in(text)} - {module, ()}
        for module, text in code.items()
    }
    for module, others in imports.items():
        for other in others:
            if layer_of(other, rows) > layer_of(module, rows):
                yield f"{'::'.join(module)} imports {'::'.join(other)}, which is in a later layer"
    try:
        graphlib.TopologicalSorter(imports).prepare()
    except graphlib.CycleError as error:
        yield "these import each other: " + ", ".join("::".join(module) for module in error.args[1][1:])


if __name__ == "__main__":
    sys.exit("\n".join(faults()) or None)
