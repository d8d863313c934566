"""The smooth random fields whose sum is the prior in space; see docs/method.md."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial.distance import cdist

from vndm.core.arrays import unit
from vndm.fit.model.reference import Reference
from vndm.geometry.mesh import azimuth
from vndm.geometry.sampling import farthest_points


class Field(NamedTuple):
    """A Gaussian random field with covariance K_i = start_mm^2 kernel(X, X') direction(X, X')."""

    term: int  # 0 moves the mid-wall, 1 varies evenly through the wall, 2 bends through it
    kernel: str
    direction: str
    start_mm: float  # its sd at end systole, at a strength of 1


FIELDS = (
    Field(term=0, kernel="ring", direction="outward", start_mm=3),
    Field(term=0, kernel="ring", direction="twisting", start_mm=3),
    Field(term=0, kernel="ring", direction="upward", start_mm=2),
    Field(term=0, kernel="wide", direction="in_plane", start_mm=2),
    Field(term=0, kernel="wide", direction="upward", start_mm=1),
    Field(term=0, kernel="middle", direction="normal", start_mm=1),
    Field(term=0, kernel="middle", direction="in_plane", start_mm=0.3),
    Field(term=0, kernel="middle", direction="upward", start_mm=0.2),
    Field(term=0, kernel="fine", direction="normal", start_mm=0.2),
    Field(term=0, kernel="fine", direction="tangent", start_mm=0.1),
    Field(term=1, kernel="ring", direction="across", start_mm=1),
    Field(term=1, kernel="ring", direction="twisting", start_mm=0.5),
    Field(term=1, kernel="ring", direction="upward", start_mm=0.5),
    Field(term=1, kernel="wide", direction="any", start_mm=0.3),
    Field(term=1, kernel="middle", direction="normal", start_mm=0.5),
    Field(term=1, kernel="middle", direction="tangent", start_mm=0.25),
    Field(term=1, kernel="fine", direction="normal", start_mm=0.2),
    Field(term=1, kernel="fine", direction="tangent", start_mm=0.2),
    Field(term=2, kernel="wide", direction="across", start_mm=0.3),
    Field(term=2, kernel="middle", direction="normal", start_mm=0.1),
    Field(term=2, kernel="wide", direction="any", start_mm=0.03),
)
# Each patch of the wall has these too, with one strength: a lesion raises only its own patches'.
PATCH_FIELDS = (
    Field(term=0, kernel="fine", direction="tangent", start_mm=0.2),
    Field(term=0, kernel="fine", direction="normal", start_mm=0.2),
    Field(term=1, kernel="fine", direction="normal", start_mm=0.15),
)
PATCHES = 36
# Lengths are in units of the wall's size, the root mean square distance from its centre.
PATCH_WIDTH = 0.45
KERNEL_LENGTHS = {"wide": 2.0, "middle": 0.8, "fine": 0.35}
RING_LENGTH = 0.7  # in u


def _matern(distance: np.ndarray) -> np.ndarray:
    """The Matern 5/2 correlation, for distances in units of its length."""
    scaled = np.sqrt(5) * distance
    return (1 + scaled + scaled**2 / 3) * np.exp(-scaled)


@dataclass(frozen=True)
class FieldKernels:
    """The factors of the fields' covariances, at one wall's surface controls."""

    kernels: dict[str, Float[np.ndarray, "surface surface"]]
    directions: dict[str, Float[np.ndarray, "surface 3 surface 3"]]
    patches: Float[np.ndarray, "patch surface"]  # windows whose squares sum to 1

    @classmethod
    def of(cls, reference: Reference) -> "FieldKernels":
        """The kernels, direction covariances and patch windows on this wall."""
        material = reference.basis.control_material()
        places, jacobians = reference.evaluate(material)
        scaled = places / np.sqrt(places.var(axis=0).sum())
        distance = cdist(scaled, scaled)
        kernels = {name: _matern(distance / length) for name, length in KERNEL_LENGTHS.items()}
        kernels["ring"] = _matern(np.abs(material[:, :1] - material[:, 0]) / RING_LENGTH)
        patches = np.exp(-((distance[_patch_centres(material)] / PATCH_WIDTH) ** 2))
        vectors = _directions(material, places, jacobians, reference.basis.around)
        directions = {name: np.tensordot(one, one, (2, 2)) for name, one in vectors.items()}
        return cls(kernels, directions, patches / np.linalg.norm(patches, axis=0))


def _patch_centres(material: Float[np.ndarray, "surface uvw"]) -> Int[np.ndarray, " patch"]:
    """Indices of controls evenly spaced on an ideal ventricle, so independent of the mask."""
    u, v = material[:, 0] * 2.1, material[:, 1]
    ideal = np.stack([np.sin(u) * np.cos(v), np.sin(u) * np.sin(v), 1.8 * np.cos(u)], axis=1)
    return farthest_points(ideal, PATCHES)


def _directions(
    material: Float[np.ndarray, "surface uvw"],
    places: Float[np.ndarray, "surface 3"],
    jacobians: Float[np.ndarray, "surface 3 uvw"],
    around: int,
) -> dict[str, Float[np.ndarray, "surface 3 _"]]:
    """For each `Field.direction`, the vectors that span it at each surface control."""
    heading, zero = azimuth(material[:, 1]), np.zeros(len(places))
    rings = places.reshape(-1, around, 3)
    radius = np.linalg.norm(rings - rings.mean(axis=1, keepdims=True), axis=-1).reshape(-1, 1)
    radius = radius / radius.max()
    across = jacobians[..., 2] / np.linalg.norm(jacobians[..., 2], axis=1).mean()
    normal = unit(np.cross(jacobians[..., 1], jacobians[..., 0]) + 1e-3 * across)
    identity = np.broadcast_to(np.eye(3), (len(places), 3, 3))
    single = {
        "outward": radius * np.stack([np.cos(heading), np.sin(heading), zero], axis=1),
        "twisting": radius * np.stack([-np.sin(heading), np.cos(heading), zero], axis=1),
        "upward": identity[:, 2],
        "across": across,
        "normal": normal,
    }
    return {name: vectors[..., None] for name, vectors in single.items()} | {
        "in_plane": identity[..., :2],
        "tangent": identity - normal[:, :, None] * normal[:, None],
        "any": identity,
    }
