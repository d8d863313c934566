"""A whole acquisition: planes, tags, and the faults of tracking them."""

import numpy as np

from vndm.core.arrays import Trajectory
from vndm.core.errors import SubjectError
from vndm.geometry.planes import perpendiculars
from vndm.geometry.sampling import farthest_points
from vndm.simulation.clipping import grid_tracks, imaging_planes, joined, mesh_tracks
from vndm.simulation.settings import ClipSettings
from vndm.tags.observations import Observations, consecutive

FADING_STARTS = 0.6  # share of the cycle


def acquire(
    walls: Trajectory, settings: ClipSettings, seed: int
) -> tuple[Observations, np.ndarray]:
    """The observations, and apart from them the material coordinates of every point."""
    rng = np.random.default_rng(seed)
    spans = (np.broadcast_to(n, 2) for n in (settings.sax_planes, settings.lax_planes))
    planes = imaging_planes(walls[0], *(int(rng.integers(a, b, endpoint=True)) for a, b in spans))
    if settings.tags == "mesh":
        parts = [mesh_tracks(walls, plane) for plane in planes]
    else:
        parts = [grid_tracks(walls, plane, settings.grid_mm, rng.random(2)) for plane in planes]
    tracks = joined(parts)
    seen = tracks.valid.sum(axis=0) > 1
    plane = np.repeat(np.arange(len(planes)), [part.valid.shape[1] for part in parts])[seen]
    is_sax = np.array([one.is_sax for one in planes])
    if len(set(is_sax[plane])) < 2:
        raise SubjectError("a view has no tag in the wall; lower clip.grid_mm or add planes")
    normals = np.stack([one.normal for one in planes])
    errors, visible = _tracking_faults(len(walls), plane, settings, rng)
    valid = tracks.valid[:, seen] & visible
    points = tracks.points[:, seen] + np.einsum(
        "tna,nai->tni", errors, perpendiculars(normals)[plane]
    )
    points = np.where(valid[..., None], points, 0)
    active = _active(points, valid, settings.active_points)
    observations = Observations(
        points, valid, active, plane, normals, is_sax, settings.tags == "mesh"
    )
    return observations, np.where(valid[..., None], tracks.material[:, seen], 0)


def _tracking_faults(
    frames: int, plane: np.ndarray, settings: ClipSettings, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """In-plane errors (frame, tag, 2), and which tags have not yet faded."""
    tags, frame = len(plane), np.arange(frames)[:, None]
    faded = settings.fading * np.clip(
        (frame / (frames - 1) - FADING_STARTS) / (1 - FADING_STARTS), 0, 1
    )
    errors = rng.normal(size=(frames, tags, 2)) * settings.noise_mm * (1 + 2 * faded[..., None])
    errors += rng.normal(size=(plane.max() + 1, 2))[plane] * settings.shift_mm
    # A tracker that loses a tag locks on to a neighbour, during systole, and stays there.
    lost = (rng.random(tags) < settings.mistracks) & (
        frame >= rng.integers(1, frames // 3 + 2, tags)
    )
    jumps = np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])[rng.integers(4, size=tags)]
    return errors + lost[..., None] * jumps * settings.mistrack_mm, rng.random(tags) >= faded


def _active(points: np.ndarray, valid: np.ndarray, limit: int) -> np.ndarray:
    """Pairs seen in both frames, thinned to N_s by farthest point sampling."""
    active = np.zeros_like(valid[1:])
    for step, paired in enumerate(consecutive(valid)):
        tags = np.flatnonzero(paired)
        active[step, tags[farthest_points(points[step, tags], limit)]] = True
    return active
