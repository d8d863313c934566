"""The library against docs/architecture.md."""

import ast
import importlib
import re
from collections import Counter
from graphlib import TopologicalSorter

import pytest

from tests.helpers import ROOT
from vndm.core.code import LIBRARY, imported_files, interface_of, used_files
from vndm.workspace.pipeline import depend_on_parts, read_pipeline

PAGE = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
PARTS = dict(re.findall(r"^\| `(\w+)` \| (.+) \|$", PAGE, re.MULTILINE))


def packages_in(folder):
    return {file.parent.name for file in folder.glob("*/__init__.py")}


def test_the_page_names_every_folder():
    assert set(PARTS) == packages_in(LIBRARY)
    for part, job in PARTS.items():
        assert packages_in(LIBRARY / part) <= set(re.findall(r"`(\w+)`", job)), part


def test_a_part_imports_only_from_those_above_it_and_no_modules_form_a_cycle():
    imports = {}
    for rank, part in enumerate(PARTS):
        for file in (LIBRARY / part).rglob("*.py"):
            imports[file] = imported_files(file)
            others = {other.relative_to(LIBRARY).parts[0] for other in imports[file]}
            assert others <= set(list(PARTS)[: rank + 1]), file
    TopologicalSorter(imports).prepare()


def test_stage_dependencies_are_the_imports():
    expected = read_pipeline(ROOT / "dvc.yaml")
    depend_on_parts(expected, ROOT)
    assert read_pipeline(ROOT / "dvc.yaml") == expected, "run `make deps`"


@pytest.mark.parametrize(
    ("file", "used_by", "not_by"),
    [
        ("paper/training/settings.py", "train", "phantom preprocess fit synthesize clip baseline"),
        ("fit/settings.py", "baseline refine recover", "phantom fit clip train rollout"),
        ("masks/settings.py", "preprocess fit", "phantom synthesize clip train"),
        ("study/api.py", "recover", "phantom train evaluate"),
        ("reporting/page/wall.js", "recover", "train evaluate"),
        ("scans/pixels.py", "recover", "train evaluate"),
        ("paper/training/trainer.py", "train", "phantom preprocess fit synthesize clip"),
        ("paper/study_files.py", "recover", "train evaluate"),
        ("paper/networks/inference.py", "recover rollout", "clip"),
    ],
)
def test_a_file_reaches_only_the_stages_that_use_it(file, used_by, not_by):
    for stage in f"{used_by} {not_by}".split():
        reached = LIBRARY / file in used_files([ROOT / f"stages/{stage}.py"])
        assert reached == (stage in used_by.split()), stage


def test_stages_use_only_the_parts_interfaces():
    for file in (ROOT / "stages").glob("*.py"):
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("vndm."):
                assert node.module.removeprefix("vndm.") in PARTS, file
                assert {alias.name for alias in node.names} <= set(interface_of(node.module)), file


@pytest.mark.parametrize("part", PARTS)
def test_a_part_says_what_goes_in_and_out_and_has_what_it_offers(part):
    package = importlib.import_module(f"vndm.{part}")
    assert re.search(r"\bIn\b.*[Oo]ut:", package.__doc__, re.DOTALL)
    assert all(hasattr(package, name) for name in interface_of(package.__name__))


def test_no_two_classes_share_a_name():
    nodes = (node for file in LIBRARY.rglob("*.py") for node in ast.parse(file.read_bytes()).body)
    names = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_stages_do_not_import_each_other():
    for file in (ROOT / "stages").glob("*.py"):
        assert not re.search(r"^\s*(from|import) (stages|\.)", file.read_text(), re.MULTILINE)
