"""The geometry and colours of the report's bullseyes and curves. page/charts.html draws them."""

from typing import Any

import numpy as np

from vndm.analysis.function import Function
from vndm.analysis.means import pooled
from vndm.analysis.segments import APICAL, BASAL, MID, NAMES, SEGMENTS

Z95 = 1.96
# Title, and the strain at which the colours end. Normal contraction is blue in all three.
STRAINS = {
    "ecc": ("Circumferential (Ecc)", -0.3),
    "ell": ("Longitudinal (Ell)", -0.3),
    "err": ("Radial (Err)", 0.9),
}
RAMP = [(165, 0, 38), (249, 142, 82), (255, 255, 191), (142, 193, 220), (49, 54, 149)]
UNKNOWN_COLOUR, PRIOR_COLOUR = "#e4e6ea", "#b9bdc4"
LEVELS = {"apical": (APICAL, "#c8551b"), "mid": (MID, "#2c8454"), "basal": (BASAL, "#1f4e8c")}
# The plotting area, within an image of 320 x 200.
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


def bullseyes(function: Function, few_tags: list[int]) -> list[dict[str, Any]]:
    charts, wedges = [], _wedges()
    for axis, (name, (title, end)) in enumerate(STRAINS.items()):
        segments = []
        for at, (outline, centre) in enumerate(wedges):
            value = function.segment_curves[name][function.es, at]
            known, prior = np.isfinite(value), function.spread.mostly_prior[at]
            grey = PRIOR_COLOUR if known else UNKNOWN_COLOUR
            coloured = known and not prior
            segments.append(
                {
                    "name": f"{at + 1} {NAMES[at]}",
                    "outline": outline,
                    "centre": centre,
                    "value": value,
                    "sd": function.spread.segments[function.es, at, axis],
                    "fill": _colour(value / end) if coloured else grey,
                    "dark": coloured and not 0.14 < value / end < 0.86,
                    "hatched": known and at + 1 in few_tags,
                }
            )
        charts.append({"title": title, "end": end, "segments": segments})
    return charts


def _ticks(low: float, high: float, least_step: float = 0) -> np.ndarray:
    steps = 10 ** np.floor(np.log10((high - low) / 6)) * np.array([1, 2, 5, 10])
    step = max(steps[steps >= (high - low) / 6.01][0], least_step)
    return np.arange(np.ceil(low / step), np.floor(high / step) + 1) * step + 0.0


def _chart(title: str, x: np.ndarray, es: int, lines: list[dict[str, Any]]) -> dict[str, Any]:
    """Each line has `y`, and may have `sd`, `colour` and `label`. One with no colour is faint."""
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
            "colour": line.get("colour"),
            "label": line.get("label"),
            "points": points(x, line["y"]),
            "band": points(np.r_[x, x[::-1]], np.r_[a, b[::-1]]) if (b > a).any() else None,
        }
        for line, (a, b) in zip(lines, bands, strict=True)
    ]
    return {
        "title": title,
        "lines": drawn,
        "es": across(x[es]),
        "x_ticks": [(across(tick), f"{tick:g}") for tick in _ticks(x[0], last, least_step=1)],
        "y_ticks": [(down(tick), f"{tick:g}") for tick in _ticks(low, high)],
    }


def curves(function: Function, x: np.ndarray) -> list[dict[str, Any]]:
    spread, blue = function.spread, LEVELS["basal"][1]
    charts: dict[str, list[dict[str, Any]]] = {}
    for axis, (name, (title, _)) in enumerate(STRAINS.items()):
        segments = function.segment_curves[name].T[:16][~spread.mostly_prior[:16]]
        whole = {"y": function.global_curves[name], "sd": spread.whole[:, axis], "colour": blue}
        charts[title] = [*({"y": curve} for curve in segments), whole]
    rotation = function.segment_rotation_deg
    seen = np.isfinite(rotation[0])
    charts["Rotation (°)"] = [
        {
            "y": pooled(np.nan_to_num(rotation), seen * np.isin(SEGMENTS, ring)),
            "colour": colour,
            "label": label,
        }
        for label, (ring, colour) in LEVELS.items()
    ]
    charts["Twist (°)"] = [{"y": function.twist_deg, "sd": spread.twist_deg, "colour": blue}]
    charts["Cavity volume (ml)"] = [
        {"y": function.cavity_ml, "sd": spread.cavity_ml, "colour": blue}
    ]
    return [_chart(title, x, function.es, lines) for title, lines in charts.items()]
