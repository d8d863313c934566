"""Curves and measures by level and by slice, and the wall's mass and thickness."""

import numpy as np
import pytest

from tests.helpers import bullet
from tests.made_up import even_errors, mid_slice_only, recovery
from vndm.analysis.measures import analyse
from vndm.analysis.slices import slice_strain
from vndm.geometry.mesh import interpolate_layers
from vndm.geometry.planes import turn_about_z

WALL = interpolate_layers(bullet((25, 33), 90, (40, 48)), 5)
UP, MIDDLE = np.array([0, 0, 1.0]), WALL[0, [0, -1], 0].mean(axis=0) * [0, 0, 1]


@pytest.mark.parametrize("engineering", [False, True])
def test_curves_levels_and_summary_agree(engineering):
    result = recovery(errors=even_errors(8), engineering=engineering)
    curves, summary = result.curves.set_index("region"), result.summary
    whole, levels = curves.loc["global"], result.levels.set_index("region")
    lowest = whole.iloc[whole["ecc"].argmin()]
    assert (lowest["ecc"], lowest["ecc_sd"]) == (summary["peak_ecc"], summary["peak_ecc_sd"])
    assert whole["cavity_ml"].min() == summary["esv_ml"]
    rotation = [curves.loc[level, "rotation_deg"].to_numpy() for level in ("apical", "basal")]
    np.testing.assert_allclose(whole["twist_deg"], rotation[0] - rotation[1])
    assert list(levels.index) == ["basal", "mid", "apical"]
    for level, own in (("basal", slice(0, 6)), ("mid", slice(6, 12)), ("apical", slice(12, 16))):
        assert levels.loc[level, "peak_err"] == curves.loc[level, "err"].max()
        segments = result.segments["es_ecc"][own].mean()
        assert levels.loc[level, "es_ecc"] == pytest.approx(segments, abs=1e-3)
    stretch = 1 + levels["es_ecc"] * engineering
    np.testing.assert_allclose(levels["es_ecc_sd"] * stretch, 0.007)


def test_a_level_without_tags_is_empty():
    levels = recovery(known=mid_slice_only(), errors=even_errors(8)).levels.set_index("region")
    assert levels.drop("mid").isna().all(axis=None)
    assert levels.loc["mid", "peak_ecc"] < -0.1 and np.isnan(levels.loc["mid", "peak_ell_sd"])


def test_thickness_is_across_the_wall_and_in_real_units():
    radii = np.linspace(25, 33, 5)[:, None, None]
    polar, around = np.linspace(0, np.pi / 2, 40)[:, None], np.linspace(0, 2 * np.pi, 49)[:-1]
    sheared = around + 0.05 * (radii - 25)  # lines through the wall need not be normal to it
    ring = radii * np.sin(polar) * np.exp(1j * sheared)
    bowl = np.stack([ring.real, ring.imag, -radii * np.cos(polar) + 0 * around], axis=-1)
    function = analyse(bowl[None], scale=0.1)
    np.testing.assert_allclose(function.thickness_ed_mm, 0.8, rtol=0.01)
    volume_ml = 2 / 3 * np.pi * (3.3**3 - 2.5**3) / 1000
    assert function.wall_mass_g == pytest.approx(1.05 * volume_ml, rel=0.01)


def test_a_slice_shows_the_motion_of_the_muscle_that_has_moved_into_it():
    height = WALL[..., 2] - MIDDLE[2]
    moved = turn_about_z(WALL * [0.8, 0.8, 1], -np.radians(0.5 * height)) - 8 * UP
    for normal in (UP, -UP):
        found = slice_strain(np.stack([WALL, moved]), WALL, MIDDLE, normal)
        assert found.level == "mid"
        np.testing.assert_allclose(found.curves["rotation_deg"], [0, 4], atol=0.02)
        for name in ("ecc", "err", "ecc_endo", "ecc_epi"):
            np.testing.assert_allclose(found.curves[name], [0, (0.8**2 - 1) / 2], atol=1e-3)


def test_a_slices_radial_strain_is_that_of_the_whole_spoke():
    radius = np.hypot(WALL[..., 0], WALL[..., 1])[..., None] + 1e-9
    depth = np.linspace(1, 0, 5)[:, None, None, None]
    moved = WALL * np.where(np.arange(3) < 2, 1 - 5 * depth**2 / np.maximum(radius, 10), 1)
    high = WALL[0, -4, 0] * UP
    found = slice_strain(moved[None], WALL, high, UP, engineering=True)
    assert found.level == "basal" and found.curves["err"][0] == pytest.approx(5 / 8, abs=0.02)


def test_a_slice_is_empty_where_it_shows_no_ring():
    walls, base = np.stack([WALL, WALL - 12 * UP]), WALL[0, -1, 0] * UP
    assert np.isnan(slice_strain(walls, WALL, base - 5 * UP, UP).curves["ecc"]).tolist() == [0, 1]
    for point in (base + UP, WALL[0, 0, 0] - UP):
        found = slice_strain(walls, WALL, point, UP)
        assert found.level is None and np.isnan(found.curves["err"]).all()
