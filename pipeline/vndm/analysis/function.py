"""What a trajectory says about the heart: regional strain, rotation, twist and volumes."""

from dataclasses import dataclass

import numpy as np

from vndm.analysis.segments import APICAL, BASAL, SEGMENTS, segment_of
from vndm.analysis.strain import COMPONENTS, cell_means, cell_strains, cell_volumes
from vndm.core.arrays import Trajectory
from vndm.geometry.mesh import enclosed_volume_ml
from vndm.geometry.rings import point_rotation_deg


@dataclass(frozen=True)
class Function:
    cell_segment: np.ndarray  # (layer, u, v)
    cell_strain: np.ndarray  # (frame, layer, u, v, component)
    segment_strain: np.ndarray  # (frame, segment, component)
    segment_rotation_deg: np.ndarray  # (frame, segment)
    global_strain: np.ndarray  # (frame, component)
    twist_deg: np.ndarray
    twist_length_mm: float
    cavity_ml: np.ndarray
    wall_ml: np.ndarray

    @property
    def es(self) -> int:
        return int(self.cavity_ml.argmin())

    def summary(self) -> dict[str, float]:
        peaks = {
            f"peak_{name}": _peak(curve)
            for name, curve in zip(COMPONENTS, self.global_strain.T, strict=True)
        }
        edv, esv = float(self.cavity_ml[0]), float(self.cavity_ml[self.es])
        return peaks | {
            "peak_twist_deg": _peak(self.twist_deg),
            "peak_torsion_deg_per_cm": _peak(self.twist_deg) / self.twist_length_mm * 10,
            "edv_ml": edv,
            "esv_ml": esv,
            "ef_percent": 100 * (1 - esv / edv),
            "wall_ed_ml": float(self.wall_ml[0]),
            "wall_es_ml": float(self.wall_ml[self.es]),
        }


def _peak(curve: np.ndarray) -> float:
    return float(curve[np.abs(curve).argmax()])


def analyse(walls: Trajectory) -> Function:
    """Means are weighted by each cell's volume at ED."""
    centres, volumes = cell_means(walls[0]), cell_volumes(walls[0])
    segment, strain = segment_of(walls[0], centres), cell_strains(walls)
    rotation = cell_means(point_rotation_deg(walls[0], walls)[..., None])

    def mean(values: np.ndarray, segments: range) -> np.ndarray:
        chosen = (segment >= segments.start) & (segment < segments.stop)
        if not chosen.any():  # a cap thinner than the cells: its nearest ones stand in
            chosen[-1, 0] = True
        return np.average(values[:, chosen], axis=1, weights=volumes[chosen])

    def by_segment(values: np.ndarray) -> np.ndarray:
        return np.stack([mean(values, range(number, number + 1)) for number in SEGMENTS], axis=1)

    cavity, whole = (
        np.array([enclosed_volume_ml(wall[layer]) for wall in walls]) for layer in (0, -1)
    )
    return Function(
        cell_segment=segment,
        cell_strain=strain,
        segment_strain=by_segment(strain),
        segment_rotation_deg=by_segment(rotation)[..., 0],
        global_strain=mean(strain, range(1, 17)),
        twist_deg=(mean(rotation, APICAL) - mean(rotation, BASAL))[:, 0],
        twist_length_mm=float((mean(centres[None], BASAL) - mean(centres[None], APICAL))[0, 2]),
        cavity_ml=cavity,
        wall_ml=whole - cavity,
    )
