"""A result's tables. docs/strain.md defines their columns."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from vndm.analysis.certainty import StandardErrors
from vndm.analysis.cycle import at_peak, over_cycle
from vndm.analysis.measures import CardiacMeasures
from vndm.analysis.segments import LEVELS, NAMES, REGIONS, SEGMENTS
from vndm.analysis.slices import MEASURES, SliceStrain
from vndm.analysis.strain import COMPONENTS

ROTATION = "rotation_deg"
WITH_SD = (*COMPONENTS, ROTATION)
Curves = Mapping[str, np.ndarray]


def _times(frames: np.ndarray, times_ms: np.ndarray | None) -> np.ndarray:
    return np.full(len(frames), np.nan) if times_ms is None else times_ms


def strain_table(
    function: CardiacMeasures, frames: np.ndarray, times_ms: np.ndarray | None
) -> pd.DataFrame:
    """A row per frame and segment."""
    curves = function.segment_curves
    first = {name: curves[name] for name in COMPONENTS} | {ROTATION: function.segment_rotation_deg}
    sds = {f"{name}_sd": function.errors.segments[..., at] for at, name in enumerate(WITH_SD)}
    labels = {"frame": np.repeat(frames, len(SEGMENTS)), "segment": np.tile(SEGMENTS, len(frames))}
    times = {"time_ms": np.repeat(_times(frames, times_ms), len(SEGMENTS))}
    return pd.DataFrame({n: x.ravel() for n, x in (labels | first | times | sds | curves).items()})


def segment_table(function: CardiacMeasures) -> pd.DataFrame:
    """A row per segment."""
    first = {"segment": SEGMENTS, "name": NAMES, "mostly_prior": function.errors.mostly_prior}
    last = {"thickness_ed_mm": function.thickness_ed_mm}
    return pd.DataFrame(first | function.segment_measures() | last)


def curve_table(
    curves: Curves,
    whole: Curves,
    errors: StandardErrors,
    frames: np.ndarray,
    times_ms: np.ndarray | None,
) -> pd.DataFrame:
    """A row per region and frame.

    `curves` are (frame, region), with WITH_SD among them; `whole` are the twist and the cavity.
    """
    unknown = np.full((len(frames), len(LEVELS)), np.nan)
    sds = np.concatenate([np.c_[errors.whole, unknown[:, 0]][:, None], errors.levels], axis=1)
    columns: dict[str, np.ndarray] = {}
    for at, name in enumerate(WITH_SD):
        columns |= {name: curves[name], f"{name}_sd": sds[..., at]}
    columns[ROTATION] = np.c_[unknown[:, 0], curves[ROTATION][:, 1:]]  # base and apex would cancel
    for name, curve in whole.items():
        columns[name] = np.c_[curve, unknown]
        columns[f"{name}_sd"] = np.c_[getattr(errors, name), unknown]
    columns |= {name: curve for name, curve in curves.items() if name not in columns}
    labels = {
        "region": np.repeat(list(REGIONS), len(frames)),
        "frame": np.tile(frames, len(REGIONS)),
        "time_ms": np.tile(_times(frames, times_ms), len(REGIONS)),
    }
    return pd.DataFrame(labels | {name: x.T.ravel() for name, x in columns.items()})


def level_table(
    curves: Curves, errors: StandardErrors, es: int, times_ms: np.ndarray | None
) -> pd.DataFrame:
    """A row per level, from (frame, region) curves."""
    levels = {name: curve[:, 1:] for name, curve in curves.items()}
    sds = errors.levels[..., WITH_SD.index(ROTATION)]
    last = {f"es_{ROTATION}_sd": sds[es], f"peak_{ROTATION}_sd": at_peak(sds, levels[ROTATION])}
    measures = over_cycle(levels, errors.levels, es, times_ms)
    return pd.DataFrame({"region": list(LEVELS)} | measures | last)


def slice_table(
    slices: Mapping[str, SliceStrain], frames: np.ndarray, times_ms: np.ndarray | None
) -> pd.DataFrame:
    """A row per short-axis slice and frame."""
    labels = {
        "plane": np.repeat(np.array(list(slices), object), len(frames)),
        "region": np.repeat(np.array([one.level for one in slices.values()], object), len(frames)),
        "frame": np.tile(frames, len(slices)),
        "time_ms": np.tile(_times(frames, times_ms), len(slices)),
    }
    curves = {name: np.ravel([one.curves[name] for one in slices.values()]) for name in MEASURES}
    return pd.DataFrame(labels | curves)
