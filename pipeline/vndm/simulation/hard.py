"""Motion defined in space, with what the fit's splines follow worst.

Material slides over nested spheroids (twist, transmural shear, a lesion that is stretched by its
neighbours); the inner one shrinks, and the rest follow by their volume. Then the axis bends.
"""

from dataclasses import dataclass

import numpy as np

from vndm.core.arrays import Trajectory, Wall
from vndm.geometry.mesh import enclosed_volume_ml, interpolate_layers, join_apex
from vndm.simulation.prolate import Prolate, SmoothSurface, swept_volume, xi_of_volume
from vndm.simulation.settings import SynthesizeSettings
from vndm.simulation.varied import contraction_curve, twist_curve

STEP = 1e-3  # radians, for the finite differences of the slide
LESION_STRETCH = 0.7  # of the inner wall's shrinkage, at full weakness
LESION_LAG = 0.4  # likewise, for the inward motion that it loses


@dataclass(frozen=True)
class Lesion:
    mu: float
    theta: float
    radius_mm: float
    weakness: float
    outer_sparing: float  # 0 is transmural; near 1, subendocardial


class Beat:
    """One heart's motion. `lesion` may be replaced, to see what it alone changes."""

    def __init__(self, ed: Wall, es: Wall, settings: SynthesizeSettings, seed: int) -> None:
        rng, varied, hard = np.random.default_rng(seed), settings.varied, settings.hard
        self.frame, self.settings = Prolate(ed), settings
        self.inner, self.outer = (SmoothSurface(self.frame, ed[layer]) for layer in (0, -1))
        self.frames = int(rng.integers(*varied.frames, endpoint=True))
        self.es_time = rng.uniform(*varied.es_time)
        self.radial, self.longitudinal = (contraction_curve(self.es_time, rng) for _ in "ab")
        self.twisting = twist_curve(self.es_time, varied, rng)
        self.shortening = rng.uniform(*varied.shortening)
        left = enclosed_volume_ml(es[0]) / enclosed_volume_ml(ed[0]) / (1 - self.shortening)
        self.shrinkage = float(np.clip(1 - np.sqrt(left), 0.05, 0.36))
        self.twist_gain = rng.uniform(*varied.twist_gain)
        self.delay, self.late_side = rng.uniform(*varied.delay), rng.uniform(0, 2 * np.pi)
        self.volume_loss = rng.uniform(*hard.volume_loss)
        self.shear = rng.normal(0, hard.shear, (2, 3))  # around and along, by harmonic
        self.bending_mm = rng.normal(0, hard.bending_mm, (3, 2)) * [[0.7], [0.7], [1]]
        self.ripples = rng.normal(0, hard.unevenness / 2, (2, 3, 2, 2))
        lesion = Lesion(
            mu=rng.uniform(1.0, 1.6),
            theta=rng.uniform(-np.pi, np.pi),
            radius_mm=rng.uniform(*hard.lesion_radius_mm),
            weakness=rng.uniform(*hard.lesion_weakness),
            outer_sparing=float(rng.choice([0.0, 0.6])),
        )
        self.lesion = lesion if rng.random() < hard.lesion_share else None
        self.apex_rise = rng.uniform(*hard.apex_rise)

    def move(self, points: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Where points of the ED wall are at each time, a share of the cycle."""
        xi, mu, theta = self.frame.coordinates(points)
        inner = self.inner(mu, theta)
        held = swept_volume(xi, mu) - swept_volume(inner, mu)
        depth = (xi - inner) / (self.outer(mu, theta) - inner).clip(min=0.01)
        slides = self._slides(mu, theta, depth)
        nearby = ((mu, theta), (mu + STEP, theta), (mu, theta + STEP))
        halfway, *stepped = (self._slides(up, turn, depth / 2) for up, turn in nearby)
        slopes = (np.stack(stepped, axis=2) - halfway[:, :, None]) / STEP
        uneven, lag = 1 + self._ripple(0, mu, theta), self._lesion_lag(mu, theta)
        lateness = self.delay * (1 + np.cos(theta - self.late_side) * np.sin(mu)) / 2
        moved = []
        for time in times:
            amounts = self._amounts(time)
            new_mu, new_theta = np.stack([mu, theta]) + np.tensordot(amounts, slides, 1)
            (a, b), (c, d) = np.tensordot(amounts, slopes, 1)
            mid_mu = mu + np.tensordot(amounts, halfway[:, 0], 1)
            area = ((1 + a) * (1 + d) - b * c) * np.sin(mid_mu) / np.sin(mu)
            late = lateness * np.sin(np.pi * time) * min(1, time / self.es_time)
            shrink = 1 - self.shrinkage * (self.radial(time - late) * uneven - amounts[2] * lag)
            length = 1 - self.shortening * self.longitudinal(time)
            new_inner = np.sqrt(1 + (inner**2 - 1) * (shrink / length) ** 2)
            kept = (1 - self.volume_loss * amounts[0]) / (length**3 * area)
            new_xi = xi_of_volume(swept_volume(new_inner, new_mu) + held * kept, new_mu)
            moved.append(self._placed(new_xi, new_mu, new_theta, length, amounts[0]))
        return np.stack(moved)

    def _amounts(self, time: float) -> np.ndarray:
        """Of contraction, of twist, and of the lesion, which bulges early and shortens late."""
        now, before = self.radial(time), self.radial(max(time - 0.12, 0) / 0.88)
        return np.array([now, self.twisting(time), 1.3 * now - 0.45 * before])

    def _ripple(self, which: int, mu: np.ndarray, theta: np.ndarray) -> np.ndarray:
        total = np.zeros_like(mu)
        for order, (steady, varying) in enumerate(self.ripples[which], 1):
            cos, sin = (a + b * np.cos(2.5 * mu) for a, b in zip(steady, varying, strict=True))
            wave = cos * np.cos(order * theta) + sin * np.sin(order * theta)
            total += wave * np.sin(mu) ** order / order**0.5
        return total

    def _slides(self, mu: np.ndarray, theta: np.ndarray, depth: np.ndarray) -> np.ndarray:
        """Changes of (mu, theta) per unit of each of the three amounts."""
        frame, table = self.frame, self.settings.twist
        level = (1 - np.cos(mu)) * (frame.equator - frame.tip) / (frame.base - frame.tip)
        inner, outer = (
            np.polyval(np.polyfit(table.level, angles, min(3, len(angles) - 1)), level)
            for angles in (table.inner_deg, table.outer_deg)
        )
        twist = -np.radians(self.twist_gain * (inner + depth * (outer - inner)))
        harmonics = np.stack([np.ones_like(mu), np.cos(theta), np.sin(theta)]) * np.sin(mu) ** 2
        # Per unit of shear, a wall a quarter of the radius thick slides by these angles.
        around, along = np.tensordot(self.shear * [0.7, 0.5, 0.5], harmonics, 1) * (depth - 0.5)
        drift = 0.15 * self._ripple(1, mu, theta)
        contraction = [0.14 * along, 0.25 * around + drift]
        return np.array([contraction, [0 * twist, twist], self._lesion_slide(mu, theta, depth)])

    def _from_lesion(self, mu: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Differences of (mu, theta) from the lesion's centre, and the distance in its radii."""
        assert self.lesion
        turn = (theta - self.lesion.theta + np.pi) % (2 * np.pi) - np.pi
        up = mu - self.lesion.mu
        along_mm = up * (self.frame.equator - self.frame.tip)
        around_mm = 2 * np.sin(turn / 2) * 1.1 * self.frame.radius * np.sin(self.lesion.mu)
        return np.stack([up, np.sin(turn)]), np.hypot(along_mm, around_mm) / self.lesion.radius_mm

    def _lesion_slide(self, mu: np.ndarray, theta: np.ndarray, depth: np.ndarray) -> np.ndarray:
        """An even stretch inside, and outside the shear that an inclusion causes."""
        if self.lesion is None:
            return np.zeros((2, *mu.shape))
        offset, distance = self._from_lesion(mu, theta)
        sharpness = 2 * self.lesion.radius_mm / self.settings.hard.lesion_border_mm
        falloff = np.exp(-2 * np.logaddexp(0, sharpness * np.log(distance + 1e-6)) / sharpness)
        falloff *= np.exp(-((distance / 3) ** 4)) * np.tanh(2 * mu) ** 2
        through_wall = 1 - self.lesion.outer_sparing * depth
        stretch = LESION_STRETCH * self.shrinkage * self.lesion.weakness
        return stretch * through_wall * falloff * offset

    def _lesion_lag(self, mu: np.ndarray, theta: np.ndarray) -> np.ndarray:
        if self.lesion is None:
            return np.zeros_like(mu)
        bulge = np.exp(-((self._from_lesion(mu, theta)[1] / 1.3) ** 2)) * np.tanh(2 * mu) ** 2
        return LESION_LAG * self.lesion.weakness * bulge

    def _placed(
        self, xi: np.ndarray, mu: np.ndarray, theta: np.ndarray, length: float, contraction: float
    ) -> np.ndarray:
        frame = self.frame
        unshortened = frame.equator - frame.focus * xi * np.cos(mu)
        radius = length * frame.focus * np.sqrt(xi**2 - 1) * np.sin(mu)
        level = (unshortened - frame.tip) / (frame.base - frame.tip)
        bend = np.polynomial.legendre.legvander(2 * level - 1, 2) @ self.bending_mm
        planar = radius[..., None] * np.stack([np.cos(theta), np.sin(theta)], axis=-1)
        planar += frame.axis_at(unshortened) + 0.6 * contraction * bend
        height = frame.tip + length * (unshortened - frame.tip)
        height += self.apex_rise * (1 - length) * (frame.base - frame.tip)
        return np.concatenate([planar, height[..., None]], axis=-1)

    def walls(self, ed: Wall, times: np.ndarray) -> Trajectory:
        moved = self.move(ed, np.append(0, times))
        return ed + join_apex(moved[1:] - moved[0])


def hard_cycle(ed: Wall, es: Wall, settings: SynthesizeSettings, seed: int) -> Trajectory:
    beat = Beat(ed, es, settings, seed)
    return beat.walls(interpolate_layers(ed, settings.layers), np.arange(beat.frames) / beat.frames)
