"""One plane's images over the beat, and the tags that were laid down for them."""

from dataclasses import dataclass, field, replace

import numpy as np
from jaxtyping import Float

from vndm.core.arrays import Affine, unit
from vndm.core.findings import Finding
from vndm.scans.cines import Cine

SAME_TAGS = 0.9  # the cosine above which two series' tags run the same way


def has_directions(
    waves: Float[np.ndarray, "direction 3"], others: Float[np.ndarray, "other 3"]
) -> bool:
    """Whether tags with these wave vectors run in every direction that the others do."""
    return bool((np.abs(unit(others) @ unit(waves).T).max(axis=1) > SAME_TAGS).all())


def pixel_spacing(from_pixel: Affine) -> Float[np.ndarray, "2"]:
    """The distances between rows and between columns, in the units that the affine maps to."""
    return np.linalg.norm(from_pixel[:3, :2], axis=0)


@dataclass(frozen=True)
class Series:
    """`name` is made from the series' number, never from the header's free text."""

    name: str
    pixels: Float[np.ndarray, "frame row column"]
    times_ms: Float[np.ndarray, " frame"]  # since the trigger, increasing
    # From (row, column, mm along the plane's normal) to NIfTI's RAS millimetres.
    world_from_pixel: Affine
    thickness_mm: float
    beat_ms: float | None = None
    unused_ms: tuple[float, ...] = ()  # of damaged images; they keep their frame numbers
    first_tagged: int = 0  # the first image with its tags in full

    @property
    def duration_ms(self) -> float:
        """The beat's, or a guess where the headers do not tell it."""
        return self.beat_ms or 1.2 * float(self.times_ms[-1])

    def from_first_tagged(self) -> "Series":
        later = slice(self.first_tagged, None)
        return replace(
            self, pixels=self.pixels[later], times_ms=self.times_ms[later], first_tagged=0
        )


@dataclass(frozen=True)
class Pattern:
    """The plane waves nearest to the undeformed tags: one direction for lines, two for a grid.

    A direction's fundamental is cos(wave . (row, column) + phase), so its dark lines lie where
    that angle is pi.
    """

    waves: Float[np.ndarray, "direction 2"]  # radians per row and per column
    phases: Float[np.ndarray, " direction"]


@dataclass(frozen=True)
class TaggedSeries:
    series: Series
    pattern: Pattern
    plane: str  # series that image the same plane share this name
    cspamm: bool = False  # its blood turns black


@dataclass(frozen=True)
class Scan:
    tagged: list[TaggedSeries]
    findings: list[Finding]
    cines: list[Cine] = field(default_factory=list)  # untagged, of the same visit
    other_cines: list[Cine] = field(default_factory=list)  # of another visit, by their headers
    left_out: list[Cine] = field(default_factory=list)  # they may be tagged, but cannot be used
    tagged_cines: list[Cine] = field(default_factory=list)  # the headers of `tagged`
