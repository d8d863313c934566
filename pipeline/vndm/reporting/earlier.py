"""The tables that earlier releases did not write, from those that they did.

A region's strain is the mean of its segments', weighted by their volumes. Those were not stored,
but each global value in summary.json is one linear equation in them.
"""

from typing import Any

import numpy as np
import pandas as pd

from vndm.analysis.certainty import StandardErrors
from vndm.analysis.cycle import at_peak, over_cycle
from vndm.analysis.means import NEEDS, regional
from vndm.analysis.segments import IN_REGION, NAMES, SEGMENTS
from vndm.analysis.strain import COMPONENTS, SHEARS, to_engineering
from vndm.reporting.tables import ROTATION, curve_table, level_table

# The tables' rounding, over how much the segments' shares of the volume differ.
RIDGE = 5e-5 / 0.015


def times_of(strain: pd.DataFrame) -> np.ndarray | None:
    timed = "time_ms" in strain and strain["time_ms"].notna().all()
    return strain["time_ms"].to_numpy()[:: len(SEGMENTS)] if timed else None


def derived_tables(summary: dict[str, Any], strain: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """`segments`, `curves` and `levels`, with no standard deviations."""
    frames, times = strain["frame"].unique(), times_of(strain)
    es, errors = summary["es_frame"] - summary["ed_frame"], StandardErrors.unknown(len(frames))
    names = [name for name in (*NEEDS, ROTATION) if name in strain]
    segments = {name: strain[name].to_numpy(float).reshape(len(frames), -1) for name in names}
    engineering = summary.get("strain_measure") == "engineering"
    converted = {name for name in names if engineering and name not in (*SHEARS, ROTATION)}

    def green(name: str, values: Any) -> Any:
        return values + values**2 / 2 if name in converted else values

    equations = []
    for name in (name for name in names if "_" not in name):  # a layer has volumes of its own
        curves = green(name, segments[name])
        if f"es_{name}" in summary:
            row, whole_wall = curves[es], summary[f"es_{name}"]
        else:  # the first release stored only the peaks
            mean = regional(curves, np.isfinite(curves[0]))[:, :1]
            row, whole_wall = at_peak(curves, mean), summary.get(f"peak_{name}")
        if whole_wall is not None:
            equations.append(np.nan_to_num(row - green(name, whole_wall)))
    volumes, regions = _volumes(np.reshape(equations, (-1, len(SEGMENTS)))), {}
    for name, curves in segments.items():
        means = regional(green(name, curves), volumes * np.isfinite(curves[0]))
        regions[name] = to_engineering(means) if name in converted else means
    twist = regions[ROTATION][:, 3] - regions[ROTATION][:, 1]
    whole = {"twist_deg": twist, "cavity_ml": np.full(len(frames), np.nan)}
    strains = {name: segments[name] for name in COMPONENTS}
    labels = {"segment": SEGMENTS, "name": NAMES, "mostly_prior": errors.mostly_prior}
    return {
        "segments": pd.DataFrame(labels | over_cycle(strains, errors.segments, es, times)),
        "curves": curve_table(regions, whole, errors, frames, times),
        "levels": level_table(regions, errors, es, times),
    }


def _volumes(deviations: np.ndarray) -> np.ndarray:
    """The shares nearest to equal ones under which each row of deviations has the mean 0."""
    equal, rows = IN_REGION[0] / IN_REGION[0].sum(), deviations * IN_REGION[0]
    change = rows.T @ np.linalg.solve(rows @ rows.T + RIDGE**2 * np.eye(len(rows)), -rows @ equal)
    return np.maximum(equal + change, equal / 10)
