"""What the report's two players show, packed small: the beating wall, and the image series."""

import base64
import io
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from vndm.core.arrays import transform
from vndm.reporting.palette import PRIOR_COLOUR, RAMP, STRAINS, unmeasured
from vndm.reporting.result import ImageSeries, StudyResult

VIEW_STRIDE = 2
INT16_MAX = 32767
# The page gets whole numbers: so many to the wall's reach, to a strain of 1, and to a pixel.
PER_REACH, PER_STRAIN, PER_PIXEL = 1000, 200, 16
GREY_PERCENTILES = (1, 99)
JPEG_QUALITY = 85


def _packed(values: np.ndarray) -> str:
    """Differences of 16-bit integers, deflated. `unpack` in page/common.js undoes it."""
    whole = np.clip(np.round(values), -INT16_MAX, INT16_MAX).astype("<i2").ravel()
    steps = np.diff(whole, prepend=np.int16(0)).astype("<i2")
    return base64.b64encode(zlib.compress(steps.tobytes(), 3)).decode()


def wall_scene(result: StudyResult) -> dict[str, Any]:
    """Inner and outer wall in the heart frame, with the strain of the cells beside them."""
    function, count = result.function, result.trajectory.shape[2]
    rings = np.linspace(0, count - 1, max(count // VIEW_STRIDE, 2)).round().astype(int)

    def thinned(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return values[:, [0, -1]][:, :, rows, ::VIEW_STRIDE]

    walls = transform(result.heart_from_world, thinned(result.trajectory, rings))
    walls -= (walls.min(axis=(0, 1, 2, 3)) + walls.max(axis=(0, 1, 2, 3))) / 2
    between = (rings[:-1] + rings[1:]) // 2
    grey = function.errors.mostly_prior | unmeasured(result.summary)
    prior = thinned(grey[function.cell_segment - 1][None], between)
    strain = np.where(prior[..., None], np.nan, thinned(function.cell_strain, between))
    return {
        "points": _packed(np.moveaxis(walls, -1, 0) / np.abs(walls).max() * PER_REACH),
        "strain": _packed(np.nan_to_num(np.moveaxis(strain, -1, 0) * PER_STRAIN, nan=INT16_MAX)),
        "rings": walls.shape[2],
        "around": walls.shape[3],
        "reach": PER_REACH,
        "perStrain": PER_STRAIN,
        "unknown": INT16_MAX,
        "ends": [end for _, end in STRAINS.values()],
        "ramp": RAMP,
        "grey": list(bytes.fromhex(PRIOR_COLOUR[1:])),
        "frames": result.frames.tolist(),
        "times": None if result.times_ms is None else np.round(result.times_ms, 1).tolist(),
    }


def jpeg_sheet(pixels: np.ndarray, across: int) -> str:
    """All frames in one JPEG. Each has its own grey window, so that faded tags still show."""
    from PIL import Image  # a table has no images, and need not wait for this

    frames, rows, columns = pixels.shape
    pixels = np.nan_to_num(pixels.astype(np.float32))
    low, high = np.percentile(pixels[:, ::2, ::2], GREY_PERCENTILES, axis=(1, 2), keepdims=True)
    grey = np.clip((pixels - low) / np.where(high > low, high - low, 1), 0, 1) * 255
    tiles = np.pad(grey.astype(np.uint8), [(0, -frames % across), (0, 0), (0, 0)])
    sheet = tiles.reshape(-1, across, rows, columns).swapaxes(1, 2).reshape(-1, across * columns)
    buffer = io.BytesIO()
    Image.fromarray(sheet).save(buffer, "JPEG", quality=JPEG_QUALITY)
    return "data:image/jpeg;base64," + base64.b64encode(buffer.getvalue()).decode()


def _strokes(frames: Sequence[Sequence[np.ndarray]]) -> dict[str, Any]:
    """Rows, columns and whether the pen is down, for all points; and where each frame starts."""
    gap, parts = np.full((1, 2), np.nan), [np.empty((0, 3))]
    for lines in frames:
        points = np.concatenate([gap, *(x for line in lines for x in (line.reshape(-1, 2), gap))])
        seen = np.isfinite(points).all(axis=1)
        parts.append(np.column_stack([points * PER_PIXEL, np.roll(seen, 1)])[seen])
    starts = np.cumsum([len(part) for part in parts])
    return {"points": _packed(np.concatenate(parts).T), "starts": starts.tolist()}


def series_scene(shown: ImageSeries) -> dict[str, Any]:
    frames, rows, columns = shown.pixels.shape
    across = int(np.ceil(np.sqrt(frames)))
    return {
        "sheet": jpeg_sheet(shown.pixels, across),
        "across": across,
        "rows": rows,
        "columns": columns,
        "aspect": float(columns * shown.spacing_mm[1] / (rows * shown.spacing_mm[0])),
        "times": np.round(shown.times_ms, 1).tolist(),
        "perPixel": PER_PIXEL,
        "tagLines": _strokes(shown.tag_lines),
        "wall": _strokes(shown.wall),
        "givenWall": _strokes(shown.given_wall),
    }
