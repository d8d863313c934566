"""The material point X that each cell of an image shows: the solution of y - s = X + u(X, t)."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from vndm.core.arrays import Material, Points, dot
from vndm.fit.model.axes import Controls, TimeWeights
from vndm.fit.model.reference import Reference
from vndm.fit.pixels.views import View, ViewStack
from vndm.geometry.locate import HIGHEST, LOWEST, advance, invert
from vndm.geometry.mesh import material_grid, rows_matrix
from vndm.geometry.splines import BasisAt

SEED_GRID = (3, 26, 36)
SEED_REACH_MM = 3.5  # the farthest that a place in the wall lies from a seed
LOST_MM = 3.0  # the residual from which one Newton step is too few
LOST_SHARE = 0.02  # of the cells; with more, as after a long step of the fit, all take another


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
        self.seeds = seeds[seeds[:, 0] > 0].astype(np.float32)
        self.seed_weights = reference.basis.at(self.seeds).matrix()

    def seed(
        self,
        instants: Int[np.ndarray, " image"],
        displacement: Float[np.ndarray, "control 3"],
        shifts: Points,
        band_mm: float,
        thinned: bool = False,
    ) -> Cells:
        """The cells near the wall under one displacement, each started at its nearest seed.

        `thinned` keeps those on a checkerboard, which alternates from image to image.
        """
        seeds = self.seed_weights @ (self.reference.controls + displacement)
        reach, parts = float(np.hypot(band_mm + 1, SEED_REACH_MM)), []
        for instant in instants:
            series = self.stack.series[instant]
            view = self.stack.views[series]
            (row, column), seed = _cells_near(view, seeds + shifts[series], reach)
            if thinned:
                kept = (row + column + instant) % 2 == 0
                row, column, seed = row[kept], column[kept], seed[kept]
            at = 2 * np.stack([row, column], axis=1) + 0.5
            found = at, view.places(at), self.stack.values(instant, row, column), self.seeds[seed]
            parts.append(Cells(np.full(len(at), instant), np.full(len(at), series), *found))
        return joined(parts)

    def approach(
        self, cells: Cells, controls: Controls, time_weights: TimeWeights, shifts: Points
    ) -> tuple[Cells, Float[np.ndarray, "cell 3"]]:
        """The cells after one Newton step, and their depths: `locate` at half the cost."""
        used, block = np.unique(cells.instant, return_inverse=True)
        basis = self.reference.basis.at(cells.material, block, len(used))
        deformed = self.reference.controls + np.moveaxis(controls @ time_weights[used].T, 2, 0)
        found, jacobians = basis.evaluate(deformed.astype(np.float32))
        residual = (cells.place - shifts[cells.series] - found).astype(np.float32)
        material, depths, _ = _newton_step(cells.material, invert(jacobians), residual)
        return replace(cells, material=material), depths

    def locate(
        self,
        cells: Cells,
        controls: Controls,
        time_weights: TimeWeights,
        rates: TimeWeights,
        shifts: Points,
        most_steps: int = 4,
    ) -> tuple[Cells, CellGeometry]:
        """The cells after Newton's method on their material coordinates, and their geometry."""
        used, block = np.unique(cells.instant, return_inverse=True)
        basis = self.reference.basis.at(cells.material, block, len(used))
        rest, displacement, velocity, jacobians, rest_jacobians = self.reference.deform(
            basis, controls, time_weights[used], rates[used]
        )
        residual = (cells.place - shifts[cells.series] - rest - displacement).astype(np.float32)
        inverse = invert(rest_jacobians + jacobians)
        material, depths, inward = _newton_step(cells.material, inverse, residual)
        cells, located = replace(cells, material=material), dot(residual, residual) < LOST_MM**2
        if most_steps > 1 and (~located).sum() > LOST_SHARE * len(located):
            return self.locate(cells, controls, time_weights, rates, shifts, most_steps - 1)
        inverse_gradient = np.einsum("nij,njk->nik", rest_jacobians, inverse)
        located &= np.abs(inverse_gradient).max(axis=(1, 2)) < 3.5
        located &= (material[:, 2] > LOWEST[2]) & (material[:, 2] < HIGHEST[2])
        geometry = CellGeometry(
            basis,
            time_weights[used],
            displacement,
            velocity,
            rest + np.einsum("nij,nj->ni", inverse_gradient, residual),
            inverse_gradient.clip(-3.5, 3.5),
            rest_jacobians[..., 1] + jacobians[..., 1],
            depths,
            inward,
            located,
        )
        return cells, geometry


def _newton_step(
    material: Material, inverse: Float[np.ndarray, "cell uvw 3"], residual: Points
) -> tuple[Material, Float[np.ndarray, "cell 3"], Float[np.ndarray, "cell border 3"]]:
    """The material coordinates after a step of limited length, and `depths` and `inward`."""
    step = np.einsum("nij,nj->ni", inverse, residual)
    reach = np.hypot(step[:, 0], material[:, 0] * step[:, 1] / 3) / 0.1
    u, _, w = (material + step).T
    per_u, _, per_w = np.sqrt(dot(inverse, inverse)).T + 1e-6
    outward, upward = inverse[:, 2].T / per_w, inverse[:, 0].T / per_u
    depths = np.stack([w / per_w, (1 - w) / per_w, np.where(u < 0.5, 20, (1 - u) / per_u)])
    moved = advance(material, step / np.maximum(reach, 1)[:, None]).astype(np.float32)
    return moved, depths.T, np.moveaxis(np.stack([outward, -outward, -upward]), 2, 0)


def _cells_near(
    view: View, seeds: Points, reach_mm: float
) -> tuple[tuple[np.ndarray, ...], Int[np.ndarray, " cell"]]:
    """The rows and columns of the cells within reach of a seed, and the index of the nearest."""
    height = (seeds - view.heart_from_pixel[:3, 3]) @ view.normal
    near = np.flatnonzero(np.abs(height) < reach_mm)
    shape, cell_mm = np.array(view.pixels.shape[1:]) // 2, 2 * view.spacing_mm
    lines, squares = [], []
    for at, size, step in zip(
        (view.pixels_at(seeds[near]).T - 0.5) / 2, shape, cell_mm, strict=True
    ):
        around = int(reach_mm / step + 0.5)
        line = np.rint(at).astype(int) + np.arange(-around, around + 1)[:, None]
        squares.append(np.where((line >= 0) & (line < size), ((line - at) * step) ** 2, np.inf))
        lines.append(line)
    squared = squares[0][:, None] + squares[1] + height[near] ** 2
    within = squared < reach_mm**2
    # The distance is in the high digits and the seed in the low, so one minimum finds both.
    keys = (1e4 * squared[within]).astype(np.int64) * len(seeds) + near[np.nonzero(within)[2]]
    best = np.full(shape.prod(), none := np.iinfo(np.int64).max)
    np.minimum.at(best, (lines[0][:, None] * shape[1] + lines[1])[within], keys)
    found = np.flatnonzero(best < none)
    return np.divmod(found, shape[1]), best[found] % len(seeds)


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
