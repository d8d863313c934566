"""Each fault of a tag table, put into a simulated study whose right answer is known."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from tests.helpers import bullet
from vndm.alignment.tables import Placement, fit_share, place_tags
from vndm.core.arrays import transform, unit
from vndm.core.errors import VndmError
from vndm.geometry.planes import perpendiculars
from vndm.simulation.scanner import acquire
from vndm.simulation.varied import varied_cycle
from vndm.study.checks.physiology import implausible
from vndm.tags.inputs import TagTable, read_tags

OVAL = [1.08, 0.94, 1]
SAX, LAX = range(7), range(7, 10)
NAMES = [f"sax{n}" for n in SAX] + [f"tlax{n}" for n in LAX]
WORLD_FROM_HEART = np.eye(4)
WORLD_FROM_HEART[:3] = np.column_stack(
    [Rotation.from_rotvec([0.9, -0.4, 0.3]).as_matrix(), [60, -45, 20]]
)
WORLD_FROM_VOXEL = np.array([[1.5, 0, 0, -40], [0, 1.5, 0, -130], [0, 0, 2, -60], [0, 0, 0, 1]])


class Study:
    """Noise-free tracks in the heart frame, which a test may spoil."""

    def __init__(self, walls, tags):
        self.walls, self.ed, self.plane, self.normals = walls, walls[0], tags.plane, tags.normals
        self.points = np.where(tags.valid[..., None], tags.points, np.nan)
        self.times_ms, self.noise_mm, self.sd_mm, self.scale = None, 0.25, 0.4, 1.0

    def table(self):
        errors = np.random.default_rng(0).normal(0, self.noise_mm, (*self.points.shape[:2], 2))
        axes = perpendiculars(self.normals)[self.plane]
        self.noisy = self.points + np.einsum("tna,nai->tni", errors, axes)
        used, plane = np.unique(self.plane, return_inverse=True)
        times = None if self.times_ms is None else self.times_ms[:, used]
        world = self.scale * transform(WORLD_FROM_HEART, self.noisy)
        return TagTable(world, plane, [NAMES[n] for n in used], 0, times)

    def placement(self):
        heart_from_world = np.linalg.inv(np.diag([self.scale] * 3 + [1]) @ WORLD_FROM_HEART)
        return Placement(self.ed, heart_from_world, WORLD_FROM_VOXEL, False, self.sd_mm)

    def place(self):
        return place_tags(self.table(), self.placement())

    def kept(self, placed):
        """Per tag, whether it is among the placed ones."""
        first = self.noisy[np.isfinite(self.noisy[..., 0]).argmax(0), np.arange(len(self.plane))]
        return KDTree(placed.observations.first_seen() + placed.offset_mm).query(first)[0] < 1e-6

    def only(self, planes):
        chosen = np.isin(self.plane, planes)
        self.points, self.plane = self.points[:, chosen], self.plane[chosen]

    def add_strays(self, layer, step_mm):
        """Points 1.5 to 6 mm beyond the inner (0) or outer (-1) surface, on a random walk."""
        rng, surface = np.random.default_rng(1), self.ed[layer, 3:].reshape(-1, 3)
        away = unit(self.ed[-1] - self.ed[0])[3:].reshape(-1, 3) * (1 if layer else -1)
        for plane in np.unique(self.plane):
            starts, normal = (
                surface + away * rng.uniform(1.5, 6, (len(away), 1)),
                self.normals[plane],
            )
            height = (starts - self.points[0, self.plane == plane][0]) @ normal
            chosen = rng.permutation(np.flatnonzero(np.abs(height) < 1.5))[:20]
            walk = rng.normal(0, step_mm, (len(self.points), len(chosen), 2)).cumsum(axis=0)
            starts = starts[chosen] - height[chosen, None] * normal
            tracks = starts + (walk - walk[0]) @ perpendiculars(normal)
            self.points = np.concatenate([self.points, tracks], axis=1)
            self.plane = np.append(self.plane, [plane] * len(chosen)).astype(int)

    def resample(self, planes, frames):
        """These planes at fractional frames, the others as they are."""
        own, whole = np.isin(self.plane, planes), np.minimum(frames.astype(int), 18)
        share = (frames - whole)[:, None, None]
        points = np.full((max(len(frames), 20), *self.points.shape[1:]), np.nan)
        points[:20, ~own] = self.points[:, ~own]
        between = (1 - share) * self.points[whole] + share * self.points[whole + 1]
        points[: len(frames), own] = between[:, own]
        self.points = points

    def mirror(self, plane, centre=None):
        """Swap a plane's rows and columns about a centre; without one, only those of its motion."""
        own, diagonal = self.plane == plane, unit(perpendiculars(self.normals[plane]).sum(axis=0))
        centre = self.points[0, own] if centre is None else centre
        self.points[:, own] -= 2 * ((self.points[:, own] - centre) @ diagonal)[..., None] * diagonal


@pytest.fixture(scope="module")
def beat(params):
    ed, es = bullet((25, 34), 90, (24, 32)) * OVAL, bullet((17, 29), 78, (24, 32)) * OVAL
    varied = {"frames": (20, 20), "weak_share": 0.0, "twist_gain": (1.0, 1.0)}
    motion = {"layers": 5, "varied": params.synthesize.varied.model_copy(update=varied)}
    return varied_cycle(ed, es, params.synthesize.model_copy(update=motion), 0)


@pytest.fixture(scope="module")
def scan(params):
    def tags(walls, grid_mm=7.0):
        protocol = {"tags": "grid", "sax_planes": len(SAX), "grid_mm": grid_mm}
        return acquire(walls, params.clip.model_copy(update=protocol), 0)[0]

    return tags


@pytest.fixture(scope="module")
def clean(beat, scan):
    return scan(beat)


@pytest.fixture
def study(beat, clean):
    return Study(beat, clean)


def levels(placed):
    return {finding.code: finding.level for finding in placed.findings}


def message(placed, code):
    (found,) = (finding for finding in placed.findings if finding.code == code)
    assert found.level == "serious"
    return found.message


@pytest.mark.parametrize("planes", [range(10), [1, 3, 5, 7, 8], SAX, [1, 3, 5], [3], [7]])
def test_a_sound_study_keeps_every_tag_and_gets_no_finding(study, planes):
    study.only(planes)
    placed = study.place()
    assert placed.findings == [] and not placed.offset_mm.any() and placed.fit_share > 0.85
    np.testing.assert_allclose(placed.observations.points, np.nan_to_num(study.noisy), atol=1e-9)
    assert placed.observations.plane_is_sax.tolist() == [plane in SAX for plane in planes]


def test_shifted_planes_and_a_rough_mask_are_no_fault(study):
    shifts = np.random.default_rng(2).normal(0, 1.5, (10, 2))
    study.points += np.einsum("pa,pai->pi", shifts, perpendiculars(study.normals))[study.plane]
    # Thick slices put the apex 2 mm too low, and cut 3 mm off the base.
    study.ed, study.sd_mm = study.ed * [1.02, 0.98, 0.99] - [0, 0, 2.4], 0.7
    placed = study.place()
    assert placed.findings == [] and not placed.offset_mm.any() and study.kept(placed).all()


def test_a_weak_heart_is_no_fault(beat, scan):
    weak = beat[0] + 0.2 * (beat - beat[0])
    study = Study(weak, scan(weak))
    placed = study.place()
    assert placed.findings == [] and study.kept(placed).all()


def test_dense_tracks_with_a_late_first_frame_are_no_fault(beat, scan):
    study = Study(beat, scan(beat, 3.0))
    study.only([1, 3, 5, 7, 8])
    study.resample(range(10), np.arange(18) + 1.05)
    study.points, study.noise_mm = study.points[:18], 0.02
    study.times_ms = np.tile(42.0 * (np.arange(18) + 1.05), (10, 1)).T
    placed = study.place()
    assert placed.findings == [] and not placed.offset_mm.any()
    assert placed.observations.times_ms[0] == pytest.approx(44.1)


@pytest.mark.parametrize("offset", [[0, 0, 3], [0, 0, -5], [8, 0, 0], [-6, 9, 10]])
def test_an_offset_is_found_and_taken_out(study, offset):
    study.points += offset
    placed = study.place()
    np.testing.assert_allclose(placed.offset_mm, offset, atol=0.6)
    assert (placed.offset_mm == 0).tolist()[2] == (offset[2] == 0)
    restored = np.nan_to_num(study.noisy - placed.offset_mm)
    np.testing.assert_allclose(placed.observations.points, restored, atol=1e-9)
    assert levels(placed) == {"tags_offset": "warning"}


def test_a_mouse_is_judged_like_a_human_and_told_in_real_millimetres(study):
    study.points += [0, 0, -8]
    human = study.place()
    study.scale = 0.075
    mouse = study.place()
    np.testing.assert_allclose(mouse.offset_mm, human.offset_mm, atol=0.01)
    told = f"{-0.075 * mouse.offset_mm[2]:.2g} mm along the long axis, towards the apex"
    assert told in mouse.findings[0].message


def test_an_offset_beyond_breathing_is_serious_and_then_refused(study):
    study.points += [26, 0, 0]
    assert "26 mm across" in message(study.place(), "tags_far_offset")
    study.points += [40, 0, 0]
    with pytest.raises(VndmError, match="miss the mask's wall: check that the mask"):
        study.place()


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (np.diag([-1, -1, 1, 1]), "add --lps"),
        (np.linalg.inv(WORLD_FROM_VOXEL), "voxel indices"),
        (np.eye(4) / 1000, "in metres"),
        (np.eye(4) / 10, "in centimetres"),
        (np.eye(4) * 1000, "a thousand times too large"),
    ],
)
def test_wrong_coordinates_are_named(study, mistake, cause):
    table = study.table()
    wrong = replace(table, points=transform(mistake, table.points))
    with pytest.raises(VndmError, match=cause):
        place_tags(wrong, study.placement())
    assert fit_share(wrong, study.placement()) < 0.6


def test_lps_is_named_despite_an_offset(study):
    study.points += [12, 0, 6]
    with pytest.raises(VndmError, match="leave out --lps"):
        place_tags(study.table(), replace(study.placement(), lps=True))


def test_the_fit_share_tells_a_tilt_of_a_few_degrees(study):
    shares = []
    for degrees in (0, 4, 13):
        study.ed = study.walls[0] @ Rotation.from_euler("x", degrees, degrees=True).as_matrix()
        shares.append(fit_share(study.table(), study.placement()))
    assert shares[0] > shares[1] + 0.02 > shares[2] + 0.1
    placed = study.place()
    assert placed.fit_share == shares[2]
    assert int(message(placed, "tags_tilted").split()[6]) == pytest.approx(13, abs=2)


@pytest.mark.parametrize("offset", [0, 5])
@pytest.mark.parametrize(
    ("layer", "step_mm", "code"), [(0, 0.8, "tags_in_blood"), (-1, 0, "tags_in_still_tissue")]
)
def test_tags_beside_the_wall_are_set_aside(study, layer, step_mm, code, offset):
    in_wall = len(study.plane)
    study.add_strays(layer, step_mm)
    study.points += [0, 0, offset]
    placed = study.place()
    kept = study.kept(placed)
    assert kept[:in_wall].mean() > 0.98 and kept[in_wall:].mean() < 0.02
    assert set(levels(placed)) - {"tags_offset"} == {code}
    assert placed.offset_mm[2] == pytest.approx(offset, abs=0.8)


@pytest.mark.parametrize("still_tissue", [False, True])
def test_a_scar_that_hardly_moves_keeps_its_tags(beat, scan, still_tissue):
    def from_scar(points):
        return np.linalg.norm(points - [31, 0, 15], axis=-1, keepdims=True)

    moving = 0.03 + 0.97 * np.clip((from_scar(beat[0]) - 20) / 15, 0, 1)
    walls = beat[0] + moving * (beat - beat[0])
    study = Study(walls, scan(walls))
    scar = np.flatnonzero(from_scar(study.points[0])[:, 0] < 20)
    travel = np.nanmax(np.abs(study.points - study.points[0])[:, scar], axis=(0, 2))
    assert (travel < 0.4).sum() > 20
    if still_tissue:
        study.add_strays(-1, 0)
    placed = study.place()
    assert study.kept(placed)[scar].all()
    assert list(levels(placed)) == ["tags_in_still_tissue"] * still_tissue


def test_of_two_still_tags_only_the_one_outside_the_wall_goes(study):
    in_wall, distances = len(study.plane), study.placement().gauge.signed_distances(study.points[0])
    inside = np.where(study.plane == 4, distances.outside_mm, 0).argmin()
    study.points[:, inside] = study.points[0, inside]
    outside = np.append([39.0, 0], study.points[0, inside, 2])
    study.points = np.append(study.points, np.tile(outside, (20, 1, 1)), axis=1)
    study.plane = np.append(study.plane, 4)
    placed = study.place()
    assert np.flatnonzero(~study.kept(placed)).tolist() == [in_wall]
    assert levels(placed) == {"tags_in_still_tissue": "note"}


def test_tags_far_from_the_wall_and_leaps_are_set_aside(study):
    outermost = np.nanargmax(np.where(study.plane == 3, study.points[0, :, 0], np.nan))
    study.points[:, outermost] += [15, 0, 0]
    study.points[5:8, 0] += [80, 0, 0]
    placed = study.place()
    assert np.flatnonzero(~study.kept(placed)).tolist() == [outermost]
    assert not placed.observations.valid[5:8, 0].any() and "tags_leap" in levels(placed)


def test_a_mask_of_the_wrong_phase_is_named(study):
    study.ed = study.walls[5]
    try:
        told = message(study.place(), "mask_wrong_phase")
    except VndmError as refusal:
        told = str(refusal)
    assert "wrong phase" in told and "frame 5" in told


@pytest.mark.parametrize(
    ("frames", "sign"),
    [
        (slice(2, None), "expands beyond it"),
        (slice(2, 11), "no longer regular"),
        (slice(7, None), "not ED"),
    ],
)
def test_a_deformed_first_frame_is_named(study, frames, sign):
    study.only([0, 1, 2, 3, 4, *LAX])
    study.points = study.points[frames]
    assert sign in message(study.place(), "first_frame_deformed")


def test_times_excuse_a_short_delay_only(study):
    times = np.tile(40.0 * np.arange(20), (10, 1)).T
    whole = study.points
    study.points, study.times_ms = whole[2:], times[:-2]
    assert "trigger delay" in message(study.place(), "first_frame_deformed")
    study.points, study.times_ms = whole[3:], times[3:]
    assert "120 ms after tagging" in message(study.place(), "first_frame_deformed")


@pytest.mark.parametrize(
    ("planes", "frames", "told"),
    [
        (LAX, np.arange(24) * 0.8, "'tlax7', 'tlax8', 'tlax9' take about 20% more"),
        (LAX, np.arange(16) * 1.25, "'tlax7', 'tlax8', 'tlax9' take about 20% fewer"),
        (LAX, np.arange(20) * 0.8, "'tlax7', 'tlax8', 'tlax9' take about 2"),
        ([3], np.arange(26) * 0.73, "'sax3' take about 30% more"),
    ],
)
def test_beats_of_different_lengths_need_times(study, planes, frames, told):
    study.resample(planes, frames)
    found = message(study.place(), "beats_differ")
    assert told in found and "time_ms" in found
    study.times_ms = np.full((len(study.points), 10), np.nan)
    study.times_ms[:20] = 40.0 * np.arange(20)[:, None]
    study.times_ms[:, planes] = np.nan
    study.times_ms[: len(frames), planes] = 40 * frames[:, None]
    assert "serious" not in levels(study.place()).values()


def test_planes_that_stop_early(study):
    study.points[13:, study.plane == 8] = np.nan
    assert levels(study.place()) == {"planes_stop_early": "note"}
    study.points[18:, study.plane >= 7] = np.nan
    assert levels(study.place()) == {"frames_with_one_view": "warning"}
    study.points[13:, study.plane >= 7] = np.nan
    told = "Frames 13 to 19 have one view only: the long-axis planes stop early"
    assert told in message(study.place(), "frames_with_one_view")
    study.times_ms = np.tile(40.0 * np.arange(20), (10, 1)).T
    assert "to 19 (from 5" in message(study.place(), "frames_with_one_view")


@pytest.mark.parametrize("directions", [1, 2])
def test_points_on_line_tags_are_named(study, directions):
    axes = perpendiculars(study.normals)[study.plane]
    across = np.where((np.arange(len(axes)) % directions)[:, None], axes[:, 0], axes[:, 1])
    along = ((study.points - study.points[0]) * across).sum(axis=-1, keepdims=True)
    study.points = study.points[0] + along * across
    assert "across a line" in message(study.place(), "line_tags")


@pytest.mark.parametrize(
    ("plane", "centre", "code"),
    [
        (8, [0, 0, 0], "plane_misses_wall"),
        (3, [7, 7, 0], "plane_misses_wall"),
        (1, [0, 0, 0], "plane_mirrored"),
        (3, None, "plane_mirrored"),
    ],
)
def test_swapped_rows_and_columns_are_named(study, plane, centre, code):
    study.mirror(
        plane, centre and np.abs(centre) * np.sign(perpendiculars(study.normals[plane]).sum(0))
    )
    placed = study.place()
    told = message(placed, code)
    assert f"of '{NAMES[plane]}' m" in told and "rows and columns" in told
    assert study.kept(placed)[study.plane != plane].all()
    assert study.kept(placed)[study.plane == plane].any() == (code == "plane_mirrored")


def test_planes_without_a_pose_or_a_first_frame_are_refused(study):
    table = study.table()
    with pytest.raises(VndmError, match="'sax2' are not coplanar"):
        place_tags(
            replace(table, plane=np.where(table.plane == 3, 2, table.plane)), study.placement()
        )
    study.points[0, study.plane == 4] = np.nan
    with pytest.raises(VndmError, match="'sax4' has no first frame"):
        study.place()


@pytest.mark.parametrize("seed", range(3))
def test_the_order_of_rows_and_planes_changes_nothing(study, tmp_path, seed):
    study.add_strays(0, 0.8)
    study.points += [3, -2, 4]
    table, rng = study.table(), np.random.default_rng(seed)
    frame, tag = np.nonzero(np.isfinite(table.points[..., 0]))
    planes, names = rng.permutation(10), rng.permutation(len(table.plane))
    rows = pd.DataFrame(table.points[frame, tag], columns=list("xyz"))
    rows = rows.assign(plane=planes[table.plane[tag]], tag=names[tag], frame=frame)
    rows.sample(frac=1, random_state=seed).to_csv(tmp_path / "tags.csv", index=False)
    shuffled, plain = place_tags(read_tags(tmp_path / "tags.csv"), study.placement()), study.place()
    np.testing.assert_allclose(shuffled.offset_mm, plain.offset_mm, atol=1e-4)
    assert shuffled.findings == plain.findings and shuffled.fit_share == pytest.approx(
        plain.fit_share
    )
    assert (study.kept(shuffled) == study.kept(plain)).all()


@pytest.mark.parametrize("seed", range(25))
def test_any_scrap_of_a_study_is_placed_or_refused(study, seed):
    rng = np.random.default_rng(seed)
    study.only(rng.choice(10, rng.integers(1, 4)))
    study.points = study.points[: rng.choice([2, 3, 5, 20])]
    study.points[rng.random(study.points.shape[:2]) < rng.choice([0, 0.5, 0.85])] = np.nan
    if rng.random() < 0.2:
        study.points[:], study.noise_mm = study.points[0], 0
    if rng.random() < 0.3:
        study.times_ms = np.tile(20 + 40.0 * np.arange(len(study.points)), (10, 1)).T
    assert 0 <= fit_share(study.table(), study.placement()) <= 1
    try:
        placed = study.place()
    except VndmError as refusal:
        assert any(why in str(refusal) for why in ("first frame", "on a line"))
    else:
        assert np.isfinite(placed.observations.points).all() and not placed.offset_mm.any()


NORMAL = {"ef_percent": 62, "peak_ecc": -0.19, "peak_ell": -0.15, "peak_err": 0.7}
FAILING = {"ef_percent": 9, "peak_ecc": -0.02, "peak_ell": 0.0, "peak_twist_deg": -1.5}


@pytest.mark.parametrize(
    ("summary", "oriented", "expected"),
    [
        ({}, False, []),
        (NORMAL | {"peak_twist_deg": 9, "wall_ed_ml": 100, "wall_es_ml": 93}, False, []),
        (FAILING | {"peak_err": None, "wall_ed_ml": None}, False, []),
        ({"peak_twist_deg": -5, "peak_twist_deg_sd": 4}, False, []),
        ({"peak_twist_deg": -7, "peak_twist_deg_sd": 1}, False, [("probably_mirrored", "serious")]),
        ({"peak_twist_deg": -7}, True, [("twist_reversed", "warning")]),
        *(
            (NORMAL | change, True, [("implausible_result", "serious")])
            for change in (
                {"ef_percent": 98},
                {"ef_percent": 0},
                {"peak_ecc": 0.1},
                {"peak_ecc": 0.0},
                {"peak_ell": -0.4},
                {"peak_err": -0.2},
                {"peak_twist_deg": 55},
                {"wall_ed_ml": 100, "wall_es_ml": 60},
            )
        ),
    ],
)
def test_physiology(summary, oriented, expected):
    assert [(found.code, found.level) for found in implausible(summary, oriented)] == expected
