"""Our reimplementation of the meshless deformable model (Wang et al. 2008, 2015).

Only the abstracts could be obtained, so this follows their outline and not their details.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg
from scipy.spatial import KDTree

from vndm.core.arrays import Points, Trajectory, Wall, dot, unit
from vndm.geometry.locate import cofactors, invert
from vndm.geometry.mesh import material_grid, rows_matrix, tangents
from vndm.paper.baselines.settings import InPlaneMdmSettings, MdmSettings
from vndm.tags.observations import Observations

GLOBAL_KNOTS = 6


def mdm(ed: Wall, observations: Observations, settings: MdmSettings) -> Trajectory:
    model = _Particles(ed, settings)
    to_mesh = moving_least_squares(model.points, ed.reshape(-1, 3), settings.kernel_neighbours)
    start, frames = model.points.copy(), [ed]
    for step in range(observations.frames - 1):
        active = observations.active[step]
        if active.any():
            before, after = observations.points[step : step + 2, active]
            free = _free_directions(frames[-1], observations, active, before, settings)
            model.follow(before, after, free)
        frames.append(ed + (to_mesh @ (model.points - start)).reshape(ed.shape))
    return np.stack(frames)


def mdm_in_plane(ed: Wall, observations: Observations, settings: InPlaneMdmSettings) -> Trajectory:
    """The paper's baseline: a tag acts within its image plane, and has no material line."""
    return mdm(ed, observations, MdmSettings(**settings.model_dump(), along_lines=False))


def _free_directions(
    wall: Wall, observations: Observations, active: np.ndarray, tags: Points, settings: MdmSettings
) -> Points:
    """The direction along which each tag exerts no force."""
    if not (settings.along_lines and observations.on_mesh_lines):
        return observations.normals[observations.plane[active]]
    vertex = KDTree(wall[:, 1:].reshape(-1, 3), balanced_tree=False).query(tags)[1]
    along_u, along_v = (t[:, 1:].reshape(-1, 3)[vertex] for t in tangents(wall))
    return unit(np.where(observations.is_sax[active, None], along_u, along_v))


def _kernel(particles: Points, places: Points, count: int) -> tuple[np.ndarray, ...]:
    """Neighbours, their offsets, and weights (h^2 - r^2)^3 that sum to 1."""
    distance, index = KDTree(particles).query(places, min(count, len(particles)))
    weight = ((1.05 * distance[:, -1:]) ** 2 - distance**2) ** 3
    return index, particles[index] - places[:, None], weight / weight.sum(axis=1, keepdims=True)


def _gradient_weights(offsets: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, Points]:
    """Moving-least-squares gradient weights (place, xyz, neighbour), and the neighbours' centre."""
    centre = np.einsum("nk,nki->ni", weight, offsets)
    centred = offsets - centre[:, None]
    weighted = (centred * weight[..., None]).swapaxes(1, 2)
    return invert(weighted @ centred + 0.05 * np.eye(3)) @ weighted, centre


def moving_least_squares(particles: Points, places: Points, count: int) -> sparse.csr_array:
    """Shape functions that carry a field from the particles to other places."""
    index, offsets, weight = _kernel(particles, places, count)
    gradient, centre = _gradient_weights(offsets, weight)
    return rows_matrix(weight - np.einsum("ni,nik->nk", centre, gradient), index, len(particles))


class _Particles:
    def __init__(self, ed: Wall, settings: MdmSettings) -> None:
        self.settings, stride = settings, settings.particle_stride
        chosen = np.zeros(ed.shape[:3], bool)
        for ring in range(ed.shape[1] - 1, 0, -stride):
            # Small rings get fewer particles, so that the spacing stays even.
            share = min(1.0, 2.5 * ring / ed.shape[1])
            count = max(3, round(share * ed.shape[2] / stride))
            chosen[::2, ring, np.arange(count) * ed.shape[2] // count] = True
        self.points = ed[chosen]
        u, _, w = material_grid(ed.shape)[chosen.ravel()].T
        hats = np.maximum(0, 1 - np.abs(u[:, None] * (GLOBAL_KNOTS - 1) - np.arange(GLOBAL_KNOTS)))
        self.functions = np.hstack([hats * w[:, None], hats * (1 - w[:, None])])
        index, offsets, weight = _kernel(self.points, self.points, settings.kernel_neighbours)
        self.index, self.gradient = index, _gradient_weights(offsets, weight)[0]
        self.laplacian = sparse.eye_array(len(u)).tocsr() - rows_matrix(weight, index, len(u))
        self.unsmooth = self.laplacian.T.tocsr()
        slope = np.diff(np.eye(GLOBAL_KNOTS), axis=0)
        smooth = np.kron(np.eye(8), slope.T @ slope)
        smooth += np.kron(np.eye(4), np.kron([[1, -1], [-1, 1]], np.eye(GLOBAL_KNOTS)))
        self.penalty = 0.3 * np.pad(smooth, (0, 3)) + 1e-3 * np.eye(len(smooth) + 3)

    def follow(self, before: Points, after: Points, free: Points) -> None:
        embedding = moving_least_squares(self.points, before, self.settings.kernel_neighbours)
        start = self.points

        def across(vectors: np.ndarray) -> np.ndarray:
            return vectors - free * dot(free, vectors)[..., None]

        for iteration in range(self.settings.iterations):
            forces = across(after - before - embedding @ (self.points - start))
            modes = self._global_modes()
            rows = (embedding @ modes.reshape(len(start), -1)).reshape(len(free), 3, -1)
            rows -= free[..., None] * (free[:, None] @ rows)
            change = self._global_step(rows.reshape(forces.size, -1).T, forces.ravel())
            self.points = self.points + modes @ change
            similarity = self._similarity(self.points)
            if iteration == 0:  # taken after the global step, which the local one must not undo
                details = np.einsum("nij,nj->ni", invert(similarity), self.laplacian @ self.points)
            wanted = np.einsum("nij,nj->ni", similarity, details)
            forces = across(after - before - embedding @ (self.points - start))
            self.points = self.points + self._local_step(embedding, free, forces, wanted)

    def _global_modes(self) -> np.ndarray:
        """Motion (particle, xyz, mode) per unit of a1, a2, a3 and twist at each knot, and of c."""
        x, y, z = (self.points - self.points.mean(axis=0)).T / 30
        zero = np.zeros_like(x)
        kinds = np.array([[x, zero, zero], [zero, y, zero], [zero, zero, z], [-y, x, zero]])
        modes = np.einsum("kin,nf->nikf", kinds, self.functions).reshape(len(x), 3, -1)
        return np.concatenate([modes, np.broadcast_to(np.eye(3), (len(x), 3, 3))], axis=2)

    def _global_step(self, rows: np.ndarray, forces: np.ndarray) -> np.ndarray:
        return np.linalg.solve(rows @ rows.T + self.penalty, rows @ forces)

    def _similarity(self, points: Points) -> np.ndarray:
        """Per particle, the scaled rotation nearest to the deformation gradient since ED."""
        gradient = (self.gradient @ points[self.index]).swapaxes(1, 2)
        rotation = gradient
        for _ in range(4):  # Newton's iteration for the polar decomposition
            rotation = (rotation + invert(rotation).swapaxes(1, 2)) / 2
        return rotation * np.cbrt(cofactors(gradient)[1].clip(0.1, 10))[:, None, None]

    def _local_step(
        self, embedding: sparse.csr_array, free: Points, forces: Points, wanted: Points
    ) -> Points:
        """Laplacian editing: follow the forces, keeping each detail up to a similarity."""
        stiffness, laplacian = self.settings.stiffness, self.laplacian
        to_particles, unsmooth, free = embedding.T.tocsr(), self.unsmooth, free.T.copy()

        def curvature(flat: np.ndarray) -> np.ndarray:
            move = flat.reshape(3, -1)
            at_tags = _by_axis(embedding, move)
            at_tags -= free * (free * at_tags).sum(axis=0)
            rough = _by_axis(unsmooth, _by_axis(laplacian, move))
            return (_by_axis(to_particles, at_tags) + stiffness * rough).ravel()

        force = to_particles @ forces + stiffness * (unsmooth @ (wanted - laplacian @ self.points))
        operator = LinearOperator((force.size, force.size), curvature, dtype=float)
        return cg(operator, force.T.ravel(), rtol=1e-3, maxiter=60)[0].reshape(3, -1).T


def _by_axis(matrix: sparse.csr_array, rows: np.ndarray) -> np.ndarray:
    """A product with each of x, y and z; scipy takes longer for the three at once."""
    return np.array([matrix @ row for row in rows])
