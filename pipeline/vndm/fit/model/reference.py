"""The ED wall as a spline. Displacements share its basis, so any affine motion is exact."""

from functools import cached_property

import numpy as np
from jaxtyping import Float
from scipy import sparse

from vndm.core.arrays import Jacobians, Material, Points, Wall
from vndm.fit.model.axes import Controls, TimeWeights
from vndm.fit.settings import TagFitSettings
from vndm.geometry.locate import nearest_material, refine_material
from vndm.geometry.mesh import material_grid, rows_matrix
from vndm.geometry.splines import BasisAt, WallBasis

# A wall that keeps its volume bends most on its inside: this is P3 over P2 in such a motion.
INNER_BEND = 0.25


class Reference:
    """The reference configuration: X(u, v, w) = sum_c B_c(u, v, w) controls_c."""

    def __init__(self, ed: Wall, basis: WallBasis) -> None:
        self.ed, self.basis = ed, basis
        self.grid = material_grid(ed.shape)
        self.free = basis.smooth_at_apex()
        surface = basis.at(material_grid((1, *ed.shape[1:]))).surface()
        gram = self.free.T @ (surface.T @ surface).toarray() @ self.free
        inverse = np.linalg.pinv(gram, rcond=1e-10, hermitian=True)
        self._projection = self.free @ inverse @ self.free.T, surface
        self.controls = self.controls_of(ed, terms=2)

    @classmethod
    def of(cls, ed: Wall, settings: TagFitSettings) -> "Reference":
        """The wall in the basis that these settings ask for."""
        return cls(ed, WallBasis(settings.rings, settings.around, settings.depth_terms, INNER_BEND))

    def controls_of(self, field: Wall, terms: int | None = None) -> Float[np.ndarray, "control 3"]:
        """The least-squares controls of a vector field given on the mesh."""
        terms = min(terms or self.basis.depth_terms, len(field))
        by_depth = self.basis.through_wall(np.linspace(0, 1, len(field)))[:, 0, :terms]
        by_term = np.einsum("tl,luvi->uvti", np.linalg.pinv(by_depth), field)
        by_term = np.pad(by_term, [(0, 0), (0, 0), (0, self.basis.depth_terms - terms), (0, 0)])
        solve, surface = self._projection
        return (solve @ (surface.T @ by_term.reshape(surface.shape[0], -1))).reshape(-1, 3)

    def evaluate(self, material: Material) -> tuple[Points, Jacobians]:
        """The positions X, and dX/d(u, v, w)."""
        return self.basis.at(material).evaluate(self.controls)

    def deform(
        self, basis: BasisAt, controls: Controls, time_weights: TimeWeights, rates: TimeWeights
    ) -> tuple[Points, Points, Points, Jacobians, Jacobians]:
        """X, the displacement, its velocity, and the material Jacobians of displacement and X.

        Each point has its instant's block of `basis`. `rates` are the time derivatives of
        `time_weights`.
        """
        displacements, velocities = (
            np.moveaxis(controls @ weights.T, 2, 0) for weights in (time_weights, rates)
        )
        fields = np.concatenate(
            np.broadcast_arrays(self.controls, displacements, velocities), axis=-1
        )
        values, jacobians = basis.evaluate(fields.astype(basis.along.dtype), with_slopes=6)
        return values[:, :3], values[:, 3:6], values[:, 6:], jacobians[:, 3:6], jacobians[:, :3]

    def locate(self, points: Points, start: Material | None = None) -> Material:
        """The material coordinates of points X, by Newton's method from `start`."""
        start = nearest_material(self.ed, points) if start is None else start
        return refine_material(self.evaluate, points, start)

    @cached_property
    def quadrature(self) -> Material:
        """The volume term's points: the middle of each spline cell, at two Gauss depths."""
        spans, around = self.basis.rings - 3, self.basis.around
        u, v, w = np.meshgrid(
            (np.arange(spans + 2) + 0.5) / (spans + 2),
            (np.arange(around) + 0.5) * 2 * np.pi / around,
            0.5 + np.array([-0.5, 0.5]) / np.sqrt(3),
        )
        return np.stack([u.ravel(), v.ravel(), w.ravel()], axis=1)


def along_directions(
    basis: sparse.csr_array, directions: Float[np.ndarray, "point 3"]
) -> sparse.csr_array:
    """The matrix (point, dof) that gives each point's displacement along its direction."""
    values = basis.data.reshape(len(directions), -1, 1) * directions[:, None]
    columns = basis.indices.reshape(len(directions), -1, 1) * 3 + np.arange(3, dtype=np.int32)
    return rows_matrix(values, columns, 3 * basis.shape[1])
