"""K, the prior covariance in space, with strengths that maximise the marginal likelihood."""

from collections import defaultdict
from copy import copy
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy import linalg, sparse

from vndm.fit.model.axes import Hessian
from vndm.fit.model.fields import FIELDS, PATCH_FIELDS, Field, FieldKernels
from vndm.fit.model.global_motions import (
    affine_motions,
    gross_motions,
    slidings,
    thickenings,
    twist_and_shear,
    typical_beat,
    with_assumed_shortening,
)
from vndm.fit.model.reference import Reference

# nu: an initial strength counts as this many measurements, so that no field vanishes.
FIELD_FREEDOM, PATCH_FREEDOM = 3.0, 0.5
# Limits, so that a local fault in the data loosens neither the whole wall nor its patch fully.
MAX_STRENGTH, MAX_PATCH_STRENGTH = 25.0, 100.0
PATCH_INFLATION = 6.0  # loosens strong patches further, since any prior shrinks a lesion
JITTER = 1e-5  # H is summed in single precision
NEGLIGIBLE_EIGENVALUE = 0.003
UNOBSERVED_STRENGTH = 0.05
SCAR_TOLERANCE = 0.2  # mm^2


class SpatialPrior:
    """K = sum_i v_i K_i + U U', for the fields' strengths v and the `fixed` motions U.

    Controls are ordered (surface control, depth term, xyz). The free controls, which keep the apex
    smooth, are ordered (depth term, control, xyz).
    """

    def __init__(
        self, reference: Reference, has_long_axis: bool = True, assumes_shortening: bool = False
    ) -> None:
        """Without long-axis planes, motion along the axis is that of the whole wall."""
        self.reference, self.kernel_set = reference, FieldKernels.of(reference)
        self.has_long_axis, self.assumes_shortening = has_long_axis, assumes_shortening
        self.terms = reference.basis.depth_terms
        self.free = sparse.csr_array(reference.free)
        self.block = 3 * self.free.shape[1]
        self.fields = [field for field in FIELDS if field.term < self.terms]
        unobserved = [not has_long_axis and field.direction == "upward" for field in self.fields]
        self.initial_strengths = np.where(unobserved, UNOBSERVED_STRENGTH, 1.0)
        self.strengths, self.patch_strengths = (
            self.initial_strengths.copy(),
            np.ones(len(self.kernel_set.patches)),
        )
        self.global_motions = np.column_stack(
            [
                affine_motions(reference, has_long_axis),
                typical_beat(reference),
                *twist_and_shear(reference),
            ]
        )
        if not has_long_axis:  # what a few slices show then holds along the ventricle
            self.global_motions = np.column_stack(
                [self.global_motions, 2 * gross_motions(reference)[:, :2]]
            )
        self.fixed = self.global_motions

    def on_wall(self, reference: Reference) -> "SpatialPrior":
        """The prior with these strengths, on a wall whose surfaces have moved a little."""
        other = SpatialPrior(reference, self.has_long_axis, self.assumes_shortening)
        other.strengths, other.patch_strengths = self.strengths, self.patch_strengths
        return other

    def expect_thickening(self, controls: Float[np.ndarray, "control 3"]) -> None:
        """Add to U the thickening and sliding that this motion implies, which K would shrink."""
        implied = [*thickenings(self.reference, controls), *slidings(self.reference, controls)]
        self.fixed = np.column_stack([self.global_motions, *implied])

    def to_free(self, rows: Float[np.ndarray, "dof column"]) -> Float[np.ndarray, "free column"]:
        """A matrix with its rows projected from all controls onto the free ones."""
        restricted = self._to_free_term(rows).reshape(self.free.shape[1], self.terms, 3, -1)
        return restricted.swapaxes(0, 1).reshape(self.terms * self.block, -1)

    def _from_free(self, rows: np.ndarray) -> np.ndarray:
        """One depth term's rows, mapped from the free controls to (surface control, xyz)."""
        return (self.free @ rows.reshape(self.free.shape[1], -1)).reshape(-1, rows.shape[1])

    def _to_free_term(self, rows: np.ndarray) -> np.ndarray:
        """One depth term's rows, projected onto the free controls: `_from_free` transposed."""
        return (self.free.T @ rows.reshape(self.free.shape[0], -1)).reshape(self.block, -1)

    def _span(self, term: int) -> slice:
        """The indices of one depth term among the free controls."""
        return slice(term * self.block, (term + 1) * self.block)

    def _kernel(self, field: Field) -> Float[np.ndarray, "surface surface"]:
        """A field's scalar covariance in mm^2, at a strength of 1."""
        return field.start_mm**2 * self.kernel_set.kernels[field.kernel]

    def _blocks(self, inflated: bool = False) -> list[np.ndarray]:
        """The diagonal blocks of sum_i v_i K_i: one per depth term, on the free controls."""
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

    def root(self, hessian: Hessian) -> Float[np.ndarray, "dof rank"]:
        """R with R R' = K, by pivoted Cholesky, truncated where K is negligible beside H^-1."""
        typical = hessian.diagonal().reshape(-1, self.terms, 3).mean(axis=(0, 2))
        return self._root(np.minimum(NEGLIGIBLE_EIGENVALUE / typical, 1e-3))

    def _root(self, tolerances: Float[np.ndarray, " term"]) -> Float[np.ndarray, "dof rank"]:
        """R with R R' = K, but for variances under the `tolerances`, in mm^2."""
        columns = [self.fixed]
        for term, block in enumerate(self._blocks(inflated=True)):
            factor, order, rank, _ = linalg.lapack.dpstrf(block, tol=tolerances[term], lower=True)
            if not rank:
                continue
            own = np.zeros((len(self.reference.free), self.terms, 3, rank))
            own[:, term] = self._from_free(np.tril(factor)[np.argsort(order), :rank]).reshape(
                -1, 3, rank
            )
            columns.append(own.reshape(len(self.fixed), rank))
        return np.hstack(columns)

    def scar_root(self) -> Float[np.ndarray, "dof rank"]:
        """S, where S S' is the covariance of a scar anywhere: all patches at their limit."""
        scarred = copy(self)
        scarred.strengths, scarred.fixed = 0 * self.strengths, self.fixed[:, :0]
        scarred.patch_strengths = np.full_like(self.patch_strengths, MAX_PATCH_STRENGTH)
        return scarred._root(np.full(self.terms, SCAR_TOLERANCE))

    def learn(self, hessian: Hessian, gradient: Float[np.ndarray, " dof"], rounds: int) -> None:
        """Update the strengths by MacKay's rule, from H and the gradient b at a zero field."""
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

    def _update_strengths(
        self,
        marginal_precision: Float[np.ndarray, "free free"],
        representer: Float[np.ndarray, " free"],
    ) -> None:
        """One round of v <- (v^2 g'K_i g + nu v0) / (v trace(G K_i) + nu).

        `marginal_precision` is the lower triangle of G = (K + H^-1)^-1, `representer` is g = G H^-1
        b, and v0 is the initial strength.
        """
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

        def statistics(field: Field) -> Float[np.ndarray, "2 surface surface"]:
            """The terms of g'K_i g and of trace(G K_i), per pair of surface controls."""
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


def _inverse(
    matrix: Float[np.ndarray, "n n"], jitter: Float[np.ndarray, " n"]
) -> Float[np.ndarray, "n n"]:
    """The lower triangle of (matrix + c diag(jitter))^-1, for the least definite c = 1, 10, ..."""
    for attempt in range(8):
        raised = matrix.copy()
        raised[np.diag_indices_from(raised)] += 10.0**attempt * jitter
        # LAPACK reads by columns, so it works on the transpose with no copy.
        factor, failed = linalg.lapack.dpotrf(raised.T, overwrite_a=True)
        if not failed:
            break
    return linalg.lapack.dpotri(factor, overwrite_c=True)[0].T


def _symmetric_product(
    lower: Float[np.ndarray, "n n"], vector: Float[np.ndarray, " n"]
) -> Float[np.ndarray, " n"]:
    """A x, for the symmetric A with this lower triangle."""
    return linalg.blas.dsymv(1.0, lower.T, vector)


def _projected_hessian(
    root: Float[np.ndarray, "dof rank"], hessian: Hessian, terms: int
) -> Float[np.ndarray, "rank rank"]:
    """R'HR, computed by depth terms since most columns of R lie within one."""
    term_of_row = np.arange(len(root)) // 3 % terms
    parts = []
    for term in range(terms):
        rows = term_of_row == term
        columns = root[rows].any(axis=0)
        parts.append((rows, columns, root[rows][:, columns].T))

    def projected(matrix: np.ndarray) -> np.ndarray:
        """R' times the matrix."""
        total = np.zeros((root.shape[1], matrix.shape[1]))
        for rows, columns, own in parts:
            total[columns] += own @ matrix[rows]
        return total

    return projected(np.ascontiguousarray(projected(hessian).T))


@dataclass(frozen=True)
class WhitenedBasis:
    """Columns W with W W' = K and W'HW = diag(lambda), the `eigenvalues`."""

    to_controls: Float[np.ndarray, "dof coordinate"]  # W, in single precision for speed
    eigenvalues: Float[np.ndarray, " coordinate"]

    @classmethod
    def of(cls, prior: SpatialPrior, hessian: Hessian) -> "WhitenedBasis":
        """The basis from the eigenvectors of R'HR, where R R' = K."""
        root = prior.root(hessian)
        if prior.assumes_shortening:  # not in `root`: tied, the start slips on real slices
            root = with_assumed_shortening(prior.reference, root)
        projected = _projected_hessian(root, hessian, prior.terms)
        eigenvalues, vectors = linalg.eigh(
            projected.T, driver="evd", overwrite_a=True, check_finite=False
        )
        return cls(root.astype(np.float32) @ vectors.astype(np.float32), eigenvalues.clip(min=1e-9))
