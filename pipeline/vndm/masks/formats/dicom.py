"""DICOM Segmentations, and the contours of RT Structure Sets. No text of theirs leaves here."""

import io
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace

import numpy as np
from pydicom import Dataset, dcmread
from scipy import ndimage
from scipy.spatial import KDTree

from vndm.core.archives import File
from vndm.core.arrays import LPS_FROM_RAS, Points, Vector, transform, unit
from vndm.core.dicom.attributes import Attributes, frame_attributes, frame_geometry, quiet_pydicom
from vndm.core.dicom.files import read_dicom
from vndm.core.dicom.pixels import PixelDecoder
from vndm.core.errors import SubjectError, VndmError
from vndm.masks.formats.grids import Volume, check_shape
from vndm.masks.formats.names import (
    is_of_es,
    names_scar,
    names_ventricle,
    names_wall,
    structure_words,
)
from vndm.masks.formats.polygons import filled
from vndm.masks.formats.slices import SAME_HEIGHT, MaskSlice, largest_parallel_set, stack
from vndm.masks.settings import MaskSettings

CLOCKS = ("NominalCardiacTriggerDelayTime", "TriggerTime", "TemporalPositionIndex")
CONTOUR_PIXELS = 128  # across all contours: about 1 mm for a human heart
MAX_CONTOURS = 5000
WALL_REACH = 0.2  # of the diagonal of the ventricles' bounding box


def read_dicom_mask(file: File, name: str, settings: MaskSettings) -> Volume:
    try:
        with quiet_pydicom():
            content = io.BytesIO(read_dicom(file) or b"")
            dataset = dcmread(content, stop_before_pixels=True, force=True)
            if "SegmentSequence" in dataset:
                slices = list(_segments(dataset, file, name, settings))
            elif "StructureSetROISequence" in dataset:
                slices = list(_filled_contours(dataset, name))
            else:
                raise SubjectError(
                    f"{name} is DICOM, but neither a Segmentation nor an RT Structure Set. Give "
                    "the mask first, and then the scan."
                )
            return stack(slices, name, settings)
    except VndmError:
        raise
    except Exception:  # pydicom raises many kinds, with header values in their text
        raise SubjectError(
            f"{name} is a damaged or incomplete DICOM mask. Copy or export it again."
        ) from None


def _layers(names: dict[int, str], extents: dict[int, Points]) -> dict[int, int]:
    """A layer for each structure, but for those of ES and of other organs. Scar joins the wall.

    `extents` holds points of each structure, which decide where its name does not.
    """
    kept = [number for number in extents if not is_of_es(names[number])] or list(extents)
    words = {number: names[number].replace("/", " ") for number in kept}
    wall = next((n for n in kept if names_wall(words[n]) and not names_scar(words[n])), None)
    scars = [n for n in kept if wall is not None and names_scar(words[n])]
    kept = [n for n in kept if n not in scars]
    if len(ventricles := [number for number in kept if names_ventricle(words[number])]) > 1:
        heart = np.concatenate([extents[number] for number in ventricles])
        unnamed = [n for n in kept if not structure_words(words[n]) and _within(extents[n], heart)]
        kept = sorted(ventricles + unnamed)
    layers = {number: layer for layer, number in enumerate(kept)}
    return layers | {n: layers[wall] for n in scars if wall is not None}


def _within(points: Points, heart: Points) -> bool:
    """Whether all points lie about as near to the heart's as a wall does to its cavity."""
    reach = WALL_REACH * np.linalg.norm(np.ptp(heart, axis=0))
    return bool(KDTree(heart).query(points)[0].max() < reach)


def _segments(
    dataset: Dataset, file: File, name: str, settings: MaskSettings
) -> Iterator[MaskSlice]:
    shape = (int(dataset.get("NumberOfFrames") or 1), int(dataset.Rows), int(dataset.Columns))
    check_shape(name, shape, settings)
    with closing(PixelDecoder()) as decoder:
        frames = decoder.decode(file, None).reshape(shape)
    if dataset.get("SegmentationType") == "FRACTIONAL":
        frames = frames.astype(np.float32) / (dataset.get("MaximumFractionalValue") or 255)
    is_label_map = dataset.get("SegmentationType") == "LABELMAP"
    names = {int(s.SegmentNumber): str(s.get("SegmentLabel")) for s in dataset.SegmentSequence}
    described = [frame_attributes(dataset, frame) for frame in range(len(frames))]
    slices, outlines = [], defaultdict[int, list[Vector]](list)
    for values, attributes, phase in zip(frames, described, _phases(described), strict=True):
        if (affine := frame_geometry(attributes)) is None:
            raise SubjectError(
                f"{name} has no valid position, orientation or pixel spacing. Export it again."
            )
        segment = int(attributes.number("ReferencedSegmentNumber") or 1)
        slices.append(MaskSlice(values, affine, phase, part=segment))
        for number in names if is_label_map else [segment]:
            inside = values == number if is_label_map else values > 0.5
            pixels = np.argwhere(inside & ~ndimage.binary_erosion(inside))
            outlines[number] += list(transform(affine, np.pad(pixels, [(0, 0), (0, 1)])))
    layers = _layers(names, {n: np.array(outlines[n]) for n in names if outlines[n]})
    for one in slices:
        if is_label_map:
            kept = np.zeros_like(one.values)
            for number, layer in layers.items():
                kept[one.values == number] = next(n for n in layers if layers[n] == layer)
            yield replace(one, values=kept, part=0)
        elif one.part in layers:
            yield replace(one, layer=layers[one.part])


def _phases(frames: list[Attributes]) -> list[int]:
    """By the nearest time of the slice with the most, since each has its own breath-hold."""
    stamps = np.array([[one.number(clock) or 0 for clock in CLOCKS] for one in frames])
    times = stamps[:, 2] if np.ptp(stamps[:, 2]) else stamps[:, :2].max(axis=1)
    slices: dict[tuple[float, ...], set[float]] = defaultdict(set)
    for one, time in zip(frames, times, strict=True):
        slices[tuple(one.numbers("ImagePositionPatient"))].add(time)
    fullest = max(map(sorted, slices.values()), key=len)
    return [int(np.abs(time - fullest).argmin()) for time in times]


def _filled_contours(dataset: Dataset, name: str) -> Iterator[MaskSlice]:
    names = {int(r.ROINumber): str(r.get("ROIName")) for r in dataset.StructureSetROISequence}
    contours = [
        (int(region.ReferencedROINumber), _image_of(contour), points)
        for region in dataset.get("ROIContourSequence") or []
        if int(region.ReferencedROINumber) in names
        for contour in region.get("ContourSequence") or []
        if str(contour.get("ContourGeometricType")).startswith("CLOSED")
        and len(points := _points(contour)) > 2
    ]
    outlines = {n: [points for region, _, points in contours if region == n] for n in names}
    layers = _layers(names, {n: np.concatenate(one) for n, one in outlines.items() if one})
    contours = [contour for contour in contours if contour[0] in layers]
    if not 0 < len(contours) <= MAX_CONTOURS:
        raise SubjectError(
            f"{name} has {len(contours)} closed contours. Export the LV's inner and outer ones."
        )
    areas = np.array([np.cross(p - p[0], np.roll(p, 1, 0) - p[0]).sum(0) for *_, p in contours])
    parallel = largest_parallel_set(unit(areas))
    contours = [contours[index] for index in parallel]
    normal = unit(max(areas[parallel], key=np.linalg.norm))
    grid = _grid(normal, np.concatenate([points for *_, points in contours]))
    planes = defaultdict(list)
    heights: list[float] = []
    for region, image, points in contours:
        at = transform(np.linalg.inv(grid), points)
        height = float(at[:, 2].mean())
        heights.append(next((h for h in heights if abs(h - height) < SAME_HEIGHT), height))
        planes[heights[-1], region].append((image, at))
    if any(len({image for image, _ in drawn}) > 1 for drawn in planes.values()):
        raise SubjectError(f"{name} has a slice contoured in several phases. Keep ED's.")
    flat = {key: [at[:, :2] for _, at in drawn] for key, drawn in planes.items()}
    for (height, region), inside in filled(flat, CONTOUR_PIXELS).items():
        placed = grid.copy()
        placed[:3, 3] += height * grid[:3, 2]
        yield MaskSlice(inside, placed, layer=layers[region], part=region)


def _points(contour: Dataset) -> np.ndarray:
    values = Attributes([contour]).values("ContourData")
    if len(values) == 1 and isinstance(values[0], bytes):  # too long for its VR, so stored as UN
        values = values[0].decode().strip("\0 ").split("\\")
    points = np.array([float(str(value).replace(",", ".")) for value in values]).reshape(-1, 3)
    if not values or not np.abs(points).max() < 1e6:
        raise ValueError("a contour without points")
    return transform(LPS_FROM_RAS, points)


def _image_of(contour: Dataset) -> tuple[str, str]:
    image = Attributes(list(contour.get("ContourImageSequence") or []))
    return image.text("ReferencedSOPInstanceUID"), image.text("ReferencedFrameNumber")


def _grid(normal: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Cubic voxels whose square slices hold all the points, with a margin."""
    across = unit(np.cross(normal, np.eye(3)[np.abs(normal).argmin()]))
    axes = np.c_[across, np.cross(normal, across), normal]
    low, widths = (points @ axes).min(axis=0), np.ptp(points @ axes, axis=0)
    pixel = widths[:2].max() / (0.8 * CONTOUR_PIXELS)
    grid = np.eye(4)
    grid[:3, :3], grid[:3, 3] = axes * pixel, axes @ (low - 0.1 * CONTOUR_PIXELS * pixel)
    return grid
