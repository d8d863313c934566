"""The soft prior that muscle keeps its volume: det F near 1."""

import numpy as np
from scipy import sparse

from vndm.geometry.locate import cofactors
from vndm.recovery.tag_fit.reference import Reference, along_directions

LET_GO_AT = 0.05


class VolumeTerm:
    def __init__(self, reference: Reference, sd: float) -> None:
        self.reference = reference
        basis = reference.basis.at(reference.quadrature)
        self.by_axis = [basis.matrix(axis) for axis in range(3)]
        self.slopes = sparse.vstack(self.by_axis).tocsr()
        at_ed = np.abs(cofactors(basis.evaluate(reference.controls)[1])[1])
        self.at_ed = np.maximum(at_ed, 0.05 * at_ed.mean())
        # Each point counts by its volume; the whole wall counts as 300 measurements per frame.
        self.weight = np.sqrt(300 * self.at_ed / self.at_ed.sum()) / sd

    def linearise(self, displacement: np.ndarray) -> np.ndarray:
        """Fix the linearisation at controls (control, xyz, step); return the weighted residuals."""
        jacobians = self._slopes(displacement + self.reference.controls[..., None])
        cofactor, determinant = cofactors(jacobians.transpose(1, 3, 2, 0))
        # (u, v, w) is left-handed, so volumes are minus the determinants.
        excess = -determinant / self.at_ed[:, None] - 1
        # Where the tags insist on a change of volume, the mask is at fault: let go there.
        worst = np.abs(excess).max(axis=1, keepdims=True)
        weight = self.weight[:, None] / np.sqrt(1 + (worst / LET_GO_AT) ** 2)
        scale = -weight / self.at_ed[:, None]
        self.rows = np.ascontiguousarray((cofactor * scale[..., None, None]).transpose(3, 0, 2, 1))
        return -weight * excess

    def _slopes(self, controls: np.ndarray) -> np.ndarray:
        flat = self.slopes @ controls.reshape(len(controls), -1)
        return flat.reshape(3, -1, *controls.shape[1:])

    def apply(self, controls: np.ndarray) -> np.ndarray:
        return np.einsum("aqit,aqit->qt", self.rows, self._slopes(controls))

    def apply_transposed(self, residual: np.ndarray) -> np.ndarray:
        spread = (self.rows * residual[:, None]).reshape(self.slopes.shape[0], -1)
        return (self.slopes.T @ spread).reshape(-1, *self.rows.shape[2:])

    def mean_rows(self) -> sparse.csr_array:
        """The linearisation of a typical frame."""
        pairs = zip(self.by_axis, self.rows.mean(axis=-1), strict=True)
        first, second, third = (along_directions(*pair) for pair in pairs)
        return first + second + third
