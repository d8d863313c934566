"""Still tags O that lie over the moving wall and its blood: of wrapped tissue, or of ghosts.

A pixel gains f(t) Re(O exp(i theta_still)) per tag direction, where f is its image's fading.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from jaxtyping import Bool, Complex, Float

from vndm.fit.pixels.cells import Cells
from vndm.fit.pixels.lattice import Lattice, Map
from vndm.fit.pixels.views import ViewStack

REACH_MM = 4.5  # the sd of the window in which O is constant
BLOOD_UNTAGGED_MS = 120.0
# Over the wall's own contrast: errors of the model alone leave up to about half of this.
CREDIBLE = 0.16
NOISE_SDS = 2.0
EVIDENT = 0.1  # the mean ratio over the wall that only real still tags reach
LEAST_MUSCLE_WEIGHT = 0.1


def untagged(cells: Cells, stack: ViewStack) -> Bool[np.ndarray, " cell"]:
    """Whether the blood has lost its own tags in each cell's image."""
    paces = np.array([view.pace for view in stack.views])[stack.series]
    return (stack.times > BLOOD_UNTAGGED_MS * paces)[cells.instant]


def share_in_blood(
    overlay: Float[np.ndarray, "pixel cell"],
    residual: Float[np.ndarray, "pixel cell"],
    blood: Float[np.ndarray, "pixel cell"],
) -> float:
    """The regression slope of the residuals on the still tags' signal, over pure blood.

    It is about 1 for wrap and ghosts, which cover the cavity too. It is less where O only takes up
    errors of the model, or the tags of tissue beside a thin wall.
    """
    weighted = np.square(blood * blood) * overlay
    return float(np.vdot(weighted, residual) / (np.vdot(weighted, overlay) + 1e-9))


@dataclass(frozen=True)
class StillTags:
    """O on each series' lattice of cells. `ratio` is |O| over the contrast of the wall's tags."""

    amplitude: Complex[np.ndarray, "direction series row column"]
    ratio: Map
    fading: Float[np.ndarray, " instant"]

    @classmethod
    def none(cls, lattice: Lattice, images: int) -> "StillTags":
        """No still tags anywhere."""
        shape = lattice.shape
        return cls(np.zeros((2, *shape), np.complex64), np.zeros(shape), np.ones(images))

    def muscle_weights(
        self,
        lattice: Lattice,
        muscle: Float[np.ndarray, "pixel cell"],
        coherence: Float[np.ndarray, " cell"],
    ) -> Float[np.ndarray, "pixel cell"]:
        """The muscle's weights in the next fit of O. `coherence` is cos(theta - theta_still).

        Tags that have hardly moved take up O themselves, and the fit then follows the still tags.
        So once a scan is known to have some, such muscle gives way to the blood beside it.
        """
        count = muscle.sum(axis=0)
        mean_ratio = lattice.at_cells(self.ratio) @ count / (count.sum() + 1e-6)
        evident = min(mean_ratio / EVIDENT, 1.0) ** 3
        return muscle * (1 - evident * coherence.clip(0, 1 - LEAST_MUSCLE_WEIGHT)).astype("f4")

    def signal(
        self,
        cells: Cells,
        lattice: Lattice,
        carrier: Float[np.ndarray, "cos_sin direction pixel cell"],
    ) -> Float[np.ndarray, "pixel cell"]:
        """What O adds to each pixel. `carrier` holds the cosine and sine of theta_still."""
        own = lattice.at_cells(np.stack([self.amplitude.real, -self.amplitude.imag]))
        return np.einsum("cdpn,cdn->pn", carrier, own) * self.fading[cells.instant].astype("f4")

    @classmethod
    def fitted(
        cls,
        cells: Cells,
        lattice: Lattice,
        stack: ViewStack,
        carrier: Float[np.ndarray, "cos_sin direction pixel cell"],
        residual: Float[np.ndarray, "pixel cell"],
        weight: Float[np.ndarray, "pixel cell"],
        muscle: Float[np.ndarray, " cell"],
        contrast: Float[np.ndarray, " cell"],
    ) -> "StillTags":
        """O by least squares over all frames, and shrunk to zero unless it is credible.

        `residual` is what the model of the moving wall leaves, with no O subtracted.
        """
        images = len(stack.times)
        fading = np.bincount(cells.instant, muscle * contrast, images) / (
            np.bincount(cells.instant, muscle, images) + 1
        )
        late = untagged(cells, stack)
        weight, faded = weight * late, fading[cells.instant]
        around = partial(lattice.around, reach_mm=REACH_MM)
        parts = np.einsum("cdpn,pn->cdn", carrier, weight * residual) * faded
        exposure = around(weight.sum(axis=0) * faded**2) + 1e-6
        amplitude = 2 * np.array([around(a) - 1j * around(b) for a, b in zip(*parts, strict=True)])
        amplitude /= exposure
        directions = stack.has_direction.sum(axis=1)[:, None, None]
        power = (np.abs(amplitude) ** 2).sum(axis=0) / directions
        noise = 2 * around((weight * residual**2).sum(axis=0) * faded**2) / exposure**2
        own = around(late * muscle * faded * contrast) + 0.02 * exposure
        own = (own / (around(late * muscle * faded**2) + 0.02 * exposure)).clip(min=0.05)
        credence = power**2 / (
            power**2 + ((CREDIBLE * own) ** 2 + NOISE_SDS**2 * noise) ** 2 + 1e-12
        )
        ratio = credence * np.sqrt(power) / own
        return cls((credence * amplitude).astype(np.complex64), ratio, fading)
