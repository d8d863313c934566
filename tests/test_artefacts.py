"""A patient's scan is followed through its artefacts, and each is named by its cause."""

from dataclasses import replace

import numpy as np
import pytest

import vndm
from benchmarks import stress
from benchmarks.patients import as_patient, thinned
from benchmarks.scoring import path_error_mm, segment_scores
from tests.helpers import ROOT
from vndm.analysis.measures import analyse
from vndm.analysis.segments import segment_of
from vndm.core.arrays import unit
from vndm.fit.model.timeline import Clocks, Timeline
from vndm.fit.pixels.borders import BINS, STEPS_MM, _step_likelihood
from vndm.fit.pixels.still_tags import share_in_blood
from vndm.simulation.artefacts import Artefacts, Coil, Void, Wrap
from vndm.simulation.hard import Lesion
from vndm.simulation.study import Protocol, SimulatedStudy

PROTOCOL = Protocol(3, 2, pixel_mm=1.6, frames=8, first_ms=30, last_ms=480)
CAUSES = {"signal_void", "wrap", "breathing_ghosts", "arrhythmia"}


@pytest.fixture
def study(phantom, params):
    study = SimulatedStudy(*phantom, params, 5)
    study.beat.lesion = None
    return study


def lateral_site(study):
    return study.ed[-1, 2 * study.ed.shape[1] // 3, study.ed.shape[2] // 2]


def scored(study, folder, **changes):
    """The result, the levels of its findings by code, its path error and its segments' scores."""
    scan, mask, points, paths = (folder / name for name in ("scan", "m.nii", "p.csv", "t.csv"))
    times = study.write_scan(scan, replace(PROTOCOL, **changes))
    study.write_points(points, paths, times)
    study.write_mask(mask)
    result, truth = vndm.recover(mask, scan, points=points), analyse(study.walls(times), study.ed)
    levels = {one["code"]: one["level"] for one in result.summary["findings"]}
    segments = segment_scores(result, truth.es, truth.segment_strain[truth.es, :16, 0])
    assert segments["wrong_segments"] == 0
    return result, levels, path_error_mm(result, paths)


def test_a_scar_under_a_void_is_marked_and_within_its_interval(study, tmp_path):
    site = lateral_site(study)
    study.beat.lesion = Lesion(*map(float, study.beat.frame.coordinates(site)[1:]), 18, 1.3, 0)
    result, levels, _ = scored(study, tmp_path, artefacts=Artefacts(void=Void(site, 30)))
    segment, errors = int(segment_of(study.ed, site)), result.function.errors
    assert CAUSES & set(levels) == {"signal_void"}
    assert segment in result.summary["quality"]["segments_with_artefacts"]
    assert errors.mostly_prior[segment - 1] and not errors.mostly_prior[[1, 2, 7, 8]].any()
    assert 1.96 * errors.segments[result.function.es, segment - 1, 0] > 0.08


def test_wrapped_tags_are_subtracted_and_named(study, tmp_path):
    outward = unit(lateral_site(study) * [1, 1, 0])
    wrap = Wrap(outward, lateral_site(study) @ outward - 16, 0.7)
    result, levels, error_mm = scored(study, tmp_path, artefacts=Artefacts(wrap=wrap))
    assert CAUSES & set(levels) == {"wrap"} and error_mm < 0.7
    assert not {2, 3, 8, 9} & set(result.summary["quality"]["segments_with_artefacts"])


def test_wrap_that_holds_the_fit_still_is_seen_in_the_blood(monkeypatch):
    monkeypatch.chdir(ROOT)
    (row,) = stress.score(4125, "wrap")
    assert "wrap" in row["serious"] and abs(row["ecc_off"]) < 0.04


def test_breathing_is_serious(study, tmp_path):
    levels = scored(study, tmp_path, artefacts=Artefacts(breathing_mm=10))[1]
    assert CAUSES & set(levels) == {"breathing_ghosts"} and levels["breathing_ghosts"] == "serious"


def test_uneven_beats_give_the_mean_beat(study, tmp_path):
    result, levels, error_mm = scored(study, tmp_path, arrhythmia=0.3)
    assert CAUSES & set(levels) == {"arrhythmia"} and error_mm < 0.5
    assert result.function.errors.whole[result.function.es, 0] > 0.005


def test_a_surface_coil_loses_no_series(study, tmp_path):
    coil = Coil(-unit(lateral_site(study)), 6)
    result, levels, error_mm = scored(study, tmp_path, artefacts=Artefacts(coil=coil), snr=12)
    assert len(result.summary["quality"]["planes"]) == 5
    assert "serious" not in levels.values() and error_mm < 0.5
    assert np.abs(result.summary["quality"]["epicardium_moved_mm"]) < 0.6


def test_a_thin_wall_is_followed_as_it_bulges(phantom, params, tmp_path):
    study = SimulatedStudy(thinned(phantom[0], "aneurysm", 7), phantom[1], params, 7)
    as_patient(study, PROTOCOL, "aneurysm")
    result, levels, error_mm = scored(study, tmp_path)
    assert result.function.segment_strain[result.function.es, :16, 0].max() > 0
    assert not CAUSES & set(levels) and error_mm < 0.5
    assert result.summary["quality"]["expected_error_mm"] > 0.9 * error_mm


@pytest.mark.parametrize("seed", [7121, 419], ids=["thinned", "beside the lesion"])
def test_a_segment_that_reads_too_normal_is_within_its_interval(monkeypatch, seed):
    monkeypatch.chdir(ROOT)
    (row,) = stress.score(seed, "aneurysm")
    assert row["wrong_segments"] == 0 and not row["serious"]


def test_frames_that_are_spaced_by_their_own_beat_keep_their_phase():
    times, beats = np.arange(1, 11) * 60.0, np.array([1.0, 0.85, 0.9])
    timeline, series = Timeline(times), np.repeat(range(3), 10)
    for own, expected in ((np.outer(beats, times), 1.0), (np.tile(times, 3), np.mean(1 / beats))):
        clocks = Clocks(own.ravel(), series, 0, 1 / beats - 1, free=True)
        clocks.values = np.outer(1 / beats - 1, [0, 1, 0])
        assert np.allclose(clocks.mean_beat(timeline, times), timeline.weights(expected * times))


def test_still_tags_count_as_far_as_the_blood_shows_them():
    overlay = np.cos(np.arange(40.0)).reshape(4, 10)
    blood = np.tile(np.arange(10) < 5, (4, 1)) * 1.0
    assert share_in_blood(overlay, overlay, blood) == pytest.approx(1)
    assert share_in_blood(overlay, overlay * (1 - blood), blood) == 0


def test_a_surface_that_no_sector_shows_has_no_borders():
    found = _step_likelihood(np.zeros((0, 3, len(BINS), 3, 3)), np.ones((0, 3)))
    assert found.shape == (0, len(STEPS_MM))
