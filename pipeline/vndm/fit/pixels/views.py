"""A scan's series prepared for the fit: in the heart frame, cropped, and cut into cells."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from vndm.core.arrays import Affine, Points, Vector, Wall, transform, unit
from vndm.geometry.planes import is_short_axis
from vndm.scans.pattern import refine_pattern
from vndm.scans.series import Series, TaggedSeries, pixel_spacing

CELL_MM = 2.7
MARGIN_MM = 16.0
SHORT_BEAT_MS = 500.0
LEAST_WALL_SHARE = 0.01  # of the mesh's points within the slice, for a plane to meet the wall


@dataclass(frozen=True)
class View:
    """One tagged series. Straight tags have the phase `waves @ y + phases` at a position y."""

    name: str
    plane: str
    pixels: Float[np.ndarray, "image row column"]  # scaled so that tissue is about 1
    times_ms: Float[np.ndarray, " image"]
    heart_from_pixel: Affine
    thickness_mm: float
    waves: Float[np.ndarray, "direction 3"]  # k
    phases: Float[np.ndarray, " direction"]  # phi
    beat_ms: float | None
    duration_ms: float
    unused_ms: tuple[float, ...]
    first_tagged: int

    @property
    def frame_times_ms(self) -> Float[np.ndarray, " frame"]:
        """The times of all the series' images, used or not."""
        return np.sort(np.append(self.times_ms, self.unused_ms))

    @property
    def frames(self) -> Int[np.ndarray, " image"]:
        """The used images' frame numbers."""
        return np.searchsorted(self.frame_times_ms, self.times_ms)

    @property
    def tag_spacing_mm(self) -> float:
        """2 pi / |k|"""
        return float(2 * np.pi / np.linalg.norm(self.waves[0]))

    @property
    def normal(self) -> Vector:
        """The plane's unit normal."""
        return unit(self.heart_from_pixel[:3, 2])

    @property
    def is_sax(self) -> bool:
        """Whether it is a short-axis plane."""
        return bool(is_short_axis(self.normal))

    @property
    def pace(self) -> float:
        """`pace_of` this series' beat."""
        return pace_of(self.duration_ms)

    @property
    def spacing_mm(self) -> Float[np.ndarray, "2"]:
        """The distances between rows and between columns."""
        return pixel_spacing(self.heart_from_pixel)

    def places(self, at: Float[np.ndarray, "*point 2"]) -> Points:
        """The positions in the heart frame of these rows and columns."""
        return at @ self.heart_from_pixel[:3, :2].T + self.heart_from_pixel[:3, 3]

    def pixels_at(self, places: Float[np.ndarray, "*point 3"]) -> Float[np.ndarray, "*point 2"]:
        """The rows and columns of these positions, projected onto the plane."""
        return transform(np.linalg.inv(self.heart_from_pixel), places)[..., :2]


def pace_of(beat_ms: float) -> float:
    """The factor on human times of blood flow: 1 for a person, less for an animal's short beat."""
    return min(1.0, beat_ms / SHORT_BEAT_MS)


def crop_about(
    series: Series, centre_mm: Vector, width_mm: float
) -> Float[np.ndarray, "frame row column"]:
    """The images cropped about a world position, or whole if it lies outside them."""
    centre = transform(np.linalg.inv(series.world_from_pixel), centre_mm)[:2]
    half = width_mm / 2 / pixel_spacing(series.world_from_pixel)
    (top, left), (bottom, right) = (
        np.maximum(centre + way * half, 0).astype(int) for way in (-1, 1)
    )
    cropped = series.pixels[:, top:bottom, left:right]
    return cropped if min(cropped.shape[1:]) > 8 else series.pixels


def view_of(tagged: TaggedSeries, heart_from_world: Affine, ed: Wall) -> View | None:
    """The series cropped to the wall and binned, or None if its plane does not cut the wall."""
    series = tagged.series
    heart_from_pixel = heart_from_world @ series.world_from_pixel
    at = transform(np.linalg.inv(heart_from_pixel), ed[:, 1:].reshape(-1, 3))
    shape, steps = series.pixels.shape[1:], np.linalg.norm(heart_from_pixel[:3, :3], axis=0)
    height = np.abs(at[:, 2]) * steps[2]
    in_image = ((at[:, :2] >= 0) & (at[:, :2] < shape)).all(axis=1)
    if (in_image & (height < 2)).mean() < LEAST_WALL_SHARE:
        return None
    near = at[in_image & (height < MARGIN_MM), :2]
    pattern = refine_pattern(series.from_first_tagged(), tagged.pattern, near.mean(axis=0))
    low = np.maximum(near.min(axis=0) - MARGIN_MM / steps[:2], 0).astype(int)
    high = np.minimum(near.max(axis=0) + MARGIN_MM / steps[:2], shape).astype(int)
    waves = pattern.waves @ np.linalg.inv(heart_from_pixel)[:2, :3]
    phases = pattern.phases - waves @ heart_from_pixel[:3, 3]
    # Interpolated images hold no more than coarser ones would, and cost more.
    binning = np.maximum(CELL_MM / 2 / steps[:2] + 0.25, 1).astype(int)
    pixels = _binned(series.pixels[:, low[0] : high[0], low[1] : high[1]], binning)
    heart_from_pixel[:3, 3] += heart_from_pixel[:3, :2] @ (low + (binning - 1) / 2)
    heart_from_pixel[:3, :2] *= binning
    level = float(np.percentile(pixels, 70)) or 1.0
    thickness = series.thickness_mm * steps[2]
    return View(
        series.name,
        tagged.plane,
        pixels / level,
        series.times_ms,
        heart_from_pixel,
        thickness,
        waves,
        phases,
        series.beat_ms,
        series.duration_ms,
        series.unused_ms,
        series.first_tagged,
    )


def _binned(
    pixels: Float[np.ndarray, "image row column"], binning: Int[np.ndarray, "2"]
) -> np.ndarray:
    """Means over blocks, cut to an even number of rows and columns."""
    rows, columns = np.array(pixels.shape[1:]) // binning // 2 * 2
    kept = pixels[:, : rows * binning[0], : columns * binning[1]]
    return kept.reshape(len(kept), rows, binning[0], columns, binning[1]).mean(axis=(2, 4))


class ViewStack:
    """All views' geometry and tag patterns, stacked as arrays. The `leader` has the most frames."""

    def __init__(self, views: list[View]) -> None:
        self.views = views
        self.series = np.concatenate([np.full(len(v.times_ms), n) for n, v in enumerate(views)])
        self.times = np.concatenate([view.times_ms for view in views])
        self.normals = np.array([view.normal for view in views], np.float32)
        self.axes = np.array([view.heart_from_pixel[:3, :2] / view.spacing_mm for view in views])
        self.thickness = np.array([view.thickness_mm for view in views], np.float32)
        # Line tags are a grid whose second direction says nothing.
        self.waves, self.phases = np.zeros((len(views), 2, 3)), np.zeros((len(views), 2))
        for number, view in enumerate(views):
            self.waves[number, : len(view.waves)] = view.waves
            self.phases[number, : len(view.waves)] = view.phases
        self.has_direction: np.ndarray = np.abs(self.waves).sum(axis=2) > 0
        corners = np.array([[-0.5, -0.5], [-0.5, 0.5], [0.5, -0.5], [0.5, 0.5]])
        self.corners = np.array([corners @ v.heart_from_pixel[:3, :2].T for v in views], np.float32)
        self.leader = max(range(len(views)), key=lambda n: (len(views[n].frame_times_ms), -n))

    def faster_than_leader(self) -> Float[np.ndarray, " series"]:
        """Each series' heart rate over the leader's, minus 1; 0 where the headers do not tell."""
        beats = np.array([view.beat_ms or np.nan for view in self.views])
        return np.nan_to_num(beats[self.leader] / beats - 1)

    def values(
        self, instant: int, row: Int[np.ndarray, " cell"], column: Int[np.ndarray, " cell"]
    ) -> Float[np.ndarray, "cell 4"]:
        """The four pixel values of the cells at these rows and columns of cells."""
        view = self.views[self.series[instant]]
        image = view.pixels[instant - np.searchsorted(self.series, self.series[instant])]
        return image.reshape(len(image) // 2, 2, -1, 2)[row, :, column].reshape(-1, 4)
