"""What spoils a patient's images: a signal void, wrap, breathing and a surface coil's shading.

Positions are in the heart frame, in mm.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy import fft, special

from vndm.core.arrays import Points, Vector

VOID_EDGE_MM, WRAP_EDGE_MM = 2.0, 1.5
BEATS_PER_SERIES, BEATS_PER_BREATH = 14, 4.3
BREATHING_AXIS = np.array([0.25, 0.55, 0.8])  # roughly from head to foot
COIL_REACH_MM = 75.0  # from the heart's centre to the chest wall


@dataclass(frozen=True)
class Void:
    """A ball with no signal, as around an implant."""

    centre: Vector
    radius_mm: float

    def signal(self, places: Points) -> Float[np.ndarray, "*place"]:
        """The share of the signal that is left."""
        outside_mm = np.linalg.norm(places - self.centre, axis=-1) - self.radius_mm
        return special.expit(outside_mm / VOID_EDGE_MM)


@dataclass(frozen=True)
class Wrap:
    """Still, tagged tissue that is folded over all beyond a plane."""

    normal: Vector
    from_mm: float
    brightness: float  # of the folded tissue, over that of an organ

    def share(self, places: Points) -> Float[np.ndarray, "*place"]:
        """How much of an organ's signal is added."""
        return self.brightness * special.expit((places @ self.normal - self.from_mm) / WRAP_EDGE_MM)


@dataclass(frozen=True)
class Coil:
    """A surface coil, whose signal falls by the factor `fall` over 70 mm."""

    towards: Vector
    fall: float

    def signal(self, places: Points) -> Float[np.ndarray, "*place"]:
        """The sensitivity, which is 1 at the heart's centre."""
        return self.fall ** (np.minimum(places @ self.towards, COIL_REACH_MM) / 70)


@dataclass(frozen=True)
class Artefacts:
    """Those of one scan; by default, none."""

    void: Void | None = None
    wrap: Wrap | None = None
    coil: Coil | None = None
    breathing_mm: float = 0.0  # from expiration to inspiration, during each series


def with_ghosts(
    images: Float[np.ndarray, "frame row column"],
    breath_pixels: Float[np.ndarray, "2"],
    rng: np.random.Generator,
) -> np.ndarray:
    """Complex images whose k-space rows come from different beats, each shifted by the breath."""
    rows, columns = images.shape[1:]
    order = fft.ifftshift(np.arange(rows))
    interleaved = rng.random() < 0.5
    beat = order % BEATS_PER_SERIES if interleaved else order * BEATS_PER_SERIES // rows
    breath = np.sin(np.pi * (beat / BEATS_PER_BREATH + rng.random())) ** 4
    along = np.add.outer(
        fft.fftfreq(rows) * breath_pixels[0], fft.fftfreq(columns) * breath_pixels[1]
    )
    turns = (breath - breath.mean())[:, None] * along
    return np.asarray(fft.ifft2(fft.fft2(images) * np.exp(-2j * np.pi * turns)))
