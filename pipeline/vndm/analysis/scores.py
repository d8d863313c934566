"""A recovered trajectory against the true one."""

import numpy as np

from vndm.analysis.measures import analyse
from vndm.analysis.strain import COMPONENTS
from vndm.core.arrays import Trajectory
from vndm.geometry.distances import frame_errors_mm
from vndm.geometry.intersections import self_intersection


def score_frames(found: Trajectory, truth: Trajectory) -> dict[str, np.ndarray]:
    """One value per frame. Strain errors are absolute, and averaged over segments 1-16."""
    ours, true = analyse(found), analyse(truth)
    strain = np.abs(ours.segment_strain - true.segment_strain)[:, :16].mean(axis=1)
    return {
        "mae_mm": frame_errors_mm(found, truth),
        "si": np.array([np.mean([self_intersection(layer) for layer in wall]) for wall in found]),
        **{f"{name}_error": error for name, error in zip(COMPONENTS, strain.T, strict=True)},
        "twist_error_deg": np.abs(ours.twist_deg - true.twist_deg),
        "is_es": np.arange(len(truth)) == true.es,
    }
