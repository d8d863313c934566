"""Prolate spheroidal coordinates about a ventricle whose axis has been straightened.

xi grows outwards, mu runs from the apex (0) up, and theta is the azimuth. Volume is
focus^3 (xi^2 - cos^2 mu) sin(mu) dxi dmu dtheta, so it can be kept in closed form.
"""

import numpy as np
from numpy.polynomial import polynomial

from vndm.core.arrays import Surface, Wall

EQUATOR = 0.65  # of the cavity's length
FOCUS_ABOVE_TIP = 0.4  # cavity radii


class Prolate:
    def __init__(self, ed: Wall) -> None:
        centres = ed[0].mean(axis=1)
        self.tip, self.base = centres[0, 2], centres[-1, 2]
        self.radius = np.linalg.norm(ed[0] - centres[:, None], axis=-1).mean(axis=1).max()
        self.axis = polynomial.polyfit(centres[:, 2], centres[:, :2], 3)
        self.equator = self.tip + EQUATOR * (self.base - self.tip)
        above_tip = min(FOCUS_ABOVE_TIP * self.radius, 0.5 * (self.equator - self.tip))
        self.focus = self.equator - self.tip - above_tip

    def axis_at(self, z: np.ndarray) -> np.ndarray:
        return np.moveaxis(polynomial.polyval(z, self.axis), 0, -1)

    def coordinates(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        x, y = np.moveaxis(points[..., :2] - self.axis_at(points[..., 2]), -1, 0)
        below = (self.equator - points[..., 2]) + 1j * np.hypot(x, y)
        angles = np.arccosh(below / self.focus)
        return np.cosh(angles.real), np.abs(angles.imag).clip(min=1e-4), np.arctan2(y, x)


class SmoothSurface:
    """xi of a surface as a polynomial in (mu cos theta, mu sin theta)."""

    DEGREE = 7

    def __init__(self, frame: Prolate, surface: Surface) -> None:
        xi, mu, theta = frame.coordinates(surface.reshape(-1, 3))
        terms = self._terms(mu, theta)
        ridge = 1e-6 * len(xi) * np.eye(terms.shape[1])
        self.weights = np.linalg.solve(terms.T @ terms + ridge, terms.T @ np.log(xi - 1 + 1e-3))

    def _terms(self, mu: np.ndarray, theta: np.ndarray) -> np.ndarray:
        terms = polynomial.polyvander2d(mu * np.cos(theta), mu * np.sin(theta), [self.DEGREE] * 2)
        powers = np.arange(self.DEGREE + 1)
        return terms[..., (powers[:, None] + powers).ravel() <= self.DEGREE]

    def __call__(self, mu: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return 1 + np.exp(self._terms(mu, theta) @ self.weights)


def swept_volume(xi: np.ndarray, mu: np.ndarray) -> np.ndarray:
    """Volume per unit of solid angle inside xi, up to a constant, for a focus of 1."""
    return xi**3 / 3 - xi * np.cos(mu) ** 2


def xi_of_volume(volume: np.ndarray, mu: np.ndarray) -> np.ndarray:
    xi = np.full(volume.shape, 2.0)
    for _ in range(12):
        step = (swept_volume(xi, mu) - volume) / (xi**2 - np.cos(mu) ** 2)
        xi = np.maximum(xi - step, 1.001)
    return xi
