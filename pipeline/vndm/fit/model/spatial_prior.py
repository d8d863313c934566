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
    twist_and_shear,
    typical_beat,
)
from vndm.fit.model.reference import Reference

# A strength's start counts as this many measurements, so that unseen fields do not vanish.
FIELD_FREEDOM, PATCH_FREEDOM = 3.0, 0.5
# A fault in one place must not loosen the whole wall, nor set its own patch free.
MAX_STRENGTH, MAX_PATCH_STRENGTH = 25.0, 100.0
PATCH_INFLATION = (
    6.0  # a patch that stands out is loosened further, since any prior shrinks a lesion
)
JITTER = 1e-5  # H is summed in single precision
NEGLIGIBLE_EIGENVALUE = 0.003
UNOBSERVED_STRENGTH = 0.05


class SpatialPrior:
    """Controls are ordered (surface control, depth term, xyz); free ones (term, control, xyz)."""

    def __init__(self, reference: Reference, sees_length: bool = True) -> None:
        """Unless it `sees_length`, the wall shortens much as a usual heart of its contraction."""
        self.reference, self.kernel_set = reference, FieldKernels.of(reference)
        self.terms = reference.basis.depth_terms
        self.free = sparse.csr_array(reference.free)
        self.block = 3 * self.free.shape[1]
        self.fields = [field for field in FIELDS if field.term < self.terms]
        unobserved = [not sees_length and field.direction == "upward" for field in self.fields]
        self.initial_strengths = np.where(unobserved, UNOBSERVED_STRENGTH, 1.0)
        self.strengths, self.patch_strengths = (
            self.initial_strengths.copy(),
            np.ones(len(self.kernel_set.patches)),
        )
        self.global_motions = np.column_stack(
            [
                affine_motions(reference, sees_length),
                typical_beat(reference),
                *twist_and_shear(reference),
            ]
        )
        if not sees_length:  # what a few slices show then holds along the ventricle
            self.global_motions = np.column_stack(
                [self.global_motions, 2 * gross_motions(reference)[:, :2]]
            )
        self.fixed = self.global_motions

    def expect_thickening(self, controls: np.ndarray) -> None:
        """Free the thickening that this mid-wall motion implies, so that K has no say in gamma."""
        self.fixed = np.column_stack([self.global_motions, *thickenings(self.reference, controls)])

    def to_free(self, rows: np.ndarray) -> np.ndarray:
        """Restrict the rows of a matrix from all controls to those free at the apex."""
        restricted = self._to_free_term(rows).reshape(self.free.shape[1], self.terms, 3, -1)
        return restricted.swapaxes(0, 1).reshape(self.terms * self.block, -1)

    def _from_free(self, rows: np.ndarray) -> np.ndarray:
        """One term's rows, from the free controls to (surface control, xyz)."""
        return (self.free @ rows.reshape(self.free.shape[1], -1)).reshape(-1, rows.shape[1])

    def _to_free_term(self, rows: np.ndarray) -> np.ndarray:
        return (self.free.T @ rows.reshape(self.free.shape[0], -1)).reshape(self.block, -1)

    def _span(self, term: int) -> slice:
        return slice(term * self.block, (term + 1) * self.block)

    def _kernel(self, field: Field) -> np.ndarray:
        return field.start_mm**2 * self.kernel_set.kernels[field.kernel]

    def _blocks(self, inflated: bool = False) -> list[np.ndarray]:
        """The covariance of each depth term's free controls."""
        patches = self.kernel_set.patches
        excess = (self.patch_strengths - 2 * np.median(self.patch_strengths)).clip(0, 3)
        local = (patches.T * (self.patch_strengths + inflated * PATCH_INFLATION * excess)) @ patches
        kernels: dict[tuple[int, str], np.ndarray | float] = defaultdict(float)
        weighted = [*zip(self.fields, self.strengths, strict=True)]
        for field, strength in [*weighted, *((field, local) for field in PATCH_FIELDS)]:
            kernels[field.term, field.direction] += strength * self._kernel(field)
        blocks = np.zeros((self.terms, len(local), 3, len(local), 3))
        for (term, direction), kernel in kernels.items():
            blocks[term] += (
                np.asarray(kernel)[:, None, :, None] * self.kernel_set.directions[direction]
            )
        return [self._to_free_term(self._to_free_term(block).T) for block in blocks]

    def root(self, hessian: np.ndarray) -> np.ndarray:
        """Columns R with R R' = K, but for detail too faint to matter beside this curvature."""
        typical = hessian.diagonal().reshape(-1, self.terms, 3).mean(axis=(0, 2))
        columns = [self.fixed]
        for term, block in enumerate(self._blocks(inflated=True)):
            tolerance = min(NEGLIGIBLE_EIGENVALUE / typical[term], 1e-3)
            factor, order, rank, _ = linalg.lapack.dpstrf(block, tol=tolerance, lower=True)
            own = np.zeros((len(self.reference.free), self.terms, 3, rank))
            own[:, term] = self._from_free(np.tril(factor)[np.argsort(order), :rank]).reshape(
                -1, 3, rank
            )
            columns.append(own.reshape(len(self.fixed), rank))
        return np.hstack(columns)

    def learn(self, hessian: np.ndarray, gradient: np.ndarray, rounds: int) -> None:
        """MacKay's updates, from H and the data's pull b on a field that is zero."""
        free_hessian = self.to_free(self.to_free(hessian).T)
        error_covariance = _inverse(
            free_hessian, JITTER * (free_hessian.diagonal() + free_hessian.diagonal().mean())
        )
        least_squares = _symmetric_product(error_covariance, self.to_free(gradient[:, None])[:, 0])
        fixed = self.to_free(self.fixed)
        error_covariance += fixed @ fixed.T
        for _ in range(rounds):
            total = error_covariance.copy()
            for term, block in enumerate(self._blocks()):
                total[self._span(term), self._span(term)] += block
            marginal_precision = _inverse(total, 1e-12 * total.diagonal())
            self._update_strengths(
                marginal_precision, _symmetric_product(marginal_precision, least_squares)
            )

    def _update_strengths(self, marginal_precision: np.ndarray, representer: np.ndarray) -> None:
        """A field's new strength is its size in the solution over its degrees of freedom."""
        lifted = []
        for span in map(self._span, range(self.terms)):
            own = self._from_free(representer[span, None])
            block = marginal_precision[span, span] + np.tril(marginal_precision[span, span], -1).T
            lifted.append((own @ own.T, self._from_free(self._from_free(block).T)))
        by_direction = {}
        for term, direction in {(f.term, f.direction) for f in (*self.fields, *PATCH_FIELDS)}:
            outer = self.kernel_set.directions[direction]
            by_direction[term, direction] = np.stack(
                [np.einsum("iajb,iajb->ij", m.reshape(outer.shape), outer) for m in lifted[term]]
            )

        def statistics(field: Field) -> np.ndarray:
            return by_direction[field.term, field.direction] * self._kernel(field)

        size, freedom = np.array([statistics(field).sum(axis=(1, 2)) for field in self.fields]).T
        self.strengths = (self.strengths**2 * size + FIELD_FREEDOM * self.initial_strengths) / (
            self.strengths * freedom + FIELD_FREEDOM
        )
        self.strengths = self.strengths.clip(max=MAX_STRENGTH)
        patches = self.kernel_set.patches
        size, freedom = (patches @ sum(map(statistics, PATCH_FIELDS)) * patches).sum(axis=2)
        # Patches are drawn towards their median, so a smooth heart stays smooth.
        typical = np.median(
            self.patch_strengths**2 * size / (self.patch_strengths * freedom + 1e-3)
        )
        self.patch_strengths = (
            self.patch_strengths**2 * size + PATCH_FREEDOM * max(typical, 0.1)
        ) / (self.patch_strengths * freedom + PATCH_FREEDOM)
        self.patch_strengths = self.patch_strengths.clip(max=MAX_PATCH_STRENGTH)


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


def _symmetric_product(lower: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """A product with the symmetric matrix of this lower triangle."""
    return linalg.blas.dsymv(1.0, lower.T, vector)


def _projected_hessian(root: np.ndarray, hessian: np.ndarray, terms: int) -> np.ndarray:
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

    return projected(np.ascontiguousarray(projected(hessian).T))


@dataclass(frozen=True)
class WhitenedBasis:
    """Coordinates in which K is the identity and H is diagonal, with `gains` on its diagonal."""

    to_controls: np.ndarray  # single precision: products with it are most of a solve's time
    eigenvalues: np.ndarray

    @classmethod
    def of(cls, prior: SpatialPrior, hessian: np.ndarray) -> "WhitenedBasis":
        root = prior.root(hessian)
        projected = _projected_hessian(root, hessian, prior.terms)
        eigenvalues, vectors = linalg.eigh(
            projected.T, driver="evd", overwrite_a=True, check_finite=False
        )
        return cls(root.astype(np.float32) @ vectors.astype(np.float32), eigenvalues.clip(min=1e-9))
