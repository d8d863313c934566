"""Scans that invite a slip by one tag, and the cross-check of the result."""

from dataclasses import replace

import numpy as np
import pytest

import vndm
from benchmarks import stress
from benchmarks.scoring import path_error_mm
from tests.helpers import ROOT, bullet
from vndm.analysis.uncertainty import expected_errors_mm, standard_errors_of
from vndm.core.findings import Finding
from vndm.fit.pixels.bends import measure_bends
from vndm.fit.pixels.cross_check import cross_check
from vndm.fit.pixels.views import View
from vndm.fit.settings import TagFitSettings
from vndm.fit.tracks.fit import fit_motion
from vndm.geometry.mesh import interpolate_layers
from vndm.scans.flow import flow_at, optical_flow
from vndm.simulation.dicom import write_series
from vndm.simulation.render import Body
from vndm.simulation.scanner import acquire
from vndm.simulation.study import Protocol, SimulatedStudy
from vndm.study.checks.slips import disputed_mm, slip_findings, with_unconfirmed_tags_weighed

SPACING, SIZE = 6.0, 90
WAVES = 2 * np.pi / SPACING * np.eye(3)[:2]
POINTS = np.random.default_rng(0).uniform(30, 60, (60, 2))
PATH = np.outer([0, 1, 2, 3, 4, 4, 3, 2, 1, 0], [1.0, 0.5])


def moving_grid(path, bend=0.0):
    places = np.moveaxis(np.indices((SIZE, SIZE)), 0, -1) - path[:, None, None]
    angles = 2 * np.pi / SPACING * places + np.multiply.outer(bend, [1, 0])
    affine = np.eye(4)
    affine[:2, 3] = -SIZE / 2
    times, pixels = 20 + 80.0 * np.arange(len(path)), (1 + 0.5 * np.cos(angles)).prod(axis=-1)
    phases = WAVES @ -affine[:3, 3]
    return View("series 3", "series 3", pixels, times, affine, 8, WAVES, phases, 850, 850, (), 0)


def check_of(path, found):
    return cross_check(moving_grid(path), POINTS + found[:, None], np.ones(len(path), bool))


def test_optical_flow_follows_a_grid():
    flow = optical_flow(moving_grid(PATH).pixels, SPACING)
    steps = flow_at(flow, np.tile(POINTS, (9, 1, 1)))
    np.testing.assert_allclose(steps.mean(axis=1), np.diff(PATH, axis=0), atol=0.03)


@pytest.mark.parametrize("radians", [0.0, 5.0])
def test_a_bend_of_over_half_a_spacing_is_measured(radians):
    places = np.moveaxis(np.indices((SIZE, SIZE)), 0, -1) - SIZE / 2
    bend = radians * places.prod(axis=-1) / 30**2 * 2
    view = moving_grid(PATH[:1], bend)
    wall = interpolate_layers(bullet((22, 32), 90, (20, 40)), 5)
    ring = np.abs(np.linalg.norm(places, axis=-1) - 27) < 3
    bends, series = measure_bends([view], wall, np.zeros((1, 3))), np.zeros(ring.sum(), int)
    found = bends.angles(series, bends.terms(series, view.places(np.argwhere(ring))))
    assert np.abs(np.angle(np.exp(1j * (found[:, 0] - bend[ring])))).mean() < 0.4
    assert np.abs(found[:, 1]).mean() < 0.1


@pytest.mark.parametrize(("contrast", "moved"), [(0.45, 0.0), (0.0, 2.0)])
def test_bends_are_measured_before_the_wall_moves_if_a_weak_first_image_has_tags(contrast, moved):
    view = moving_grid(np.array([[0, 0], [2.0, 0]]))
    first = (
        1 + contrast * (view.pixels[0] - 1) + np.random.default_rng(0).normal(0, 0.1, (SIZE,) * 2)
    )
    view = replace(view, pixels=np.stack([first, view.pixels[1]]), first_tagged=1)
    wall = interpolate_layers(bullet((22, 32), 90, (20, 40)), 5)
    bends, place = measure_bends([view], wall, np.zeros((1, 3))), np.array([[27.0, 0, 0]])
    found = bends.angles(np.zeros(1, int), bends.terms(np.zeros(1, int), place))
    assert np.abs(found).max() == pytest.approx(2 * np.pi / SPACING * moved, abs=0.3)


def test_a_right_fit_is_not_disputed():
    assert slip_findings([check_of(PATH, PATH)]) == []


def test_a_fit_that_drifts_onto_the_next_tag_is_named_with_its_frame():
    drift = np.outer(np.clip(np.arange(10) - 3, 0, 5) / 5, [0, SPACING])
    wrong, right = check_of(PATH, PATH + drift), check_of(PATH, PATH)
    (finding,) = slip_findings([wrong, right])
    assert (finding.code, finding.level) == ("tags_slipped", "serious")
    assert "series 3 from frame 7" in finding.message or "from frame 6" in finding.message
    assert slip_findings([wrong, *[right] * 15])[0].level == "warning"
    assert disputed_mm([wrong, right], wrong.view.times_ms)[[2, 9]].tolist() == [0, SPACING / 2]


def test_a_slip_that_optical_flow_shares_shows_in_the_return_to_the_start():
    true = np.outer([0, 1, 5.5, 6, 6, 5, 4, 3, 2, 1], [1.0, 0])
    slipped = true - np.outer(np.arange(10) >= 2, [SPACING, 0])
    assert check_of(true, slipped).slipped[-1] == 1
    assert [one.code for one in slip_findings([check_of(true, true)])] == ["frames_far_apart"]


def test_tags_that_nothing_confirms_are_serious_beside_a_misfit():
    far, ghosts = (
        Finding("frames_far_apart", "note", ""),
        Finding("breathing_ghosts", "warning", ""),
    )
    assert with_unconfirmed_tags_weighed([far]) == [far]
    assert with_unconfirmed_tags_weighed([ghosts]) == [ghosts]
    assert with_unconfirmed_tags_weighed([far, ghosts])[0].level == "serious"


def test_a_base_that_descends_by_a_tag_is_not_taken_for_an_apex_that_rises(monkeypatch):
    monkeypatch.chdir(ROOT)
    (row,) = stress.score(6103, "arrhythmia")
    assert row["error_mm"] < 1.2 and row["wrong_segments"] == 0


def test_a_dispute_or_the_edge_of_a_void_widens_the_intervals(phantom, params):
    walls = SimulatedStudy(*phantom, params, 5).walls()[:8]
    tags = acquire(walls, params.clip.model_copy(update={"tags": "grid"}), 0)[0]
    narrow = fit_motion(walls[0], tags, TagFitSettings(rings=6, around=7, steps=4))
    widened, seen = replace(narrow, disputed_mm=np.eye(8)[6]), np.ones((17, 4), bool)
    errors = [expected_errors_mm(motion, 0.4) for motion in (narrow, widened)]
    sds = [standard_errors_of(motion, 0.4, seen).whole[:, 0] for motion in (narrow, widened)]
    assert errors[1][6] > 0.9 > errors[0][6] and errors[1][5] == errors[0][5]
    assert sds[1][6] > 3 * sds[0][6] and sds[1][5] == sds[0][5]
    touched = np.outer([0.15, 0], np.arange(17) == 7)
    clear, spoilt = (
        standard_errors_of(narrow, 0.4, seen, spoilt=x) for x in (0 * touched, touched)
    )
    assert spoilt.segments[7, 7, 0] > 0.018 > 2 * clear.segments[7, 7, 0]
    assert spoilt.segments[7, 9, 0] == clear.segments[7, 9, 0] and not spoilt.mostly_prior[7]


def test_few_gated_frames_with_fine_bent_tags_and_a_damaged_image(phantom, params, tmp_path):
    study, body = SimulatedStudy(*phantom, params, 5), Body(bend_mm=1, fat_shift=0.4)
    protocol = Protocol(3, 2, tag_mm=5.5, frames=10, first_ms=0, last_ms=810, gated=True, body=body)
    scan = [series for series, _ in study.scan(protocol)]
    scan[0].pixels[7] = 0
    for number, series in enumerate(scan, 1):
        write_series(series, tmp_path / "scan", number)
    study.write_mask(tmp_path / "mask.nii.gz")
    study.write_points(tmp_path / "points.csv", tmp_path / "truth.csv", scan[0].times_ms)
    found = vndm.recover(
        tmp_path / "mask.nii.gz", tmp_path / "scan", points=tmp_path / "points.csv"
    )
    truth = study.followed(study.walls(scan[0].times_ms))
    assert np.linalg.norm(np.diff(truth, axis=0), axis=2).max() > protocol.tag_mm / 2
    assert path_error_mm(found, tmp_path / "truth.csv") < 0.5
    assert [one["code"] for one in found.summary["findings"] if one["level"] != "note"] == [
        "image_damaged"
    ]
    np.testing.assert_allclose(found.times_ms, scan[0].times_ms)
    times = found.tags.query("plane == 'series 1'").groupby("frame")["time_ms"].first()
    assert times.to_dict() == pytest.approx(dict(enumerate(scan[0].times_ms)))
