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
        """Per span, the cubic coefficients of its four basis functions, as (power, 4, span)."""
        splines = BSpline(self._knots, np.eye(self.rings), 3)
        spans, t = self.rings - 3, np.linspace(0, 1, 4)
        values = [splines((span + t) / spans)[:, span : span + 4] for span in range(spans)]
        return np.stack(np.linalg.inv(np.vander(t, increasing=True)) @ np.stack(values), axis=2)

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
        along = _cubics(within - span, spans, np.take(self._ring_polynomials, span, axis=2))
        along[:, 0] += along[:, 1] * (u - u.clip(0, 1))[:, None]  # straight on beyond the base
        turn = v * self.around / (2 * np.pi)
        sector = np.floor(turn).astype(np.int32)
        around = _cubics(turn - sector, self.around / (2 * np.pi), _UNIFORM_CUBIC[..., None])
        depth = self.through_wall(w)
        columns = np.take(self._cell_columns, span * self.around + sector % self.around, axis=0)
        if block is not None:
            columns += (block * self.rings * self.around).astype(np.int32)[:, None, None]
        return BasisAt(along, around, depth, columns, blocks * self.rings * self.around)

    @cached_property
    def _cell_columns(self) -> np.ndarray:
        """The 4 x 4 surface controls of each (span, sector)."""
        span, sector, up, turn = np.indices((self.rings - 3, self.around, 4, 4), np.int32)
        return ((span + up) * self.around + (sector + turn - 1) % self.around).reshape(-1, 4, 4)


def _cubics(t: np.ndarray, rate: float, coefficients: np.ndarray) -> np.ndarray:
    """Four cubics (power, 4, point) at t, and `rate` times their slopes, as (point, 2, 4)."""
    a, b, c, d = coefficients.astype(t.dtype, copy=False)
    both = np.stack([a + t * (b + t * (c + t * d)), rate * (b + t * (2 * c + t * (3 * d)))])
    return np.ascontiguousarray(np.moveaxis(both, 2, 0))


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

    def evaluate(
        self, controls: np.ndarray, with_slopes: int | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """A field's values (point, channel) and derivatives (point, channel, uvw).

        Only the first `with_slopes` channels get derivatives.
        """
        by_term = controls.reshape(self.surface_controls, self.depth.shape[2], -1)
        sloped = by_term[..., :with_slopes]
        level, rise = np.ascontiguousarray(self.depth.transpose(1, 2, 0))

        def on_surface(field: np.ndarray, du: int, dv: int) -> np.ndarray:
            """(term, channel, point): with the points last, later products are much faster."""
            found = self.surface(du, dv) @ field.reshape(len(field), -1)
            return np.ascontiguousarray(found.T).reshape(*field.shape[1:], len(found))

        plain = on_surface(by_term, 0, 0)
        pairs = [(level, on_surface(sloped, 1, 0)), (level, on_surface(sloped, 0, 1))]
        pairs.append((rise, plain[:, :with_slopes]))
        slopes = np.stack([np.einsum("tn,tcn->cn", *pair) for pair in pairs], axis=1)
        return np.einsum("tn,tcn->cn", level, plain).T, np.moveaxis(slopes, 2, 0)
