import numpy as np
import pytest
import torch

from tests.helpers import bullet
from vndm.geometry import mesh
from vndm.geometry.distances import mae_mm
from vndm.geometry.ellipsoid import unit_ellipsoid
from vndm.geometry.intersections import crossing_triangles, self_intersection
from vndm.geometry.locate import locate
from vndm.geometry.planes import turn_about_z
from vndm.geometry.primitive import ellipsoid, primitive, rotate, twist
from vndm.geometry.rings import ring_rotation_deg, twist_to
from vndm.geometry.sampling import farthest_points
from vndm.geometry.splines import WallBasis

WALL = bullet((25, 33), 90)


def test_primitive_is_an_ellipsoid_from_the_apex_to_30_degrees():
    axes = torch.tensor([20.0, 30, 50], dtype=torch.float64).expand(9, 3)
    points = ellipsoid(axes, 12)
    np.testing.assert_allclose((points / axes[0]).square().sum(-1), 1)
    np.testing.assert_allclose(points[0], [[0, 0, -50]] * 12, atol=1e-9)
    np.testing.assert_allclose(points[-1, 0], [0, -30 * np.sqrt(3) / 2, 25], atol=1e-9)
    moved = primitive(axes, torch.tensor([1.0, 2.0]).expand(9, 2), 12)
    np.testing.assert_allclose(moved - points, np.broadcast_to([1, 2, 0], points.shape), atol=1e-9)


def test_the_numpy_ellipsoid_is_the_networks():
    expected = ellipsoid(torch.ones(9, 3, dtype=torch.float64), 12)
    np.testing.assert_allclose(unit_ellipsoid((9, 12)), expected, atol=1e-12)


@pytest.mark.parametrize("on_a_lattice", [False, True])
def test_farthest_points_are_those_of_the_naive_search(on_a_lattice):
    points = np.random.default_rng(0).normal(size=(600, 3)).astype(np.float32) * np.float32(
        [1, 4, 2]
    )
    points = points.round() if on_a_lattice else points  # with ties and repeated points
    picks = [0]
    while len(picks) < 300:
        nearest = np.square(points[:, None] - points[picks]).sum(-1).min(1)
        picks.append(np.flatnonzero(nearest == nearest.max())[-1])
    np.testing.assert_array_equal(farthest_points(points, 300), picks)


def test_twist_and_quaternion_turn_x_into_y():
    point, half = torch.tensor([1.0, 0, 2]), np.sqrt(0.5)
    np.testing.assert_allclose(twist(point, torch.tensor(np.pi / 2)), [0, 1, 2], atol=1e-6)
    quaternion = torch.tensor([half, 0, 0, half], dtype=torch.float32)
    np.testing.assert_allclose(rotate(point, quaternion), [0, 1, 2], atol=1e-6)


def test_volume_of_half_an_ellipsoid():
    outer = bullet((25, 33), 90, (80, 80))[1]
    assert mesh.enclosed_volume_ml(outer) == pytest.approx(2 / 3 * np.pi * 33**2 * 0.09, rel=0.003)


def test_layer_gaps_are_negative_where_layers_cross():
    assert mesh.layer_gaps(WALL).min() > 5
    assert mesh.layer_gaps(WALL[::-1]).max() < 0


def test_locate_inverts_the_mesh():
    material = np.random.default_rng(0).uniform([0.01, 0, 0], [1, 2 * np.pi, 1], (300, 3))
    found, miss = locate(WALL, mesh.evaluate_wall(WALL, material)[0])
    assert miss.max() < 0.02
    np.testing.assert_allclose(found[:, ::2], material[:, ::2], atol=0.005)


def test_counter_clockwise_from_the_apex_is_negative_about_z():
    np.testing.assert_allclose(ring_rotation_deg(WALL, turn_about_z(WALL, np.radians(-7))), 7)


def test_twisting_slides_along_an_oval_surface():
    oval = WALL * [1.2, 0.8, 1]
    twisted = twist_to(oval, oval, np.full(oval.shape[:2], 15.0))
    np.testing.assert_allclose(ring_rotation_deg(oval, twisted), 15, atol=0.01)
    radii = [np.hypot(wall[..., 0] / 1.2, wall[..., 1] / 0.8) for wall in (oval, twisted)]
    np.testing.assert_allclose(*radii, atol=0.005)


def test_spline_derivatives_match_differences():
    rng, basis = np.random.default_rng(0), WallBasis(7, 8, 3)
    controls, at = rng.normal(size=(basis.size, 3)), rng.uniform(0.01, [1.2, 7, 1], (50, 3))
    values, slopes = basis.at(at).evaluate(controls)
    np.testing.assert_allclose(basis.at(at).matrix() @ controls, values, atol=1e-9)
    for axis, step in enumerate(1e-7 * np.eye(3)):
        difference = (basis.at(at + step).evaluate(controls)[0] - values) / 1e-7
        np.testing.assert_allclose(slopes[..., axis], difference, atol=1e-3)


def test_known_crossings():
    flat = [[0, 0, 0], [4, 0, 0], [0, 4, 0]]
    piercing = [[1, 1, -1], [1, 1, 1], [-3, -2, 0.5]]
    passing_beside = [[3, 3, -1], [3, 3, 1], [5, 5, 0.3]]
    vertices = np.array([*flat, *piercing, *passing_beside, [2, 0.5, -1], [2, 0.5, 1]], float)
    faces = np.array([[0, 1, 2], [3, 4, 5], [6, 7, 8], [1, 9, 10]])
    assert crossing_triangles(vertices, faces).tolist() == [True, True, False, False]
    assert not crossing_triangles(vertices, faces[[0, 3]]).any()  # they share a vertex


@pytest.mark.parametrize("noise_mm", [0, 0.05, 0.5, 3])
def test_si_shortcut_agrees_with_the_full_search(noise_mm):
    surface = mesh.join_apex(WALL[0] + np.random.default_rng(0).normal(0, noise_mm, WALL[0].shape))
    full = crossing_triangles(surface.reshape(-1, 3), mesh.triangles(*surface.shape[:2])).mean()
    assert self_intersection(surface) == full
    assert (full > 0) == (noise_mm >= 0.5)


@pytest.mark.parametrize("seed", range(8))
def test_si_shortcut_finds_a_crumpled_patch(seed):
    rng, surface = np.random.default_rng(seed), WALL[0].copy()
    ring, place = rng.integers(1, len(surface) - 6), rng.integers(surface.shape[1] - 5)
    surface[ring : ring + 5, place : place + 5] += rng.normal(0, 4, (5, 5, 3))
    full = crossing_triangles(surface.reshape(-1, 3), mesh.triangles(*surface.shape[:2])).mean()
    assert self_intersection(surface) == full > 0


def test_mae_is_the_mean_distance_without_frame_0():
    truth = np.stack([WALL] * 3)
    offsets = np.array([[9, 9, 9], [3, 4, 0], [0, 0, 1]])[:, None, None, None]
    assert mae_mm(truth + offsets, truth) == pytest.approx(3)
