"""The tags' material lines, and how far each sighting lies from its deformed line."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from vndm.core.arrays import Material, Points, dot, unit
from vndm.geometry.locate import HIGHEST, LOWEST, invert, locate
from vndm.geometry.mesh import wall_at
from vndm.geometry.planes import perpendiculars
from vndm.geometry.splines import BasisAt
from vndm.recovery.tag_fit.reference import Reference
from vndm.tags.observations import Observations

# Turns steps in (u, v, w) into roughly millimetres.
_MATERIAL_PER_MM = np.array([1 / 100, 1 / 25, 1 / 10])


@dataclass(frozen=True)
class Linearised:
    """Per sighting, with residuals and derivatives along the two directions across its line."""

    basis: BasisAt
    across: np.ndarray  # (sighting, 2, xyz)
    residual: np.ndarray  # (sighting, 2)
    by_offset: np.ndarray  # (sighting, 2, 2)
    by_shift: np.ndarray  # (sighting, 2, 2)
    slide_gradient: np.ndarray  # (sighting, xyz)
    slide: np.ndarray  # the step along the line to the point nearest the sighting


class Lines:
    """A sighting is one tag in one frame.

    Unknown besides the motion: each line's `offset` from where its tag was first seen (that
    frame is noisy too), each plane's `shift`, and each sighting's `slide` along its line.
    """

    def __init__(self, reference: Reference, observations: Observations, shift: np.ndarray) -> None:
        self.reference, self.observations = reference, observations
        self.frame, self.tag = np.nonzero(observations.valid)
        self.plane = observations.plane[self.tag]
        self.seen = observations.points[self.frame, self.tag]
        self.plane_axes = perpendiculars(observations.normals)
        self.shift = shift.copy()
        self.offset = np.zeros((len(observations.plane), 2))
        self.slide = np.zeros(len(self.tag))
        self.first = observations.first_seen()
        if observations.on_mesh_lines:
            self.anchor = locate(reference.ed, self.first)[0]
            along_u, along_v = np.eye(3) * _MATERIAL_PER_MM, np.eye(3)[[1, 0, 2]] * _MATERIAL_PER_MM
            self.axes = np.where(observations.is_sax[:, None, None], along_u, along_v)
        else:
            self.anchor = reference.locate(self.first)
            axes = np.concatenate([observations.normals[:, None], self.plane_axes], axis=1)
            self.axes = axes[observations.plane]
        self.material = self.anchor[self.tag]

    def shifts_mm(self) -> Points:
        return np.einsum("pa,pai->pi", self.shift, self.plane_axes)

    def _at_ed(self) -> tuple[Points, Material]:
        axes = self.axes[self.tag]
        steps = np.einsum("na,nai->ni", self.offset, self.axes[:, 1:])[self.tag]
        steps += self.slide[:, None] * axes[:, 0]
        if self.observations.on_mesh_lines:
            material = np.clip(self.anchor[self.tag] + steps, LOWEST, HIGHEST)
            ed = self.reference.ed
            return wall_at(ed, material), material
        places = self.first[self.tag] - self.shifts_mm()[self.plane] + steps
        return places, self.reference.locate(places, self.material)

    def linearise(self, displacement: np.ndarray) -> Linearised:
        """`displacement` holds the controls of every frame, as (frame, control, xyz)."""
        places, self.material = self._at_ed()
        basis = self.reference.basis.at(self.material, self.frame, len(displacement))
        both = np.concatenate(np.broadcast_arrays(displacement, self.reference.controls), axis=-1)
        values, slopes = basis.evaluate(both)
        axes = self.axes[self.tag].swapaxes(1, 2)
        if self.observations.on_mesh_lines:
            moves = (slopes[:, :3] + slopes[:, 3:]) @ axes
            shift_moves = np.zeros((len(places), 3, 2))
        else:
            stretch = (slopes[:, :3] @ invert(slopes[:, 3:])).clip(-2, 2) @ axes
            moves, shift_moves = axes + stretch, -stretch[..., 1:]
        miss = self.seen - self.shifts_mm()[self.plane] - places - values[:, :3]
        tangent = moves[..., 0]
        across = perpendiculars(unit(tangent))
        gradient = tangent / (dot(tangent, tangent) + 1e-3)[:, None]
        residual = np.einsum("nai,ni->na", across, miss)
        return Linearised(
            basis,
            across,
            residual,
            across @ moves[..., 1:],
            across @ shift_moves,
            gradient,
            dot(gradient, miss),
        )

    def nuisance_matrix(self, linear: Linearised) -> sparse.csr_array:
        """Derivatives of all residuals by the offsets, then the shifts."""
        count = len(self.tag)
        owners = np.stack([self.tag, len(self.offset) + self.plane], axis=1)
        columns = np.tile((2 * owners[..., None] + np.arange(2)).reshape(count, 1, 4), (1, 2, 1))
        values = np.concatenate([linear.by_offset, linear.by_shift], axis=2)
        shape = (2 * count, self.offset.size + self.shift.size)
        return sparse.csr_array(
            (values.ravel(), columns.ravel(), 4 * np.arange(2 * count + 1)), shape
        )

    def update(self, linear: Linearised, moved: Points, nuisance: np.ndarray) -> None:
        """Take a step, in which the field moved each sighting's material point by `moved`."""
        offsets, shifts = np.split(nuisance.reshape(-1, 2), [len(self.offset)])
        self.offset += offsets.clip(-3, 3)
        self.shift += shifts.clip(-1, 1)
        self.slide += (linear.slide - dot(linear.slide_gradient, moved)).clip(-10, 10)
