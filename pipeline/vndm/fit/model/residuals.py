"""A data term made linear: J, N and r of docs/method.md, each already divided by its sd."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, splu

from vndm.geometry.mesh import rows_matrix
from vndm.geometry.splines import BasisAt

CONSTRAINT_WEIGHT = 1e8


@dataclass(frozen=True)
class Nuisance:
    """Unknowns besides the motion, of which each owner (a series, or a tag) has the same few."""

    group: np.ndarray  # per sighting
    jacobian: np.ndarray  # (sighting, 2, unknown)
    precision: np.ndarray  # (owner, unknown, unknown)
    deviation: np.ndarray  # (owner, unknown): the present values minus the prior's mean
    zero_mean: int | None = None  # an unknown whose mean over the owners is held at zero

    def matrix(self) -> sparse.csr_array:
        each = self.jacobian.shape[2]
        columns = np.repeat(self.group, 2)[:, None] * each + np.arange(each)
        return rows_matrix(self.jacobian.reshape(-1, each), columns, self.deviation.size)

    def block_operator(self) -> tuple[LinearOperator, sparse.sparray]:
        """N and N'N, faster than by `matrix` for a few owners. These must be sorted."""
        groups, each = self.deviation.shape
        ends = 2 * np.searchsorted(self.group, np.arange(1, groups))
        blocks = np.split(self.jacobian.reshape(-1, each), ends)

        def times(values: np.ndarray) -> np.ndarray:
            by_group = values.reshape(groups, each).astype(self.jacobian.dtype)
            return np.concatenate([a @ b for a, b in zip(blocks, by_group, strict=True)])

        def transposed(residual: np.ndarray) -> np.ndarray:
            by_group = np.split(residual.astype(self.jacobian.dtype), ends)
            return np.concatenate(
                [b @ a for a, b in zip(blocks, by_group, strict=True)], dtype=float
            )

        shape = (2 * len(self.group), self.deviation.size)
        squares = [(block := one.astype(float)).T @ block for one in blocks]
        return LinearOperator(shape, times, transposed, dtype=float), sparse.block_diag(squares)

    def prior_precision(self) -> sparse.sparray:
        groups, each = self.deviation.shape
        own = sparse.bsr_array((self.precision, np.arange(groups), np.arange(groups + 1)))
        if self.zero_mean is None:
            return own
        # By weight, or an owner that sees little could balance all the others.
        information = np.bincount(
            self.group, (self.jacobian[..., self.zero_mean] ** 2).sum(axis=1), groups
        )
        total = sparse.csr_array(
            np.kron(information / (information.sum() + 1e-12), np.eye(each)[[self.zero_mean]])
        )
        return own + CONSTRAINT_WEIGHT * (total.T @ total)


@dataclass(frozen=True)
class LinearisedResiduals:
    """Each gives two equations on the displacement of one material point at one instant."""

    basis: BasisAt  # with one block of controls per instant
    instant: np.ndarray
    time_weights: np.ndarray  # (instant, knot)
    directions: np.ndarray  # (sighting, 2, xyz)
    residual: np.ndarray  # (sighting, 2)
    of_series: Nuisance
    of_tags: Nuisance | None = None

    def weighted(self, weight: np.ndarray) -> "LinearisedResiduals":
        def scaled(part: Nuisance) -> Nuisance:
            return replace(part, jacobian=part.jacobian * weight[:, None, None])

        return replace(
            self,
            directions=self.directions * weight[:, None, None],
            residual=self.residual * weight[:, None],
            of_series=scaled(self.of_series),
            of_tags=self.of_tags and scaled(self.of_tags),
        )


class NormalEquations:
    """Products with J, with the nuisance eliminated. Controls are (control, xyz, knot)."""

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

    def _by_term(self, controls: np.ndarray) -> np.ndarray:
        by_instant = self.time_weights @ controls.reshape(-1, controls.shape[2]).T.astype(
            np.float32
        )
        return self.surface @ by_instant.reshape(self.surface.shape[1], -1)

    def displacements(self, controls: np.ndarray) -> np.ndarray:
        by_term = self._by_term(controls).reshape(len(self.loadings), -1, 3)
        return np.einsum("nt,nti->ni", self.linearised.basis.depth[:, 0], by_term)

    def apply(self, controls: np.ndarray) -> np.ndarray:
        return np.einsum("nak,nk->na", self.loadings, self._by_term(controls)).ravel()

    def apply_transposed(self, residual: np.ndarray) -> np.ndarray:
        by_term = np.einsum("nak,na->nk", self.loadings, residual.reshape(-1, 2).astype(np.float32))
        by_instant = (self.surface.T @ by_term).reshape(len(self.time_weights), -1)
        return (by_instant.T @ self.time_weights).reshape(-1, 3, self.time_weights.shape[1])

    def without_nuisance(self, residual: np.ndarray) -> np.ndarray:
        return residual - self.nuisance @ self.solve_nuisance(self.nuisance.T @ residual)

    def _best_nuisance(self, residual: np.ndarray) -> np.ndarray:
        return self.solve_nuisance(self.nuisance.T @ residual + self.prior_gradient)

    def residual_after(self, step: np.ndarray | None = None) -> np.ndarray:
        """The residual after a step of the controls, with the nuisance at its best."""
        residual = self.linearised.residual.ravel() - (0 if step is None else self.apply(step))
        return residual - self.nuisance @ self._best_nuisance(residual)

    def nuisance_steps(self, step: np.ndarray) -> list[np.ndarray]:
        flat = self._best_nuisance(self.linearised.residual.ravel() - self.apply(step))
        pieces = np.split(flat, [self.parts[0].deviation.size])
        return [
            p.reshape(part.deviation.shape) for p, part in zip(pieces, self.parts, strict=False)
        ]

    def coupling(self) -> np.ndarray:
        """C: how strongly each knot is observed. A tag's offset absorbs what never changes."""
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

    def hessian(self, time_function: np.ndarray) -> np.ndarray:
        """H, of a field whose course in time is `mode`, less what the nuisance could explain."""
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
        self, of_series: np.ndarray, of_tags: np.ndarray | None = None
    ) -> np.ndarray:
        """L^-1 N'J, where L L' is the nuisance's curvature. Tags are coupled only via series."""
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
    columns: np.ndarray, weights: np.ndarray, loadings: np.ndarray, controls: int, series: Nuisance
) -> tuple[np.ndarray, np.ndarray]:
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
