"""A fitted displacement field, which moves any point of the reference wall."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from vndm.core.arrays import Material, Points, Trajectory
from vndm.fit.model.reference import Reference
from vndm.fit.model.solver import Solver
from vndm.fit.model.timeline import Clocks
from vndm.geometry.mesh import join_apex


@dataclass(frozen=True)
class Motion:
    """The posterior of the displacement field, at the output frames.

    In frame f, the controls have the covariance root diag(variances[f]) root'.
    """

    reference: Reference
    displacement: Float[np.ndarray, "frame control 3"]
    shifts_mm: Points
    noise_mm: float
    volume_change: float
    volume_sds: Float[np.ndarray, " frame"]  # of log det F over the whole wall
    root: Float[np.ndarray, "dof coordinate"]
    variances: Float[np.ndarray, "frame coordinate"]
    prior_variances: Float[np.ndarray, " frame"]  # the same for every coordinate
    barely_seen: Bool[np.ndarray, " frame"]  # most series have ended before it
    hidden_scar: Float[np.ndarray, "dof rank"]  # `Solver.hidden_scar`
    beat_sds: tuple[float, float]  # of the strength of one series' beat, and of their mean
    on_mesh_lines: bool = False
    disputed_mm: np.ndarray | float = 0.0  # per frame: the mean distance from the cross-check

    @classmethod
    def of(
        cls,
        solver: Solver,
        times: Float[np.ndarray, " frame"],
        clocks: Clocks,
        ends: Float[np.ndarray, " series"],
        shifts_mm: Points,
        noise_mm: float,
        on_mesh_lines: bool = False,
    ) -> "Motion":
        """The posterior of the mean beat at `times`. `ends` is the last time of each series."""
        time_weights = clocks.mean_beat(solver.timeline, times)
        by_mode = (time_weights @ solver.time.modes) ** 2
        gain_sd = float(clocks.values[:, 0].std())
        return cls(
            solver.reference,
            np.moveaxis(solver.controls @ time_weights.T, 2, 0),
            shifts_mm,
            noise_mm,
            float(np.expm1(solver.volume.change)),
            solver.volume.change_sd * np.abs(time_weights @ solver.time.principal),
            solver.whitened.to_controls,
            by_mode @ solver.variances().T,
            by_mode @ (1 / solver.time.eigenvalues),
            times > np.median(ends) + 0.6 * np.median(np.diff(times)),
            solver.hidden_scar(),
            (gain_sd, gain_sd / np.sqrt(len(ends))),
            on_mesh_lines,
        )

    def displacements(self, material: Material) -> Float[np.ndarray, "frame point 3"]:
        """u(X, t) at these material coordinates."""
        by_control = self.displacement.swapaxes(0, 1).reshape(self.displacement.shape[1], -1)
        moved = self.reference.basis.at(material).matrix() @ by_control
        return moved.reshape(len(material), -1, 3).swapaxes(0, 1)

    def paths(self, points: Points) -> Float[np.ndarray, "frame point 3"]:
        """X + u(X, t), for points X of the wall at tagging."""
        return points + self.displacements(self.reference.locate(points))

    def trajectory(self) -> Trajectory:
        """The deformed mesh in each frame."""
        ed, material = self.reference.ed, self.reference.grid
        if not self.on_mesh_lines:
            start = np.maximum(material, [0.01, -np.inf, -np.inf])
            material = self.reference.locate(ed.reshape(-1, 3), start)
        return ed + join_apex(self.displacements(material).reshape(-1, *ed.shape))
