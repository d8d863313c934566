"""The fitted tag lines and wall, as polylines over each image of a series."""

import numpy as np
from skimage.measure import find_contours

from vndm.alignment.surfaces import offsets_at
from vndm.fit.pixels.fit import ImageFit
from vndm.fit.pixels.tracks import TagLocator

LINE_STEP_MM = 2.0
FAR_OUTSIDE_MM = -3.0

Polylines = list[list[np.ndarray]]


def tag_lines(fit: ImageFit, series: int) -> Polylines:
    """Per image, the dark tag lines that the fitted field predicts. NaN breaks a line."""
    view, shift = fit.stack.views[series], fit.term.shift[series]
    centre = view.places(np.array(view.pixels.shape[1:]) / 2)
    reach = float(np.linalg.norm(view.spacing_mm * view.pixels.shape[1:])) / 2
    lines = []
    for direction, (wave, phase) in enumerate(zip(view.waves, view.phases, strict=True)):
        size = np.linalg.norm(wave)
        first = (np.pi - centre @ wave - phase) % (2 * np.pi) / size
        across = (
            first
            + np.arange(-round(reach * size / 2 / np.pi), reach * size / 2 / np.pi)
            * 2
            * np.pi
            / size
        )
        along = np.arange(-reach, reach, LINE_STEP_MM)[:, None] * np.cross(view.normal, wave / size)
        points = (centre + across[:, None, None] * wave / size + along).reshape(-1, 3)
        offsets = fit.term.bend_at(np.full(len(points), series), points)
        lines.append(points - offsets[:, direction, None] * wave / size**2)
    seeds = np.concatenate(lines) - shift
    index = np.flatnonzero(fit.near_wall(seeds))
    breaks = np.flatnonzero(np.diff(index) > 1) + 1
    positions = TagLocator(fit, series).positions(seeds[index])
    return [[np.insert(frame, breaks, np.nan, axis=0)] for frame in positions]


def wall_outlines(fit: ImageFit, series: int, of_mask: bool = False) -> Polylines:
    """Per image, the contours of the deformed wall, or of the mask's, as rows and columns."""
    shape = np.array(fit.stack.views[series].pixels.shape[1:]) // 2
    cells = fit.cells.only(chosen := fit.cells.series == series)
    depths = fit.geometry.depths[chosen]
    if of_mask:
        outward = offsets_at(fit.state.wall.used, cells.material) * [1, -1]
        depths[:, :2] += outward * np.linalg.norm(
            fit.geometry.across(chosen), axis=1, keepdims=True
        )
    depth = np.where(fit.geometry.located[chosen], depths.min(axis=1), FAR_OUTSIDE_MM)
    outlines = []
    for instant in np.flatnonzero(fit.stack.series == series):
        own, grid = cells.instant == instant, np.full(shape, FAR_OUTSIDE_MM)
        grid[tuple((cells.at[own].T // 2).astype(int))] = depth[own]
        outlines.append([2 * line + 0.5 for line in find_contours(grid, 0) if len(line) > 8])
    return outlines
