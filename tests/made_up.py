"""A result with known motion, made without a fit."""

import numpy as np
import pandas as pd

from tests.helpers import bullet
from vndm.analysis.measures import Coverage, StandardErrors, analyse
from vndm.analysis.slices import slice_strain
from vndm.core.records import stamp
from vndm.geometry.mesh import interpolate_layers
from vndm.reporting.recovery import NewRecovery
from vndm.reporting.result import ImageSeries

MARKUP = "<img src=x onerror=alert(1)></script>"


def squeezed(wall, amount):
    """The cavity narrows, the wall thickens and shortens, and the apex turns against the base."""
    planar = wall[..., 0] + 1j * wall[..., 1]
    radius = np.abs(planar)
    moved = planar * (1 - amount * 0.3 * np.exp(-((radius - radius[:1]) / 9)))
    moved = moved * np.exp(1j * amount * np.radians(0.2) * wall[..., 2])
    return np.stack([moved.real, moved.imag, wall[..., 2] * (1 - 0.15 * amount)], axis=-1)


def even_errors(frames):
    segments = np.tile([0.01, 0.02, 0.05, 0.5], (frames, 17, 1))
    growing = np.linspace(1, 2, frames)
    whole = growing[:, None] * [0.004, 0.006, 0.02]
    prior, levels = np.arange(17) == 16, 0.7 * segments[:, :3]
    return StandardErrors(segments, whole, 0.3 * growing, 2 * growing, prior, levels)


def mid_slice_only():
    seen = np.zeros((17, 4), bool)
    seen[6:12, [0, 3]] = True
    return Coverage(seen, twist=False, volumes=False)


def shown(name, times_ms, size=40, spacing_mm=(1.0, 1.0)):
    """Dark lines every 8 rows that move down a row a frame, with the fit drawn on them."""
    rows, along = np.indices((size, size))[0], np.linspace(0, size - 1, 20)
    frames = range(len(times_ms))
    pixels = np.stack([500 - 400 * np.cos((rows - t) * np.pi / 4) for t in frames])
    lines = [
        [np.column_stack([0 * along + row, along]) for row in range(t % 8, size, 8)] for t in frames
    ]
    ring = np.exp(1j * np.linspace(0, 2 * np.pi, 50)) * size / 4 + size / 2 * (1 + 1j)
    wall = [[np.column_stack([ring.real, ring.imag])] for _ in frames]
    return ImageSeries(name, pixels, spacing_mm, np.asarray(times_ms), lines, wall)


def recovery(
    frames=8, grid=(14, 16), image_series=(), timed=True, scale=1.0, views=("SAX", "LAX"), **how
):
    reference = interpolate_layers(bullet((25, 33), 90, grid), 5)
    times = np.linspace(30, 730, frames)
    amounts = np.sin(np.pi * np.interp(times, [0, 330, 780], [0, 0.5, 1])) ** 2
    walls = np.stack([squeezed(reference, amount) for amount in amounts])
    times = times if timed else None
    function = analyse(walls, reference, times_ms=times, scale=scale, **how)
    planes = [
        {"plane": name, "view": view, "tags": 40, "residual_mm": 0.31, "shift_mm": [1.2, 0, -0.4]}
        for name, view in zip((MARKUP, "second"), views, strict=True)
    ]
    planes[1] |= {"residual_mm": None, "faded_from_frame": 5}
    findings = [
        {"code": "mild", "level": "warning", "message": "Somewhat weak."},
        {"code": "grave", "level": "serious", "message": f"Mirrored {MARKUP}"},
    ]
    quality = dict.fromkeys(["residual_mm", "held_out_error_mm", "noise_mm"])
    quality |= {"mask": "made up", "mask_fit_mm": 0.4 * scale, "segments_with_few_tags": [13, 17]}
    quality["tags_per_segment"] = [9] * 12 + [3, 9, 9, 9, 3]
    summary = {
        **stamp("summary", "world"),
        "method": "tag_fit",
        "ed_frame": 0,
        "es_frame": function.es,
        **function.summary(),
        "quality": quality | {"planes": planes, "offset_mm": [0.5, 0, 2], "weak_frames": [6, 7]},
        "warnings": [*(finding["message"] for finding in findings), "Without a code."],
        "findings": findings,
        "wall_mass_g": function.wall_mass_g,
    }
    row = {"plane": "=sax", "tag": 0, "frame": 0, "x": 0.123456, "y": 0.0, "z": 0.0, "time_ms": 30}
    heart_from_world = np.diag([1 / scale] * 3 + [1])
    slices = {"=sax": slice_strain(walls, reference, np.zeros(3), np.array([0, 0, 1.0]))}
    extras = reference * scale, times, pd.DataFrame([row]), list(image_series), None, True, slices
    return NewRecovery(walls * scale, None, summary, function, heart_from_world, *extras)
