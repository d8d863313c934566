"""A linearised data term r = J dd + N dz + noise, and its normal equations.

The symbols are those of docs/method.md. Each row is already divided by its sd.
"""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float, Int
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, splu

from vndm.fit.model.axes import Controls, Hessian, TimeFunction, TimeWeights
from vndm.geometry.mesh import rows_matrix
from vndm.geometry.splines import BasisAt

CONSTRAINT_WEIGHT = 1e8


@dataclass(frozen=True)
class Nuisance:
    """Unknowns z besides the motion: the same few for each group (a series, or a tag)."""

    group: Int[np.ndarray, " datum"]
    jacobian: Float[np.ndarray, "datum 2 z"]  # N, by the unknowns of the datum's group
    precision: Float[np.ndarray, "group z z"]  # of the prior
    deviation: Float[np.ndarray, "group z"]  # the current values minus the prior mean
    zero_mean: int | None = None  # an unknown whose mean over the groups is held at zero

    def matrix(self) -> sparse.csr_array:
        """N, as a sparse matrix."""
        each = self.jacobian.shape[2]
        columns = np.repeat(self.group, 2)[:, None] * each + np.arange(each)
        return rows_matrix(self.jacobian.reshape(-1, each), columns, self.deviation.size)

    def block_operator(self) -> tuple[LinearOperator, sparse.sparray]:
        """N as an operator, and N'N. Faster than `matrix` for few groups; they must be sorted."""
        groups, each = self.deviation.shape
        ends = 2 * np.searchsorted(self.group, np.arange(1, groups))
        blocks = np.split(self.jacobian.reshape(-1, each), ends)

        def times(values: np.ndarray) -> np.ndarray:
            """N z"""
            by_group = values.reshape(groups, each).astype(self.jacobian.dtype)
            return np.concatenate([a @ b for a, b in zip(blocks, by_group, strict=True)])

        def transposed(residual: np.ndarray) -> np.ndarray:
            """N'r"""
            by_group = np.split(residual.astype(self.jacobian.dtype), ends)
            return np.concatenate(
                [b @ a for a, b in zip(blocks, by_group, strict=True)], dtype=float
            )

        shape = (2 * len(self.group), self.deviation.size)
        squares = [(block := one.astype(float)).T @ block for one in blocks]
        return LinearOperator(shape, times, transposed, dtype=float), sparse.block_diag(squares)

    def prior_precision(self) -> sparse.sparray:
        """The prior precision of all of z, with a penalty for the `zero_mean` constraint."""
        groups, each = self.deviation.shape
        own = sparse.bsr_array((self.precision, np.arange(groups), np.arange(groups + 1)))
        if self.zero_mean is None:
            return own
        # A weighted mean, or a poorly observed group could offset all the others.
        information = np.bincount(
            self.group, (self.jacobian[..., self.zero_mean] ** 2).sum(axis=1), groups
        )
        total = sparse.csr_array(
            np.kron(information / (information.sum() + 1e-12), np.eye(each)[[self.zero_mean]])
        )
        return own + CONSTRAINT_WEIGHT * (total.T @ total)


@dataclass(frozen=True)
class LinearisedResiduals:
    """r, J and N. A datum gives two equations on u(X, t), with J = directions B(X) T(t)."""

    basis: BasisAt  # with one block of controls per instant
    instant: Int[np.ndarray, " datum"]
    time_weights: TimeWeights
    directions: Float[np.ndarray, "datum 2 3"]
    residual: Float[np.ndarray, "datum 2"]
    of_series: Nuisance
    of_tags: Nuisance | None = None

    def weighted(self, weight: Float[np.ndarray, " datum"]) -> "LinearisedResiduals":
        """A copy with each datum's rows of r, J and N multiplied by its weight."""

        def scaled(part: Nuisance) -> Nuisance:
            """The nuisance with its rows of N weighted."""
            return replace(part, jacobian=part.jacobian * weight[:, None, None])

        return replace(
            self,
            directions=self.directions * weight[:, None, None],
            residual=self.residual * weight[:, None],
            of_series=scaled(self.of_series),
            of_tags=self.of_tags and scaled(self.of_tags),
        )


class NormalEquations:
    """Matrix-free normal equations in the controls, with z eliminated by a Schur complement.

    With L the prior precision of z, the elimination is M = I - N (N'N + L)^-1 N'.
    """

    def __init__(self, linearised: LinearisedResiduals) -> None:
        self.linearised, basis = linearised, linearised.basis
        self.surface = basis.single().surface()
        self.time_weights = linearised.time_weights.astype(np.float32)
        self.controls = basis.surface_controls // len(self.time_weights)
        loadings = linearised.directions[:, :, None] * basis.depth[:, :1, :, None]
        self.loadings = loadings.reshape(len(loadings), 2, -1).astype(np.float32)
        self.parts = [part for part in (linearised.of_series, linearised.of_tags) if part]
        if linearised.of_tags:
            self.nuisance = sparse.hstack([part.matrix() for part in self.parts], format="csr")
            data_hessian = self.nuisance.T @ self.nuisance
        else:
            self.nuisance, data_hessian = linearised.of_series.block_operator()
        prior = sparse.block_diag([part.prior_precision() for part in self.parts])
        self.prior_gradient = -(
            prior @ np.concatenate([part.deviation.ravel() for part in self.parts])
        )
        self.nuisance_hessian = (data_hessian + prior).tocsc()
        self.solve_nuisance = splu(self.nuisance_hessian).solve

    def _by_term(self, controls: Controls) -> Float[np.ndarray, "datum term_xyz"]:
        """The coefficient of each depth polynomial in u, at each datum."""
        by_instant = self.time_weights @ controls.reshape(-1, controls.shape[2]).T.astype(
            np.float32
        )
        return self.surface @ by_instant.reshape(self.surface.shape[1], -1)

    def displacements(self, controls: Controls) -> Float[np.ndarray, "datum 3"]:
        """u(X, t) at each datum."""
        by_term = self._by_term(controls).reshape(len(self.loadings), -1, 3)
        return np.einsum("nt,nti->ni", self.linearised.basis.depth[:, 0], by_term)

    def apply(self, controls: Controls) -> Float[np.ndarray, " row"]:
        """J d"""
        return np.einsum("nak,nk->na", self.loadings, self._by_term(controls)).ravel()

    def apply_transposed(self, residual: Float[np.ndarray, " row"]) -> Controls:
        """J'r"""
        by_term = np.einsum("nak,na->nk", self.loadings, residual.reshape(-1, 2).astype(np.float32))
        by_instant = (self.surface.T @ by_term).reshape(len(self.time_weights), -1)
        return (by_instant.T @ self.time_weights).reshape(-1, 3, self.time_weights.shape[1])

    def without_nuisance(self, residual: Float[np.ndarray, " row"]) -> Float[np.ndarray, " row"]:
        """M r: the part of r that z cannot explain."""
        return residual - self.nuisance @ self.solve_nuisance(self.nuisance.T @ residual)

    def _best_nuisance(self, residual: Float[np.ndarray, " row"]) -> np.ndarray:
        """The step dz that best explains r under the prior of z, flattened."""
        return self.solve_nuisance(self.nuisance.T @ residual + self.prior_gradient)

    def residual_after(self, step: Controls | None = None) -> Float[np.ndarray, " row"]:
        """r - J step - N dz, for the best dz."""
        residual = self.linearised.residual.ravel() - (0 if step is None else self.apply(step))
        return residual - self.nuisance @ self._best_nuisance(residual)

    def nuisance_steps(self, step: Controls) -> list[Float[np.ndarray, "group z"]]:
        """The best dz after this step of the controls: of the series, then of any tags."""
        flat = self._best_nuisance(self.linearised.residual.ravel() - self.apply(step))
        pieces = np.split(flat, [self.parts[0].deviation.size])
        return [
            p.reshape(part.deviation.shape) for p, part in zip(pieces, self.parts, strict=False)
        ]

    def coupling(self) -> Float[np.ndarray, "knot knot"]:
        """C, the temporal factor of J'MJ = H (x) C, scaled to a largest diagonal entry of 1.

        A tag's offset absorbs any constant displacement, so its mean over time is projected out.
        """
        data, weight = self.linearised, (self.linearised.directions**2).sum(axis=(1, 2))
        total = (
            data.time_weights.T * np.bincount(data.instant, weight, len(data.time_weights))
        ) @ data.time_weights
        if data.of_tags:
            shape = (len(data.of_tags.deviation), len(data.time_weights))
            by_tag = sparse.csr_array((weight, (data.of_tags.group, data.instant)), shape)
            sums = by_tag @ data.time_weights
            total -= (sums.T / (by_tag.sum(axis=1) + 1e-9)) @ sums
        total /= total.diagonal().max() + 1e-12
        return total + 1e-3 * np.eye(len(total))

    def hessian(self, time_function: TimeFunction) -> Hessian:
        """H = J'MJ, for a field that varies in time as `time_function`."""
        data = self.linearised
        amount = (data.time_weights @ time_function).astype(np.float32)[data.instant]
        loadings, weights = self.loadings * amount[:, None, None], self.surface.data.reshape(-1, 16)
        columns = data.basis.columns.reshape(-1, 16) % self.controls
        total, of_series = normal_matrices(
            columns, weights, loadings, self.controls, data.of_series
        )
        crosses = [of_series]
        if part := data.of_tags:
            groups, each = part.deviation.shape
            by_group = columns + self.controls * part.group[:, None]
            shared = part.jacobian.astype(np.float32).swapaxes(1, 2) @ loadings
            cross = rows_matrix(weights, by_group, groups * self.controls).T @ shared.reshape(
                len(shared), -1
            )
            cross = cross.reshape(groups, self.controls, each, -1).swapaxes(1, 2)
            crosses.append(cross.reshape(groups * each, -1))
        explained = self._whitened_cross(*crosses)
        total -= explained.T @ explained
        return total

    def _whitened_cross(
        self,
        of_series: Float[np.ndarray, "series_z dof"],
        of_tags: Float[np.ndarray, "tag_z dof"] | None = None,
    ) -> Float[np.ndarray, "z dof"]:
        """R^-1 N'J, where R R' = N'N + L. The arguments are the two parts of N'J.

        Tags are coupled only through the series, so they are eliminated first.
        """
        count, whole = len(of_series), self.nuisance_hessian
        schur, done = whole[:count, :count].toarray(), []
        if of_tags is not None:
            groups, each = self.parts[1].deviation.shape
            own = np.linalg.inv(np.linalg.cholesky(whole[count:, count:].tobsr((each, each)).data))
            shared = own @ whole[count:, :count].toarray().reshape(groups, each, count)
            tags = own.astype(np.float32) @ of_tags.reshape(groups, each, -1)
            shared, done = shared.reshape(-1, count), [tags.reshape(of_tags.shape)]
            schur -= shared.T @ shared
            of_series = of_series - shared.T @ done[0]
        series = linalg.solve_triangular(np.linalg.cholesky(schur), of_series, lower=True)
        return np.concatenate([series, *done], dtype=np.float32)


def normal_matrices(
    columns: Int[np.ndarray, "datum 16"],
    weights: Float[np.ndarray, "datum 16"],
    loadings: Float[np.ndarray, "datum 2 term_xyz"],
    controls: int,
    series: Nuisance,
) -> tuple[Hessian, Float[np.ndarray, "series_z dof"]]:
    """J'J and N'J, where a row of J is 16 spline weights times loadings (term x xyz).

    Points of one spline cell share their columns, so each cell is one dense product.
    """
    each, (groups, unknowns) = loadings.shape[2], series.deviation.shape
    total = np.zeros((controls, controls, each, each), loadings.dtype)
    cross = np.zeros((groups, controls, each, unknowns), loadings.dtype)
    order = np.lexsort((series.group, columns[:, 0]))
    for cell in np.split(order, np.flatnonzero(np.diff(columns[order, 0])) + 1):
        rows = (weights[cell, None, :, None] * loadings[cell, :, None]).reshape(-1, 16 * each)
        own, jacobian = (
            columns[cell[0]],
            series.jacobian[cell].reshape(-1, unknowns).astype(rows.dtype),
        )
        total[own[:, None], own] += (rows.T @ rows).reshape(16, each, 16, each).swapaxes(1, 2)
        present, starts = np.unique(series.group[cell], return_index=True)
        for group, start, end in zip(present, 2 * starts, [*2 * starts[1:], None], strict=True):
            cross[group, own] += (rows[start:end].T @ jacobian[start:end]).reshape(16, each, -1)
    total = total.swapaxes(1, 2).astype(float, order="C").reshape(controls * each, -1)
    return total, np.moveaxis(cross, 3, 1).reshape(groups * unknowns, -1)
