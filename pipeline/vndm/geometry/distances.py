"""Distances between a recovered trajectory and the true one."""

import numpy as np

from vndm.core.arrays import Trajectory


def frame_errors_mm(found: Trajectory, truth: Trajectory) -> np.ndarray:
    return np.linalg.norm(found - truth, axis=-1).reshape(len(truth), -1).mean(axis=1)


def mae_mm(found: Trajectory, truth: Trajectory) -> float:
    """The supplement's MAE, which leaves out frame 0."""
    return float(frame_errors_mm(found, truth)[1:].mean())
