"""Sorting images into cines: one plane over one beat, whatever the files' order or series."""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import TypeVar

import numpy as np

from vndm.scans.headers import TRIGGER_CLOCKS, Image

MIN_FRAMES = 3
SAME_PLACE = 0.1  # pixels, at the image's corners
LONGEST_BEAT_MS = 3000

T = TypeVar("T")


@dataclass(frozen=True)
class Cine:
    images: list[Image]
    times_ms: np.ndarray | None  # increasing
    delay_known: bool = True
    name: str = ""


def sort_into_cines(images: list[Image]) -> list[Cine]:
    """In the order of series numbers, then of slices along their normal."""
    joined = sorted(_join_lone_images(sorted(images, key=_order)), key=_order)
    named = []
    for namesakes in _grouped(joined, lambda image: image.series_number):
        places = _slices(namesakes)
        for index, place in enumerate(places, 1):
            name = f"series {place[0].series_number}" + f" slice {index}" * (len(places) > 1)
            cines = _cines(place)
            for part, cine in enumerate(cines, 1):
                named.append(replace(cine, name=name + f" part {part}" * (len(cines) > 1)))
    return named


def _order(image: Image) -> tuple:
    place = () if image.world_from_pixel is None else tuple(image.world_from_pixel.flat)
    clocks = tuple(-1 if clock is None else clock for clock in image.clocks_ms)
    within = (image.instance, image.frame, clocks, place, image.checksum)
    return (image.series_number, *within, image.series_key, image.component, image.patient)


def _grouped(items: Iterable[T], key: Callable[[T], Hashable]) -> list[list[T]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return list(groups.values())


def _slices(images: list[Image]) -> list[list[Image]]:
    """Images by where they lie. Those that do not say come last."""
    placed = [image for image in images if image.world_from_pixel is not None]
    places: list[list[Image]] = []
    known = np.empty((len(placed), 9))
    for alike in _grouped(placed, lambda image: (image.shape, _affine(image).tobytes())):
        affine, (rows, columns) = _affine(alike[0]), alike[0].shape
        corners = (affine[:3] @ [[0, rows, 0], [0, 0, columns], [0, 0, 0], [1, 1, 1]]).ravel()
        gaps = np.abs(known[: len(places)] - corners).max(1)
        close = np.flatnonzero(gaps < SAME_PLACE * np.linalg.norm(affine[:3, 0]))
        same = [index for index in close if places[index][0].shape == alike[0].shape]
        if same:
            places[same[0]] += alike
        else:
            known[len(places)] = corners
            places.append(alike)
    if places:
        normal = -_affine(places[0][0])[:3, 2]  # DICOM's, which is across the row, then the column
        places.sort(key=lambda place: round(normal @ _affine(place[0])[:3, 3], 3))
    unplaced = [image for image in images if image.world_from_pixel is None]
    return places + _grouped(unplaced, lambda image: image.shape)


def _affine(image: Image) -> np.ndarray:
    assert image.world_from_pixel is not None
    return image.world_from_pixel


def _join_lone_images(images: list[Image]) -> list[Image]:
    """Some exports make a series of each frame. Those of a plane take the first one's number."""
    joined, lone = [], []
    for series in _grouped(images, lambda image: (image.series_number, image.series_key)):
        places = _slices(series)
        if len(places) == len(series):
            lone += series
        else:
            joined += series
    for kind in _grouped(lone, lambda image: (image.patient, image.day, image.component)):
        for place in _slices(kind):
            if len(place) >= MIN_FRAMES and _beats(place)[0].times_ms is not None:
                number, key = place[0].series_number, place[0].series_key
                place = [replace(image, series_number=number, series_key=key) for image in place]
            joined += place
    return joined


def _cines(place: list[Image]) -> list[Cine]:
    kinds = _grouped(
        sorted(place, key=_order),
        lambda image: (image.series_key, image.patient, image.component, image.echo),
    )
    kinds.sort(key=lambda kind: kind[0].component != "magnitude")
    return [cine for kind in kinds for cine in _beats(kind)]


def _beats(images: list[Image]) -> list[Cine]:
    """One cine, or several if the plane was imaged again within the series."""
    copies = _grouped(images, lambda image: (image.checksum, image.frame, image.clocks_ms))
    images = [same[0] for same in copies]
    for clock in range(len(images[0].clocks_ms)):
        timed = [(time, image) for image in images if (time := image.clocks_ms[clock]) is not None]
        times = [time for time, _ in timed]
        known = clock < TRIGGER_CLOCKS
        if 2 * len(timed) <= len(images) or len(set(times)) < MIN_FRAMES:
            continue
        if known:
            timed = [(time, image) for time, image in timed if 0 <= time < LONGEST_BEAT_MS]
        elif max(times) - min(times) > LONGEST_BEAT_MS:
            continue
        if 2 * len(timed) > len(images):
            return [_cine(run, known) for run in _runs(timed)]
    return [Cine(images, None)]


def _runs(timed: list[tuple[float, Image]]) -> list[list[tuple[float, Image]]]:
    starts = [at for at in range(1, len(timed)) if timed[at][0] <= timed[at - 1][0]]
    runs = [timed[start:end] for start, end in pairwise([0, *starts, len(timed)])]
    overlap = max(run[0][0] for run in runs) < min(run[-1][0] for run in runs)
    if overlap and min(map(len, runs)) >= MIN_FRAMES:
        return runs
    seen: Counter[float] = Counter()
    layers = defaultdict(list)
    for time, image in timed:  # the n-th image at each time belongs to the n-th run
        layers[seen[time]].append((time, image))
        seen[time] += 1
    return list(layers.values())


def _cine(run: list[tuple[float, Image]], delay_known: bool) -> Cine:
    run = sorted(run, key=lambda pair: pair[0])
    times = np.array([time for time, _ in run])
    if not delay_known and len(times) > 1:  # an image stands for the middle of its interval
        times += np.median(np.diff(times)) / 2 - times[0]
    return Cine([image for _, image in run], times, delay_known)
