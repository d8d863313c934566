import ast

import pytest

from tests.helpers import ROOT, merge
from vndm.core.errors import VndmError
from vndm.core.settings import read_yaml
from vndm.masks.settings import CloudSettings, MaskSettings
from vndm.recovery.settings import RefinedSettings, TagFitSettings
from vndm.settings.params import parse_params
from vndm.shape.settings import ShapeRefinement

# A part may import only from those before it.
LAYERS = [
    "core",
    "geometry",
    "masks",
    "tags",
    "scans",
    "networks",
    "shape",
    "simulation",
    "training",
    "recovery",
    "analysis",
    "images",
    "experiment",
    "reporting",
    "settings",
    "study",
]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"train": {"cue_neighbors": 3}},
            "train.cue_neighbors: unknown key; did you mean cue_neighbours",
        ),
        ({"train": {"learning_rate": 1}}, "train.learning_rate: is also under scales.demo"),
        ({"scales": {"demo": {"train": {"stage1_epochs": 0}}}}, "scales.demo.train.stage1_epochs"),
        ({"variants": {"mine": {"k": 3}}}, "variants.mine.k: unknown key"),
        ({"variants": {"k.5": {}}}, "variants.k.5"),
        ({"variants": {"mdm": {}}}, "name of another method"),
        ({"run": ["vdnm"]}, "run: expected one of"),
        ({"run": [32]}, "run.0"),
        ({"scale": "big"}, "scale: expected one of"),
        ({"baseline": {"mdm": {"stiffness": [1, -1]}}}, "baseline.mdm.stiffness"),
        ({"synthesize": {"timing": {"x": [0, 1]}}}, "synthesize.timing"),
        ({"clip": {"sax_planes": [5, 2]}}, "clip.sax_planes"),
        ({"studies": {"a": {"dir": "a", "scan": "../dicom"}}}, "studies.a"),
        ({"data": {"dir": "~/masks"}}, "data.dir"),
        ({"studies": {"a": {"dir": "a", "tags": "../tags.csv"}}}, "studies.a"),
    ],
)
def test_bad_params_name_their_key(change, message):
    with pytest.raises(VndmError, match=message):
        parse_params(merge(read_yaml(ROOT / "params.yaml"), change))


@pytest.mark.parametrize("scale", ["demo", "workstation", "paper"])
def test_a_users_variant_needs_no_code(scale):
    change = {"scale": scale, "variants": {"mine": {"learning_rate": 0.5, "stride": 2}}}
    mine = parse_params(merge(read_yaml(ROOT / "params.yaml"), change)).variants["mine"]
    assert (mine.learning_rate, mine.stride, mine.cue_neighbours) == (0.5, 2, 64)


@pytest.mark.parametrize(
    ("given", "text"), [(5, "5"), ([5, "-7"], "5,-7"), ("5,6", "5,6"), (None, None)]
)
def test_a_studys_series_become_text(given, text):
    change = {"studies": {"a": {"dir": "a", "scan": "dicom.zip", "series": given}}}
    assert parse_params(merge(read_yaml(ROOT / "params.yaml"), change)).studies["a"].series == text


def test_recover_uses_the_pipelines_defaults(params):
    assert params.refine.start == RefinedSettings()
    assert (params.preprocess.masks, params.preprocess.cloud) == (MaskSettings(), CloudSettings())
    assert (params.fit.refinement, params.baseline["tag_fit"].start) == (
        ShapeRefinement(),
        TagFitSettings(),
    )


def imported(file):
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.ImportFrom):
            assert not node.module.startswith("stages")
            for module in (node.module, *(f"{node.module}.{alias.name}" for alias in node.names)):
                if (path := ROOT / "pipeline" / f"{module.replace('.', '/')}.py").exists():
                    yield path


def part_of(file):
    return file.relative_to(ROOT / "pipeline/vndm").parts[0]


def test_stage_dependencies_are_the_imports():
    for name, stage in read_yaml(ROOT / "dvc.yaml")["stages"].items():
        reached, waiting = set(), [ROOT / f"stages/{name}.py"]
        while waiting:
            new = set(imported(waiting.pop())) - reached
            reached |= new
            # Reading params.yaml checks every section, but a stage's result needs only its own.
            waiting += [file for file in new if part_of(file) != "settings"]
        listed = {dep for dep in stage.get("do", stage)["deps"] if dep.startswith("pipeline")}
        assert listed == {f"pipeline/vndm/{part_of(file)}" for file in reached}, name


def test_imports_run_one_way():
    for rank, layer in enumerate(LAYERS):
        for file in (ROOT / "pipeline/vndm" / layer).rglob("*.py"):
            assert {part_of(other) for other in imported(file)} <= set(LAYERS[: rank + 1]), file
