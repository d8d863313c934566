"""What `vndm check` shows of a scan."""

from typing import Any

import numpy as np

from vndm.scans.judging import Verdict
from vndm.scans.repeats import same_tags
from vndm.scans.roles import Role
from vndm.scans.series import Pattern, Series, pixel_spacing

COLUMNS = (
    *("series", "status", "tags", "spacing_mm", "angle_deg", "frames", "first_ms", "last_ms"),
    *("plane", "note", "kind"),
)


def list_series(verdicts: list[Verdict], roles: list[Role]) -> list[dict[str, Any]]:
    """A row of `COLUMNS` for each series. Its status says whether the motion is fitted to it."""
    return [
        {"kind": role.kind, "note": role.reason} | _row(verdict, verdicts[:index])
        for index, (verdict, role) in enumerate(zip(verdicts, roles, strict=True))
    ]


def as_line(row: dict[str, Any]) -> str:
    parts = ["{frames} frame" + "s" * (row["frames"] != 1)]
    if "first_ms" in row:
        parts[0] += " from {first_ms:g} to {last_ms:g} ms"
    if "tags" in row:
        parts.insert(0, "{tags}, {spacing_mm} mm apart at {angle_deg} degrees")
    status = row["kind"] if row["kind"] in ("cine", "copy") else row["status"]
    parts += ["{note}"] * bool(row["note"])
    return f"{row['series']}: {status}: " + "; ".join(parts).format(**row)


def _row(verdict: Verdict, earlier: list[Verdict]) -> dict[str, Any]:
    cine, series, pattern = verdict.cine, verdict.series, verdict.pattern
    row: dict[str, Any] = {"series": cine.name, "status": "not used"}
    times = series.times_ms if series else cine.times_ms
    row["frames"] = len(cine.images if times is None else times)
    if times is not None:
        row |= {"first_ms": round(float(times[0]), 1), "last_ms": round(float(times[-1]), 1)}
    if series is None or pattern is None:
        return row
    waves = _waves_per_mm(series, pattern)
    # Of the lines, counter-clockwise from the rows of the image as it is displayed.
    angles = np.round(np.degrees(np.arctan2(waves[:, 1], waves[:, 0]))).astype(int) % 180
    notes = [one.message.removeprefix(f"{cine.name}: ").rstrip(".") for one in verdict.findings]
    notes += ["CSPAMM"] * verdict.cspamm
    return row | {
        "status": "used",
        "tags": "grid" if len(waves) == 2 else "lines",
        "spacing_mm": " and ".join(f"{2 * np.pi / np.hypot(*wave):.2f}" for wave in waves),
        "angle_deg": " and ".join(map(str, angles)),
        "plane": verdict.plane,
        "note": "; ".join([*_companions(verdict, earlier), *notes]),
    }


def _companions(verdict: Verdict, earlier: list[Verdict]) -> list[str]:
    same_plane = [other for other in earlier if other.plane == verdict.plane]
    for other in same_plane:
        if same_tags(verdict, other):
            return [f"repeats {other.cine.name}, and both are used"]
    return [f"same plane as {verdict.plane}"] if same_plane else []


def _waves_per_mm(series: Series, pattern: Pattern) -> np.ndarray:
    return pattern.waves / pixel_spacing(series.world_from_pixel)
