"""From rendered DICOM to motion."""

import logging
from dataclasses import replace

import nibabel as nib
import numpy as np
import pydicom
import pytest
from scipy import ndimage

import vndm
from benchmarks.scoring import path_error_mm
from vndm.analysis.measures import analyse
from vndm.core.arrays import transform
from vndm.scans.pattern import measure_pattern
from vndm.scans.series import Series
from vndm.simulation.dicom import write_series
from vndm.simulation.hard import Lesion
from vndm.simulation.render import Body
from vndm.simulation.study import Protocol, SimulatedStudy
from vndm.study.from_scan import _faded_from

CLINICAL = Protocol(3, 2, tag_mm=8, pixel_mm=1.7, frames=13, first_ms=40, last_ms=640, rate=0.04)
SHIFTED_SERIES, SHIFT_MM = 1, np.array([2.5, -2.0, 0.0])
PRIVATE = {"PatientName": "Quixote^Dulcinea", "PatientID": "ID90210", "StudyDate": "19870604"}


@pytest.fixture(scope="module")
def study(phantom, params):
    study = SimulatedStudy(*phantom, params, 5)
    study.beat.lesion = Lesion(1.4, 2.1, 17, 0.9, 0)
    return study


@pytest.fixture(scope="module")
def series(study):
    scan = [one for one, _ in study.scan(CLINICAL)]
    moved = np.eye(4)
    moved[:3, 3] = study.world_from_heart[:3, :3] @ SHIFT_MM
    one = scan[SHIFTED_SERIES]
    scan[SHIFTED_SERIES] = replace(one, world_from_pixel=moved @ one.world_from_pixel)
    return scan


@pytest.fixture(scope="module")
def truth(study, series):
    return analyse(study.walls(series[0].times_ms), study.ed)


def written(series, folder):
    for number, one in enumerate(series, 1):
        write_series(one, folder, number)
    return folder


@pytest.fixture(scope="module")
def folder(study, series, tmp_path_factory):
    folder = tmp_path_factory.mktemp("images")
    study.write_mask(folder / "mask.nii.gz")
    study.write_points(folder / "points.csv", folder / "truth.csv", series[0].times_ms)
    for file in written(series, folder / "Quixote").iterdir():
        dataset = pydicom.dcmread(file)
        dataset.update(PRIVATE | {"SeriesDescription": "tags of Dulcinea"})
        dataset.save_as(file)
    return folder


@pytest.fixture(scope="module")
def result(folder):
    log, level = logging.getLogger("vndm"), logging.getLogger("vndm").level
    handler = logging.FileHandler(folder / "log.txt")
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    files = {"points": folder / "points.csv", "out": folder / "out"}
    yield vndm.recover(folder / "mask.nii.gz", folder / "Quixote", **files)
    log.removeHandler(handler)
    log.setLevel(level)
    handler.close()


def codes(result):
    return {finding["code"]: finding["level"] for finding in result.summary["findings"]}


def test_motion_and_strain_refer_to_the_moment_of_tagging(folder, series, truth, result):
    assert path_error_mm(result, folder / "truth.csv") < 0.45
    assert not result.summary["warnings"]
    np.testing.assert_allclose(result.times_ms, series[0].times_ms)
    found = result.function
    np.testing.assert_allclose(found.global_strain[:, :2], truth.global_strain[:, :2], atol=0.012)
    assert found.global_strain[0, 0] < -0.003 and found.cavity_ml[0] < found.edv_ml
    assert result.summary["peak_twist_deg"] == pytest.approx(truth.twist_deg.max(), abs=1.2)


def test_a_weak_region_keeps_its_contrast(truth, result):
    true, found = (one.segment_strain[truth.es, :16, 0] for one in (truth, result.function))
    contrast = (found[true.argmax()] - np.median(found)) / (true.max() - np.median(true))
    assert 0.7 < contrast < 1.3


def test_each_series_has_its_own_shift(study, result):
    planes = result.summary["quality"]["planes"]
    shifts = np.array([plane["shift_mm"] for plane in planes]) @ study.world_from_heart[:3, :3]
    shifts[SHIFTED_SERIES] -= SHIFT_MM
    assert np.abs(shifts[:, :2]).max() < 0.9


def test_nothing_of_the_patient_reaches_an_output_or_the_log(folder, result):
    files = [folder / "log.txt", *(p for p in (folder / "out").rglob("*") if p.is_file())]
    assert "Fitting the motion" in files[0].read_text() and len(files) > 8
    for file in files:
        for secret in (b"Quixote", b"Dulcinea", b"ID90210", b"19870604", b"1987-06"):
            assert secret not in file.read_bytes(), file


def test_the_measured_tags_are_read_back_with_their_delay(folder, truth, result):
    table = folder / "out/tags.csv"
    assert table.read_text().startswith("plane,tag,frame,x,y,z,time_ms\n")
    again = vndm.recover(folder / "mask.nii.gz", table, points=folder / "points.csv")
    assert path_error_mm(again, folder / "truth.csv") < 0.65
    np.testing.assert_allclose(again.times_ms, result.times_ms)
    ecc, true = again.function.global_strain[:, 0], truth.global_strain[:, 0]
    assert ecc[0] == pytest.approx(true[0], rel=0.6) and np.abs(ecc - true)[:-1].max() < 0.015
    # Only the apical plane has the last frame.
    assert len(ecc) - 1 in again.summary["quality"]["weak_frames"]
    assert abs(ecc[-1] - true[-1]) < 2.5 * again.function.errors.whole[-1, 0]
    assert "serious" not in codes(again).values()


def test_the_drawn_lines_lie_on_the_dark_tags(result):
    shown = result.image_series[0]
    for frame in (1, result.function.es):
        at = np.concatenate(shown.tag_lines[frame])
        rows, columns = at[np.isfinite(at[:, 0])].round().astype(int).T
        on_lines = shown.pixels[frame, rows, columns].mean()
        assert len(rows) > 50 and on_lines < 0.8 * shown.pixels[frame, rows + 2, columns].mean()
        assert len(shown.wall[frame]) >= 2


def test_one_slice_with_faded_tags_and_a_mask_far_off(folder, series, truth, tmp_path):
    faded, rng = series[1].pixels.copy(), np.random.default_rng(0)
    faded[9:] = np.abs(rng.normal(0.6, 0.05, faded[9:].shape))
    away = np.eye(4)
    away[:3, 3] = series[1].world_from_pixel[:3, :2] @ [4, 0]
    one = replace(series[1], pixels=faded, world_from_pixel=away @ series[1].world_from_pixel)
    found = vndm.recover(
        folder / "mask.nii.gz", written([one], tmp_path / "scan"), points=folder / "points.csv"
    )
    at_es = found.strain.query(f"frame == {truth.es}").set_index("segment")
    np.testing.assert_allclose(
        at_es.loc[7:12, "ecc"].mean(), truth.segment_strain[truth.es, 6:12, 0].mean(), atol=0.025
    )
    assert at_es.loc[1:6, "ecc"].isna().all() and at_es[["ell", "err"]].isna().all(axis=None)
    assert found.summary["peak_twist_deg"] is found.summary["ef_percent"] is None
    assert found.points["x"].isna().all()
    assert found.summary["quality"]["faded_from_frame"] == 9
    assert {"one_view_only", "tags_faded", "images_offset"} <= codes(found).keys()


def test_line_tags_in_two_series_of_a_mouse(study, folder, tmp_path):
    small = np.diag([0.08, 0.08, 0.08, 1])
    protocol = Protocol(1, 0, lines=True, sharp=False, frames=8, last_ms=380, shift_mm=1)
    scan = [
        replace(
            one,
            world_from_pixel=small @ one.world_from_pixel @ np.diag([1, 1, 1 / 0.08, 1]),
            thickness_mm=0.08 * one.thickness_mm,
            times_ms=one.times_ms / 7,
            beat_ms=one.beat_ms / 7,
        )
        for one, _ in study.scan(protocol)
    ]
    mask = nib.load(folder / "mask.nii.gz")
    nib.save(nib.Nifti1Image(np.asarray(mask.dataobj), small @ mask.affine), tmp_path / "m.nii")
    found = vndm.recover(tmp_path / "m.nii", written(scan, tmp_path / "scan"))
    true = analyse(study.walls(7 * scan[0].times_ms), study.ed)
    np.testing.assert_allclose(
        found.function.segment_strain[:, 6:12, 0].mean(axis=1),
        true.segment_strain[:, 6:12, 0].mean(axis=1),
        atol=0.02,
    )
    assert found.summary["edv_ml"] == pytest.approx(true.edv_ml * 0.08**3, rel=0.05)
    heights = transform(np.linalg.inv(scan[0].world_from_pixel), found.tags[list("xyz")].values)
    assert found.tags["plane"].nunique() == 1 and np.abs(heights[:, 2]).max() < 1e-3
    one_way = vndm.recover(tmp_path / "m.nii", tmp_path / "scan", series="1", keep_wall=True)
    assert one_way.summary["edv_ml"] == pytest.approx(true.edv_ml * 0.08**3, rel=0.03)
    assert codes(one_way)["one_tag_direction"] == "serious"


def test_a_plane_that_the_wall_leaves_has_not_faded():
    assert _faded_from(np.array([-1, -1, 0, 0, 0, 0, -1, 0])) is None
    assert _faded_from(np.array([-1, 1, -1, -1, 0, 1, 1, -1, 1])) == 5


def test_a_mask_that_no_plane_meets(folder, tmp_path):
    mask = nib.load(folder / "mask.nii.gz")
    far = mask.affine + np.pad([[400], [0], [0]], [(0, 1), (3, 0)])
    nib.save(nib.Nifti1Image(np.asarray(mask.dataobj), far), tmp_path / "far.nii")
    with pytest.raises(vndm.VndmError, match="None of the scan's 5 tagged series meets"):
        vndm.recover(tmp_path / "far.nii", folder / "Quixote", out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_tags_are_found_beside_much_untagged_blood(study):
    protocol = Protocol(0, 1, sharp=False, frames=6, first_ms=45, last_ms=400, body=Body(fat_mm=0))
    ((one, _),) = study.scan(protocol)
    assert len(measure_pattern(one).waves) == 2


@pytest.mark.parametrize(("pixel_mm", "tagged"), [(0.4, True), (1.5, False)])
def test_irregular_stripes_as_wide_as_chambers_are_anatomy(pixel_mm, tagged):
    noise = np.random.default_rng(0).normal(size=(240, 240))
    bends = ndimage.gaussian_filter(noise, 16)
    stripes = np.cos(2 * np.pi * np.arange(240) / 20 + 1.1 * bends / bends.std())
    pixels = 100 * (1 + np.linspace(0.6, 0.3, 8)[:, None, None] * stripes)
    grid = np.diag([pixel_mm, pixel_mm, 1, 1])
    found = measure_pattern(Series("", pixels, 40.0 * np.arange(8), grid, 8.0))
    assert (found is not None) == tagged
