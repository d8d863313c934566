"""Workspaces, and what release 0.1.0 wrote.

release-0.1.0.zip holds the files of its `vndm init`, as if installed under /opt/env, and one tiny
cycle with its tags.
"""

import ast
import functools
import inspect
import runpy
import shutil
import sys

import h5py
import numpy as np
import pytest
from typer.testing import CliRunner

import vndm
from tests.helpers import ROOT, environment, run
from vndm.cli import app
from vndm.core import work
from vndm.core.code import LIBRARY
from vndm.core.errors import VndmError
from vndm.core.records import read_record, write_record
from vndm.core.settings import read_yaml
from vndm.paper.params import load_params
from vndm.tags.observations import read_observations
from vndm.workspace import upgrade
from vndm.workspace.imports import follow_moves, missing_imports
from vndm.workspace.pipeline import body_of, read_pipeline, write_with_comments
from vndm.workspace.template import stage_scripts
from vndm.workspace.upgrade import upgrade_workspace


@pytest.fixture
def old(tmp_path):
    shutil.unpack_archive(ROOT / "tests/release-0.1.0.zip", tmp_path / "old")
    return tmp_path / "old"


def contents(folder):
    return {f.relative_to(folder): f.read_bytes() for f in folder.rglob("*") if f.is_file()}


def append(file, text):
    file.write_text(file.read_text() + text)


def test_the_version_is_shown_and_stored(tmp_path):
    assert CliRunner().invoke(app, ["--version"]).output == f"vndm {vndm.__version__}\n"
    write_record(tmp_path / "a.h5", "fit", {})
    assert read_record(tmp_path / "a.h5", "fit")["vndm_version"] == vndm.__version__


def test_the_releases_files_open_whole(old):
    walls = read_record(old / "data/synthesize/0.h5", "cycle")["walls"]
    assert walls.shape == (20, 9, 6, 8, 3)
    np.testing.assert_allclose(walls[5, -1, -1, 0], [1.2819, -29.0573, 35.4], atol=1e-4)
    tags = read_observations(old / "data/clip/0.h5")
    assert tags.points.shape == (20, 440, 3) and tags.valid.sum() == 8672
    assert np.abs(tags.points[tags.valid]).sum() == pytest.approx(399634.6, abs=0.1)
    assert load_params(old / "params.yaml").run == ["vndm"]


def test_an_old_workspace_names_the_upgrade(tmp_path):
    shutil.unpack_archive(ROOT / "tests/release-0.2.0.zip", tmp_path)
    assert "vndm upgrade" in run(tmp_path, sys.executable, "-m", "stages.library")


def test_upgrade_keeps_what_is_the_users(old):
    append(old / "stages/refine.py", "# mine\n")
    (old / "stages/own.py").write_text("from vndm.settings.base import Settings, no_such_thing\n")
    library = "/opt/env/lib/python3.11/site-packages/vndm/core/work.py"
    pipeline = read_pipeline(old / "dvc.yaml")
    pipeline["stages"]["own"] = {"cmd": "python -m stages.own", "deps": ["a.txt", library]}
    pipeline["stages"]["clip"]["deps"].append("/archive/notes.py")
    del pipeline["stages"]["figures"]
    write_with_comments(old / "dvc.yaml", pipeline)
    deps = [{"path": library}, {"path": "data/fit"}]
    write_with_comments(
        old / "dvc.lock", {"schema": "2.0", "stages": {"synthesize": {"deps": deps}}}
    )
    before = contents(old)

    notes = "\n".join(upgrade_workspace(old))

    after, stages = contents(old), read_yaml(old / "dvc.yaml")["stages"]
    kept = [name for name in before if name.parts[0] in ("data", "params.yaml")]
    assert len(kept) == 3 and all(before[name] == after[name] for name in kept)
    assert not any(b"/opt/env" in text or bytes(ROOT) in text for text in after.values())
    assert (old / "stages/fit.py").read_text() == (ROOT / "stages/fit.py").read_text()
    refine = (old / "stages/refine.py").read_text()
    assert refine.endswith("# mine\n") and not missing_imports(refine)
    assert "vndm.settings.recovery" in (old / "stages/refine.py.orig").read_text()
    assert "Kept your stages/refine.py" in notes and "stages/refine.py.new" in notes
    assert "replace vndm.settings.base.no_such_thing, which" in notes and "fit.py" not in notes
    assert stages["own"]["deps"] == ["a.txt", "library/own.txt"]
    assert "/archive/notes.py" in stages["clip"]["deps"] and "figures" not in stages
    assert "library/recover.txt" in body_of(stages["recover"])["deps"]
    assert read_yaml(old / "dvc.lock")["stages"]["synthesize"]["deps"] == deps[1:]
    upgrade_workspace(old)
    assert contents(old) == after


def test_upgrade_takes_a_changed_definition_unless_the_user_changed_it_too(old, monkeypatch):
    template = old.with_name("template")
    shutil.copytree(ROOT / "stages", template / "stages")
    for folder, names, flag in ((template, ("fit", "clip"), " --new"), (old, ("clip",), " --mine")):
        pipeline = read_pipeline((old if folder == old else ROOT) / "dvc.yaml")
        for name in names:
            pipeline["stages"][name]["cmd"] += flag
        write_with_comments(folder / "dvc.yaml", pipeline)
    monkeypatch.setattr(upgrade, "TEMPLATE", template)
    assert "Kept your 'clip' in dvc.yaml" in "".join(upgrade_workspace(old))
    stages = read_yaml(old / "dvc.yaml")["stages"]
    assert stages["fit"]["cmd"].endswith("--new") and stages["clip"]["cmd"].endswith("--mine")


def test_upgrade_refuses_what_it_would_harm(old):
    (old / "library").mkdir()
    before = contents(old)
    for folder, message in ((old, "Rename it"), (ROOT, "checkout"), (old / "data", "vndm init")):
        with pytest.raises(VndmError, match=message):
            upgrade_workspace(folder)
    assert contents(old) == before


def test_moved_imports_are_followed_and_nothing_else_changes():
    source = "def f():\n    from vndm.gone import (\n  MaskSettings as M,\n Grid)  # é\n    M\n"
    assert follow_moves(source) == (
        "def f():\n    from vndm.masks import MaskSettings as M\n"
        "    from vndm.core.settings import Grid  # é\n    M\n"
    )


def test_names_that_left_a_parts_interface_are_followed():
    source = (
        "from vndm.analysis import Function, spread_of\n"
        "from vndm.paper import spread\n"
        "from vndm.segmentation import read_export\n"
    )
    exec(follow_moves(source), names := {})
    assert all(callable(names[n]) for n in ("Function", "spread_of", "spread", "read_export"))


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0", "0.3.0"])
def test_every_stage_of_a_release_still_fits_the_library_once_edited(release, tmp_path):
    shutil.unpack_archive(ROOT / f"tests/release-{release}.zip", tmp_path)
    scripts = stage_scripts(tmp_path)
    for script in scripts:
        append(script, "# mine\n")
    notes = "\n".join(upgrade_workspace(tmp_path))
    assert notes.count("Kept your stages/") == len(scripts) and "will not run" not in notes, notes
    for script in scripts:
        assert script.read_text().endswith("# mine\n")
        names = runpy.run_path(str(script))
        for call in ast.walk(ast.parse(script.read_bytes())):
            if isinstance(call, ast.Call):
                check_arguments(call, names)


def check_arguments(call, names):
    """A function of the library still takes the arguments that a stage gives it."""
    first, *attributes = ast.unparse(call.func).split(".")
    if first in names and all(map(str.isidentifier, attributes)):
        function = functools.reduce(getattr, attributes, names[first])
        starred = any(isinstance(argument, ast.Starred) for argument in call.args)
        ours = (getattr(function, "__module__", None) or "").startswith("vndm.")
        if ours and not starred and not first.endswith("Error"):
            inspect.signature(function).bind(*call.args, **{k.arg: 0 for k in call.keywords})


def test_a_renamed_class_keeps_its_name_in_the_stage_and_a_namesake_is_not_guessed():
    source = "from vndm.core.settings import Search\nfrom vndm.gone import Recover, settings\n"
    assert "import SearchSpace as Search\n" in follow_moves(source)
    assert missing_imports(follow_moves(source)) == ["vndm.gone.Recover", "vndm.gone.settings"]


def test_a_stage_runs_the_library_beside_it_and_keys_its_work_by_what_it_uses(tmp_path):
    """A copy of the checkout, as `dvc exp run --temp` makes, while the original is installed."""
    ignore = shutil.ignore_patterns("__pycache__")
    library = shutil.copytree(LIBRARY, tmp_path / "pipeline/vndm", ignore=ignore)
    shutil.copytree(ROOT / "stages", tmp_path / "stages", ignore=ignore)
    (tmp_path / "stages/probe.py").write_text(
        "import vndm.paper.params, sys\n"
        "from vndm.core.work import in_parallel, loaded_code_digest\n"
        "def where():\n    import vndm.masks.cohorts.split as lazy\n    return lazy.__file__\n"
        "print(loaded_code_digest(), *in_parallel(where, [()] * len(sys.argv[1:]), ''))\n"
    )
    env = environment() | {"PYTHONPATH": str(LIBRARY.parent), "LOKY_MAX_CPU_COUNT": "2"}

    def probe(*calls):
        return run(tmp_path, sys.executable, "-m", "stages.probe", *calls, env=env)

    first = probe("in a worker")
    assert str(library / "masks/cohorts/split.py") in first
    append(library / "paper/training/settings.py", "# edited\n")
    assert probe()[:16] == first[:16]
    (library / "masks/table.txt").write_text("any file of a part that it uses")
    assert probe()[:16] != first[:16]


def test_an_output_edited_in_place_is_not_reused(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def fill():
        def write(_, file):
            write_record(file, "fit", {"value": 1})

        with work.one_at_a_time(True):
            work.for_each_subject("fit", {"a": ""}, write, tmp_path / "out")
        return capsys.readouterr().out

    assert "1 to do" in fill() and "0 to do" in fill()
    assert (tmp_path / "out/a.h5").stat().st_nlink == 2
    with h5py.File(tmp_path / "out/a.h5", "r+") as record:
        record.attrs["value"] = 2
    assert "1 to do" in fill() and read_record(tmp_path / "out/a.h5", "fit")["value"] == 1
