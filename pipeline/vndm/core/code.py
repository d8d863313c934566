"""The code that a result depends on: all files of the parts of the library that its script uses.

A script uses the parts of the modules that it imports, directly or through other modules.
"""

import ast
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path

from vndm.core.files import digest, is_litter

LIBRARY = Path(__file__).resolve().parents[1]
# It imports every part's settings to check params.yaml, but a result needs only those it reads.
JOINS_SETTINGS = "paper/params.py"
_SECTION = re.compile(r"params(?:\(\))?\.(\w+)")


def module_file(module: str, library: Path = LIBRARY) -> Path | None:
    package, *inner = module.split(".")
    stem = library.joinpath(*inner)
    files = [stem / "__init__.py", *([stem.with_suffix(".py")] if inner else [])]
    return next((file for file in files if package == "vndm" and file.is_file()), None)


def interface_of(package: str, library: Path = LIBRARY) -> dict[str, str]:
    """The names that a package offers in its `__init__.pyi`, and the module that has each."""
    file = module_file(package, library)
    if not file or not (stub := file.with_suffix(".pyi")).is_file():
        return {}
    return {name: f"{package}.{module or name}" for module, name in _imports(stub.read_bytes())}


def imported_files(file: Path, library: Path = LIBRARY) -> set[Path]:
    """Imports within functions count too."""
    modules = set[str]()
    for module, name in _imports(file.read_bytes()):
        if home := interface_of(module, library).get(name):
            modules.add(home)
        elif name == "*" or module_file(f"{module}.{name}", library):
            whole = module if name == "*" else f"{module}.{name}"
            modules |= {whole, *interface_of(whole, library).values()}
        elif name != "__version__":  # a new version number alone changes no result
            modules.add(module)
    return {found for module in modules if (found := module_file(module, library))}


@cache
def _imports(source: bytes) -> list[tuple[str, str]]:
    """Each module with a name taken from it, or with * for all."""
    pairs = []
    for node in _statements(ast.parse(source)):
        if isinstance(node, ast.Import):
            pairs += [(alias.name, "*") for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            pairs += [(node.module or "", alias.name) for alias in node.names]
    return pairs


def _statements(node: ast.AST) -> Iterator[ast.AST]:
    """At any depth. No expression holds an import, and expressions are most of a tree."""
    for block in ("body", "orelse", "finalbody", "handlers", "cases"):
        for inner in getattr(node, block, ()):
            yield inner
            yield from _statements(inner)


def _settings_read(file: Path, library: Path) -> set[Path]:
    """The files that define the sections of params.yaml which this one reads."""
    read = set(_SECTION.findall(file.read_text(encoding="utf-8")))
    if not read:
        return set()
    modules = _modules_of_sections((library / JOINS_SETTINGS).read_bytes())
    files = (module_file(module, library) for name in read for module in modules.get(name, ()))
    return set(filter(None, files))


@cache
def _modules_of_sections(source: bytes) -> dict[str, set[str]]:
    """For each field and method of `Params`, the modules whose names go into its value."""
    homes, tree = {name: module for module, name in _imports(source)}, ast.parse(source)
    values = defaultdict[str, list[ast.AST]](list)
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "Params":
            for keyword in node.keywords:
                values[str(keyword.arg)].append(keyword.value)
        elif isinstance(node, ast.ClassDef) and node.name == "Params":
            for member in node.body:
                if isinstance(member, ast.AnnAssign):
                    values[ast.unparse(member.target)].append(member.annotation)
                elif isinstance(member, ast.FunctionDef):
                    values[member.name].append(member)

    def modules(name: str) -> set[str]:
        """Those of one member, and of the fields that it reads."""
        found = set[str]()
        for node in (inner for value in values.get(name, ()) for inner in ast.walk(value)):
            if isinstance(node, ast.Name) and node.id in homes:
                found.add(homes[node.id])
            elif isinstance(node, ast.Attribute) and ast.unparse(node.value) == "self":
                found |= modules(node.attr)
        return found

    return {name: modules(name) for name in values}


def used_parts(scripts: Iterable[Path], library: Path = LIBRARY) -> list[str]:
    """Every stage uses some of `paper`, so each of its folders and modules counts as a part."""
    reached, waiting = set[Path](), set(scripts)
    while waiting:
        reached.add(file := waiting.pop())
        if file != library / JOINS_SETTINGS:
            waiting |= (imported_files(file, library) | _settings_read(file, library)) - reached
    paths = (file.relative_to(library).parts for file in reached if library in file.parents)
    parts = {"/".join(path[: 2 if path[0] == "paper" else 1]) for path in paths}
    return sorted(part for part in parts if not part.endswith("__init__.py"))


def used_files(scripts: Iterable[Path]) -> Iterator[Path]:
    for part in (LIBRARY / name for name in used_parts(scripts)):
        for file in [part, *part.rglob("[!.]*")]:
            if file.is_file() and file.parent.name != "__pycache__" and not is_litter(file.name):
                yield file


def source_digest(file: Path) -> str:
    """The same on every machine, whichever line endings git gave the file."""
    return digest(file.read_bytes().replace(b"\r\n", b"\n"))


def code_digest(scripts: list[Path]) -> str:
    return digest(*sorted(map(source_digest, {*scripts, *used_files(scripts)})))
