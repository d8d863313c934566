"""K, the prior's covariance in space, with strengths learned by maximising the evidence."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from vndm.fit.model.fields import FIELDS, PATCH_FIELDS, Field, FieldKernels
from vndm.fit.model.global_motions import (
    affine_motions,
    gross_motions,
    thickenings,
    turnings,
    usual_beat,
)
from vndm.fit.model.reference import Reference

# A strength's start counts as this many measurements, so that unseen fields do not vanish.
FIELD_FREEDOM, PATCH_FREEDOM = 3.0, 0.5
# A fault in one place must not loosen the whole wall, nor set its own patch free.
STRONGEST, STRONGEST_PATCH = 25.0, 100.0
RELAXED = 6.0  # a patch that stands out is loosened further, since any prior shrinks a lesion
JITTER = 1e-5  # H is summed in single precision
NEGLIGIBLE_GAIN = 0.003
UNSEEN_VARIANCE = 0.05


class SpatialPrior:
    """Controls are ordered (surface control, depth term, xyz); free ones (term, control, xyz)."""

    def __init__(self, reference: Reference, sees_length: bool = True) -> None:
        """Unless it `sees_length`, the wall shortens much as a usual heart of its contraction."""
        self.reference, self.shapes = reference, FieldKernels.of(reference)
        self.terms = reference.basis.depth_terms
        self.free = sparse.csr_array(reference.free)
        self.block = 3 * self.free.shape[1]
        self.fields = [field for field in FIELDS if field.term < self.terms]
        unseen = [not sees_length and field.direction == "upward" for field in self.fields]
        self.starts = np.where(unseen, UNSEEN_VARIANCE, 1.0)
        self.strengths, self.patch_strengths = self.starts.copy(), np.ones(len(self.shapes.patches))
        self.usual = np.column_stack(
            [affine_motions(reference, sees_length), usual_beat(reference), *turnings(reference)]
        )
        if not sees_length:  # what a few slices show then holds along the ventricle
            self.usual = np.column_stack([self.usual, 2 * gross_motions(reference)[:, :2]])
        self.fixed = self.usual

    def expect_thickening(self, controls: np.ndarray) -> None:
        """Free the thickening that this mid-wall motion implies, so that K has no say in gamma."""
        self.fixed = np.column_stack([self.usual, *thickenings(self.reference, controls)])

    def to_free(self, rows: np.ndarray) -> np.ndarray:
        """Restrict the rows of a matrix from all controls to those free at the apex."""
        restricted = self._restricted(rows).reshape(self.free.shape[1], self.terms, 3, -1)
        return restricted.swapaxes(0, 1).reshape(self.terms * self.block, -1)

    def _lifted(self, rows: np.ndarray) -> np.ndarray:
        """One term's rows, from the free controls to (surface control, xyz)."""
        return (self.free @ rows.reshape(self.free.shape[1], -1)).reshape(-1, rows.shape[1])

    def _restricted(self, rows: np.ndarray) -> np.ndarray:
        return (self.free.T @ rows.reshape(self.free.shape[0], -1)).reshape(self.block, -1)

    def _span(self, term: int) -> slice:
        return slice(term * self.block, (term + 1) * self.block)

    def _kernel(self, field: Field) -> np.ndarray:
        return field.start_mm**2 * self.shapes.kernels[field.kernel]

    def _blocks(self, relaxed: bool = False) -> list[np.ndarray]:
        """The covariance of each depth term's free controls."""
        patches = self.shapes.patches
        standing_out = (self.patch_strengths - 2 * np.median(self.patch_strengths)).clip(0, 3)
        local = (patches.T * (self.patch_strengths + relaxed * RELAXED * standing_out)) @ patches
        kernels: dict[tuple[int, str], np.ndarray | float] = defaultdict(float)
        weighted = [*zip(self.fields, self.strengths, strict=True)]
        for field, strength in [*weighted, *((field, local) for field in PATCH_FIELDS)]:
            kernels[field.term, field.direction] += strength * self._kernel(field)
        blocks = np.zeros((self.terms, len(local), 3, len(local), 3))
        for (term, direction), kernel in kernels.items():
            blocks[term] += np.asarray(kernel)[:, None, :, None] * self.shapes.directions[direction]
        return [self._restricted(self._restricted(block).T) for block in blocks]

    def root(self, curvature: np.ndarray) -> np.ndarray:
        """Columns R with R R' = K, but for detail too faint to matter beside this curvature."""
        typical = curvature.diagonal().reshape(-1, self.terms, 3).mean(axis=(0, 2))
        columns = [self.fixed]
        for term, block in enumerate(self._blocks(relaxed=True)):
            tolerance = min(NEGLIGIBLE_GAIN / typical[term], 1e-3)
            factor, order, rank, _ = linalg.lapack.dpstrf(block, tol=tolerance, lower=True)
            own = np.zeros((len(self.reference.free), self.terms, 3, rank))
            own[:, term] = self._lifted(np.tril(factor)[np.argsort(order), :rank]).reshape(
                -1, 3, rank
            )
            columns.append(own.reshape(len(self.fixed), rank))
        return np.hstack(columns)

    def learn(self, curvature: np.ndarray, pull: np.ndarray, rounds: int) -> None:
        """MacKay's updates, from H and the data's pull b on a field that is zero."""
        seen = self.to_free(self.to_free(curvature).T)
        noise = _inverse(seen, JITTER * (seen.diagonal() + seen.diagonal().mean()))
        measured = _times(noise, self.to_free(pull[:, None])[:, 0])
        fixed = self.to_free(self.fixed)
        noise += fixed @ fixed.T
        for _ in range(rounds):
            total = noise.copy()
            for term, block in enumerate(self._blocks()):
                total[self._span(term), self._span(term)] += block
            informed = _inverse(total, 1e-12 * total.diagonal())
            self._update(informed, _times(informed, measured))

    def _update(self, informed: np.ndarray, dual: np.ndarray) -> None:
        """A field's new strength is its size in the solution over its degrees of freedom."""
        lifted = []
        for span in map(self._span, range(self.terms)):
            own = self._lifted(dual[span, None])
            block = informed[span, span] + np.tril(informed[span, span], -1).T
            lifted.append((own @ own.T, self._lifted(self._lifted(block).T)))
        seen = {}
        for term, direction in {(f.term, f.direction) for f in (*self.fields, *PATCH_FIELDS)}:
            outer = self.shapes.directions[direction]
            seen[term, direction] = np.stack(
                [np.einsum("iajb,iajb->ij", m.reshape(outer.shape), outer) for m in lifted[term]]
            )

        def evidence(field: Field) -> np.ndarray:
            return seen[field.term, field.direction] * self._kernel(field)

        size, freedom = np.array([evidence(field).sum(axis=(1, 2)) for field in self.fields]).T
        self.strengths = (self.strengths**2 * size + FIELD_FREEDOM * self.starts) / (
            self.strengths * freedom + FIELD_FREEDOM
        )
        self.strengths = self.strengths.clip(max=STRONGEST)
        patches = self.shapes.patches
        size, freedom = (patches @ sum(map(evidence, PATCH_FIELDS)) * patches).sum(axis=2)
        # Patches are drawn towards their median, so a smooth heart stays smooth.
        usual = np.median(self.patch_strengths**2 * size / (self.patch_strengths * freedom + 1e-3))
        self.patch_strengths = (
            self.patch_strengths**2 * size + PATCH_FREEDOM * max(usual, 0.1)
        ) / (self.patch_strengths * freedom + PATCH_FREEDOM)
        self.patch_strengths = self.patch_strengths.clip(max=STRONGEST_PATCH)


def _inverse(matrix: np.ndarray, jitter: np.ndarray) -> np.ndarray:
    """From lower triangle to lower triangle, with as much jitter as makes the matrix definite."""
    for attempt in range(8):
        raised = matrix.copy()
        raised[np.diag_indices_from(raised)] += 10.0**attempt * jitter
        # LAPACK reads by columns, so it works on the transpose with no copy.
        factor, failed = linalg.lapack.dpotrf(raised.T, overwrite_a=True)
        if not failed:
            break
    return linalg.lapack.dpotri(factor, overwrite_c=True)[0].T


def _times(lower: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """A product with the symmetric matrix of this lower triangle."""
    return linalg.blas.dsymv(1.0, lower.T, vector)


def _seen_through(root: np.ndarray, curvature: np.ndarray, terms: int) -> np.ndarray:
    """R' H R, which is cheaper by depth terms since most columns of R lie within one."""
    term_of_row = np.arange(len(root)) // 3 % terms
    parts = []
    for term in range(terms):
        rows = term_of_row == term
        columns = root[rows].any(axis=0)
        parts.append((rows, columns, root[rows][:, columns].T))

    def projected(matrix: np.ndarray) -> np.ndarray:
        total = np.zeros((root.shape[1], matrix.shape[1]))
        for rows, columns, own in parts:
            total[columns] += own @ matrix[rows]
        return total

    return projected(np.ascontiguousarray(projected(curvature).T))


@dataclass(frozen=True)
class WhitenedBasis:
    """Coordinates in which K is the identity and H is diagonal, with `gains` on its diagonal."""

    to_controls: np.ndarray  # single precision: products with it are most of a solve's time
    gains: np.ndarray

    @classmethod
    def of(cls, prior: SpatialPrior, curvature: np.ndarray) -> "WhitenedBasis":
        root = prior.root(curvature)
        seen = _seen_through(root, curvature, prior.terms)
        gains, vectors = linalg.eigh(seen.T, driver="evd", overwrite_a=True, check_finite=False)
        return cls(root.astype(np.float32) @ vectors.astype(np.float32), gains.clip(min=1e-9))
