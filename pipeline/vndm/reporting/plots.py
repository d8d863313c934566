"""Bullseyes and curves on matplotlib axes."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize, to_rgb
from matplotlib.patches import Circle, Wedge
from matplotlib.ticker import MaxNLocator

from vndm.analysis.segments import APICAL, BASAL, LEVELS, MID, NAMES, REGIONS, SEGMENTS
from vndm.core.errors import VndmError
from vndm.reporting import palette
from vndm.reporting.templates import fixed

_STRAIN = re.compile(r"(es_|peak_)?(ecc|ell|err)(_endo|_mid|_epi|_in_plane)?")
_UNITS = {"_deg": "°", "_ml": "ml", "_mm": "mm", "_ms": "ms", "_percent": "%", "_g": "g"}
_UNITS = {"_deg_per_cm": "°/cm", "_deg_per_s": "°/s", "_per_s": "1/s"} | _UNITS
_WORDS = {"ef": "EF", "edv": "EDV", "esv": "ESV", "ed": "at ED", "es": "end-systolic"}


def label_of(measure: str) -> str:
    """A column's name as an axis or a table would give it: `peak_twist_deg` is Peak twist (°)."""
    ending = next((ending for ending in _UNITS if measure.endswith(ending)), "")
    words = " ".join(_WORDS.get(word, word) for word in measure.removesuffix(ending).split("_"))
    words = re.sub(r"\be([clr]{2}|\d)\b", r"E\1", words)
    return words[0].upper() + words[1:] + (f" ({_UNITS[ending]})" if ending else "")


def colour_scale(measure: str, values: np.ndarray) -> ScalarMappable:
    """The report's scale for a strain, and the values' own range for anything else."""
    if strain := _STRAIN.fullmatch(measure):
        end, ramp = palette.STRAINS[strain[2]][1], np.array(palette.RAMP) / 255
        colours = LinearSegmentedColormap.from_list("strain", ramp[:: int(np.sign(end))])
        return ScalarMappable(Normalize(min(0, end), max(0, end)), colours)
    known = values[np.isfinite(values)]
    return ScalarMappable(Normalize(min(known, default=0), max(known, default=1)), "viridis")


def centred_scale(values: np.ndarray) -> ScalarMappable:
    """For differences."""
    reach = np.abs(np.nan_to_num(values)).max() or 1
    return ScalarMappable(Normalize(-reach, reach), colormaps["PuOr"])


def draw_bullseye(
    axes: Axes, colours: Any, labels: list[str], hatched: list[int], outlined: list[int]
) -> None:
    """Seen from the apex: anterior up, the septum to the left."""
    patches: list[tuple[Any, complex]] = []
    for radius, ring in ((4, BASAL), (3, MID), (2, APICAL)):
        width = 360 / len(ring)
        for angle in 90 + width * np.arange(len(ring)):
            wedge = Wedge((0, 0), radius, angle - width / 2, angle + width / 2, width=1)
            patches.append((wedge, (radius - 0.5) * np.exp(1j * np.radians(angle))))
    patches.append((Circle((0, 0), 1), 0j))
    for number, ((patch, at), colour, label) in enumerate(
        zip(patches, colours, labels, strict=True), 1
    ):
        patch.set(facecolor=colour, edgecolor="white", hatch="///" if number in hatched else None)
        if number in outlined:
            patch.set(edgecolor=palette.ARTEFACT_COLOUR, linestyle="--", linewidth=1.5, zorder=1.5)
        axes.add_patch(patch)
        ink = "white" if np.dot(to_rgb(colour), [0.3, 0.59, 0.11]) < 0.5 else "black"
        axes.text(at.real, at.imag, label, ha="center", va="center", fontsize=7, color=ink)
    for side, x, y in (
        ("anterior", 0, 4.3),
        ("inferior", 0, -4.3),
        ("septal", -4.3, 0),
        ("lateral", 4.3, 0),
    ):
        axes.text(x, y, side, ha="center", va="center", rotation=90 * bool(x), fontsize=9)
    axes.set(xlim=(-4.6, 4.6), ylim=(-4.6, 4.6))
    axes.set_aspect("equal")
    axes.set_axis_off()


def bullseye(
    ax: Axes,
    values: np.ndarray,
    scale: ScalarMappable,
    label: str,
    hatched: Iterable[int] = (),
    grey: Iterable[int] = (),
    outlined: Iterable[int] = (),
) -> None:
    """With its colour bar. NaN is a pale segment with a dash; `grey` ones keep their number."""
    size = np.abs(np.nan_to_num(values)).max()
    decimals = 3 if size < 0.02 else 2 if size < 2 else 1 if size < 50 else 0
    colours = [
        palette.UNKNOWN_COLOUR if np.isnan(x) else palette.PRIOR_COLOUR if dull else colour
        for x, dull, colour in zip(
            values, np.isin(SEGMENTS, list(grey)), scale.to_rgba(values), strict=True
        )
    ]
    texts = [fixed(x, decimals) for x in values]
    draw_bullseye(ax, colours, texts, list(hatched), list(outlined))
    ticks = MaxNLocator(4, steps=[1, 2, 3, 5, 10])
    ax.figure.colorbar(
        scale, ax=ax, label=label, shrink=0.7, location="bottom", pad=0.02, ticks=ticks
    )


def plot_bullseye(
    summary: dict[str, Any],
    strain: pd.DataFrame,
    segments: pd.DataFrame,
    measure: str,
    ax: Axes | None,
) -> Axes:
    at_es = strain[strain["frame"] == summary["es_frame"]].drop(
        columns=["frame", "time_ms"], errors="ignore"
    )
    _check_measure(measure, at_es, segments)
    values = (at_es if measure in at_es else segments)[measure].to_numpy(float)
    from_tags = measure != "thickness_ed_mm"
    values = np.where(from_tags & palette.unmeasured(summary), np.nan, values)
    hatched = SEGMENTS[from_tags & palette.few_tags(summary) & np.isfinite(values)]
    grey = SEGMENTS[from_tags & segments["mostly_prior"].to_numpy(bool)]
    label = label_of(measure) + " at end systole" * (measure in at_es)
    ax = ax or _new_axes((4.2, 4.8))
    outlined = SEGMENTS[palette.under_artefact(summary)]
    bullseye(ax, values, colour_scale(measure, values), label, hatched, grey, outlined)
    return ax


def plot_curves(
    summary: dict[str, Any],
    curves: pd.DataFrame,
    strain: pd.DataFrame,
    measure: str,
    segments: int | Iterable[int],
    regions: str | Iterable[str] | None,
    ax: Axes | None,
) -> Axes:
    numbers = list(segments) if isinstance(segments, Iterable) else [segments]
    if regions is None:
        regions = LEVELS if measure == "rotation_deg" else ["global"]
    regions = [regions] if isinstance(regions, str) else list(regions)
    _check_measure(measure, strain if numbers else curves)
    if unknown := [one for one in numbers if one not in SEGMENTS.tolist()]:
        raise VndmError(f"There is no segment {unknown[0]!r}. They are numbered 1 to 17.")
    if strange := [one for one in regions if one not in REGIONS]:
        raise VndmError(f"There is no region {strange[0]!r}. Give {', '.join(REGIONS)}.")
    ax, x = ax or _new_axes((5.2, 3.6)), "time_ms" if curves["time_ms"].notna().all() else "frame"
    for region in regions:
        rows = curves[curves["region"] == region]
        _curve(ax, rows, x, measure, label=region, color=palette.REGION_COLOURS[region])
    for number in numbers:
        few = palette.few_tags(summary)[number - 1]
        label = f"{number} {NAMES[number - 1]}" + " (few tags)" * bool(few)
        rows = strain[strain["segment"] == number]
        _curve(ax, rows, x, measure, label=label, linestyle="--" if few else "-")
    es = curves.loc[curves["frame"] == summary["es_frame"], x].iloc[0]
    ax.axvline(es, color="0.4", linestyle=":", linewidth=1)
    ax.set(xlabel=label_of(x), ylabel=label_of(measure))
    ax.legend(frameon=False)
    return ax


def _curve(ax: Axes, rows: pd.DataFrame, x: str, measure: str, label: str, **style: Any) -> None:
    y, reach = rows[measure], palette.Z95 * rows.get(f"{measure}_sd", np.nan)
    (line,) = ax.plot(rows[x], y, label=label + " (not measured)" * bool(y.isna().all()), **style)
    ax.fill_between(rows[x], y - reach, y + reach, color=line.get_color(), alpha=0.2, linewidth=0)


def _check_measure(measure: str, *tables: pd.DataFrame) -> None:
    known = [name for table in tables for name in table.select_dtypes(float)]
    if measure not in known:
        listed = ", ".join(name for name in known if not name.endswith("_sd"))
        raise VndmError(f"There is no measure {measure!r} to plot here. Give one of: {listed}.")


def _new_axes(inches: tuple[float, float]) -> Axes:
    from matplotlib import pyplot  # a caller with axes of their own needs no backend

    return pyplot.subplots(figsize=inches, layout="constrained")[1]
