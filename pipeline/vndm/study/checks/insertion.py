"""The RV's anterior insertion point that a user gives, against the wall and the mask's RV."""

from collections.abc import Sequence

import numpy as np

from vndm.alignment.tables import Placement
from vndm.analysis.segments import INSERTION_TURN, turn_of
from vndm.core.arrays import Vector
from vndm.core.errors import VndmError
from vndm.core.findings import Finding
from vndm.study.wall import StudyWall

REACH_MM = 20.0
FARTHEST_DEG = 45.0  # from its usual place; most segments then take their neighbour's muscle


def insertion_in_heart(point: Sequence[float] | None, placement: Placement) -> Vector | None:
    """The point in the heart frame. Raises `VndmError` if it cannot be on the wall."""
    if point is None:
        return None
    if len(point) != 3 or not np.isfinite(point).all():
        raise VndmError(f"The RV's insertion point needs three numbers, x y z; found {point}.")
    place = placement.to_heart(np.array(point, float))
    if (distance := placement.distances_mm(place[None])[0]) > REACH_MM:
        raise VndmError(
            f"The RV's insertion point is {distance * placement.scale:.3g} mm from the wall. Give "
            "it in the mask's world mm (RAS), or in LPS with --lps."
        )
    return place


def insertion_findings(insertion: Vector | None, wall: StudyWall) -> list[Finding]:
    """Whether the point lies far round the wall from where the mask's RV puts it."""
    if insertion is None or not (wall.ventricle and wall.has_rv):
        return []
    turn = float(turn_of(wall.placement.ed, insertion)) - INSERTION_TURN
    if (angle := 360 * abs(turn - round(turn))) <= FARTHEST_DEG:
        return []
    message = (
        f"The given RV insertion point lies {angle:.0f} degrees round the wall from where the "
        "mask's right ventricle puts it, and turns every segment by that much. Check that it is "
        "the anterior insertion and in the mask's coordinates, or leave out --rv-insertion."
    )
    return [Finding("rv_insertion_far", "serious", message)]
