"""Each measure of docs/strain.md, on a deformation whose answer is known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.helpers import bullet
from tests.made_up import even_errors, mid_slice_only, recovery, squeezed
from vndm.analysis.cycle import dyssynchrony, strain_measures, untwisting_rate
from vndm.analysis.measures import Coverage, analyse
from vndm.analysis.segments import segment_of, segment_weights
from vndm.analysis.strain import cell_directions, principal_strains
from vndm.geometry.mesh import interpolate_layers

WALL = interpolate_layers(bullet((25, 33), 90, (14, 24)), 5)
# A tube above the lowest ring, so that the segments of the base lie in a true cylinder.
TUBE = interpolate_layers(bullet((25, 33), 90, (14, 96)), 7)
TUBE[:, 1:, :, :2] = TUBE[:, -1:, :, :2]
TUBE[:, 1:, :, 2] = np.linspace(-35, 45, 13)[:, None]
TIMES = np.arange(9) * 100.0


def base_of_tube(radius=lambda r: r, turn=lambda r, z: 0, height=lambda r, z: z):
    planar, z = TUBE[..., 0] + 1j * TUBE[..., 1], TUBE[..., 2]
    r = np.maximum(np.abs(planar), 20)
    moved = planar / r * radius(r) * np.exp(1j * turn(r, z))
    wall = np.stack([moved.real, moved.imag, height(r, z)], axis=-1)
    curves = analyse(wall[None], TUBE).segment_curves
    return {name: curve[0, :6].mean() for name, curve in curves.items()}


def test_layers_of_an_incompressible_tube():
    found = base_of_tube(radius=lambda r: np.sqrt(r**2 - 300))
    for third, depth in enumerate(("endo", "mid", "epi")):
        r = 25 + 8 * (third + np.linspace(0, 1, 200)) / 3
        squared = 1 - 300 / r**2
        for name, strain in (("ecc", (squared - 1) / 2), ("err", (1 / squared - 1) / 2)):
            assert found[f"{name}_{depth}"] == pytest.approx(np.average(strain, weights=r), 0.005)
        assert found[f"ell_{depth}"] == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    ("shear", "motion", "slope"),
    [
        ("ecl", {"turn": lambda r, z: 0.004 * z}, 0.004 * 29.18),  # the mean radius by volume
        ("ecr", {"turn": lambda r, z: 0.2 * np.log(r)}, 0.2),
        ("elr", {"height": lambda r, z: z + 0.3 * r}, 0.3),
    ],
)
def test_simple_shears_and_their_principal_strains(shear, motion, slope):
    found = base_of_tube(**motion)
    for name in ("ecl", "ecr", "elr"):
        assert found[name] == pytest.approx(slope / 2 * (name == shear), abs=3e-4)
    root = slope / 2 * np.sqrt(1 + slope**2 / 4)
    expected = [slope**2 / 4 + root, 0, slope**2 / 4 - root]
    assert_allclose([found[name] for name in ("e1", "e2", "e3")], expected, atol=4e-4)


def test_principal_strains_are_the_eigenvalues():
    tensors = np.random.default_rng(0).normal(size=(6, 50))
    tensors[:, 0], tensors[:, 1] = 0, [1, 1, 2, 0, 0, 0]
    matrices = tensors[np.array([[0, 3, 4], [3, 1, 5], [4, 5, 2]])].transpose(2, 0, 1)
    assert_allclose(principal_strains(tensors).T, np.linalg.eigvalsh(matrices)[:, ::-1], atol=1e-7)


@pytest.mark.parametrize(("name", "sign"), [("ecc", -1), ("err", 1)])
def test_measures_over_the_cycle(name, sign):
    """Contraction goes on after ES, and the atrial kick is faster than early filling."""
    curve = sign * np.array([0, 0.04, 0.12, 0.15, 0.18, 0.13, 0.12, 0.11, 0])
    found = strain_measures(name, curve, np.arange(9.0), 3, TIMES)
    assert found == pytest.approx(
        {
            f"es_{name}": sign * 0.15,
            f"es_{name}_sd": 3,
            f"peak_{name}": sign * 0.18,
            f"peak_{name}_sd": 4,
            f"post_systolic_{name}": sign * 0.03,
            f"systolic_{name}_rate_per_s": sign * 0.8,
            f"early_diastolic_{name}_rate_per_s": -sign * 0.5,
            f"time_to_peak_{name}_ms": 400,
            f"frames_to_peak_{name}": 4,
        }
    )
    assert strain_measures(name, curve, curve, 4, TIMES)[f"post_systolic_{name}"] == 0
    cut_short = strain_measures(name, curve[:4], curve[:4], 3, TIMES[:4])
    assert np.isnan(cut_short[f"post_systolic_{name}"])
    assert np.isnan(cut_short[f"early_diastolic_{name}_rate_per_s"])


def test_untwisting_may_start_before_end_systole():
    twist = np.array([0, 5, 10, 4, 2, 1, 1, 9, 0])
    assert untwisting_rate(twist, 3, TIMES) == pytest.approx(-60)
    assert untwisting_rate(-twist, 3, TIMES) == pytest.approx(60)


def test_a_late_side_gives_dyssynchrony():
    late = (WALL[..., 1:2] > 0) * 200
    walls = [WALL * (1 - 0.1 * np.exp(-(((t - 300 - late) / 150) ** 2)) * [1, 1, 0]) for t in TIMES]
    function = analyse(np.stack(walls), WALL, times_ms=TIMES)
    to_peak = function.segment_measures()["time_to_peak_ecc_ms"]
    assert to_peak[[1, 2, 4, 5]].tolist() == [300, 300, 500, 500]
    assert function.summary()["dyssynchrony_ms"] == pytest.approx(to_peak[:16].std(ddof=1))
    assert dyssynchrony(np.array([300, 500] + [np.nan] * 14 + [0])) == pytest.approx(141.42, 1e-4)


def test_no_rates_without_times():
    summary = recovery(timed=False).summary
    timed = [key for key in summary if key.endswith(("_per_s", "_ms"))]
    assert len(timed) == 12 and all(summary[key] is None for key in timed)
    assert summary["frames_to_peak_ecc"] == summary["es_frame"] == 3


def test_everything_refers_to_the_reference():
    walls = np.stack([squeezed(WALL, amount) for amount in (0, 0.3, 1)])
    whole, later = analyse(walls).summary(), analyse(walls[1:], WALL).summary()
    for key in ("peak_ecc", "peak_twist_deg", "edv_ml", "ef_percent", "wall_ed_ml"):
        assert later[key] == pytest.approx(whole[key])


def test_engineering_strain_and_its_standard_errors():
    function = analyse(np.stack([WALL, WALL * 0.8]), engineering=True, errors=even_errors(2))
    for name in ("ecc", "err_endo", "e1"):
        assert_allclose(function.segment_curves[name][1], -0.2, atol=1e-6)
    assert_allclose(function.cell_strain[1], -0.2, atol=1e-6)
    assert_allclose(function.errors.segments[1, 0], [0.0125, 0.025, 0.0625, 0.5])
    summary = function.summary()
    assert summary["strain_measure"] == "engineering"
    assert (summary["peak_ecc"], summary["peak_ecc_sd"]) == pytest.approx((-0.2, 0.01))


def test_a_small_heart_is_in_real_units():
    human, mouse = (recovery(scale=s, errors=even_errors(8)).summary for s in (1, 0.1))
    assert human["ef_percent_sd"] == pytest.approx(100 * 2 * (1 + 3 / 7) / human["edv_ml"])
    ratios = {"peak_ecc": 1, "ef_percent": 1, "ef_percent_sd": 1, "peak_torsion_deg_per_cm": 10}
    ratios |= dict.fromkeys(["edv_ml", "esv_ml", "esv_ml_sd", "wall_ed_ml", "wall_es_ml"], 1e-3)
    for key, ratio in ratios.items():
        assert mouse[key] == pytest.approx(ratio * human[key])


def test_segments_start_at_the_insertion_point():
    def at(degrees):
        return np.array([30 * np.cos(np.radians(degrees)), -30 * np.sin(np.radians(degrees)), 30])

    points = np.stack([at(degrees) for degrees in (78, 82, 138, 142)])
    assert segment_of(WALL, points).tolist() == [2, 2, 3, 3]
    assert segment_of(WALL, points, at(80)).tolist() == [1, 2, 2, 3]
    walls = np.stack([WALL, WALL * [0.9, 1, 1]])
    usual, turned = analyse(walls), analyse(walls, rv_insertion=at(90))
    assert_allclose(turned.segment_strain[:, :5], usual.segment_strain[:, 1:6], atol=1e-9)
    assert (turned.cell_segment[usual.cell_segment == 2] == 1).all()


def test_one_slice_gives_only_what_it_shows():
    full, result = recovery(), recovery(known=mid_slice_only(), errors=even_errors(8))
    table = result.strain.drop(columns=["frame", "time_ms"]).set_index("segment")
    shown = ["ecc", "rotation_deg", "ecc_sd", "rotation_deg_sd", "ecc_endo", "ecc_mid", "ecc_epi"]
    shown += ["err_in_plane"]
    middle = table.index.isin(range(7, 13))
    assert table.loc[middle, shown].notna().all(axis=None)
    assert table[~middle].isna().all(axis=None) and table.drop(columns=shown).isna().all(axis=None)
    segments = result.segments.drop(columns=["segment", "name", "mostly_prior", "thickness_ed_mm"])
    assert segments.notna().any(axis=1).tolist() == mid_slice_only().segments[:, 0].tolist()
    numbers = {key for key, value in result.function.summary().items() if isinstance(value, float)}
    others = {"edv_ml", "wall_ed_ml", "dyssynchrony_ms", "dyssynchrony_frames", "es_time_ms"}
    assert {key for key in numbers if "ecc" not in key and "in_plane" not in key} == others
    mid_ecc = full.function.segment_strain[3, 6:12, 0].mean()
    assert result.summary["peak_ecc"] == pytest.approx(mid_ecc, abs=1e-4)
    assert np.isnan(result.function.cell_strain[..., 1:]).all()


def test_a_shear_needs_both_directions_and_es_needs_no_volume():
    seen = np.tile([True, True, False, True], (17, 1))
    walls = np.stack([WALL, WALL * [0.9, 0.9, 1.1], WALL * [1, 1, 0.7]])
    function = analyse(walls, known=Coverage(seen, volumes=False))
    summary = function.summary()
    assert summary["es_ecl"] is not None and summary["peak_twist_deg"] is not None
    assert [summary[f"es_{name}"] for name in ("ecr", "elr", "e1")] == [None] * 3
    assert (function.es, analyse(walls).es) == (1, 2)


def test_directions_and_weights_on_a_coarse_mesh():
    coarse = bullet((25, 33), 90, (6, 12))
    directions = cell_directions(coarse)
    assert_allclose(np.linalg.det(directions), 1, atol=1e-3)
    assert (directions[0, -1, :, 2, 1] > 0.95).all()  # longitudinal points to the base
    assert (segment_weights(coarse).sum(axis=(1, 2, 3)) > 0).all()


def test_twist_can_be_unknown_where_rotation_is_known():
    function = recovery(known=Coverage(twist=False)).function
    assert np.isnan(function.twist_deg).all() and np.isfinite(function.segment_rotation_deg).all()
    assert function.summary()["untwisting_rate_deg_per_s"] is None


def test_engineering_strain_leaves_the_shears():
    green, engineering = (recovery(engineering=flag).summary for flag in (False, True))
    assert engineering["es_ecl"] == green["es_ecl"] > 0.01


def test_in_plane_radial_strain_is_what_a_fixed_slice_shows():
    """Thickening of 30 %, and a shear along the axis, which no short-axis tag shows."""
    wall = interpolate_layers(bullet((22, 32), 90, (30, 40)), 5)
    moved = wall * [1.3, 1.3, 0.8] + [0, 0, 0.5] * wall[..., :1]
    curves = analyse(moved[None], wall).segment_curves
    assert_allclose(curves["err_in_plane"], (1.3**2 - 1) / 2, atol=1e-6)
    assert curves["err"][0, :6].mean() > 0.38


def test_a_contours_wiggles_hardly_weaken_ecc():
    """The true wall is round, and keeps its area; its mask is 1 mm off in five lobes."""
    wall = interpolate_layers(bullet((22, 32), 90, (30, 60)), 5)
    radius, angle = np.hypot(*wall.T[:2]).T, np.arctan2(wall[..., 1], wall[..., 0])
    found = []
    for drawn in (radius, radius * (1 + 0.04 * np.cos(5 * angle))):
        moved = np.sqrt(np.maximum(drawn**2 - 300, (0.3 * drawn) ** 2))
        ed, es = (
            np.stack([r * np.cos(angle), r * np.sin(angle), wall[..., 2]], -1)
            for r in (drawn, moved)
        )
        found.append(analyse(es[None], ed).segment_strain[0, :6, 0].mean())
    assert found[0] < -0.2 and found[1] == pytest.approx(
        found[0], abs=0.004
    )  # 0.01 along the tangent
