"""The wall's surfaces as unknowns: smooth outward offsets from the mask's, in mm."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from vndm.core.arrays import Material, Points, Wall, dot
from vndm.geometry.mesh import interpolate_layers, interpolation_matrix, join_apex, normals
from vndm.geometry.sampling import farthest_points

LENGTH_MM, CENTRES, MODES = 20.0, 90, 56
THINNEST_SHARE = 0.5  # of the mask's thickness, and of its cavity's radius
OWN_DEPTHS = np.array([0.0, 1.0])[:, None, None]

Offsets = Float[np.ndarray, "surface u v"]  # of the inner and the outer surface


@dataclass(frozen=True)
class SurfaceModes:
    """A constant, then the leading modes of a Gaussian process of unit variance on the mid-wall."""

    ed: Wall
    values: Float[np.ndarray, "u v mode"]

    @classmethod
    def of(cls, ed: Wall) -> "SurfaceModes":
        """The modes on this wall, by Nystrom's method."""
        middle = ed.mean(axis=0).reshape(-1, 3)
        chosen = farthest_points(middle, CENTRES)
        kernel = np.exp(-cdist(middle, middle[chosen], "sqeuclidean") / (2 * LENGTH_MM**2))
        sizes, vectors = (part[..., -MODES:] for part in np.linalg.eigh(kernel[chosen]))
        smooth = kernel @ (vectors / np.sqrt(sizes.clip(min=1e-6)))
        values = np.column_stack([np.ones(len(middle)), smooth])
        return cls(ed, values.reshape(*ed.shape[1:3], -1))

    def nearest(self, places: Points, surface: Int[np.ndarray, " point"]) -> tuple[np.ndarray, ...]:
        """The ring and longitude of the vertex nearest to each place, on its own surface."""
        found = [KDTree(one.reshape(-1, 3)).query(places)[1] for one in self.ed[[0, -1]]]
        return np.unravel_index(np.choose(surface, found), self.ed.shape[1:3])


def _thickness(ed: Wall) -> Offsets:
    """The mm along each surface's normal that one unit of the depth w makes."""
    across = ed[-1] - ed[0]
    return np.maximum(dot(across, normals(ed[[0, -1]])), np.linalg.norm(across, axis=-1) / 2)


def depths_of(ed: Wall, offsets: Offsets) -> Offsets:
    """The depth w in `ed` of each offset surface, limited so that wall and cavity stay open."""
    inner, outer = offsets / _thickness(ed) + OWN_DEPTHS
    spokes = ed[0] - ed[0].mean(axis=1, keepdims=True)
    room = dot(spokes, spokes) / np.maximum(dot(ed[-1] - ed[0], spokes), 1e-6)
    room[0] = room[1].mean()  # the apex has no radius of its own
    lacking = np.maximum(THINNEST_SHARE - (outer - inner), 0)
    inner = np.maximum(inner - lacking / 2, -THINNEST_SHARE * room)
    return np.stack([inner, np.maximum(outer, inner + THINNEST_SHARE)])


def offsets_of(ed: Wall, depths: Offsets) -> Offsets:
    """The offsets of the surfaces at these depths w of `ed`."""
    return (depths - OWN_DEPTHS) * _thickness(ed)


def wall_between(ed: Wall, depths: Offsets) -> Wall:
    """The wall whose surfaces lie at these depths w of `ed`."""
    return interpolate_layers(join_apex(ed[0] + depths[..., None] * (ed[-1] - ed[0])), len(ed))


def offsets_at(offsets: Offsets, material: Material) -> Float[np.ndarray, "point surface"]:
    """Both surfaces' offsets at the u and v of these points."""
    on_inner = material.clip(0, [1, 2 * np.pi, 0])
    matrix = interpolation_matrix(offsets.shape, on_inner)[:, : offsets[0].size]
    return matrix @ offsets.reshape(2, -1).T
