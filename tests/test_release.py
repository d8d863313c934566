"""What releases 0.2.0 and 0.3.0 wrote.

Each release-X.zip holds the files of its `vndm init`; one made-up heart's outputs of its stages, on
a coarse grid and with tiny networks; and in results/, its `vndm cohort` of four series of its
example scan, whose mask is beside it.
"""

import json
import shutil

import h5py
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import vndm
from tests import stand_in
from tests.helpers import ROOT
from vndm.cohort import run as running
from vndm.cohort.job import run_job
from vndm.cohort.subjects import list_subjects
from vndm.comparison.design import Question
from vndm.comparison.run import compare
from vndm.core.cohort import Cohort
from vndm.core.records import read_record
from vndm.core.settings import read_yaml
from vndm.masks.anatomy.clouds import read_clouds
from vndm.paper.networks.checkpoints import read_network
from vndm.paper.networks.inference import roll_out
from vndm.paper.params import parse_params
from vndm.tags.observations import read_observations
from vndm.workspace.upgrade import upgrade_workspace


@pytest.fixture(params=["0.2.0", "0.3.0"])
def release(request):
    return request.param


@pytest.fixture
def old(tmp_path, release):
    shutil.unpack_archive(ROOT / f"tests/release-{release}.zip", tmp_path)
    return tmp_path


def test_its_hdf5_files_open_whole(old, release):
    kinds = {"preprocess": "clouds", "fit": "fit", "synthesize": "cycle", "clip": "tags"}
    for stage, kind in (kinds | {"rollout/vndm": "trajectory"}).items():
        record = read_record(old / f"data/{stage}/0.h5", kind)
        with h5py.File(old / f"data/{stage}/0.h5") as file:
            assert len(file) > 0 and record["vndm_version"] == release
            for name, dataset in file.items():
                np.testing.assert_array_equal(record[name], dataset)
    assert len(read_clouds(old / "data/preprocess/0.h5")) == 2
    assert Cohort.read(old / "data/clip").subjects("test") == ["0"]


def test_its_checkpoints_give_the_same_answers(old, release):
    for variant in {"0.2.0": ["vndm"], "0.3.0": ["vndm", "papers"]}[release]:
        network, trained_on = read_network(old / f"data/train/{variant}/model.pt")
        stored = read_record(old / f"data/rollout/{variant}/0.h5", "trajectory")
        rollout = roll_out(network, stored["walls"][0], read_observations(old / "data/clip/0.h5"))
        assert trained_on == "mesh" and np.abs(stored["walls"] - stored["walls"][0]).max() > 0.5
        for name in ("walls", "global_parameters", "local_mm"):
            np.testing.assert_allclose(getattr(rollout, name), stored[name], atol=1e-3)


@pytest.mark.parametrize("scale", ["demo", "workstation", "paper"])
def test_its_params_mean_what_they_did(old, scale):
    raw = read_yaml(old / "params.yaml")
    params = parse_params(raw | {"scale": scale})
    for name, overrides in raw["variants"].items():
        given = raw["train"] | raw["scales"][scale]["train"] | overrides
        assert given.items() <= params.variants[name].model_dump(mode="json").items()


def test_its_tags_give_its_figures_and_its_columns_come_first(old):
    then = old / "results/subjects/a"
    vndm.recover(old / "ed_mask.nii.gz", then / "tags.csv", out=(now := old / "now"), light=True)
    before, after = (json.loads((out / "summary.json").read_bytes()) for out in (then, now))
    assert set(before) <= set(after) and set(before["quality"]) <= set(after["quality"])
    for key in ("peak_ecc", "peak_ell"):
        assert after[key] == pytest.approx(before[key], abs=0.015)
    for name in ("strain.csv", "segments.csv"):
        first, second = (list(pd.read_csv(out / name)) for out in (then, now))
        assert second[: len(first)] == first


def test_its_light_result_loads_with_curves_and_is_copied_whole(old):
    then = old / "results/subjects/a"
    (then / "curves.csv").write_text("my,own,table\n1,2,3\n")
    result = vndm.load(then)
    (then / "curves.csv").unlink()
    assert result.trajectory is None and result.slices.empty and len(result.tags) > 1000
    pd.testing.assert_frame_equal(result.segments, pd.read_csv(then / "segments.csv"))
    whole = result.curves.query("region == 'global'")
    assert whole["ecc"].min() == pytest.approx(result.summary["peak_ecc"], abs=3e-4)
    assert whole["twist_deg"].max() == pytest.approx(result.summary["peak_twist_deg"], abs=0.2)
    assert list(result.levels["region"]) == ["basal", "mid", "apical"]
    result.plot_bullseye(ax=Figure().subplots())
    result.save(old / "copy")
    assert all(f.read_bytes() == (old / "copy" / f.name).read_bytes() for f in then.iterdir())


def test_its_cohort_is_compared(old):
    table = pd.read_csv(old / "results/subjects.csv")
    four = pd.concat([table.assign(subject=n, peak_ecc=n / 10, arm=n // 2) for n in range(4)])
    four.to_csv(old / "results/subjects.csv", index=False)
    found, _ = compare(old / "results", old / "out", Question("arm"))
    assert found.loc[0, ["measure", "difference"]].tolist() == ["peak_ecc", pytest.approx(0.2)]


def test_its_cohort_folder_is_taken_over(old, monkeypatch):
    monkeypatch.setattr(running, "run_locally", lambda jobs, _: ((j, run_job(j)) for j in jobs))
    (subject := old / "in/a").mkdir(parents=True)
    shutil.copy(old / "ed_mask.nii.gz", subject)
    (subject / "tags.csv").write_text("{}")
    out = old / "results"
    (out / "notes.txt").write_text("mine")
    plan = running.Plan(recover=stand_in.recover)
    assert not running.run_cohort(list_subjects(old / "in", None, out), out, plan)
    assert pd.read_csv(out / "subjects.csv")["peak_ecc"].tolist() == [-0.2]
    assert (out / "notes.txt").exists() and not (out / "subjects/a/strain.csv").exists()


def test_its_workspace_upgrades_to_todays_stages_and_keeps_params_and_data(old):
    kept = {f: f.read_bytes() for f in [old / "params.yaml", *old.glob("data/**/*.*")]}
    assert not upgrade_workspace(old)
    assert all(file.read_bytes() == content for file, content in kept.items())
    for script in (ROOT / "stages").glob("*.py"):
        assert (old / "stages" / script.name).read_bytes() == script.read_bytes()
    assert set(read_yaml(old / "dvc.yaml")["stages"]) > set(read_yaml(ROOT / "dvc.yaml")["stages"])
