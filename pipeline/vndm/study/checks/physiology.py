"""The last safety net: results that no living heart gives."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from vndm.core.findings import Finding


class Range(NamedTuple):
    name: str
    low: float
    high: float


# Wider than any disease, so that a failing or a hypertrophic heart stays inside. Strains are
# Green-Lagrange: -0.35 is a shortening of 45 %, and 2.5 a wall 2.4 times as thick.
LIVING = {
    "ef_percent": Range("an ejection fraction (%)", 3.0, 92.0),
    "peak_ecc": Range("a circumferential strain", -0.35, -0.01),
    "peak_ell": Range("a longitudinal strain", -0.32, 0.04),
    "peak_err": Range("a radial strain", -0.05, 2.5),
    "peak_twist_deg": Range("a twist (degrees)", -40.0, 40.0),
}
WALL_KEPT = Range("a wall volume at ES, as a share of ED's,", 0.75, 1.2)
REVERSED_DEG = 2.0  # a failing heart's twist scatters this far around zero
REVERSED_SDS = 2.0


def implausible(summary: Mapping[str, Any], oriented: bool) -> list[Finding]:
    """`oriented` says that the mask's header looks real. Any figure may be None or absent."""
    return _out_of_range(summary) + _reversed_twist(summary, oriented)


def _out_of_range(summary: Mapping[str, Any]) -> list[Finding]:
    values = [(limits, summary.get(key)) for key, limits in LIVING.items()]
    if summary.get("wall_ed_ml") and summary.get("wall_es_ml") is not None:
        values.append((WALL_KEPT, summary["wall_es_ml"] / summary["wall_ed_ml"]))
    found = [
        f"{name} of {value:.3g} (expected {low:g} to {high:g})"
        for (name, low, high), value in values
        if value is not None and (value < low or value > high)
    ]
    if not found:
        return []
    message = (
        f"No living heart has {' or '.join(found)}. Check that the mask and the first frame are "
        "both at ED, that the frames are in order, and that the tags follow the wall."
    )
    return [Finding("implausible_result", "serious", message)]


def _reversed_twist(summary: Mapping[str, Any], oriented: bool) -> list[Finding]:
    twist, sd = summary.get("peak_twist_deg"), summary.get("peak_twist_deg_sd") or 0.0
    if twist is None or not twist < -max(REVERSED_DEG, REVERSED_SDS * sd):
        return []
    found = f"The twist is {twist:.1f} degrees, against the normal sense"
    effect = "twist has the wrong sign, and anterior and inferior are swapped"
    if oriented:
        message = (
            f"{found}. Some diseases and situs inversus reverse it, but so does a mirrored image: "
            f"then {effect}. Check the mask's handedness against the scan."
        )
        return [Finding("twist_reversed", "warning", message)]
    message = (
        f"{found}, and the mask's header looks made up, so the image is probably mirrored: "
        f"{effect}. Give the mask and the tags in the scanner's coordinates."
    )
    return [Finding("probably_mirrored", "serious", message)]
