"""Finding the imports of a user's stage that the library no longer has, and where they went."""

import ast
from collections.abc import Iterator
from functools import cache
from pathlib import Path

from vndm.core.code import LIBRARY, interface_of, module_file

# What a release called it, and today's name. What only moved is found without this.
RENAMED = {
    "vndm.analysis.Function": "CardiacMeasures",
    "vndm.analysis.spread_of": "standard_errors_of",
    "vndm.core.settings.Search": "SearchSpace",
    "vndm.paper.spread": "sample_sd",
    "vndm.reporting.tables.spread": "sample_sd",
    "vndm.settings.params.Search": "SearchSpace",
}


@cache
def _names(file: Path, with_imported: bool) -> set[str]:
    names: set[str] = set()
    for node in ast.parse(file.read_bytes()).body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            names.add(node.name)
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            parts = (part for part in ast.walk(node) if isinstance(part, ast.Name))
            names |= {part.id for part in parts if isinstance(part.ctx, ast.Store)}
        elif with_imported and isinstance(node, ast.ImportFrom):
            names |= {alias.asname or alias.name for alias in node.names}
    return names


def _offers(module: str, name: str) -> bool:
    if module_file(f"{module}.{name}") or name in interface_of(module):
        return True
    file = module_file(module)
    return file is not None and name in {"*", *_names(file, with_imported=True)}


def _homes(name: str) -> Iterator[str]:
    """The modules that define this name, and the packages that have a module of it."""
    for file in LIBRARY.rglob("*.py"):
        path = file.relative_to(LIBRARY.parent).with_suffix("").parts
        if "workspace_template" not in path and name in _names(file, with_imported=False):
            yield ".".join(path)
        if "workspace_template" not in path and name == file.stem:
            yield ".".join(path[:-1])


def _home(module: str, name: str) -> str:
    """Where to import `name` from now: if it can be, from a part's interface, which never moves."""
    home = module
    if not _offers(module, name):
        old = module.split(".")
        likeness = {
            new: (new.endswith(f".{old[-1]}"), len({*old} & {*new.split(".")}))
            for new in _homes(name)
        }
        best = [new for new in likeness if likeness[new] == max(likeness.values())]
        home = best[0] if len(best) == 1 else module
    part = ".".join(home.split(".")[:2])
    return part if interface_of(part).get(name) == home else home


def _library_imports(source: str) -> Iterator[tuple[str, ast.ImportFrom]]:
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom) and node.module and node.module.startswith("vndm."):
            yield node.module, node


def missing_imports(source: str) -> list[str]:
    names = [(module, a.name) for module, node in _library_imports(source) for a in node.names]
    plain = (node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Import))
    modules = [alias.name for node in plain for alias in node.names]
    return [f"{module}.{name}" for module, name in names if not _offers(module, name)] + [
        module for module in modules if module.startswith("vndm.") and not module_file(module)
    ]


def follow_moves(source: str) -> str:
    """The source with each moved name imported from its new module. No other line changes."""
    lines = source.encode().splitlines(keepends=True)  # ast counts columns in bytes
    for module, node in sorted(_library_imports(source), key=lambda pair: -pair[1].lineno):
        homes: dict[str, list[str]] = {}
        for alias in node.names:
            if name := RENAMED.get(f"{module}.{alias.name}"):
                alias = ast.alias(name, alias.asname or alias.name)
            homes.setdefault(_home(module, alias.name), []).append(ast.unparse(alias))
        if homes != {module: list(map(ast.unparse, node.names))}:
            first, last = node.lineno - 1, (node.end_lineno or node.lineno) - 1
            before, after = lines[first][: node.col_offset], lines[last][node.end_col_offset :]
            statements = [f"from {h} import {', '.join(n)}".encode() for h, n in homes.items()]
            joint = b"; " if before.strip() else b"\n" + before
            lines[first : last + 1] = [before + joint.join(statements) + after]
    return b"".join(lines).decode()
