"""Sorting images into cines: one plane over one beat, whatever the files' order or series."""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import TypeVar

import numpy as np

from vndm.core.arrays import Affine, Vector, unit
from vndm.scans.images import TRIGGER_CLOCKS, Image, Origin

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

    @property
    def shape(self) -> tuple[int, int]:
        return self.images[0].shape

    @property
    def world_from_pixel(self) -> Affine | None:
        return self.images[0].world_from_pixel

    @property
    def normal(self) -> Vector:
        """The unit normal of its plane, which must be known."""
        return unit(_affine(self.images[0])[:3, 2])

    def height(self, normal: Vector) -> float:
        """The position of its centre along this direction, in mm."""
        return float(normal @ (_affine(self.images[0]) @ [*np.divide(self.shape, 2), 0, 1])[:3])

    @property
    def thickness_mm(self) -> float | None:
        return self.images[0].thickness_mm

    @property
    def beat_ms(self) -> float | None:
        beats = [image.beat_ms for image in self.images if image.beat_ms]
        return float(np.median(beats)) if beats else None

    @cached_property
    def origin(self) -> Origin:
        """Without what an anonymiser drew anew for each file."""
        columns = zip(*(image.origin for image in self.images), strict=True)
        return Origin(*(values[0] if len(set(values)) == 1 else "" for values in columns))


def sort_into_cines(images: list[Image]) -> list[Cine]:
    """In the order of series numbers, then of slices along their normal."""
    joined = sorted(_join_lone_images(sorted(images, key=_order)), key=_order)
    named = []
    for namesakes in grouped(joined, lambda image: image.series_number):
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
    return (image.series_number, *within, image.origin, image.component, image.file.name)


def grouped(items: Iterable[T], key: Callable[[T], Hashable]) -> list[list[T]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return list(groups.values())


def _slices(images: list[Image]) -> list[list[Image]]:
    """Images by where they lie. Those that do not say come last."""
    placed = [image for image in images if image.world_from_pixel is not None]
    places: list[list[Image]] = []
    known = np.empty((len(placed), 9))
    for alike in grouped(placed, lambda image: (image.shape, _affine(image).tobytes())):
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
    return places + grouped(unplaced, lambda image: image.shape)


def _affine(image: Image) -> np.ndarray:
    assert image.world_from_pixel is not None
    return image.world_from_pixel


def _join_lone_images(images: list[Image]) -> list[Image]:
    """Some exports number each frame as a series. Those of a plane take the first one's number."""
    joined, lone = [], []
    for series in grouped(images, lambda image: image.series_number):
        instants = [{one.clocks_ms[:TRIGGER_CLOCKS] for one in place} for place in _slices(series)]
        if len(series) < MIN_FRAMES * len(instants) and max(map(len, instants)) == 1:
            lone += series
        else:
            joined += series
    for kind in grouped(lone, lambda image: image.component):
        for place in _slices(kind):
            if len(place) >= MIN_FRAMES and _beats(place)[0].times_ms is not None:
                first = min(image.series_number for image in place)
                place = [
                    replace(one, series_number=first, instance=one.series_number) for one in place
                ]
            joined += place
    return joined


def _cines(place: list[Image]) -> list[Cine]:
    """The images of one plane and series number, split by all that tells acquisitions apart."""
    copies = grouped(
        sorted(place, key=_order), lambda one: (one.checksum, one.frame, one.clocks_ms)
    )
    kinds = grouped((same[0] for same in copies), lambda image: (image.component, image.echo))
    kinds.sort(key=lambda kind: kind[0].component != "magnitude")
    for field in range(len(Origin._fields)):
        kinds = [part for kind in kinds for part in _by_origin(kind, field)]
    return [cine for kind in kinds for part in _by_instances(kind) for cine in _beats(part)]


def _by_origin(images: list[Image], field: int) -> list[list[Image]]:
    parts = grouped(images, lambda image: image.origin[field])
    scrambled = 2 * len(parts) > len(images)
    return [images] if scrambled else parts


def _by_instances(images: list[Image]) -> list[list[Image]]:
    """Where instance numbers recur, there are several series: in folders, or one after another."""
    in_order = sorted(images, key=lambda image: image.file.name)
    layers = layers_by(in_order, lambda image: (image.instance, image.frame))
    if len(layers) == 1 or min(map(len, layers)) < MIN_FRAMES:
        return [images]
    folders = grouped(in_order, lambda image: image.folder)
    parts = folders if len(folders) == len(layers) else layers
    times = [_beats(part)[0].times_ms for part in parts]
    spans = np.array([(0, 0) if one is None else one[[0, -1]] for one in times])
    overlap = spans[:, 0].max() < spans[:, 1].min()
    return [sorted(part, key=_order) for part in parts] if overlap else [images]


def layers_by(items: list[T], key: Callable[[T], Hashable]) -> list[list[T]]:
    """The n-th item with each key belongs to the n-th layer."""
    seen: Counter[Hashable] = Counter()
    layers = defaultdict(list)
    for item in items:
        layers[seen[key(item)]].append(item)
        seen[key(item)] += 1
    return list(layers.values())


def _beats(images: list[Image]) -> list[Cine]:
    """One cine, or several if the plane was imaged again within the series."""
    for clock in range(len(images[0].clocks_ms)):
        timed = [(time, image) for image in images if (time := image.clocks_ms[clock]) is not None]
        times = [time for time, _ in timed]
        known = clock < TRIGGER_CLOCKS
        if 2 * len(timed) <= len(images) or len(set(times)) < min(MIN_FRAMES, len(images)):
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
    return layers_by(timed, lambda pair: pair[0])


def _cine(run: list[tuple[float, Image]], delay_known: bool) -> Cine:
    run = sorted(run, key=lambda pair: pair[0])
    times = np.array([time for time, _ in run])
    if not delay_known and len(times) > 1:  # an image stands for the middle of its interval
        times += np.median(np.diff(times)) / 2 - times[0]
    images = [image for _, image in run]
    if times[0] == 0 and len(times) > MIN_FRAMES:  # the first stamp alone may be a placeholder
        steps, counts = np.diff(times), np.diff([one.instance + one.frame for one in images])
        usual = np.median(steps[1:])
        if steps[0] > 1.2 * usual and counts[0] == counts[1]:
            times[0] = times[1] - usual
    return Cine(images, times, delay_known)
