"""Units, as headings and rows of units spell them."""

import re

MM_PER = {"mm": 1.0, "cm": 10.0, "m": 1000.0, "um": 0.001}
MS_PER = {"ms": 1.0, "s": 1000.0}
_SPELLINGS = {
    "mm": "mm|millimet(?:re|er)s?",
    "cm": "cm|centimet(?:re|er)s?",
    "m": "m|met(?:re|er)s?",
    "um": "[uµμ]m|microns?|micromet(?:re|er)s?",
    "ms": "ms|msecs?|milliseconds?",
    "s": "s|secs?|seconds?",
    "pixels": "px|pix|pixels?|vox|voxels?",
}
_ANY = "|".join(_SPELLINGS.values())
_HEADING = re.compile(
    rf"(.+?)(?:[ _]?[(\[] ?({_ANY}) ?[)\]]|(?: in |_in_| ?/ ?|[ _.]|(?<=\d))({_ANY})|(mm|ms))"
)


def unit_of(cell: str) -> str | None:
    text = cell.lower().strip("()[] ")
    return next((unit for unit, forms in _SPELLINGS.items() if re.fullmatch(forms, text)), None)


def split_unit(heading: str) -> tuple[str, str | None]:
    """'x (cm)' gives ('x', 'cm')."""
    match = _HEADING.fullmatch(heading)
    if not match:
        return heading, None
    return match[1].rstrip(" _"), unit_of(match[2] or match[3] or match[4])
