"""Per-heart refinement of the two-layer model (Eq. 1-4) by iterated least squares.

Distances alone leave material free to slide along the surface, which would give the simulation
a false motion. So R only tilts the rings to the base plane, a3 is constant along u, and the
flow moves points along the primitive's normals.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.interpolate import BSpline
from scipy.spatial import KDTree

from vndm.core.arrays import Points, Surface, Wall, dot
from vndm.geometry.ellipsoid import unit_ellipsoid
from vndm.geometry.mesh import join_apex, layer_gaps, normals
from vndm.geometry.planes import tilt_to
from vndm.geometry.sampling import farthest_points
from vndm.geometry.surfaces import Surfaces
from vndm.wall.settings import ShapeRefinement

MIN_RADIUS_MM = 1.5
MIN_THICKNESS_MM = 1.5
FAINTEST_POWER = -40.0  # of a bump; subnormal numbers are slow


def refine_wall(
    target: Surfaces, grid: tuple[int, int], settings: ShapeRefinement, start: Wall | None = None
) -> Wall:
    """Fit both layers, from `start` or from the points' own outline, whichever is closer.

    Where the layers would cross, the fit is made stiffer until they do not, within a limit.
    """
    for factor in (1, 4, 16):
        stiffer = settings.model_copy(update={"stiffness": settings.stiffness * factor})
        wall = _fit_layers(target, grid, stiffer, start)
        if layer_gaps(wall).min() > MIN_THICKNESS_MM / 5:
            break
    return wall


def _fit_layers(
    target: Surfaces, grid: tuple[int, int], settings: ShapeRefinement, start: Wall | None
) -> Wall:
    rotation = tilt_to(target.base_normal)
    layers: list[Surface] = []
    for index, points in enumerate((target.inner, target.outer)):
        cloud = _Target((points - target.base_centre) @ rotation)
        guess = None if start is None else (start[index] - target.base_centre) @ rotation
        inner = layers[0] if layers else None
        surface = _fit_primitive(cloud, grid, settings, guess, inner)
        layers.append(_fit_flow(cloud, surface, settings, inner))
    return join_apex(np.stack(layers) @ rotation.T + target.base_centre)


class _Target:
    """Points with the base plane at z = 0."""

    def __init__(self, points: Points) -> None:
        self.points, self.tree = points, KDTree(points)

    def residuals(self, surface: Surface) -> tuple[np.ndarray, np.ndarray, float]:
        """Per vertex, a weight and the wanted move along its normal; and the Chamfer distance."""
        vertices, outward = surface.reshape(-1, 3), normals(surface).reshape(-1, 3)
        to_surface, vertex = KDTree(vertices, balanced_tree=False).query(self.points)
        to_cloud, point = self.tree.query(vertices)
        index = np.concatenate([vertex, np.arange(len(vertices))])
        offset = np.concatenate([self.points, self.points[point]]) - vertices[index]
        move = dot(offset, outward[index])
        # A match far to the side is across a gap in the mask, and says little.
        sideways = dot(offset, offset) - move**2
        share = np.repeat([1 / len(vertex), 0.5 / len(point)], [len(vertex), len(point)])
        weight = share / (1 + sideways / 9)
        total = np.bincount(index, weight)
        return total, np.bincount(index, weight * move) / total, to_surface.mean() + to_cloud.mean()


@cache
def _design(grid: tuple[int, int], knots: int) -> np.ndarray:
    """The primitive's vertices as a linear map of splines a0 a1, a0 a2, e_x, e_y and a length."""
    spans = np.pad(np.linspace(0, 1, knots - 2), 3, mode="edge")
    basis = BSpline.design_matrix(np.linspace(0, 1, grid[0]), spans, 3).toarray()
    sphere, design = unit_ellipsoid(grid), np.zeros((*grid, 3, 4 * knots + 1))
    for axis in (0, 1):
        radius, offset = (slice(block * knots, (block + 1) * knots) for block in (axis, axis + 2))
        design[..., axis, radius] = sphere[..., axis, None] * basis[:, None]
        design[..., axis, offset] = basis[:, None]
    design[..., 2, -1] = sphere[..., 2] * 2 / 3 - 1 / 3  # c keeps the rim at z = 0
    return design.reshape(-1, *design.shape[2:])


def _fit_primitive(
    target: _Target,
    grid: tuple[int, int],
    settings: ShapeRefinement,
    guess: Surface | None,
    inner: Surface | None,
) -> Surface:
    design, knots = _design(grid, settings.knots), settings.knots
    slope, bend = (np.diff(np.eye(knots), order, axis=0) for order in (1, 2))
    slope[:2] *= [[6], [2]]  # few points lie near the tip, which would grow a spike or a hook
    first, second = slope.T @ slope, bend.T @ bend
    penalty = np.kron(np.diag([1, 1, 4, 4]), second) + np.kron(np.diag([0.1, 0.1, 0.5, 0.5]), first)
    penalty = np.pad(penalty, (0, 1)) * 1e-3 * settings.stiffness

    tie, tip = np.zeros(len(penalty)), np.zeros(len(penalty))
    if inner is not None:  # the outer tip stays under the inner one
        tie[[2 * knots, 3 * knots]], tip[[2 * knots, 3 * knots]] = 0.05, inner[0, 0, :2]

    def surface_of(values: np.ndarray) -> Surface:
        values[: 2 * knots] = values[: 2 * knots].clip(min=MIN_RADIUS_MM)
        return (design.reshape(-1, len(values)) @ values).reshape(*grid, 3)

    starts = [_outline(target.points, design, grid, penalty)]
    if guess is not None:
        flat = design.reshape(-1, design.shape[2])
        starts.append(np.linalg.solve(flat.T @ flat, flat.T @ guess.ravel()))
    tried = [(start, target.residuals(surface_of(start))) for start in starts]
    values, first_residuals = min(tried, key=lambda pair: pair[1][2])
    for step in range(settings.steps):
        surface = surface_of(values)
        weight, move, _ = target.residuals(surface) if step else first_residuals
        rows = np.einsum("ni,nip->np", normals(surface).reshape(-1, 3), design)
        curvature = (rows.T * weight) @ rows + penalty + np.diag(tie + 1e-5)
        gradient = rows.T @ (weight * move) - penalty @ values + tie * (tip - values)
        values = values + np.linalg.solve(curvature, gradient)
    return surface_of(values)


def _outline(
    points: Points, design: np.ndarray, grid: tuple[int, int], penalty: np.ndarray
) -> np.ndarray:
    """A first fit that matches points to vertices by height and by angle about the axis."""
    length = -points[:, 2].min()
    heights = design[:: grid[1], 2, -1] * length
    ring = np.interp(points[:, 2], heights, np.arange(grid[0])).round().astype(int)
    axis = np.polynomial.polynomial.polyfit(points[:, 2], points[:, :2], 2)
    spoke = points[:, :2] - np.polynomial.polynomial.polyval(points[:, 2], axis).T
    turn = np.arctan2(spoke[:, 0], -spoke[:, 1]) / (2 * np.pi)
    vertex = ring * grid[1] + (turn * grid[1]).round().astype(int) % grid[1]
    rows = design[vertex].reshape(points.size, -1)
    curvature = rows.T @ rows / len(points) + penalty
    return np.linalg.solve(curvature, rows.T @ points.ravel() / len(points))


@cache
def _flow_centres(grid: tuple[int, int], count: int) -> np.ndarray:
    sphere = unit_ellipsoid(grid, np.float32).reshape(-1, 3)
    return farthest_points(sphere, min(count, len(sphere) // 2))


def _fit_flow(
    target: _Target, surface: Surface, settings: ShapeRefinement, inner: Surface | None
) -> Surface:
    """Add d: the flow of a velocity field made of Gaussian bumps along the primitive's normals."""
    vertices = surface.reshape(-1, 3)
    chosen = _flow_centres(surface.shape[:2], settings.flow_centres)
    length = -vertices[:, 2].min()
    radius = np.linalg.norm(surface - surface.mean(axis=1, keepdims=True), axis=-1).mean(1).max()
    width = np.sqrt(3 * np.pi / len(chosen)) * np.array([radius, radius, length / 1.5])
    centres = vertices[chosen] / width
    # -|x - c|^2 / 2 for every point and centre is one product, of (x, -|x|^2 / 2, 1) with this.
    exponents = np.vstack([centres.T, np.ones(len(chosen)), -dot(centres, centres) / 2])
    exponents = exponents.astype(np.float32)  # exp is then several times faster
    directions = normals(surface).reshape(-1, 3)[chosen]

    def bumps(at: Points) -> tuple[np.ndarray, np.ndarray]:
        keep_rim, scaled = np.ones_like(at), at / width
        keep_rim[:, 2] = np.tanh(-4 * at[:, 2] / length)
        lifted = np.column_stack([scaled, -dot(scaled, scaled) / 2, np.ones(len(at))])
        powers = np.maximum(lifted.astype(np.float32) @ exponents, FAINTEST_POWER)
        return np.exp(powers, out=powers), keep_rim

    def velocity(at: Points) -> Points:
        heights, keep_rim = bumps(at)
        return heights @ (strengths[:, None] * directions).astype(np.float32) * keep_rim

    strengths, moved = np.zeros(len(chosen)), surface
    ridge = 3e-3 * settings.stiffness
    pressure = np.zeros(len(vertices))
    for _ in range(settings.steps):
        weight, move, _ = target.residuals(moved)
        outward = normals(moved)
        if inner is not None:
            short = MIN_THICKNESS_MM - dot(moved - inner, outward).ravel()
            pressure[short > 0] = 30 / len(vertices)
            move = (weight * move + pressure * np.maximum(short, move)) / (weight + pressure)
            weight = weight + pressure
        heights, keep_rim = bumps((vertices + moved.reshape(-1, 3)) / 2)
        rows = heights * ((outward.reshape(-1, 3) * keep_rim) @ directions.T)
        curvature = (rows.T * weight) @ rows + ridge * np.eye(len(chosen))
        strengths += np.linalg.solve(curvature, rows.T @ (weight * move) - ridge * strengths)
        moved = _carry(vertices, velocity).reshape(surface.shape)
    return moved


def _carry(points: Points, velocity: Callable[[Points], Points]) -> Points:
    """Eq. 4 in one Runge-Kutta step by the 3/8 rule, as the networks' `rk4` solver takes it."""
    k1 = velocity(points)
    k2 = velocity(points + k1 / 3)
    k3 = velocity(points + k2 - k1 / 3)
    k4 = velocity(points + k1 - k2 + k3)
    return points + (k1 + 3 * (k2 + k3) + k4) / 8
