"""What a scan can show, and how well."""

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class Coverage:
    """Whatever is False here, and every measure that needs it, is NaN in the result."""

    # (segment, measure), over ecc, ell, err and rotation_deg
    segments: np.ndarray = field(default_factory=lambda: np.ones((17, 4), bool))
    twist: bool = True
    volumes: bool = True
    ed_volumes: bool = True


@dataclass(frozen=True)
class StandardErrors:
    """Posterior standard deviations. `analyse` takes Green-Lagrange strain and heart-frame ml."""

    segments: np.ndarray  # (frame, segment, measure), over ecc, ell, err and rotation_deg
    whole: np.ndarray  # (frame, component)
    twist_deg: np.ndarray
    cavity_ml: np.ndarray
    mostly_prior: np.ndarray  # (segment,)
    levels: np.ndarray  # (frame, level, measure)

    @classmethod
    def unknown(cls, frames: int) -> "StandardErrors":
        segments, whole, twist, cavity, levels = (
            np.full((frames, *shape), np.nan) for shape in ((17, 4), (3,), (), (), (3, 4))
        )
        return cls(segments, whole, twist, cavity, np.zeros(17, bool), levels)
