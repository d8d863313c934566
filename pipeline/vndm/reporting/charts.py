"""The geometry and colours of the report's bullseyes and curves. page/charts.html draws them."""

from typing import Any

import numpy as np

from vndm.analysis.measures import CardiacMeasures
from vndm.analysis.segments import APICAL, BASAL, LEVELS, MID, NAMES
from vndm.reporting import palette
from vndm.reporting.palette import PRIOR_COLOUR, RAMP, REGION_COLOURS, STRAINS, UNKNOWN_COLOUR, Z95

# The plotting area, within an image of 320 x 200 below its title.
LEFT, RIGHT, TOP, BOTTOM = 44, 310, 8, 166
RING_WIDTH = 34


def _colour(share: float) -> str:
    stops = np.linspace(0, 1, len(RAMP))
    return "#" + "".join(f"{round(np.interp(share, stops, x)):02x}" for x in np.transpose(RAMP))


def _wedges() -> list[tuple[str, complex]]:
    """Each segment's outline and centre, seen from the apex: anterior up, the septum left."""

    def arc(radius: float, start: complex, end: complex, sweep: int) -> str:
        a, b = radius * start, radius * end
        return f"{a.real:.1f},{a.imag:.1f}A{radius},{radius} 0 0 {sweep} {b.real:.1f},{b.imag:.1f}"

    wedges, r = [], RING_WIDTH
    for outer, ring in ((4 * r, BASAL), (3 * r, MID), (2 * r, APICAL)):
        half = np.exp(-1j * np.pi / len(ring))
        for middle in -1j * half ** (2 * np.arange(len(ring))):
            start, end = middle / half, middle * half
            outline = f"M{arc(outer, start, end, 0)}L{arc(outer - r, end, start, 1)}Z"
            wedges.append((outline, (outer - r / 2) * middle))
    return [*wedges, (f"M{arc(r, 1, -1, 0)}L{arc(r, -1, 1, 0)}Z", 0j)]


def bullseyes(function: CardiacMeasures, summary: dict[str, Any]) -> list[dict[str, Any]]:
    charts, wedges = [], _wedges()
    few, unmeasured = palette.few_tags(summary), palette.unmeasured(summary)
    spoilt = palette.under_artefact(summary)
    for axis, (name, (title, end)) in enumerate(STRAINS.items()):
        values = np.where(unmeasured, np.nan, function.segment_curves[name][function.es])
        sds = np.where(unmeasured, np.nan, function.errors.segments[function.es, :, axis])
        segments = []
        for at, (outline, centre) in enumerate(wedges):
            value, prior = values[at], function.errors.mostly_prior[at]
            known = np.isfinite(value)
            grey = PRIOR_COLOUR if known else UNKNOWN_COLOUR
            coloured = known and not prior
            segments.append(
                {
                    "name": f"{at + 1} {NAMES[at]}",
                    "outline": outline,
                    "centre": centre,
                    "value": value,
                    "sd": sds[at],
                    "fill": _colour(value / end) if coloured else grey,
                    "dark": coloured and not 0.14 < value / end < 0.86,
                    "hatched": known and few[at],
                    "caveat": "poorly constrained" if prior else "few tags" if few[at] else "",
                    "spoilt": spoilt[at],
                }
            )
        charts.append({"name": name, "title": title, "end": end, "segments": segments})
    return charts


def _ticks(low: float, high: float, least_step: float = 0) -> np.ndarray:
    steps = 10 ** np.floor(np.log10((high - low) / 6)) * np.array([1, 2, 5, 10])
    step = max(steps[steps >= (high - low) / 6.01][0], least_step)
    return np.arange(np.ceil(low / step), np.floor(high / step) + 1) * step + 0.0


def _chart(title: str, x: np.ndarray, es: int, lines: list[dict[str, Any]]) -> dict[str, Any]:
    """Each line has `y` and `region`, and may have `sd`. One with a `segment` is faint."""
    lines = [line for line in lines if np.isfinite(line["y"]).all()]
    if not lines:
        return {"title": title, "lines": []}
    reach = [Z95 * np.nan_to_num(line.get("sd", 0)) for line in lines]
    bands = [(line["y"] - r, line["y"] + r) for line, r in zip(lines, reach, strict=True)]
    low, high = np.min(bands), np.max(bands)
    margin = max(0.05 * (high - low), 1e-4)
    low, high, last = low - margin, high + margin, max(x[-1], x[0] + 1)

    def across(values: Any) -> np.ndarray:
        return np.interp(values, [x[0], last], [LEFT, RIGHT]).round(1)

    def down(values: Any) -> np.ndarray:
        return np.interp(values, [low, high], [BOTTOM, TOP]).round(1)

    def points(xs: np.ndarray, ys: np.ndarray) -> str:
        return " ".join(f"{a},{b}" for a, b in zip(across(xs), down(ys), strict=True))

    drawn = [
        {
            "colour": REGION_COLOURS[line["region"]],
            "segment": line.get("segment"),
            "points": points(x, line["y"]),
            "band": points(np.r_[x, x[::-1]], np.r_[a, b[::-1]]) if (b > a).any() else None,
        }
        for line, (a, b) in zip(lines, bands, strict=True)
    ]
    return {
        "title": title,
        "lines": drawn,
        "key": {n: c for n, c in REGION_COLOURS.items() if n in {x["region"] for x in lines}},
        "es": across(x[es]),
        "x_ticks": [(across(tick), f"{tick:g}") for tick in _ticks(x[0], last, least_step=1)],
        "y_ticks": [(down(tick), f"{tick:g}") for tick in _ticks(low, high)],
    }


def curves(
    function: CardiacMeasures, summary: dict[str, Any], x: np.ndarray
) -> dict[str, dict[str, Any]]:
    """The chart of each strain, of `rotation`, of `twist` and of `volume`."""
    errors, charts = function.errors, {}
    shown = np.flatnonzero(~(errors.mostly_prior | palette.unmeasured(summary))) + 1
    level_of = {number: level for level, own in LEVELS.items() for number in own} | {17: "apical"}
    for axis, (name, (title, _)) in enumerate(STRAINS.items()):
        lines = [
            {"y": function.segment_curves[name][:, n - 1], "region": level_of[n], "segment": n}
            for n in shown.tolist()
        ]
        whole = {"y": function.global_curves[name], "sd": errors.whole[:, axis], "region": "global"}
        charts[name] = _chart(title, x, function.es, [*lines, whole])
    lines = [
        {"y": function.region_rotation_deg[:, at + 1], "region": level}
        for at, level in enumerate(LEVELS)
    ]
    charts["rotation"] = _chart("Rotation (°)", x, function.es, lines)
    for name, title, y, sd in (
        ("twist", "Twist (°)", function.twist_deg, errors.twist_deg),
        ("volume", "Cavity volume (ml)", function.cavity_ml, errors.cavity_ml),
    ):
        charts[name] = _chart(title, x, function.es, [{"y": y, "sd": sd, "region": "global"}])
    return charts
