"""The real pipeline at a tiny scale, in a workspace made by the built wheel."""

import json
import os
import re
import shutil
import signal
import site
import subprocess
import sys
import time
import zipfile
from collections import defaultdict
from pathlib import Path

import pytest
import torch

from tests.helpers import ROOT, TINY, edit_params, environment, make_tiny, run
from vndm.core.code import LIBRARY, used_files
from vndm.core.records import read_record, write_record


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """An environment with the wheel in it. The dependencies are borrowed from this one."""
    folder = tmp_path_factory.mktemp("install")
    run(ROOT, sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", folder)
    (wheel,) = folder.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        assert {name.split("/")[0] for name in archive.namelist() if ".dist-info" not in name} == {
            "vndm"
        }
    run(folder, sys.executable, "-m", "venv", "--without-pip", "env")
    run(
        folder,
        sys.executable,
        "-m",
        "pip",
        "--python",
        "env/bin/python",
        "install",
        "--no-deps",
        wheel,
    )
    (packages,) = folder.glob("env/lib/*/site-packages")
    (packages / "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    shutil.copy(ROOT / "tests/tracer.py", packages)
    (packages / "tracer.pth").write_text("import tracer")
    env = environment(f"{folder / 'env/bin'}{os.pathsep}{Path(sys.executable).parent}")
    env.pop("PYTHONPATH", None)
    assert str(packages) in run(
        folder, "python", "-c", "import vndm; print(vndm.__file__)", env=env
    )
    return env


@pytest.fixture(scope="module")
def finished(installed, tmp_path_factory):
    folder = tmp_path_factory.mktemp("user") / "my workspace"
    run(folder.parent, "vndm", "init", folder, env=installed)
    make_tiny(folder, baselines=["still"])
    run(folder, "dvc", "repro", env=installed | {"VNDM_TRACE": str(folder.parent / "trace.txt")})
    return folder


def traced_stages(trace):
    """The stages in the trace, which must depend on every file whose functions they ran."""
    ran = defaultdict(set)
    for stage, file in map(str.split, trace.read_text().splitlines()):
        ran[stage].add(LIBRARY / file)
    del ran["library"]  # it always runs
    for stage, files in ran.items():
        assert files - set(used_files([ROOT / f"stages/{stage}.py"])) == set(), stage
    return set(ran)


@pytest.fixture
def dvc(finished, installed, tmp_path):
    """Runs DVC in a copy of the finished workspace."""
    folder = shutil.copytree(finished, tmp_path / "copy")

    def call(*arguments, fails=False):
        return run(folder, "dvc", *arguments, env=installed, fails=fails)

    def stage(name, *arguments):
        """Without DVC, which takes longer to start than most stages take to run."""
        return run(folder, "python", "-m", f"stages.{name}", *arguments, env=installed)

    call.folder, call.stage = folder, stage
    return call


def stages_run(output):
    return set(re.findall(r"Running stage '(.+?)'", output)) - {"library"}


def test_outputs(dvc):
    for method in ("still", "vndm", "vndm_refined"):
        metrics = json.loads((dvc.folder / f"metrics/methods/{method}.json").read_text())
        assert set(metrics) == {"mae_mm", "mae_sd_mm", "si", "si_sd", "seconds_per_frame"}
    assert re.search(r"methods/vndm.json +\d", dvc("metrics", "show"))
    assert "cue_neighbours" in dvc("params", "diff")
    assert len(list((dvc.folder / "metrics/figures").iterdir())) == 7


def test_each_stage_depends_on_all_the_code_that_it_runs(finished):
    scripts = {file.stem for file in (ROOT / "stages").glob("[a-z]*.py")}
    assert traced_stages(finished.parent / "trace.txt") == scripts - {"library", "recover"}


def test_data_is_stored_once_and_read_only(finished):
    output = finished / "data/synthesize/0.h5"
    for folder in (".work", ".dvc/cache"):
        assert any(output.samefile(other) for other in (finished / folder).rglob("*"))
    assert not output.stat().st_mode & 0o222


def test_a_clone_under_another_environment_reruns_only_what_changed(dvc, installed, tmp_path):
    run(dvc.folder, "git", "add", "--all")
    run(dvc.folder, "git", "-c", "user.name=a", "-c", "user.email=", "commit", "--message", "Run")
    run(tmp_path, "git", "clone", dvc.folder, clone := tmp_path / "clone")
    original = Path(
        run(clone, "python", "-c", "import vndm; print(*vndm.__path__)", env=installed).strip()
    )
    for name in run(clone, "git", "ls-files").splitlines():
        assert bytes(tmp_path.parent) not in (clone / name).read_bytes(), name
    shutil.copytree(dvc.folder / ".dvc/cache", clone / ".dvc/cache")  # in place of `dvc pull`
    library = shutil.copytree(original, tmp_path / "elsewhere/vndm")
    with (library / "paper/results/tables.py").open("a") as file:
        file.write("# edited\n")
    env = installed | {"PYTHONPATH": str(library.parent)}
    assert stages_run(run(clone, "dvc", "repro", "evaluate", env=env)) == {"evaluate"}


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0", "0.3.0"])
def test_a_releases_workspace_runs_after_an_upgrade(finished, installed, tmp_path, release):
    shutil.unpack_archive(ROOT / f"tests/release-{release}.zip", tmp_path)
    run(tmp_path, "git", "init")
    with (tmp_path / "stages/refine.py").open("a") as file:
        file.write("print('my own line')\n")
    assert "Kept your stages/refine.py" in run(tmp_path, "vndm", "upgrade", env=installed)
    for folder in (".work", ".dvc/cache"):  # saves the work that its params have in common
        shutil.copytree(finished / folder, tmp_path / folder)
    make_tiny(tmp_path, baselines=["still"])  # only the budgets change
    assert "my own line" in run(tmp_path, "dvc", "repro", "evaluate", env=installed)
    still, refined = (
        json.loads((tmp_path / f"metrics/methods/{name}.json").read_text())["mae_mm"]
        for name in ("still", "vndm_refined")
    )
    assert refined < still / 2


def test_a_new_variant_on_two_ranks_runs_alone(dvc):
    changes = {"variants": {"mine": {"processes": 2, "batch_size": 2}}, "run": ["vndm", "mine"]}
    edit_params(dvc.folder, changes)
    output = dvc("repro", "evaluate")
    assert stages_run(output) == {"train@mine", "rollout@mine", "refine@mine", "evaluate"}
    assert "evaluate/vndm: 0 to do" in output
    assert "| mine |" in (dvc.folder / "metrics/tables/table3.md").read_text()


def test_killed_training_resumes_to_the_same_weights_but_never_stale_work(dvc, installed):
    def weights():
        return torch.load(dvc.folder / "data/train/vndm/model.pt")["weights"]

    edit_params(
        dvc.folder,
        {"train": {"checkpoint_seconds": 0}, "scales": {"demo": {"train": {"stage1_epochs": 12}}}},
    )
    assert "resuming" not in dvc.stage("train", "vndm")
    unbroken, command = weights(), ["python", "-m", "stages.train", "vndm"]
    shutil.rmtree(dvc.folder / ".work/train")
    with subprocess.Popen(
        command, cwd=dvc.folder, env=installed, start_new_session=True
    ) as process:
        while not list(dvc.folder.glob(".work/train/vndm/*/last.pt")) and process.poll() is None:
            time.sleep(0.02)
        os.killpg(process.pid, signal.SIGKILL)
    step, steps = map(
        int, re.search(r"resuming at step (\d+) of (\d+)", dvc.stage("train", "vndm")).groups()
    )
    assert 0 < step < steps
    torch.testing.assert_close(weights(), unbroken, atol=0, rtol=0)


def test_a_new_or_broken_mask_redoes_only_its_own_work(dvc):
    masks = shutil.copytree(dvc.folder / "data/phantom", dvc.folder / "my masks")
    shutil.copytree(masks / "0", masks / "new", copy_function=shutil.copyfile)
    edit_params(dvc.folder, {"data": {"dir": "my masks"}})
    assert "preprocess: 1 to do, 4 already done" in dvc("repro", "preprocess")
    (masks / "new/HR_ES.nii.gz").write_bytes(b"")
    assert "rejected new" in dvc.stage("preprocess")
    assert len(list(masks.rglob("*.*"))) == 10


def test_an_experiments_workspace_shows_its_paired_intervals(finished, installed, tmp_path):
    masks = shutil.copytree(finished / "data/phantom", tmp_path / "my masks")
    shutil.copytree(masks / "0", masks / "4")
    command = ["vndm", "init", "table", "--experiment", "table1-paper", "--data", "my masks"]
    run(tmp_path, *command, env=installed)
    folder, short = tmp_path / "table", TINY["train"] | {"key_grid": None}
    make_tiny(folder, baselines=["still"])
    budget = TINY | {"preprocess": {"split": [2, 1, 2]}}
    edit_params(folder, {"scales": {"workstation": budget}, "variants": {"paper_network": short}})
    run(folder, "dvc", "repro", "evaluate", env=installed)
    shown = json.loads(run(folder, "dvc", "metrics", "show", "--json", env=installed))[""]["data"]
    still, network = (
        shown[f"metrics/methods/{n}.json"]["data"] for n in ("still", "paper_network")
    )
    low, mean, high = (still[f"mae_mm_minus_paper_network{end}"] for end in ("_low", "", "_high"))
    assert low < mean < high and mean == pytest.approx(
        still["mae_mm"] - network["mae_mm"], abs=1e-4
    )
    assert "| paper_network |" in (folder / "metrics/tables/table1.md").read_text(encoding="utf-8")


def test_a_subject_rejected_after_the_split_is_replaced(dvc):
    def splits(stage):
        return json.loads((dvc.folder / f"data/{stage}/cohort.json").read_text())["splits"]

    fewer = {"subjects": 3, "split": [1, 1, 1]}
    edit_params(dvc.folder, {"scales": {"demo": {"preprocess": fewer}}})
    dvc.stage("preprocess")
    dvc.stage("fit")
    before = splits("fit")
    (spare,), broken = set("0123") - set(before), list(before)[1]
    fit = read_record(file := dvc.folder / f"data/fit/{broken}.h5", "fit")
    write_record(file, "fit", fit | {"es": fit["es"][::-1]})  # inside out
    assert f"{spare} fills a gap in the validation set" in dvc.stage("synthesize")
    dvc.stage("clip")
    del before[broken]
    assert splits("clip") == before | {spare: "validation"}


def test_bad_params_stop_before_any_work(dvc):
    edit_params(dvc.folder, {"phantom": {"seed": 1}, "train": {"stride": "four"}})
    output = dvc("repro", fails=True)
    assert "train.stride" in output and stages_run(output) == {"phantom"}


def test_a_study_with_a_trained_model_is_a_cached_stage(dvc, installed, tmp_path):
    run(dvc.folder, "vndm", "example", "scan", env=installed)
    shutil.copy(dvc.folder / "data/train/vndm/model.pt", dvc.folder / "scan")
    edit_params(dvc.folder, {"studies": {"first": {"dir": "scan", "model": "model.pt"}}})
    traced = installed | {"VNDM_TRACE": str(tmp_path / "trace.txt")}
    assert stages_run(run(dvc.folder, "dvc", "repro", env=traced)) == {"recover@first"}
    assert traced_stages(tmp_path / "trace.txt") == {"recover"}
    summary = json.loads((dvc.folder / "data/recover/first/summary.json").read_text())
    assert summary["method"] == "vndm_refined" and "clip.tags: grid" in summary["warnings"][0]
    assert not stages_run(dvc("repro"))
