"""Where a study's planes lie against the mask, and how the wall in them differs from the mask's."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy.spatial.transform import Rotation

from vndm.alignment.gauge import WallGauge
from vndm.core.arrays import Points, Vector

# What all planes have in common, each in about the millimetres that it moves the wall: an offset,
# a tilt, and a wall that is longer, wider, more oval or bent, has more apex or base, has
# contracted, or is thicker.
TERMS = np.array(
    [
        *("across", "across", "along", "tilt", "tilt", "length", "width", "oval", "oval"),
        *("bend", "bend", "apex", "base", "contraction", "thickness"),
    ]
)
CAP_SHARE = 0.25  # of the length: the part that more apex draws out
# What 1 mm of contraction at the inner border adds to the signed distance from each border.
CONTRACTION = np.array([1.0, -0.4, -1.2])


def terms(**values_mm: float) -> Float[np.ndarray, " term"]:
    """A value for each of `TERMS`; 0 for those not named."""
    return np.array([values_mm.get(name, 0.0) for name in TERMS])


@dataclass(frozen=True)
class Pose:
    """The registration's unknowns, and their `cost`: the negative log posterior."""

    common: Float[np.ndarray, " term"]  # of `TERMS`
    shifts: Float[np.ndarray, "plane 3"]  # each within its plane
    cost: float = np.inf

    @classmethod
    def at_rest(cls, planes: int, offset_mm: Vector | float = 0.0) -> "Pose":
        """The pose with this offset, and all else zero."""
        common = terms()
        common[:3] = offset_mm
        return cls(common, np.zeros((planes, 3)))

    @property
    def offset_mm(self) -> Vector:
        """The translation that all planes share."""
        return self.common[:3]

    def __getitem__(self, term: str) -> np.ndarray:
        """The one or two values of the named term."""
        return self.common[term == TERMS]

    def tilt(self, gauge: WallGauge) -> Rotation:
        """The study's rotation against the mask."""
        return Rotation.from_rotvec(np.append(self["tilt"], 0) / (gauge.length_mm / 2))

    def onto_mask(self, points: Points, gauge: WallGauge) -> Points:
        """The points mapped into the mask. Their planes' shifts must already be subtracted."""
        x, y, z = self.tilt(gauge).as_matrix().T @ (points - self.offset_mm).T
        z = z * np.exp(-self["length"] / gauge.length_mm)
        cap = CAP_SHARE * gauge.length_mm
        z += np.minimum(z - gauge.apex_z - cap, 0) * np.expm1(-self["apex"] / cap)
        across = (x + 1j * y) * np.exp(-self["width"] / gauge.radius_mm)
        across -= complex(*self["oval"]) / gauge.radius_mm * across.conj()
        across -= complex(*self["bend"]) * (2 * z / gauge.length_mm) ** 2
        return np.column_stack([across.real, across.imag, z])

    def added_distances(self) -> Float[np.ndarray, "border 1"]:
        """What the terms `contraction`, `thickness` and `base` add to every signed distance."""
        added = self["contraction"] * CONTRACTION + self["thickness"] * [1, 1, 0]
        return (added + self["base"] * [0, 0, 1])[:, None]

    def longer_mm(self, gauge: WallGauge) -> float:
        """How much longer the study's wall is than the mask's."""
        cap = CAP_SHARE * gauge.length_mm
        extended = gauge.length_mm + cap * np.expm1(self["apex"] / cap) + self["base"]
        return (extended * np.exp(self["length"] / gauge.length_mm)).item() - gauge.length_mm


@dataclass(frozen=True)
class PosePrior:
    """A Gaussian prior on the common terms. An sd of 0 holds a term at 0."""

    sd_mm: Float[np.ndarray, " term"]
    mean_mm: Float[np.ndarray, " term"]

    def widened(self, factor: float, *names: str) -> "PosePrior":
        """The prior with the named terms' sds multiplied by `factor`."""
        return PosePrior(self.sd_mm * np.where(np.isin(TERMS, names), factor, 1), self.mean_mm)


RIGID = PosePrior(terms(across=10, along=10), terms())  # another breath-hold, and no more
