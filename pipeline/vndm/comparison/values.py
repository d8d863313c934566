"""Every value that is compared or drawn, as one row per study."""

from collections.abc import Callable, Sequence
from difflib import get_close_matches
from pathlib import Path

import numpy as np
import pandas as pd

from vndm.analysis.segments import LEVELS, REGIONS
from vndm.analysis.strain import COMPONENTS
from vndm.cohort.exclusions import Exclusions
from vndm.cohort.reading import read_table
from vndm.cohort.subjects import VISIT
from vndm.core.errors import VndmError

GLOBAL = (
    *("peak_ecc", "peak_ell", "peak_err", "peak_twist_deg", "peak_torsion_deg_per_cm"),
    *("es_ecc", "es_ell", "es_err", "peak_err_in_plane"),
    *("systolic_ecc_rate_per_s", "early_diastolic_ecc_rate_per_s"),
    *("systolic_ell_rate_per_s", "early_diastolic_ell_rate_per_s"),
    *("untwisting_rate_deg_per_s", "dyssynchrony_ms"),
    *("ef_percent", "edv_ml", "esv_ml", "wall_mass_g"),
)
OF_LEVELS = (*(f"peak_{name}" for name in COMPONENTS), "peak_rotation_deg")
OF_SEGMENTS = tuple(f"es_{name}" for name in COMPONENTS)
CURVES = (*COMPONENTS, "twist_deg")
# Hearts beat at different rates, so curves are averaged in per cent of the time to end systole.
PHASES = np.arange(0, 251, 5)


def segment_measure(segment: int, measure: str) -> str:
    return f"segment_{segment}_{measure}"


def study_values(
    results: Path, studies: pd.DataFrame, measures: Sequence[str], exclusions: Exclusions
) -> pd.DataFrame:
    """Columns are (family, name); a curve's family is `curve X`, and its names are PHASES.

    `studies` are rows of subjects.csv, with the index (subject, visit).
    """
    parts = {"global": _global(studies, measures)}
    if (path := results / "levels.csv").exists():
        levels = _by_study(path, "region", OF_LEVELS)
        parts["level"] = _wide(levels, "region", list(LEVELS), OF_LEVELS, "{}_{}".format)
    if (path := results / "segments.csv").exists():
        segments = _by_study(path, "segment", (*OF_SEGMENTS, "mostly_prior"))
        marked = [(*one, n) for one in studies.index for n in exclusions.segments(*one)]
        dropped = segments.set_index("segment", append=True).index.isin(marked)
        if "mostly_prior" in segments:
            dropped |= segments["mostly_prior"].astype(str).str.lower().eq("true").to_numpy()
        numbers = list(REGIONS["global"])
        parts["segment"] = _wide(
            segments[~dropped], "segment", numbers, OF_SEGMENTS, segment_measure
        )
    if (path := results / "curves.csv").exists():
        parts |= _curves(_by_study(path, "region", ("frame", "time_ms", *CURVES)), studies)
    return pd.concat({name: x.reindex(studies.index) for name, x in parts.items()}, axis=1)


def indexed_by_study(table: pd.DataFrame) -> pd.DataFrame:
    visits = next((table[name] for name in table if name.lower() == VISIT), [""] * len(table))
    return table.set_axis(
        pd.MultiIndex.from_arrays([table["subject"], visits], names=["who", "when"])
    )


def missing_column(name: str, table: pd.DataFrame, flag: str) -> VndmError:
    close = get_close_matches(name, list(table), n=1)
    return VndmError(
        f"{flag}: subjects.csv has no column '{name}'. "
        + (f"Did you mean '{close[0]}'? " if close else "")
        + "To add one of your own, put it in the manifest and run `vndm cohort` again."
    )


def _global(studies: pd.DataFrame, measures: Sequence[str]) -> pd.DataFrame:
    for name in measures:
        if name not in studies:
            raise missing_column(name, studies, "--measures")
    table = studies[list(dict.fromkeys(measures)) or [name for name in GLOBAL if name in studies]]
    try:
        return table.replace("", np.nan).astype(float)
    except ValueError as error:
        raise VndmError(f"A measure holds text ({error}). Give --measures only numbers.") from error


def _by_study(path: Path, key: str, columns: Sequence[str]) -> pd.DataFrame:
    return indexed_by_study(read_table(path, only=(key, *columns)))


def _wide(
    table: pd.DataFrame, key: str, parts: list, measures: Sequence[str], name_of: Callable[..., str]
) -> pd.DataFrame:
    rows = {part: table[table[key] == part] for part in parts}
    columns = {name_of(p, m): rows[p][m] for m in measures if m in table for p in parts}
    return pd.DataFrame(columns, dtype=float)


def _curves(table: pd.DataFrame, studies: pd.DataFrame) -> dict[str, pd.DataFrame]:
    table = table[table["region"] == "global"]
    frames, times, curves = (table[c].to_numpy(float) for c in ("frame", "time_ms", list(CURVES)))
    rows_of = table.groupby(level=[0, 1]).indices
    sampled = np.full((len(CURVES), len(studies), len(PHASES)), np.nan)
    for at, (study, es_frame) in enumerate(studies["es_frame"].items()):
        rows = rows_of.get(study, np.zeros(0, int))
        timed = np.isfinite(times[rows]).all()
        x = times[rows] if timed else frames[rows] - frames[rows[0]]
        if (es := x[frames[rows] == es_frame].sum()) > 0:
            for own, y in zip(sampled, curves[rows].T, strict=True):
                # At the moment of tagging, nothing has moved.
                own[at] = np.interp(
                    PHASES, np.r_[-1e-9, 100 * x / es], np.r_[0 * y[0], y], right=np.nan
                )
    return {
        f"curve {name}": pd.DataFrame(own, studies.index, PHASES)
        for name, own in zip(CURVES, sampled, strict=True)
    }
