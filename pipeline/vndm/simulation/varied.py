"""Motion that differs between subjects, with a wall that nearly keeps its volume."""

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.ndimage import gaussian_filter

from vndm.core.arrays import Trajectory, Wall, dot
from vndm.geometry.mesh import interpolate_layers, join_apex, ring_angles, tangents
from vndm.geometry.rings import slide_rings, twist_to
from vndm.simulation.cycle import ring_levels, twist_angles_deg
from vndm.simulation.settings import SynthesizeSettings, VariedMotion

CAP_ENDS = 0.35  # in u; the last sixth or so of the length


def varied_cycle(ed: Wall, es: Wall, settings: SynthesizeSettings, seed: int) -> Trajectory:
    rng, varied = np.random.default_rng(seed), settings.varied
    frames = int(rng.integers(*varied.frames, endpoint=True))
    es_time = rng.uniform(*varied.es_time)
    radial, longitudinal = contraction_curve(es_time, rng), contraction_curve(es_time, rng)
    twisting = twist_curve(es_time, varied, rng)
    level = ring_levels(ed)[1][:, None]
    lateness, strength = _regional(level, ed.shape[2], varied, rng)
    travel = (_shortened(ed, es, rng.uniform(*varied.shortening)) - ed) * strength[..., None]
    twist = twist_angles_deg(ed, settings.twist) * rng.uniform(*varied.twist_gain)
    twist += rng.normal(0, 0.1) * np.abs(twist).max()
    volume_loss = rng.uniform(*varied.volume_loss)
    shares = np.linspace(0, 1, settings.layers)
    volumes = _swept_volume(ed, shares)
    walls = [interpolate_layers(ed, settings.layers)]
    for time in np.arange(1, frames) / frames:
        local_time = time - lateness * np.sin(np.pi * time) / np.sin(np.pi * es_time) * min(
            1, time / es_time
        )
        phase = np.stack([radial(local_time), radial(local_time), longitudinal(local_time)], -1)
        wall = slide_rings(ed + phase * travel, twist * twisting(time))
        walls.append(_keeping_volume(wall, ed, volumes * (1 - volume_loss * radial(time))))
    return np.stack(walls)


def contraction_curve(es_time: float, rng: np.random.Generator) -> PchipInterpolator:
    """Systole, then rapid filling, diastasis and the atrial kick."""
    rest = rng.uniform(0.15, 0.35)
    diastole = es_time + (1 - es_time) * np.array([0.1, rng.uniform(0.35, 0.5), 0.75, 1])
    times = [-0.2, 0, es_time / 2, es_time, *diastole]
    return PchipInterpolator(times, [0, 0, rng.uniform(0.5, 0.7), 1, 0.93, rest, 0.85 * rest, 0])


def twist_curve(
    es_time: float, varied: VariedMotion, rng: np.random.Generator
) -> PchipInterpolator:
    peak = es_time - rng.uniform(*varied.twist_lead)
    released = min(peak + rng.uniform(*varied.untwist_time), 0.95)
    return PchipInterpolator(
        [0, peak / 2, peak, released, 1], [0, rng.uniform(0.4, 0.7), 1, 0.25, 0]
    )


def _regional(
    level: np.ndarray, around: int, varied: VariedMotion, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """How late and how strongly each (u, v) contracts."""
    late_side, weak_side = (np.cos(ring_angles(around) - rng.uniform(0, 2 * np.pi)) for _ in "ab")
    off_apex = np.sqrt(np.clip(2 * level, 0, 1))
    lateness = rng.uniform(*varied.delay) * (1 + late_side * off_apex) / 2
    patch = np.exp(2 * (weak_side - 1) - ((level - rng.uniform(0.3, 0.7)) / 0.3) ** 2) * off_apex
    weakness = rng.uniform(*varied.weakness) * (rng.random() < varied.weak_share)
    return lateness, 1 - weakness * patch


def _shortened(ed: Wall, es: Wall, shortening: float) -> Wall:
    """ES with its apex held and its length cut by the given share, since thick slices hide both."""
    shortened = twist_to(ed, es, np.zeros(ed.shape[:2]))
    apex, base = (wall[0, ring, :, 2].mean() for wall, ring in ((ed, 0), (ed, -1)))
    es_apex, es_base = shortened[0, 0, 0, 2], shortened[0, -1, :, 2].mean()
    stretch = (1 - shortening) * (base - apex) / (es_base - es_apex)
    shortened[..., 2] = apex + (shortened[..., 2] - es_apex) * stretch
    return shortened


def _swept_volume(wall: Wall, depths: np.ndarray) -> np.ndarray:
    """Volume per grid cell between the inner wall and each depth, as (depth, u, v)."""
    fibre = wall[1] - wall[0]
    (inner_u, inner_v), (fibre_u, fibre_v) = tangents(wall[0]), tangents(fibre)
    areas = [
        np.cross(inner_v, inner_u),
        np.cross(inner_v, fibre_u) + np.cross(fibre_v, inner_u),
        np.cross(fibre_v, fibre_u),
    ]
    swept = sum(dot(a, fibre) * depths[:, None, None] ** n / n for n, a in enumerate(areas, 1))
    # Pooling neighbours keeps the wall smooth, and gives the apex point a volume.
    return gaussian_filter(swept, (0, 1.5, 1.5), mode=("nearest", "nearest", "wrap"))


def _keeping_volume(wall: Wall, ed: Wall, volumes: np.ndarray) -> Wall:
    """Place the layers outwards from the inner wall so that each holds its volume."""
    depths = np.linspace(0, 2.5, 51)
    swept = np.maximum.accumulate(_swept_volume(wall, depths)) + 1e-9 * depths[:, None, None]
    above = (swept[:, None] < volumes).sum(axis=0).clip(1, len(depths) - 1)
    low, high = (np.take_along_axis(swept, index, axis=0) for index in (above - 1, above))
    depth = depths[above - 1] + ((volumes - low) / (high - low)).clip(0, 1) * depths[1]
    # The cap thickens like the wall beside it; keeping its own volume would grow a spike.
    fibre, u = wall[1] - wall[0], np.linspace(0, 1, wall.shape[1])[:, None]
    unchanged = np.linalg.norm(ed[1] - ed[0], axis=-1) / np.linalg.norm(fibre, axis=-1)
    thickening = (depth / unchanged)[:, round(CAP_ENDS * len(u))].mean(axis=1)
    beyond_cap = np.sin(np.pi / 2 * np.clip(u / CAP_ENDS, 0, 1)) ** 4
    depth = beyond_cap * depth + (1 - beyond_cap) * thickening[:, None, None] * unchanged
    return join_apex(wall[0] + depth[..., None] * fibre)
