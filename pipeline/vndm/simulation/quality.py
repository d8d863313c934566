"""Broken geometry, and the supplement's five realism rules as measurements."""

import numpy as np

from vndm.core.arrays import Trajectory
from vndm.core.errors import SubjectError
from vndm.geometry.intersections import self_intersection
from vndm.geometry.mesh import enclosed_volume_ml, layer_gaps
from vndm.geometry.rings import point_rotation_deg
from vndm.simulation.cycle import ring_levels
from vndm.simulation.settings import QualityLimits


def end_systole(walls: Trajectory) -> int:
    return int(np.argmin([enclosed_volume_ml(wall[0]) for wall in walls]))


def check_geometry(walls: Trajectory) -> None:
    surfaces = walls[:, [0, -1]]
    if not np.isfinite(walls).all():
        raise SubjectError("broken geometry: the simulated wall is not finite")
    crossed = np.flatnonzero(layer_gaps(surfaces).min(axis=(1, 2, 3)) <= 0)
    if crossed.size:
        raise SubjectError(f"broken geometry: the wall's layers cross in frame {crossed[0]}")
    for frame, pair in enumerate(surfaces):
        if any(self_intersection(surface) > 0 for surface in pair):
            raise SubjectError(f"broken geometry: a surface cuts through itself in frame {frame}")


def measure_realism(walls: Trajectory) -> dict[str, float]:
    es = end_systole(walls)
    middle = walls[:, [walls.shape[1] // 2]]
    level = ring_levels(middle[0])[0]
    rotation = point_rotation_deg(middle[0], middle[es])[0]
    descent = (middle[0] - middle[:, :])[:, 0, ..., 2]
    # Speed of the base's return in the early, middle and last part of diastole.
    rise = -np.diff(descent[es:, -1].mean(axis=1), append=0)
    early, diastasis, late = np.array_split(np.pad(rise, (0, max(0, 3 - len(rise)))), 3)
    around = descent.shape[2]
    views = [descent[es][:, [k * around // 6, (k + 3) * around // 6]].mean(1) for k in range(3)]
    return {
        "apex_motion_mm": float(np.linalg.norm(walls[:, -1, 0] - walls[0, -1, 0], axis=-1).max()),
        "net_twist_deg": float(rotation[level <= 0.25].mean() - rotation[level >= 0.75].mean()),
        "ring_unevenness_deg": float(rotation[1:].std(axis=1).mean()),
        "diastasis_ratio": float(np.abs(diastasis).min() / max(min(early.max(), late.max()), 1e-6)),
        "longitudinal_correlation": float(np.corrcoef(level, descent[es].mean(axis=1))[0, 1]),
        "lax_difference": float(np.ptp(views, axis=0).mean() / max(np.abs(views).mean(), 1e-6)),
    }


def broken_rules(measured: dict[str, float], limits: QualityLimits) -> list[str]:
    passed = {
        "apex_still": measured["apex_motion_mm"] <= limits.apex_motion_mm,
        "torsion": measured["net_twist_deg"] >= limits.net_twist_deg
        and measured["ring_unevenness_deg"] >= limits.ring_unevenness_deg,
        "diastole_phases": measured["diastasis_ratio"] <= limits.diastasis_ratio,
        "longitudinal_gradient": measured["longitudinal_correlation"]
        >= limits.longitudinal_correlation,
        "lax_alike": measured["lax_difference"] <= limits.lax_difference,
    }
    return [rule for rule, holds in passed.items() if not holds]
