"""The material point X that each cell of an image shows: the solution of y - s = X + u(X, t)."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse
from scipy.spatial import KDTree

from vndm.core.arrays import Material, Points, dot
from vndm.fit.model.axes import Controls, TimeWeights
from vndm.fit.model.reference import Reference
from vndm.fit.pixels.views import ViewStack
from vndm.geometry.locate import HIGHEST, LOWEST, advance, invert
from vndm.geometry.mesh import material_grid, rows_matrix
from vndm.geometry.splines import BasisAt

SEED_GRID = (3, 26, 36)
SEED_REACH_MM = 3.5  # the farthest that a place in the wall lies from a seed
LOST_MM = 1.5


@dataclass(frozen=True)
class Cells:
    """Blocks of 2 x 2 pixels near the wall, each with its current material coordinates."""

    instant: Int[np.ndarray, " cell"]
    series: Int[np.ndarray, " cell"]
    at: Float[np.ndarray, "cell 2"]  # row and column
    place: Points  # y: in the scanner, before the series' shift is subtracted
    values: Float[np.ndarray, "cell pixel"]
    material: Material

    def only(self, chosen: np.ndarray) -> "Cells":
        """The cells that a mask or an index array selects."""
        return Cells(*(getattr(self, field.name)[chosen] for field in fields(self)))


@dataclass(frozen=True)
class CellGeometry:
    """The deformation at each cell, and the cell's position within the wall."""

    basis: BasisAt
    time_weights: TimeWeights
    displacement: Points
    velocity: Points
    origin: Points  # X: where the cell's centre was at tagging
    inverse_gradient: Float[np.ndarray, "cell 3 3"]  # F^-1
    around: Points  # dy/dv: along the deformed ring, and as long as its radius
    depths: Float[np.ndarray, "cell 3"]  # mm inside the endocardium, the epicardium and the base
    inward: Float[np.ndarray, "cell border 3"]  # the unit normals of those borders
    located: Bool[np.ndarray, " cell"]  # Newton's method has come close to a solution

    def across(self, chosen: np.ndarray | slice = slice(None)) -> Points:
        """F'n: the wall's outward normal at tagging, as long as the wall has thickened since."""
        gradient = invert(self.inverse_gradient[chosen])
        return np.einsum("nji,nj->ni", gradient, self.inward[chosen, 0])


class MaterialLocator:
    """Inverts the motion: finds the material coordinates of image cells."""

    def __init__(self, stack: ViewStack, reference: Reference) -> None:
        self.stack, self.reference = stack, reference
        seeds = material_grid(SEED_GRID)
        self.seeds = seeds[seeds[:, 0] > 0]
        self.seed_weights = reference.basis.at(self.seeds).matrix()

    def seed(
        self,
        instants: Int[np.ndarray, " image"],
        displacement: Float[np.ndarray, "control 3"],
        shifts: Points,
        band_mm: float,
    ) -> Cells:
        """The cells near the wall under one displacement, each started at its nearest seed."""
        tree = KDTree(self.seed_weights @ (self.reference.controls + displacement))
        parts = []
        for instant in instants:
            series = self.stack.series[instant]
            at, place, values = self.stack.cells(instant)
            reach = np.hypot(band_mm + 1, SEED_REACH_MM)
            distance, seed = tree.query(place - shifts[series], distance_upper_bound=reach)
            near = np.isfinite(distance)
            instants_of, series_of = (np.full(near.sum(), one) for one in (instant, series))
            found = at[near], place[near], values[near], self.seeds[seed[near]]
            parts.append(Cells(instants_of, series_of, *found))
        return joined(parts)

    def locate(
        self,
        cells: Cells,
        controls: Controls,
        time_weights: TimeWeights,
        rates: TimeWeights,
        shifts: Points,
    ) -> tuple[Cells, CellGeometry]:
        """The cells after one Newton step on their material coordinates, and their geometry."""
        used, block = np.unique(cells.instant, return_inverse=True)
        basis = self.reference.basis.at(cells.material, block, len(used)).single()
        time_weights = time_weights[used]
        rest, displacement, velocity, jacobians, rest_jacobians = self.reference.deform(
            basis, controls, time_weights, rates[used]
        )
        residual = (cells.place - shifts[cells.series] - rest - displacement).astype(np.float32)
        inverse = invert(rest_jacobians + jacobians)
        step = np.einsum("nij,nj->ni", inverse, residual)
        reach = np.hypot(step[:, 0], cells.material[:, 0] * step[:, 1] / 3) / 0.1
        material = advance(cells.material, step / np.maximum(reach, 1)[:, None])
        u, _, w = (cells.material + step).T
        per_mm = np.sqrt(dot(inverse, inverse)) + 1e-6
        outward, upward = inverse[:, 2] / per_mm[:, 2:], inverse[:, 0] / per_mm[:, :1]
        inverse_gradient = rest_jacobians @ inverse
        depths = np.stack([w / per_mm[:, 2], (1 - w) / per_mm[:, 2], (1 - u) / per_mm[:, 0]], 1)
        depths[u < 0.5, 2] = 20
        located = (dot(residual, residual) < (2 * LOST_MM) ** 2) & (
            np.abs(inverse_gradient).max(axis=(1, 2)) < 3.5
        )
        located &= (material[:, 2] > LOWEST[2]) & (material[:, 2] < HIGHEST[2])
        geometry = CellGeometry(
            basis,
            time_weights,
            displacement,
            velocity,
            rest + np.einsum("nij,nj->ni", inverse_gradient, residual),
            inverse_gradient.clip(-3.5, 3.5),
            rest_jacobians[..., 1] + jacobians[..., 1],
            depths.astype(np.float32),
            np.stack([outward, -outward, -upward], axis=1),
            located,
        )
        return replace(cells, material=material), geometry


def joined(parts: list[Cells]) -> Cells:
    """The concatenation of several sets of cells."""
    columns: Any = zip(*(vars(part).values() for part in parts), strict=True)
    return Cells(*map(np.concatenate, columns))


class LocalSums:
    """Local sums within each image, by bilinear weights A (cell, node) on a coarse grid."""

    def __init__(self, cells: Cells, stack: ViewStack, node_mm: float) -> None:
        spacing = np.array([view.spacing_mm for view in stack.views])[cells.series]
        at = cells.at * spacing / node_mm
        low = at.astype(np.int64)
        side = int(low.max(initial=0)) + 2
        ends = np.stack([1 - (at - low), at - low], axis=-1).astype(np.float32)
        first = (cells.instant * side + low[:, 0]) * side + low[:, 1]
        nodes = first[:, None] + [0, 1, side, side + 1]
        used = np.zeros(int(nodes.max(initial=0)) + 1, bool)
        used[nodes] = True
        self.instant = np.flatnonzero(used) // side**2
        weights = ends[:, 0, :, None] * ends[:, 1, None]
        columns = (np.cumsum(used, dtype=np.int32) - 1)[nodes]
        self._weights: sparse.csr_array = rows_matrix(weights, columns, len(self.instant))

    def accumulate(self, values: Float[np.ndarray, "cell ..."]) -> Float[np.ndarray, "node ..."]:
        """A' values: the weighted sum at each node."""
        return (self._weights.T @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])

    def interpolate(self, values: Float[np.ndarray, "node ..."]) -> Float[np.ndarray, "cell ..."]:
        """A values: the nodes' values at each cell."""
        return (self._weights @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])

    def sums(self, values: Float[np.ndarray, "cell ..."]) -> Float[np.ndarray, "cell ..."]:
        """A A' values: the weighted sum around each cell."""
        return self.interpolate(self.accumulate(values))
