"""A data term made linear: J, N and r of docs/method.md, each already divided by its sd."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, splu

from vndm.geometry.mesh import rows_matrix
from vndm.geometry.splines import BasisAt

HELD_FAST = 1e8


@dataclass(frozen=True)
class Nuisance:
    """Unknowns besides the motion, of which each owner (a series, or a tag) has the same few."""

    owner: np.ndarray  # per sighting
    slopes: np.ndarray  # (sighting, 2, unknown)
    precision: np.ndarray  # (owner, unknown, unknown)
    departure: np.ndarray  # (owner, unknown): the present values minus the prior's mean
    balanced: int | None = None  # an unknown whose mean over the owners is held at zero

    def matrix(self) -> sparse.csr_array:
        each = self.slopes.shape[2]
        columns = np.repeat(self.owner, 2)[:, None] * each + np.arange(each)
        return rows_matrix(self.slopes.reshape(-1, each), columns, self.departure.size)

    def in_blocks(self) -> tuple[LinearOperator, sparse.sparray]:
        """N and N'N, faster than by `matrix` for a few owners. These must be sorted."""
        owners, each = self.departure.shape
        ends = 2 * np.searchsorted(self.owner, np.arange(1, owners))
        blocks = np.split(self.slopes.reshape(-1, each), ends)

        def times(values: np.ndarray) -> np.ndarray:
            by_owner = values.reshape(owners, each).astype(self.slopes.dtype)
            return np.concatenate([a @ b for a, b in zip(blocks, by_owner, strict=True)])

        def transposed(residual: np.ndarray) -> np.ndarray:
            by_owner = np.split(residual.astype(self.slopes.dtype), ends)
            return np.concatenate(
                [b @ a for a, b in zip(blocks, by_owner, strict=True)], dtype=float
            )

        shape = (2 * len(self.owner), self.departure.size)
        squares = [(block := one.astype(float)).T @ block for one in blocks]
        return LinearOperator(shape, times, transposed, dtype=float), sparse.block_diag(squares)

    def prior(self) -> sparse.sparray:
        owners, each = self.departure.shape
        own = sparse.bsr_array((self.precision, np.arange(owners), np.arange(owners + 1)))
        if self.balanced is None:
            return own
        # By weight, or an owner that sees little could balance all the others.
        seen = np.bincount(self.owner, (self.slopes[..., self.balanced] ** 2).sum(axis=1), owners)
        total = sparse.csr_array(
            np.kron(seen / (seen.sum() + 1e-12), np.eye(each)[[self.balanced]])
        )
        return own + HELD_FAST * (total.T @ total)


@dataclass(frozen=True)
class LinearisedResiduals:
    """Each gives two equations on the displacement of one material point at one instant."""

    basis: BasisAt  # with one block of controls per instant
    instant: np.ndarray
    timing: np.ndarray  # (instant, knot)
    directions: np.ndarray  # (sighting, 2, xyz)
    residual: np.ndarray  # (sighting, 2)
    of_series: Nuisance
    of_tags: Nuisance | None = None

    def weighted(self, weight: np.ndarray) -> "LinearisedResiduals":
        def scaled(part: Nuisance) -> Nuisance:
            return replace(part, slopes=part.slopes * weight[:, None, None])

        return replace(
            self,
            directions=self.directions * weight[:, None, None],
            residual=self.residual * weight[:, None],
            of_series=scaled(self.of_series),
            of_tags=self.of_tags and scaled(self.of_tags),
        )


class NormalEquations:
    """Products with J, with the nuisance eliminated. Controls are (control, xyz, knot)."""

    def __init__(self, sightings: LinearisedResiduals) -> None:
        self.sightings, basis = sightings, sightings.basis
        self.surface = basis.single().surface()
        self.timing = sightings.timing.astype(np.float32)
        self.controls = basis.surface_controls // len(self.timing)
        loadings = sightings.directions[:, :, None] * basis.depth[:, :1, :, None]
        self.loadings = loadings.reshape(len(loadings), 2, -1).astype(np.float32)
        self.parts = [part for part in (sightings.of_series, sightings.of_tags) if part]
        if sightings.of_tags:
            self.nuisance = sparse.hstack([part.matrix() for part in self.parts], format="csr")
            seen = self.nuisance.T @ self.nuisance
        else:
            self.nuisance, seen = sightings.of_series.in_blocks()
        prior = sparse.block_diag([part.prior() for part in self.parts])
        self.prior_pull = -(prior @ np.concatenate([part.departure.ravel() for part in self.parts]))
        self.nuisance_curvature = (seen + prior).tocsc()
        self.eliminate = splu(self.nuisance_curvature).solve

    def _by_term(self, controls: np.ndarray) -> np.ndarray:
        by_instant = self.timing @ controls.reshape(-1, controls.shape[2]).T.astype(np.float32)
        return self.surface @ by_instant.reshape(self.surface.shape[1], -1)

    def moved(self, controls: np.ndarray) -> np.ndarray:
        by_term = self._by_term(controls).reshape(len(self.loadings), -1, 3)
        return np.einsum("nt,nti->ni", self.sightings.basis.depth[:, 0], by_term)

    def apply(self, controls: np.ndarray) -> np.ndarray:
        return np.einsum("nak,nk->na", self.loadings, self._by_term(controls)).ravel()

    def apply_transposed(self, residual: np.ndarray) -> np.ndarray:
        spread = np.einsum("nak,na->nk", self.loadings, residual.reshape(-1, 2).astype(np.float32))
        by_instant = (self.surface.T @ spread).reshape(len(self.timing), -1)
        return (by_instant.T @ self.timing).reshape(-1, 3, self.timing.shape[1])

    def without_nuisance(self, residual: np.ndarray) -> np.ndarray:
        return residual - self.nuisance @ self.eliminate(self.nuisance.T @ residual)

    def _nuisance_for(self, residual: np.ndarray) -> np.ndarray:
        return self.eliminate(self.nuisance.T @ residual + self.prior_pull)

    def remaining(self, step: np.ndarray | None = None) -> np.ndarray:
        """The residual after a step of the controls, with the nuisance at its best."""
        residual = self.sightings.residual.ravel() - (0 if step is None else self.apply(step))
        return residual - self.nuisance @ self._nuisance_for(residual)

    def nuisance_steps(self, step: np.ndarray) -> list[np.ndarray]:
        flat = self._nuisance_for(self.sightings.residual.ravel() - self.apply(step))
        pieces = np.split(flat, [self.parts[0].departure.size])
        return [
            p.reshape(part.departure.shape) for p, part in zip(pieces, self.parts, strict=False)
        ]

    def coupling(self) -> np.ndarray:
        """C: how strongly each knot is observed. A tag's offset absorbs what never changes."""
        data, weight = self.sightings, (self.sightings.directions**2).sum(axis=(1, 2))
        total = (data.timing.T * np.bincount(data.instant, weight, len(data.timing))) @ data.timing
        if data.of_tags:
            shape = (len(data.of_tags.departure), len(data.timing))
            by_tag = sparse.csr_array((weight, (data.of_tags.owner, data.instant)), shape)
            sums = by_tag @ data.timing
            total -= (sums.T / (by_tag.sum(axis=1) + 1e-9)) @ sums
        total /= total.diagonal().max() + 1e-12
        return total + 1e-3 * np.eye(len(total))

    def curvature(self, mode: np.ndarray) -> np.ndarray:
        """H, of a field whose course in time is `mode`, less what the nuisance could explain."""
        data = self.sightings
        amount = (data.timing @ mode).astype(np.float32)[data.instant]
        loadings, weights = self.loadings * amount[:, None, None], self.surface.data.reshape(-1, 16)
        columns = data.basis.columns.reshape(-1, 16) % self.controls
        total, of_series = normal_matrices(
            columns, weights, loadings, self.controls, data.of_series
        )
        crosses = [of_series]
        if part := data.of_tags:
            owners, each = part.departure.shape
            by_owner = columns + self.controls * part.owner[:, None]
            shared = part.slopes.astype(np.float32).swapaxes(1, 2) @ loadings
            cross = rows_matrix(weights, by_owner, owners * self.controls).T @ shared.reshape(
                len(shared), -1
            )
            cross = cross.reshape(owners, self.controls, each, -1).swapaxes(1, 2)
            crosses.append(cross.reshape(owners * each, -1))
        explained = self._decorrelated(*crosses)
        total -= explained.T @ explained
        return total

    def _decorrelated(self, of_series: np.ndarray, of_tags: np.ndarray | None = None) -> np.ndarray:
        """L^-1 N'J, where L L' is the nuisance's curvature. Tags are coupled only via series."""
        count, whole = len(of_series), self.nuisance_curvature
        left, done = whole[:count, :count].toarray(), []
        if of_tags is not None:
            owners, each = self.parts[1].departure.shape
            own = np.linalg.inv(np.linalg.cholesky(whole[count:, count:].tobsr((each, each)).data))
            shared = own @ whole[count:, :count].toarray().reshape(owners, each, count)
            tags = own.astype(np.float32) @ of_tags.reshape(owners, each, -1)
            shared, done = shared.reshape(-1, count), [tags.reshape(of_tags.shape)]
            left -= shared.T @ shared
            of_series = of_series - shared.T @ done[0]
        series = linalg.solve_triangular(np.linalg.cholesky(left), of_series, lower=True)
        return np.concatenate([series, *done], dtype=np.float32)


def normal_matrices(
    columns: np.ndarray, weights: np.ndarray, loadings: np.ndarray, controls: int, series: Nuisance
) -> tuple[np.ndarray, np.ndarray]:
    """J'J and N'J, where a row of J is 16 spline weights times loadings (term x xyz).

    Points of one spline cell share their columns, so each cell is one dense product.
    """
    each, (owners, unknowns) = loadings.shape[2], series.departure.shape
    total = np.zeros((controls, controls, each, each), loadings.dtype)
    cross = np.zeros((owners, controls, each, unknowns), loadings.dtype)
    order = np.lexsort((series.owner, columns[:, 0]))
    for cell in np.split(order, np.flatnonzero(np.diff(columns[order, 0])) + 1):
        rows = (weights[cell, None, :, None] * loadings[cell, :, None]).reshape(-1, 16 * each)
        own, slopes = columns[cell[0]], series.slopes[cell].reshape(-1, unknowns).astype(rows.dtype)
        total[own[:, None], own] += (rows.T @ rows).reshape(16, each, 16, each).swapaxes(1, 2)
        present, starts = np.unique(series.owner[cell], return_index=True)
        for owner, start, end in zip(present, 2 * starts, [*2 * starts[1:], None], strict=True):
            cross[owner, own] += (rows[start:end].T @ slopes[start:end]).reshape(16, each, -1)
    total = total.swapaxes(1, 2).astype(float, order="C").reshape(controls * each, -1)
    return total, np.moveaxis(cross, 3, 1).reshape(owners * unknowns, -1)
