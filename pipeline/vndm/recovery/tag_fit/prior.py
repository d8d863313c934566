"""A Gaussian prior on the displacement, whose strengths are learned from the study's own tags.

In space it is a sum of smooth fields at several scales; in time, a few modes shared by the whole
wall. Both are set by maximising the evidence, taking every frame to be observed alike.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from vndm.core.arrays import unit
from vndm.geometry.mesh import azimuth
from vndm.recovery.tag_fit.reference import Reference

WELL_OBSERVED = 1.0


def _matern(distance: np.ndarray) -> np.ndarray:
    scaled = np.sqrt(5) * distance
    return (1 + scaled + scaled**2 / 3) * np.exp(-scaled)


@dataclass(frozen=True)
class _Component:
    term: int
    covariance: np.ndarray  # over one depth term's free controls and xyz
    start_mm: float


class SpatialPrior:
    """Free controls are ordered (depth term, control, xyz)."""

    def __init__(self, reference: Reference) -> None:
        self.reference = reference
        self.terms = reference.basis.depth_terms
        self.block = 3 * reference.free.shape[1]
        self.components = self._components()
        self.variances = np.array([one.start_mm**2 for one in self.components])
        self.fixed = self._affine_motion()

    def _components(self) -> list[_Component]:
        reference = self.reference
        material = reference.basis.control_material()
        places, slopes = reference.evaluate(material)
        size = np.sqrt(places.var(axis=0).sum())
        distance = cdist(places, places) / size
        level = np.abs(material[:, :1] - material[:, 0])
        heading, zero = azimuth(material[:, 1]), np.zeros(len(places))
        spokes = places.reshape(-1, reference.basis.around, 3)
        radius = np.linalg.norm(spokes - spokes.mean(axis=1, keepdims=True), axis=-1).reshape(-1, 1)
        radius = radius / radius.max()
        outward = np.stack([np.cos(heading), np.sin(heading), zero], axis=1)
        sideways = np.stack([-np.sin(heading), np.cos(heading), zero], axis=1)
        upward = np.stack([zero, zero, zero + 1], axis=1)
        across = slopes[..., 2] / np.linalg.norm(slopes[..., 2], axis=1).mean()
        normal = unit(np.cross(slopes[..., 1], slopes[..., 0]) + 1e-3 * across)
        ring = _matern(level / 0.7)
        wide, middle, fine = (_matern(distance / scale) for scale in (2.0, 0.8, 0.35))
        in_plane, along = np.diag([1.0, 1.0, 0.0]), np.diag([0.0, 0.0, 1.0])
        twisting = radius * sideways
        fields = [
            (0, ring, radius * outward, 3), (0, ring, twisting, 2), (0, ring, upward, 2),
            (0, wide, in_plane, 2), (0, wide, along, 1), (0, middle, normal, 1),
            (0, middle, in_plane, 0.3), (0, middle, along, 0.2), (0, fine, normal, 0.3),
            (0, fine, in_plane, 0.1),
            (1, ring, across, 1), (1, ring, twisting, 0.5), (1, ring, upward, 0.5),
            (1, wide, np.eye(3), 0.3), (1, middle, normal, 0.5), (1, middle, in_plane, 0.15),
            (1, fine, normal, 0.2), (1, fine, in_plane, 0.1),
            (2, wide, across, 0.3), (2, middle, normal, 0.1), (2, wide, np.eye(3), 0.03),
        ]  # fmt: skip
        return [
            _Component(term, self._covariance(kernel, directions), start)
            for term, kernel, directions, start in fields
            if term < self.terms
        ]

    def _covariance(self, kernel: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """Of a field along one direction per control, or with a 3 x 3 covariance of its own."""
        free = self.reference.free
        if directions.shape == (3, 3):
            return np.kron(free.T @ kernel @ free, directions)
        loadings = (free[:, :, None] * directions[:, None]).reshape(len(free), -1)
        return loadings.T @ kernel @ loadings

    def _affine_motion(self) -> np.ndarray:
        """Columns for the 12 affine motions, which are left all but free."""
        controls = self.reference.controls.reshape(-1, self.terms, 3).copy()
        controls[:, 0] -= controls[:, 0].mean(axis=0)
        constant = np.zeros((*controls.shape[:2], 1))
        constant[:, 0] = 10
        fields = np.concatenate([0.2 * controls, constant], axis=-1)
        return self.to_free(np.kron(fields.reshape(-1, 4), np.eye(3)))

    def to_free(self, rows: np.ndarray) -> np.ndarray:
        """Restrict the rows of a matrix from all controls to the free ones."""
        free = self.reference.free
        restricted = (free.T @ rows.reshape(len(free), -1)).reshape(
            free.shape[1], self.terms, 3, -1
        )
        return restricted.swapaxes(0, 1).reshape(self.terms * self.block, -1)

    def from_free(self, rows: np.ndarray) -> np.ndarray:
        free = self.reference.free
        by_control = rows.reshape(self.terms, free.shape[1], -1).swapaxes(0, 1)
        return (free @ by_control.reshape(free.shape[1], -1)).reshape(-1, rows.shape[1])

    def _span(self, term: int) -> slice:
        return slice(term * self.block, (term + 1) * self.block)

    def covariance(self) -> np.ndarray:
        total = self.fixed @ self.fixed.T + 1e-6 * np.eye(len(self.fixed))
        for component, variance in zip(self.components, self.variances, strict=True):
            span = self._span(component.term)
            total[span, span] += variance * component.covariance
        return total

    def learn(self, whitened: "Whitened", strength: float, mode: np.ndarray) -> None:
        """One MacKay update of the variances, from the main temporal mode at prior variance 1."""
        determined = strength * whitened.gains / (1 + strength * whitened.gains)
        pull = whitened.dual @ mode
        spans = [self._span(term) for term in range(self.terms)]
        roots = [whitened.dual[span] * np.sqrt(determined) for span in spans]
        informed = [root @ root.T for root in roots]
        for index, one in enumerate(self.components):
            variance, own = self.variances[index], pull[spans[one.term]]
            size = variance**2 * (own @ one.covariance @ own)
            freedom = variance * np.vdot(informed[one.term], one.covariance)
            # One degree of freedom at the starting value keeps unseen components from vanishing.
            self.variances[index] = (size + one.start_mm**2) / (freedom + 1)


@dataclass(frozen=True)
class Whitened:
    """Coordinates in which the spatial prior is the identity and one frame's data is diagonal."""

    to_controls: np.ndarray  # single precision: products with it are most of a solve's time
    dual: np.ndarray  # its transpose maps free controls to these coordinates
    gains: np.ndarray

    @classmethod
    def of(cls, prior: SpatialPrior, curvature: np.ndarray) -> "Whitened":
        root = linalg.cholesky(prior.covariance(), lower=True)
        free = prior.to_free(prior.to_free(curvature).T)
        left = linalg.blas.dtrmm(1.0, root, free, lower=True, trans_a=True)
        gains, vectors = linalg.eigh(
            linalg.blas.dtrmm(1.0, root, left, lower=True, side=True), driver="evd"
        )
        dual = linalg.solve_triangular(root, vectors, lower=True, trans="T")
        columns = linalg.blas.dtrmm(1.0, root, vectors, lower=True)
        return cls(prior.from_free(columns).astype(np.float32), dual, gains.clip(min=1e-12))


class TemporalPrior:
    """Over frames 1 and later. `modes` diagonalise both it and the data's coupling of frames."""

    def __init__(self, steps: int, smoothness: float) -> None:
        # A tag's line is placed from all its frames, which absorbs what is constant in time.
        self.coupling = np.eye(steps) - 1 / (steps + 1)
        bend = np.diff(np.eye(steps + 1), 2, axis=0)[:, 1:]
        self.bending = smoothness * (steps / 20) ** 3 * bend.T @ bend
        self._set(np.eye(steps))

    def _set(self, precision: np.ndarray) -> None:
        self.precision = precision
        self.stiffness, self.modes = linalg.eigh(precision, self.coupling)

    def learn(
        self, state: np.ndarray, pull: np.ndarray, gains: np.ndarray, smoothness: float
    ) -> tuple[float, np.ndarray]:
        """Refit to a solution (coordinate, step) and the data's remaining pull on it.

        Returns the main mode's variance and its amplitudes at unit variance.
        """
        weighted = state @ self.coupling
        modes = linalg.eigh(weighted.T @ weighted, self.coupling)[1]
        evidence = (gains[:, None] * weighted + pull) @ modes
        # Barely observed coordinates are observed differently in each frame, and would mislead.
        seen = gains >= min(WELL_OBSERVED, np.sort(gains)[-12])
        scores = evidence[seen] ** 2 / gains[seen, None]
        trials = np.geomspace(1e-6, 100, 97)
        totals = 1 + trials[:, None] * gains[seen]
        costs = np.log(totals).sum(axis=1)[:, None] + (1 / totals) @ scores
        variances = trials[costs.argmin(axis=0)]
        main, duals = variances.max(), self.coupling @ modes
        precision = (duals / np.maximum(variances, 1e-5 * main)) @ duals.T
        self._set(smoothness * precision + 30 * self.bending / main)
        return main, evidence[:, variances.argmax()] * np.sqrt(main) / (1 + main * gains)
