"""Every method has one form: (ED wall, observations, settings) to trajectory."""

from collections.abc import Callable
from typing import Any

from vndm.core.arrays import Trajectory, Wall
from vndm.recovery.mdm import mdm
from vndm.recovery.ndm import ndm
from vndm.recovery.settings import RefinedSettings, TagFitSettings
from vndm.recovery.simple import interpolation, still
from vndm.recovery.tag_fit.motion import Motion
from vndm.recovery.tag_fit.tracks import fit_motion
from vndm.tags.observations import Observations

Method = Callable[[Wall, Any, Any], Trajectory]


def tag_fit(ed: Wall, observations: Observations, settings: TagFitSettings) -> Trajectory:
    return fit_motion(ed, observations, settings).trajectory()


def refine(learned: Trajectory, observations: Observations, settings: RefinedSettings) -> Motion:
    """The tag fit with a network's rollout as its start and as the mean of its prior."""
    return fit_motion(learned[0], observations, settings, trusted(learned, settings))


def trusted(learned: Trajectory, settings: RefinedSettings) -> Trajectory:
    return learned[0] + settings.trust * (learned - learned[0])


BASELINES: dict[str, Method] = {
    "still": still,
    "interpolation": interpolation,
    "mdm": mdm,
    "ndm": ndm,
    "tag_fit": tag_fit,
}
