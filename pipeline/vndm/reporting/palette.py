"""How the report and the plots colour strain, and which segments they leave grey."""

from typing import Any

import numpy as np

from vndm.analysis.segments import SEGMENTS

Z95 = 1.96
# Title, and the strain at which the colours end. Normal contraction is blue in all three.
STRAINS = {
    "ecc": ("Circumferential (Ecc)", -0.3),
    "ell": ("Longitudinal (Ell)", -0.3),
    "err": ("Radial (Err)", 0.9),
}
RAMP = [(165, 0, 38), (249, 142, 82), (255, 255, 191), (142, 193, 220), (49, 54, 149)]
UNKNOWN_COLOUR, PRIOR_COLOUR = "#e4e6ea", "#b9bdc4"
ARTEFACT_COLOUR = "#c2410c"
REGION_COLOURS = {"global": "#1c2430", "basal": "#1f4e8c", "mid": "#2c8454", "apical": "#c8551b"}
LEAST_TAGS = 2  # a strain is a change in the distance between two


def few_tags(summary: dict[str, Any]) -> np.ndarray:
    """Per segment, whether it is hatched."""
    return np.isin(SEGMENTS, summary["quality"].get("segments_with_few_tags") or [])


def under_artefact(summary: dict[str, Any]) -> np.ndarray:
    """Per segment, whether it has a dashed outline."""
    return np.isin(SEGMENTS, summary["quality"].get("segments_with_artefacts") or [])


def unmeasured(summary: dict[str, Any]) -> np.ndarray:
    """Per segment, whether it has too few tags to be shown at all.

    The apex needs more than the others: no short-axis plane shows it, and it has one neighbour.
    """
    counts = np.array(summary["quality"].get("tags_per_segment", 0))
    return few_tags(summary) & ((counts < LEAST_TAGS) | (SEGMENTS == 17))
