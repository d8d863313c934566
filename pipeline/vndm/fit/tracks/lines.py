"""The data term of tracked tags: y - s = X + u(X, t), with X on the tag's material line."""

import numpy as np
from jaxtyping import Float

from vndm.core.arrays import Material, Points, dot, unit
from vndm.fit.model.axes import Controls
from vndm.fit.model.breath_holds import BreathHolds
from vndm.fit.model.reference import Reference
from vndm.fit.model.residuals import LinearisedResiduals, NormalEquations, Nuisance
from vndm.fit.model.timeline import GAIN, Clocks, Timeline
from vndm.geometry.locate import HIGHEST, LOWEST, invert, locate
from vndm.geometry.mesh import wall_at
from vndm.geometry.planes import perpendiculars
from vndm.tags.observations import Observations

# Turns steps in (u, v, w) into roughly millimetres.
_MATERIAL_PER_MM = np.array([1 / 100, 1 / 25, 1 / 10])
OFFSET_SD_MM = 10.0
LEAST_RISE = 0.3  # of a deformed line through its plane
# The longest steps in which the equations stay nearly linear.
OFFSET_STEP_MM, SLIDE_STEP_MM = 3.0, 10.0


class MaterialLines:
    """The tags' lines X = X0 + slide n. A datum is one tag's position y in one frame.

    The nuisance unknowns are each line's `offset` from its tag's first position (which is noisy
    too), each plane's `shift` and clock, and each datum's `slide` along its line.
    """

    def __init__(
        self,
        reference: Reference,
        observations: Observations,
        clocks: Clocks,
        shift_prior: tuple[Points, Float[np.ndarray, "plane 3 3"]],
    ) -> None:
        self.reference, self.observations, self.clocks = reference, observations, clocks
        self.frame, self.tag = np.nonzero(observations.valid)
        self.plane = observations.plane[self.tag]
        self.instant = self.frame
        if observations.times_ms is not None:
            self.instant = self.frame * len(observations.normals) + self.plane
        self.is_first = self.frame == observations.valid.argmax(axis=0)[self.tag]
        self.observed = observations.points[self.frame, self.tag]
        self.breath_holds = BreathHolds(clocks, *shift_prior)
        self.offset = np.zeros((len(observations.plane), 2))
        self.slide = np.zeros(len(self.tag))
        self.first = observations.first_seen()
        if observations.on_mesh_lines:
            self.anchor = locate(reference.ed, self.first)[0]
            along_u, along_v = np.eye(3) * _MATERIAL_PER_MM, np.eye(3)[[1, 0, 2]] * _MATERIAL_PER_MM
            self.axes = np.where(observations.is_sax[:, None, None], along_u, along_v)
        else:
            self.anchor = reference.locate(self.first)
            normals = observations.normals
            axes = np.concatenate([normals[:, None], perpendiculars(normals)], axis=1)
            self.axes = axes[observations.plane]
        self.material = self.anchor[self.tag]

    @property
    def shift(self) -> Points:
        """Each plane's breath-hold shift s."""
        return self.breath_holds.shift

    def _at_ed(self) -> tuple[Points, Material]:
        """Each datum's point X, and its material coordinates."""
        steps = np.einsum("na,nai->ni", self.offset, self.axes[:, 1:])[self.tag]
        steps += self.slide[:, None] * self.axes[self.tag, 0]
        if self.observations.on_mesh_lines:
            material = np.clip(self.anchor[self.tag] + steps, LOWEST, HIGHEST)
            return wall_at(self.reference.ed, material), material
        places = self.first[self.tag] - self.shift[self.plane] + steps
        return places, self.reference.locate(places, self.material)

    def linearise(self, controls: Controls, timeline: Timeline) -> LinearisedResiduals:
        """The linearised residuals in mm, in two directions across each deformed line."""
        places, self.material = self._at_ed()
        time_weights = self.clocks.weights(timeline)
        basis = self.reference.basis.at(self.material, self.instant, len(time_weights))
        _, displacement, velocity, jacobians, ed_jacobians = self.reference.deform(
            basis, controls, time_weights, self.clocks.weights(timeline, 1)
        )
        axes = self.axes[self.tag].swapaxes(1, 2)
        if self.observations.on_mesh_lines:
            deformed_axes, gradient = (jacobians + ed_jacobians) @ axes, np.zeros_like(jacobians)
        else:
            gradient = (jacobians @ invert(ed_jacobians)).clip(-2, 2)
            deformed_axes = axes + gradient @ axes
        residual = self.observed - self.shift[self.plane] - places - displacement
        tangent = deformed_axes[..., 0]
        across, self._slide_gradient = self._across(tangent)
        self._slide_step = dot(self._slide_gradient, residual)
        by_series = np.concatenate(
            [-gradient, self.clocks.jacobian(self.instant, displacement, velocity)], axis=2
        )
        offset_precision = np.tile(np.eye(2) / OFFSET_SD_MM**2, (len(self.offset), 1, 1))
        return LinearisedResiduals(
            basis,
            self.instant,
            time_weights,
            across,
            np.einsum("nai,ni->na", across, residual),
            Nuisance(self.plane, across @ by_series, *self.breath_holds.prior(), zero_mean=GAIN),
            Nuisance(self.tag, across @ deformed_axes[..., 1:], offset_precision, self.offset),
        )

    def _across(self, tangent: Points) -> tuple[Float[np.ndarray, "datum 2 3"], Points]:
        """The rows that project a 3D residual across the deformed line, and the row along it."""
        if self.observations.on_mesh_lines:  # those may graze their plane
            return perpendiculars(unit(tangent)), tangent / (dot(tangent, tangent) + 1e-3)[:, None]
        # Tracking noise is in-plane, so measure from where the line crosses the plane.
        normal, in_plane = self.axes[self.tag, 0], self.axes[self.tag, 1:]
        along = normal / np.maximum(dot(normal, tangent), LEAST_RISE)[:, None]
        return in_plane - (in_plane @ tangent[..., None]) * along[:, None], along

    def update(self, equations: NormalEquations, step: Controls) -> None:
        """Move the nuisance unknowns to their best values after this step of the controls."""
        series, offsets = equations.nuisance_steps(step)
        self.offset = self.offset + offsets.clip(-OFFSET_STEP_MM, OFFSET_STEP_MM)
        self.breath_holds.update(series)
        slide = self._slide_step - dot(self._slide_gradient, equations.displacements(step))
        self.slide = self.slide + slide.clip(-SLIDE_STEP_MM, SLIDE_STEP_MM)
