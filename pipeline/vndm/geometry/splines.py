"""Smooth fields over the wall: cubic B-splines in u and v, polynomials in w."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from vndm.core.arrays import Material
from vndm.geometry.mesh import ring_angles, rows_matrix

_UNIFORM_CUBIC = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6


@dataclass(frozen=True)
class WallBasis:
    """Controls are ordered (ring, around, depth term)."""

    rings: int
    around: int
    depth_terms: int
    inner_bend: float = 0.0

    @property
    def size(self) -> int:
        return self.rings * self.around * self.depth_terms

    @cached_property
    def _knots(self) -> np.ndarray:
        return np.pad(np.linspace(0, 1, self.rings - 2), 3, mode="edge")

    @cached_property
    def _ring_polynomials(self) -> np.ndarray:
        """Per span, the cubic coefficients of its four basis functions, as (span, power, 4)."""
        splines = BSpline(self._knots, np.eye(self.rings), 3)
        spans, t = self.rings - 3, np.linspace(0, 1, 4)
        values = [splines((span + t) / spans)[:, span : span + 4] for span in range(spans)]
        return np.linalg.inv(np.vander(t, increasing=True)) @ np.stack(values)

    def control_material(self) -> Material:
        """The mid-wall place of each (ring, around) control."""
        u = np.convolve(self._knots[1:-1], np.ones(3) / 3, "valid")
        u, v = np.meshgrid(u, ring_angles(self.around), indexing="ij")
        return np.stack([u.ravel(), v.ravel(), np.full(u.size, 0.5)], axis=1)

    def smooth_at_apex(self) -> np.ndarray:
        """Columns that span the (ring, around) controls with one value and slope at the apex."""
        angles = ring_angles(self.around)
        tied = np.zeros((2 * self.around, 3))
        tied[:, 0] = 1
        tied[self.around :, 1:] = np.stack([np.cos(angles), np.sin(angles)], axis=1)
        tied /= np.linalg.norm(tied, axis=0)
        return sparse.block_diag([tied, np.eye((self.rings - 2) * self.around)]).toarray()

    def through_wall(self, w: np.ndarray) -> np.ndarray:
        """The depth functions at w, as (point, value or derivative, term).

        They are Legendre's P0, P1, and P2 - `inner_bend` P3. Outside the wall P3 runs straight on.
        """
        x, one = 2 * w - 1, np.ones_like(w)
        y = x.clip(-1, 1)
        slope = 7.5 * y * y - 1.5
        cubic = (2.5 * y * y - 1.5) * y + slope * (x - y)
        bend = 1.5 * x**2 - 0.5 - self.inner_bend * cubic
        functions = [[one, x, bend], [0 * one, 2 * one, 6 * x - 2 * self.inner_bend * slope]]
        return np.moveaxis(np.array(functions), 2, 0)[..., : self.depth_terms]

    def at(self, material: Material, block: np.ndarray | None = None, blocks: int = 1) -> "BasisAt":
        """With `block`, each point reads its own set of controls out of `blocks` stacked sets."""
        u, v, w = material.T
        spans = self.rings - 3
        within = u.clip(0, 1) * spans
        span = np.minimum(within.astype(np.int32), spans - 1)
        along = _powers(within - span, spans) @ self._ring_polynomials[span]
        along[:, 0] += along[:, 1] * (u - u.clip(0, 1))[:, None]  # straight on beyond the base
        turn = v * self.around / (2 * np.pi)
        sector = np.floor(turn).astype(np.int32)
        powers = _powers(turn - sector, self.around / (2 * np.pi))
        around = (powers.reshape(-1, 4) @ _UNIFORM_CUBIC).reshape(-1, 2, 4)
        depth = self.through_wall(w)
        four = np.arange(4, dtype=np.int32)
        ring = span[:, None] + four
        if block is not None:
            ring += (block * self.rings).astype(np.int32)[:, None]
        columns = (
            ring[:, :, None] * self.around + ((sector[:, None] + four - 1) % self.around)[:, None]
        )
        return BasisAt(along, around, depth, columns, blocks * self.rings * self.around)


def _powers(t: np.ndarray, rate: float) -> np.ndarray:
    """Powers 0-3 of t and their derivatives, as (point, 2, 4)."""
    powers = np.zeros((len(t), 2, 4))
    powers[:, 0, 0], powers[:, 0, 1], powers[:, 0, 2], powers[:, 0, 3] = 1, t, t * t, t * t * t
    powers[:, 1, 1:] = powers[:, 0, :3] * (rate * np.arange(1, 4))
    return powers


@dataclass(frozen=True)
class BasisAt:
    """The basis at fixed points. Each factor is (point, value or derivative, function)."""

    along: np.ndarray
    around: np.ndarray
    depth: np.ndarray
    columns: np.ndarray
    surface_controls: int

    def only(self, points: np.ndarray) -> "BasisAt":
        along, around, depth = self.along[points], self.around[points], self.depth[points]
        return BasisAt(along, around, depth, self.columns[points], self.surface_controls)

    def single(self) -> "BasisAt":
        """In single precision, which halves the time of most products."""
        along, around, depth = (
            np.asarray(f, np.float32) for f in (self.along, self.around, self.depth)
        )
        return BasisAt(along, around, depth, self.columns, self.surface_controls)

    def surface(self, du: int = 0, dv: int = 0) -> sparse.csr_array:
        values = np.einsum("ni,nj->nij", self.along[:, du], self.around[:, dv])
        return rows_matrix(values, self.columns, self.surface_controls)

    def matrix(self, derivative: int | None = None) -> sparse.csr_array:
        """Weights of all controls, for the value or for the derivative along one of u, v, w."""
        du, dv, dw = (int(derivative == axis) for axis in range(3))
        terms = self.depth.shape[2]
        values = self.surface(du, dv).data.reshape(-1, 16, 1) * self.depth[:, dw, None]
        columns = self.columns[..., None] * terms + np.arange(terms, dtype=np.int32)
        return rows_matrix(values, columns, self.surface_controls * terms)

    def evaluate(self, controls: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A field's values (point, channel) and derivatives (point, channel, uvw)."""
        by_term = controls.reshape(self.surface_controls, -1)
        shape = (len(self.depth), self.depth.shape[2], controls.shape[-1])
        plain, by_u, by_v = (
            (self.surface(*d) @ by_term).reshape(shape) for d in ((0, 0), (1, 0), (0, 1))
        )
        level = self.depth[:, :1]
        value_and_w = self.depth @ plain
        return value_and_w[:, 0], np.stack(
            [(level @ by_u)[:, 0], (level @ by_v)[:, 0], value_and_w[:, 1]], axis=-1
        )
