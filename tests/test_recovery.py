from dataclasses import fields, replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from tests.helpers import bullet
from vndm.analysis.measures import analyse
from vndm.analysis.segments import NAMES, segment_of
from vndm.analysis.strain import cell_volumes
from vndm.analysis.uncertainty import standard_errors_of
from vndm.core.settings import SearchSpace
from vndm.fit.model.residuals import NormalEquations, Nuisance
from vndm.fit.settings import TagFitSettings
from vndm.fit.tracks.fit import fit_motion, fit_tracks
from vndm.geometry.distances import mae_mm
from vndm.geometry.mesh import interpolate_layers
from vndm.geometry.planes import turn_about_z
from vndm.paper.baselines.mdm import moving_least_squares
from vndm.paper.baselines.methods import BASELINES, refine
from vndm.paper.baselines.ndm import Outlines
from vndm.paper.baselines.settings import RefinedSettings
from vndm.paper.tuning import tune
from vndm.simulation.hard import Beat
from vndm.simulation.scanner import acquire
from vndm.tags.observations import Observations

WALL = interpolate_layers(bullet((25, 33), 90), 9)
COARSE = {"rings": 7, "around": 8}


def scanned(walls, params, **faults):
    return acquire(walls, params.clip.model_copy(update={"tags": "grid", **faults}), 0)[0]


def test_observations_hold_no_material_coordinates():
    assert "material" not in {field.name for field in fields(Observations)}


@pytest.mark.parametrize(
    ("name", "share"),
    [("interpolation", 0.5), ("mdm", 0.25), ("mdm_in_plane", 0.5), ("ndm", 0.5), ("tag_fit", 0.06)],
)
def test_methods_beat_no_motion(cycle, params, name, share):
    truth, tags = cycle[:7, ::2], acquire(cycle[:7], params.clip, 0)[0]
    given = Outlines.of(truth) if name == "ndm" else tags
    found = BASELINES[name](truth[0], given, params.baseline[name].start)
    assert mae_mm(found, truth) < share * mae_mm(BASELINES["still"](truth[0], tags, None), truth)


def test_moving_least_squares_reproduces_a_linear_field():
    rng = np.random.default_rng(0)
    particles, places = rng.normal(0, 20, (300, 3)), rng.normal(0, 10, (50, 3))
    np.testing.assert_allclose(
        moving_least_squares(particles, places, 24) @ particles, places, atol=0.05
    )


def test_rigid_motion_gives_zero_strain(params):
    turns = [Rotation.from_rotvec(t * np.array([0.05, -0.04, 0.15])) for t in np.linspace(0, 1, 5)]
    walls = np.stack([WALL @ turn.as_matrix().T + t * 0.6 for t, turn in enumerate(turns)])
    assert np.abs(analyse(walls).cell_strain).max() < 1e-6
    found = fit_motion(WALL[::2], scanned(walls, params), TagFitSettings(**COARSE)).trajectory()
    assert np.abs(analyse(found).segment_strain[:, :16]).max() < 0.003


def test_analytic_deformation_gives_its_strain(params):
    """Circles shrink by s, and near the base of this shape the wall is a cylinder."""
    walls = np.stack([WALL * [s, s, 1 / s**2] for s in (1, 0.99, 0.98, 0.97, 0.96)])
    found = fit_motion(WALL[::2], scanned(walls, params), TagFitSettings(**COARSE)).trajectory()
    for trajectory, tolerance in ((walls, 1e-3), (found, 0.004)):
        function = analyse(trajectory)
        np.testing.assert_allclose(
            function.segment_strain[-1, :16, 0], (0.96**2 - 1) / 2, atol=tolerance
        )
        expected = [(0.96**2 - 1) / 2, (0.96**-4 - 1) / 2, (0.96**2 - 1) / 2]
        np.testing.assert_allclose(
            function.cell_strain[-1, :, -1].mean((0, 1)), expected, atol=tolerance
        )


def test_twist_is_apex_minus_base():
    twisted = turn_about_z(WALL, np.radians(0.2 * WALL[..., 2]))
    summary = analyse(np.stack([WALL, twisted * [0.9, 0.9, 1]])).summary()
    assert summary["peak_torsion_deg_per_cm"] == pytest.approx(2, rel=0.01)
    assert summary["ef_percent"] == pytest.approx(19, abs=0.1)


def test_segments():
    places = {
        "basal anterior": [29, 0, 30],
        "basal anteroseptal": [14, -25, 30],
        "mid inferoseptal": [-12, -22, 0],
        "mid inferolateral": [-12, 22, 0],
        "apical lateral": [0, 15, -25],
        "apex": [0, 0, -43],
    }
    assert [NAMES[n - 1] for n in segment_of(WALL, np.array(list(places.values())))] == list(places)


def test_tag_fit_shrugs_off_mistracks_and_finds_shifts(cycle, params):
    truth, settings = cycle[:, ::2], TagFitSettings(**COARSE, volume_sd=10)
    clean, faulty = (scanned(cycle, params, noise_mm=0.3, mistracks=share) for share in (0, 0.05))
    moved = faulty.points + (faulty.plane == 6)[:, None] * [2.0, -1.5, 0]
    fits = [fit_motion(truth[0], tags, settings) for tags in (clean, replace(faulty, points=moved))]
    errors = [mae_mm(fit.trajectory(), truth) for fit in fits]
    assert errors[1] < 1.3 * errors[0] < 0.4
    assert fits[0].noise_mm == pytest.approx(0.3, abs=0.04)
    np.testing.assert_allclose(fits[1].shifts_mm[6], [2, -1.5, 0], atol=0.7)


def test_a_good_guess_helps_where_planes_are_few(cycle, params):
    truth, tags = (
        cycle[:7, ::2],
        scanned(cycle[:7], params, noise_mm=0.3, sax_planes=2, lax_planes=1),
    )
    settings = RefinedSettings(**COARSE, volume_sd=10, trust=1)
    alone, guided = fit_motion(truth[0], tags, settings), refine(truth, tags, settings)
    assert mae_mm(guided.trajectory(), truth) < 0.7 * mae_mm(alone.trajectory(), truth)


def test_tuning_keeps_each_keys_best():
    search = SearchSpace(TagFitSettings(rings=5), {"rings": [7, 9], "around": [8]})
    best, trials = tune(search, lambda s: abs(s.rings - 7) + s.around)
    assert (best.rings, best.around, len(trials)) == (7, 8, 4)


@pytest.fixture(scope="module")
def beat(params):
    ed, es = bullet((25, 33), 90), bullet((17, 28), 78)
    beat = Beat(ed, es, params.synthesize, 3)
    beat.lesion = None
    return beat


def beating(beat, loss, times=None):
    beat.volume_loss = loss
    return beat.walls(WALL[::2], np.arange(12) / 16 if times is None else times)


@pytest.mark.parametrize("loss", [0.0, 0.14])
def test_the_walls_loss_of_volume_is_learned(beat, params, loss):
    walls = beating(beat, loss)
    truth = analyse(walls)
    assert cell_volumes(walls[truth.es]).sum() / cell_volumes(walls[0]).sum() == pytest.approx(
        1 - loss, abs=0.015
    )
    motion = fit_motion(walls[0], scanned(walls, params, noise_mm=0.2), TagFitSettings(**COARSE))
    assert motion.volume_change == pytest.approx(-loss, abs=0.02)
    found = analyse(motion.trajectory()).global_strain[truth.es, 2]
    assert found == pytest.approx(truth.global_strain[truth.es, 2], rel=0.07)


def test_intervals_hold_and_widen_with_noise_and_fewer_planes(beat, params):
    walls, sds = beating(beat, 0.03), []
    truth = analyse(walls)
    for faults in ({}, {"noise_mm": 0.8}, {"sax_planes": 3, "lax_planes": 2}):
        tags = scanned(walls, params, **({"noise_mm": 0.3} | faults))
        motion = fit_motion(walls[0], tags, TagFitSettings(rings=8, around=12))
        sd = standard_errors_of(motion, 0.4, np.ones((17, 4), bool)).segments[truth.es, :16, :3]
        off = (analyse(motion.trajectory()).segment_strain - truth.segment_strain)[truth.es, :16]
        assert 0.4 < np.sqrt(np.mean((off / sd) ** 2)) < 1.8
        sds.append(np.median(sd, axis=0))
    assert (sds[0] < np.minimum(*sds[1:])).all()


def test_planes_are_fitted_in_time_from_the_moment_of_tagging(beat, params):
    """Long-axis planes have their own frames, and no plane sees the moment of tagging."""
    times = np.linspace(0, 0.72, 25)
    walls = beating(beat, 0.0, times)
    tags, frames = scanned(walls, params), np.zeros((12, 13), int)
    frames[:, :10], frames[:8, 10:] = np.arange(1, 25, 2)[:, None], np.arange(2, 25, 3)[:, None]
    at = frames[:, tags.plane], np.arange(len(tags.plane))
    valid = tags.valid[at] & (at[0] > 0)
    times_ms = np.where(frames > 0, 900 * times[frames], np.nan)
    timed = replace(tags, points=tags.points[at], valid=valid, active=valid[1:], times_ms=times_ms)
    found = fit_motion(walls[0], timed.only(valid[0]), TagFitSettings(**COARSE)).trajectory()
    assert mae_mm(found, walls[1::2]) < 0.3
    assert np.linalg.norm(found[0] - walls[1], axis=-1).mean() < 0.25


def test_the_hessian_is_that_of_the_equations(cycle, params):
    tags = scanned(cycle[:4], params, noise_mm=0.3)
    fit = fit_tracks(cycle[0, ::2], tags, TagFitSettings(**COARSE, steps=4))
    data = NormalEquations(fit.lines.linearise(fit.solver.controls, fit.solver.timeline))
    rng = np.random.default_rng(0)
    field, mode = rng.normal(size=fit.solver.controls.shape[:2]), rng.normal(size=3)
    product = (
        data.apply_transposed(data.without_nuisance(data.apply(field[..., None] * mode))) @ mode
    )
    np.testing.assert_allclose(data.hessian(mode) @ field.ravel(), product.ravel(), atol=1e-3)


def test_a_series_that_sees_little_cannot_balance_the_others_gains():
    slopes = np.array([10.0, 10.0, 0.01]).reshape(3, 1, 1) * np.ones((3, 2, 1))
    gains = Nuisance(np.arange(3), slopes, np.ones((3, 1, 1)), np.zeros((3, 1)), zero_mean=0)
    both_stronger = gains.matrix().T @ (0.1 * gains.matrix() @ np.array([1.0, 1.0, 0.0]))
    found = np.linalg.solve(
        (gains.matrix().T @ gains.matrix() + gains.prior_precision()).toarray(), both_stronger
    )
    assert np.abs(found).max() < 1e-3
