import json
import re
import shutil
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.transform import Rotation

import vndm
from tests.helpers import run
from vndm.core.arrays import transform
from vndm.paper.networks.checkpoints import write_network
from vndm.paper.networks.inference import build_network
from vndm.reporting.earlier import derived_tables
from vndm.reporting.outputs import write_result
from vndm.simulation.example import write_example

XYZ = ["x", "y", "z"]
MARKUP = "<img src=x onerror=alert(1)></script>"


@pytest.fixture(scope="module")
def study(params, tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    write_example(folder, params)
    tags = pd.read_csv(folder / "tags.csv").replace({"plane": {"sax05": MARKUP}})
    tags.to_csv(folder / "tags.csv", index=False)
    points = pd.read_csv(folder / "points.csv", dtype=str).replace({"point": {"0": "=1+1"}})
    points.to_csv(folder / "points.csv", index=False)
    return folder


@pytest.fixture(scope="module")
def result(study):
    return vndm.recover(
        study / "ed_mask.nii.gz", study / "tags.csv", points=study / "points.csv", out=study / "out"
    )


def test_example_is_recovered(study, result):
    found = pd.read_csv(study / "out/points.csv", dtype={"point": str})
    assert found["point"][0] == "'=1+1"
    both = found.merge(
        pd.read_csv(study / "truth.csv", dtype={"point": str}), on=["point", "frame"]
    )
    errors = both[[f"{a}_x" for a in XYZ]].to_numpy() - both[[f"{a}_y" for a in XYZ]].to_numpy()
    assert np.linalg.norm(errors, axis=1).mean() < 0.3
    summary = json.loads((study / "out/summary.json").read_text())
    assert summary["peak_twist_deg"] > 3 and summary["peak_ecc"] < -0.1 < 0.1 < summary["peak_err"]
    assert summary["quality"]["residual_mm"] < summary["quality"]["held_out_error_mm"] < 0.8
    assert (
        (study / "out/strain.csv")
        .read_text()
        .startswith(
            "frame,segment,ecc,ell,err,rotation_deg,time_ms,ecc_sd,ell_sd,err_sd,rotation_deg_sd"
        )
    )


def test_slices_agree_with_landmarks_that_the_tables_own_tags_carry(study, result):
    tags = pd.read_csv(study / "tags.csv").query("plane == 'sax06'")
    tags[XYZ] = transform(result.heart_from_world, tags[XYZ].to_numpy())
    es = result.summary["es_frame"]
    wide = tags.pivot(index="tag", columns="frame", values=["x", "y"])
    start, end = (wide["x"] + 1j * wide["y"])[[0, es]].dropna().T.to_numpy()
    start, end = start - start.mean(), end - end.mean()
    found = result.slices.set_index(["plane", "frame"]).loc["sax06", es]
    assert found["region"] == "mid"
    assert found["rotation_deg"] == pytest.approx(-np.angle(end / start, deg=True).mean(), abs=0.5)
    assert found["ecc"] == pytest.approx((np.mean(abs(end / start) ** 2) - 1) / 2, abs=0.015)


def test_levels_of_an_earlier_release_are_estimated_well(study, result):
    derived = derived_tables(result.summary, pd.read_csv(study / "out/strain.csv"))["curves"]
    apart = (derived[["ecc", "ell"]] - result.curves[["ecc", "ell"]]).abs().max(axis=1)
    assert (apart < np.where(derived["region"] == "global", 0.001, 0.004)).all()


def test_pose_lps_numbering_and_row_order_change_no_strain(study, result, tmp_path):
    pose = np.eye(4)
    pose[:3] = np.column_stack([Rotation.from_rotvec([1, -2, 0.5]).as_matrix(), [40, -70, 15]])
    mask = nib.load(study / "ed_mask.nii.gz")
    nib.save(
        nib.Nifti1Image(np.asarray(mask.dataobj), pose @ mask.affine), tmp_path / "mask.nii.gz"
    )
    tags = pd.read_csv(study / "tags.csv").sample(frac=1, random_state=0)
    tags[XYZ] = transform(pose, tags[XYZ].to_numpy()) * [-1, -1, 1]
    tags.assign(frame=tags["frame"] + 1).to_csv(tmp_path / "tags.csv", index=False)
    moved = vndm.recover(tmp_path / "mask.nii.gz", tmp_path / "tags.csv", lps=True)
    strains = ["ecc", "ell", "err"]
    apart = (moved.strain[strains] - result.strain[strains]).abs().max(axis=1)
    assert (apart < np.where(result.strain["segment"] < 17, 0.005, 0.02)).all()
    assert moved.summary["es_frame"] == result.summary["es_frame"] + 1


def moved_by(tags, affine):
    return tags.assign(**dict(zip(XYZ, transform(affine, tags[XYZ].to_numpy()).T, strict=True)))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t, _: moved_by(t, np.diag([-1, -1, 1, 1])), "add --lps"),
        (lambda t, affine: moved_by(t, np.linalg.inv(affine)), "voxel indices"),
        (lambda t, _: moved_by(t, np.eye(4) / 1000), "in metres"),
        (lambda t, _: t.replace({"plane": {"sax03": "sax04"}}), "'sax04' are not coplanar"),
        (lambda t, _: t[(t["plane"] != "sax03") | (t["frame"] > 0)], "'sax03' has no first frame"),
    ],
)
def test_refusals(study, tmp_path, change, message):
    affine = nib.load(study / "ed_mask.nii.gz").affine
    change(pd.read_csv(study / "tags.csv"), affine).to_csv(tmp_path / "tags.csv", index=False)
    with pytest.raises(vndm.VndmError, match=message):
        vndm.recover(study / "ed_mask.nii.gz", tmp_path / "tags.csv", out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_late_tags_a_missing_frame_and_no_orientation(study, result, tmp_path):
    mask = nib.load(study / "ed_mask.nii.gz")
    plain = np.diag([1.25, 1.25, 2, 1])
    nib.save(nib.Nifti1Image(np.asarray(mask.dataobj), plain), tmp_path / "mask.nii.gz")
    tags = moved_by(pd.read_csv(study / "tags.csv"), plain @ np.linalg.inv(mask.affine))
    late = (tags["tag"] % 10 == 0) & (tags["frame"] < 5)
    tags[~late & (tags["frame"] != 3)].to_csv(tmp_path / "tags.csv", index=False)
    found = vndm.recover(tmp_path / "mask.nii.gz", tmp_path / "tags.csv")
    orientation, frames = found.summary["warnings"]
    assert "no real orientation" in orientation and "Frames [3]" in frames
    assert (found.strain["ecc"] - result.strain["ecc"]).abs().mean() < 0.005


def test_short_axis_planes_alone_with_the_strain_options(study, result, tmp_path):
    tags = pd.read_csv(study / "tags.csv")
    tags[tags["plane"].isin(["sax03", "sax06", "sax09"])].to_csv(tmp_path / "t.csv", index=False)
    # One segment on from the usual insertion point, which is 30 degrees from anterior.
    insertion = transform(np.linalg.inv(result.heart_from_world), np.array([0.0, -30.0, 5.0]))
    found = vndm.recover(
        study / "ed_mask.nii.gz", tmp_path / "t.csv", engineering=True, rv_insertion=insertion
    )
    es, summary = result.function.es, found.summary
    green = found.function.segment_strain[es, 6:12, 0]
    expected = np.roll(result.function.segment_strain[es, 6:12, 0], -1)
    assert (green + green**2 / 2).argmax() == expected.argmax()
    assert (green + green**2 / 2).mean() == pytest.approx(expected.mean(), abs=0.015)
    assert summary["peak_twist_deg"] == pytest.approx(result.summary["peak_twist_deg"], abs=1.5)
    assert summary["peak_ell"] is summary["peak_err"] is summary["ef_percent"] is None
    assert summary["peak_ecc_sd"] > result.summary["peak_ecc_sd"]
    assert [one["code"] for one in summary["findings"]] == ["one_view_only", "rv_insertion_far"]


def test_a_serious_warning_is_last_on_the_terminal(study, tmp_path):
    mask, mirror = nib.load(study / "ed_mask.nii.gz"), np.diag([-1.25, 1.25, 2, 1])
    nib.save(nib.Nifti1Image(np.asarray(mask.dataobj), mirror), tmp_path / "mask.nii")
    tags = moved_by(pd.read_csv(study / "tags.csv"), mirror @ np.linalg.inv(mask.affine))
    tags.to_csv(tmp_path / "tags.csv", index=False)
    output = run(tmp_path, "sh", "-c", "vndm recover mask.nii tags.csv --out out --light 2>&1")
    assert re.match("Serious warning: .*mirror", output.splitlines()[-1])
    assert not (tmp_path / "out/wall").exists()


def test_a_result_is_replaced_whole_or_not_at_all(study, result, tmp_path, monkeypatch):
    with pytest.raises(vndm.VndmError, match="would be lost"):
        vndm.recover(study / "ed_mask.nii.gz", study / "tags.csv", out=study)
    out = shutil.copytree(study / "out", tmp_path / "out")
    (out / "strain.csv").write_text("earlier")
    monkeypatch.setattr("vndm.reporting.outputs.write_time_series", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        write_result(result, out, "")
    assert (out / "strain.csv").read_text() == "earlier"
    assert list(tmp_path.iterdir()) == [out]


def test_vtk_reads_the_time_series(study, result):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    files = pd.read_xml(study / "out/wall.pvd", xpath=".//DataSet", parser="etree")
    assert files["timestep"].tolist() == result.frames.tolist()
    reader, sizes, es = (
        vtkXMLUnstructuredGridReader(),
        vtkCellSizeFilter(),
        result.summary["es_frame"],
    )
    reader.SetFileName(str(study / "out" / files["file"][es]))
    sizes.SetInputConnection(reader.GetOutputPort())
    sizes.Update()
    grid = sizes.GetOutput()
    moved = vtk_to_numpy(grid.GetPointData().GetArray("displacement_mm"))
    np.testing.assert_allclose(
        moved, (result.trajectory[es] - result.trajectory[0]).reshape(-1, 3), atol=1e-4
    )
    volume, ecc = (vtk_to_numpy(grid.GetCellData().GetArray(name)) for name in ("Volume", "ecc"))
    assert volume.sum() / 1000 == pytest.approx(result.summary["wall_es_ml"], rel=0.02)
    assert np.median(ecc) < -0.1


def test_a_table_loads_no_torch(study, result, tmp_path):
    program = (sys.executable, "-X", "importtime", Path(sys.executable).with_name("vndm"))
    inputs = (study / "ed_mask.nii.gz", study / "tags.csv")
    output = run(tmp_path, *program, "recover", *inputs, "--out", "out", "--light")
    assert "nibabel.nifti1" in output and not re.search(r"\btorch\b", output)
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert summary["peak_ecc"] == pytest.approx(result.summary["peak_ecc"], abs=1e-6)


def test_a_result_names_the_network_that_it_started_from(study, result, params, tmp_path):
    settings = params.variants["from_ed"].network()
    write_network(tmp_path / "model.pt", settings, build_network(settings).state_dict(), "grid")
    found = vndm.recover(study / "ed_mask.nii.gz", study / "tags.csv", model=tmp_path / "model.pt")
    assert (result.summary["method"], found.summary["method"]) == ("tag_fit", "from_ed_refined")
    # An untrained network answers that nothing moves, which is the fit's own start.
    assert found.summary["peak_ecc"] == pytest.approx(result.summary["peak_ecc"], abs=1e-3)


def test_command_line(tmp_path):
    assert "torch" not in run(
        tmp_path,
        sys.executable,
        "-X",
        "importtime",
        Path(sys.executable).with_name("vndm"),
        "--help",
    )
    assert "Cannot read m.nii" in run(
        tmp_path, "vndm", "recover", "m.nii", "tags.csv", "--out", "o", fails=True
    )
