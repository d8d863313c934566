"""Strain is read on the wall that the images show, whatever the mask, and with none."""

import json
import shutil

import nibabel as nib
import numpy as np
import pytest

import vndm
from tests.helpers import bullet
from tests.test_images import codes, written
from vndm.alignment.gauge import WallGauge
from vndm.alignment.posterior import TRIALS_MM, Borders, WallPrior, estimate_layout
from vndm.alignment.surfaces import SurfaceModes, depths_of, wall_between
from vndm.analysis.measures import analyse
from vndm.core.arrays import transform
from vndm.geometry.mesh import interpolate_layers, layer_gaps, normals
from vndm.masks.cohorts.finder import find_mask
from vndm.masks.settings import MaskSettings
from vndm.reporting.destination import check_destination
from vndm.scans.reading import read_scan
from vndm.segmentation.network import load_network
from vndm.segmentation.tagged import contours
from vndm.segmentation.tagged.features import CHANNELS, reoriented, reoriented_maps, tag_features
from vndm.simulation.cines import tagged_training
from vndm.simulation.study import Protocol, SimulatedStudy
from vndm.study import from_tags
from vndm.study.checks.surfaces import far_from_start
from vndm.study.fitted import SurfacesMoved
from vndm.study.from_cine import holds_mask
from vndm.study.wall import fit_wall
from vndm.wall.contours import Ellipsoid, PlaneContours

PROTOCOL = Protocol(3, 2, pixel_mm=1.6, frames=9, first_ms=30, last_ms=520, shift_mm=0.5)
TOO_SMALL_MM = 1.5


@pytest.fixture(scope="module")
def study(phantom, params):
    return SimulatedStudy(*phantom, params, 5)


@pytest.fixture(scope="module")
def folder(study, tmp_path_factory):
    folder = tmp_path_factory.mktemp("wall")
    written([one for one, _ in study.scan(PROTOCOL)], folder / "scan")
    study.write_mask(folder / "small.nii.gz", outward_mm=(-TOO_SMALL_MM, -TOO_SMALL_MM))
    return folder


@pytest.fixture(scope="module")
def fitted(folder):
    return vndm.recover(folder / "small.nii.gz", folder / "scan", out=folder / "out", light=True)


@pytest.fixture(scope="module")
def truth(study, fitted):
    return analyse(study.walls(fitted.times_ms), study.ed)


def mid_ecc_off(result, truth):
    found, true = (one.segment_strain[truth.es, 6:12, 0] for one in (result.function, truth))
    return found.mean() - true.mean()


def distances_mm(wall, study):
    """How far outside the true surfaces those of a wall in the world lie, away from its ends."""
    wall, gauge = transform(np.linalg.inv(study.world_from_heart), wall), WallGauge(study.ed, 0)
    inner, outer = (gauge.signed_distances(one[15:42].reshape(-1, 3)).mm for one in wall[[0, -1]])
    return np.stack([inner[0], -outer[1]])


def test_shifts_and_surfaces_are_told_apart_despite_stray_borders():
    ed, rng = interpolate_layers(bullet((25, 33), 90), 3), np.random.default_rng(0)
    shifts = np.array([[2.0, 0, 0], [-2, 1, 0], [0, -1, 0], [0, 0, 0]])
    series, surface, v = np.indices((4, 2, 32)).reshape(3, -1)
    ring = 12 + 5 * series
    inward = normals(ed[[0, -1]])[surface, ring, v] * (1 - 2 * surface)[:, None]
    seen = (inward * shifts[series]).sum(axis=1) + (1 - 2 * surface) * 1.2
    seen += rng.normal(0, 0.3, len(seen)) - 4 * (rng.random(len(seen)) < 0.15)
    curves = np.tile(np.log(np.exp(-((TRIALS_MM / 0.3) ** 2) / 2) + 0.02), (1, len(seen), 1))
    borders = Borders(series, surface, ed[2 * surface, ring, v], inward, curves, seen)
    layout = estimate_layout(borders, SurfaceModes.of(ed), 4, WallPrior(0.4))
    np.testing.assert_allclose(layout.shifts[:, :2], shifts[:, :2], atol=0.35)
    np.testing.assert_allclose(layout.offsets[:, 12:].mean(axis=(1, 2)), 1.2, atol=0.25)


def test_no_offset_closes_the_wall_or_the_cavity():
    ed = interpolate_layers(bullet((6, 12), 60), 3)
    for inner, outer in ((5, -5), (-9, -9)):
        offsets = np.broadcast_to(np.reshape([inner, outer], (2, 1, 1)), (2, *ed.shape[1:3]))
        wall = wall_between(ed, depths_of(ed, offsets))
        assert layer_gaps(wall).min() > 0.5 and (wall[0, 5:, 0, 1] < -0.3).all()


def test_a_mask_that_is_too_small_does_not_move_the_strain(study, truth, fitted):
    assert abs(mid_ecc_off(fitted, truth)) < 0.007 and "serious" not in codes(fitted).values()
    assert np.abs(distances_mm(fitted.reference, study).mean(axis=1)).max() < 0.4
    quality = fitted.summary["quality"]
    assert fitted.summary["wall_source"] == "images" and quality["wall_sd_mm"] < 0.8
    for surface in ("endocardium", "epicardium"):
        assert quality[f"{surface}_moved_mm"] == pytest.approx(TOO_SMALL_MM, abs=0.5)


def test_the_report_draws_both_walls_and_says_how_far_apart_they_are(folder, fitted):
    shown = fitted.image_series[1]
    own, given = (np.ptp(max(one[0], key=len), axis=0) for one in (shown.wall, shown.given_wall))
    np.testing.assert_allclose((own - given) * shown.spacing_mm, 2 * TOO_SMALL_MM, atol=1.3)
    page = (folder / "out/report.html").read_text(encoding="utf-8")
    moved = fitted.summary["quality"]["endocardium_moved_mm"]
    assert f"endocardium {moved:.1f} mm outside the mask" in page and "given-lines" in page


def test_the_masks_wall_can_be_kept_exactly(folder, truth, fitted):
    kept = vndm.recover(folder / "small.nii.gz", folder / "scan", keep_wall=True)
    given = fit_wall(folder / "small.nii.gz", MaskSettings(), lps=False).placement
    np.testing.assert_allclose(
        transform(given.heart_from_world, kept.reference), given.ed, atol=1e-6
    )
    assert kept.summary["wall_source"] == "mask" and mid_ecc_off(kept, truth) < -0.012
    assert kept.summary["peak_ecc_sd"] > 2 * fitted.summary["peak_ecc_sd"]


def test_the_fitted_mask_gives_the_fitted_wall_and_is_never_lost(folder, study, fitted, tmp_path):
    again = fit_wall(folder / "out/fitted_mask.nii.gz", MaskSettings(), lps=False)
    to_world = np.linalg.inv(again.placement.heart_from_world)
    before, after = (
        distances_mm(one, study)
        for one in (fitted.reference, transform(to_world, again.placement.ed))
    )
    np.testing.assert_allclose(after.mean(axis=1), before.mean(axis=1), atol=0.2)
    np.testing.assert_allclose(to_world[:3, :3], fitted.heart_from_world[:3, :3].T, atol=0.06)
    assert not again.findings
    out = shutil.copytree(folder / "out", tmp_path / "out")
    check_destination(out, [])
    nib.save(nib.load(folder / "small.nii.gz"), out / "fitted_mask.nii.gz")
    with pytest.raises(vndm.VndmError, match="fitted_mask.nii.gz that is in use or was corrected"):
        check_destination(out, [])


def test_an_earlier_result_among_a_subjects_files_is_not_its_mask(folder, fitted, tmp_path):
    shutil.copytree(folder / "out", tmp_path / "result")
    assert not holds_mask(tmp_path, MaskSettings())
    shutil.copy(folder / "out/fitted_mask.nii.gz", tmp_path)
    assert find_mask(tmp_path, MaskSettings()).name == "fitted_mask.nii.gz"


def test_a_far_offset_is_kept_and_named(folder, truth, tmp_path):
    mask = nib.load(folder / "small.nii.gz")
    moved = mask.affine + np.outer([18, -15, 6, 0], [0, 0, 0, 1])
    nib.save(nib.Nifti1Image(np.asarray(mask.dataobj), moved), tmp_path / "m.nii")
    found = vndm.recover(tmp_path / "m.nii", folder / "scan")
    np.testing.assert_allclose(found.summary["quality"]["offset_mm"], [-18, 15, -6], atol=3)
    assert abs(mid_ecc_off(found, truth)) < 0.012 and "images_far_offset" in codes(found)


def test_a_mask_at_fault_is_flagged_and_not_bent_to_fit(folder, tmp_path):
    mask = nib.load(folder / "small.nii.gz")
    nib.save(nib.Nifti1Image(np.asarray(mask.dataobj)[..., ::-1], mask.affine), tmp_path / "m.nii")
    found = vndm.recover(tmp_path / "m.nii", folder / "scan", series="2,4")
    assert found.summary["wall_source"] == "mask" and "serious" in codes(found).values()


def test_borders_far_from_the_masks_are_serious(folder):
    wall = fit_wall(folder / "small.nii.gz", MaskSettings(), lps=False)
    near, far = (far_from_start(SurfacesMoved(0, 0, rms, False), wall) for rms in (2.2, 3.5))
    assert near == [] and [(one.code, one.level) for one in far] == [
        ("wall_far_from_mask", "serious")
    ]


def test_tags_alone_give_the_wall_its_segments_and_its_strain(folder, study, truth):
    found = vndm.recover(folder / "scan", out=folder / "alone", light=True)
    summary = json.loads((folder / "alone/summary.json").read_text())
    assert summary["mask_source"] == "tags"
    warned = {code for code, level in codes(found).items() if level != "note"}
    assert warned <= {"no_still_tissue"}  # one plane happens to miss the simulated organs
    assert abs(mid_ecc_off(found, truth)) < 0.012
    assert summary["edv_ml"] == pytest.approx(truth.edv_ml, rel=0.12)
    assert np.abs(distances_mm(found.reference, study)).mean() < 0.8
    # Anterior, the septum's side and the long axis, each within 15 degrees.
    assert (found.heart_from_world @ study.world_from_heart).diagonal().min() > 0.966
    assert (folder / "alone/fitted_mask.nii.gz").exists()


@pytest.mark.parametrize(("series", "level"), [("1-3", "note"), ("2", "warning")])
def test_short_axes_alone_leave_the_volumes_empty(folder, truth, series, level, tmp_path):
    found = vndm.recover(folder / "scan", series=series, out=tmp_path / "out", light=True)
    assert abs(mid_ecc_off(found, truth)) < 0.02 and codes(found)["level_assumed"] == level
    assert {found.summary[key] for key in ("edv_ml", "wall_ed_ml", "ef_percent")} == {None}
    assert (found.summary["peak_twist_deg"] or 1) > 0
    assert "EDV and the wall&#39;s volume" in (tmp_path / "out/report.html").read_text("utf-8")


def test_a_long_axis_alone_is_not_taken_for_a_ring(folder):
    with pytest.raises(vndm.VndmError, match="takes a short-axis slice"):
        vndm.recover(folder / "scan", series="4")


def slice_at(z, radius, share=1):
    spokes = np.exp(2j * np.pi * np.linspace(0, share, 80))
    inner, outer = (np.c_[r * spokes.real, r * spokes.imag, [z] * 80] for r in (radius, radius + 8))
    return PlaneContours(np.eye(3)[2], inner, outer, inner[:0], inner[:0], float(share == 1))


def test_a_conical_hearts_three_slices_lie_in_its_three_levels(folder, monkeypatch):
    planes = [slice_at(-20, 10), slice_at(0, 20), slice_at(20, 27)]
    monkeypatch.setattr("vndm.segmentation.tagged.contours.ventricle_contours", lambda _: planes)
    placement = from_tags.wall_from_tags(read_scan(folder / "scan", "1"), lps=False).placement
    heights = placement.to_heart(np.array([plane.inner[0] for plane in planes]))[:, 2]
    cavity = placement.ed[0, ..., 2]
    assert list(np.floor(3 * (heights - cavity.min()) / np.ptp(cavity))) == [0, 1, 2]


def test_an_unseen_rv_and_an_unseen_part_of_the_wall_are_named(folder, monkeypatch):
    planes = [slice_at(-25, 15, 1), slice_at(0, 23, 0.6), slice_at(25, 25, 1)]
    monkeypatch.setattr("vndm.segmentation.tagged.contours.ventricle_contours", lambda _: planes)
    wall = from_tags.wall_from_tags(read_scan(folder / "scan", "1"), lps=False)
    said = {one.code: one for one in wall.findings}
    assert "--rv-insertion" in said["no_right_ventricle"].message and not wall.has_rv
    assert said["wall_not_seen"].level == "serious"
    assert wall.placement.heart_from_world[2, 2] > 0.99  # the apex is at the narrow end


def test_a_larger_ring_that_stands_still_is_not_the_ventricle(monkeypatch):
    rows, columns = np.indices((64, 128))
    shares, motion = np.zeros((3, 64, 128)), np.zeros((2, 64, 128))
    for centre, outer, inward_mm in ((30, 20, 1.0), (90, 28, 0.0)):
        spokes = np.stack([rows - 32, columns - centre])
        radius = np.hypot(*spokes)
        shares[:2] += [radius < 14, (radius >= 14) & (radius < outer)]
        motion += (radius < outer) * (3 - inward_mm * spokes / np.maximum(radius, 1))
    monkeypatch.setattr(contours, "_predicted", lambda *_: (shares, np.eye(4), motion))
    (found,) = contours.ventricle_contours([None])
    np.testing.assert_allclose(found.inner.mean(axis=0), [32, 30, 0], atol=0.5)


@pytest.mark.parametrize("view", [1, 6])
def test_the_features_turn_with_the_images(folder, view):
    series = read_scan(folder / "scan", "2").tagged[0].series
    turned = tag_features(reoriented_maps(series.pixels, view), series.times_ms, 6.5)
    expected = reoriented(tag_features(series.pixels, series.times_ms, 6.5), view)
    np.testing.assert_allclose(turned, expected, atol=0.01)


def test_the_network_for_tags_trains_from_its_command(tmp_path, monkeypatch):
    for name, value in {"FILES": 2, "SERIES_PER_FILE": 2, "BATCH": 2, "PIXELS": 32}.items():
        monkeypatch.setattr(tagged_training, name, value)
    tagged_training.train(tmp_path / "weights.npz", steps=2)
    first = load_network(tmp_path / "weights.npz").stem[0][0].weight
    assert first.shape[1] == CHANNELS and first.isfinite().all()
    assert len(list(tmp_path.iterdir())) == 1


@pytest.mark.parametrize(("error_mm", "least", "most"), [(0.0, 0.3, 0.5), (1.2, 0.8, 1.6)])
def test_a_table_tells_how_wrong_its_mask_is(phantom, params, tmp_path, error_mm, least, most):
    study = SimulatedStudy(*phantom, params, 5)
    study.write_mask(tmp_path / "mask.nii", error_mm=error_mm)
    study.write_tags(tmp_path / "tags.csv", noise_mm=0.5)
    quality = vndm.recover(tmp_path / "mask.nii", tmp_path / "tags.csv").summary["quality"]
    assert least < quality["wall_sd_mm"] < most


@pytest.mark.parametrize("thickness", [30.0, 1e15])
def test_a_wall_that_is_far_too_thick_misses_its_contour(thickness):
    shape = Ellipsoid(np.eye(4), 25.0, 90.0, thickness)
    found = shape.distances(np.array([[35.0, 0, -30]]), surface=1)
    assert found == pytest.approx(10 - thickness)
