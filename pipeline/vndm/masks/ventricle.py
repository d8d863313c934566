"""One labelled, cleaned left ventricle, and reading a subject's ED and ES pair."""

from dataclasses import dataclass, replace
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

from vndm.core.arrays import Affine, Voxels
from vndm.core.errors import SubjectError, VndmError
from vndm.core.findings import Finding
from vndm.masks import cleaning
from vndm.masks.labels import identify_labels, regions_of, snap_to_labels
from vndm.masks.layouts import Subject
from vndm.masks.nifti import Source, Volume, read_volume, voxel_spacing
from vndm.masks.settings import Labels, MaskSettings

THICK_SLICE_MM = 4.0
PLAUSIBLE_WALL_ML = (2.0, 800.0)
NO_ORIENTATION = Finding(
    "no_orientation",
    "warning",
    "The mask's header has no real orientation. If the image is mirrored, anterior and "
    "inferior are swapped and twist has the wrong sign.",
)
NO_RV = Finding(
    "no_right_ventricle",
    "warning",
    "The mask has no right ventricle. The septum is assumed to face the patient's right "
    "and front, so the segments' names may be wrong.",
)


@dataclass(frozen=True)
class Ventricle:
    cavity: Voxels
    solid: Voxels  # cavity and wall together
    rv: Voxels
    border: Voxels  # the outermost voxels of the file's field of view
    world_from_voxel: Affine
    slice_axis: int | None  # None unless the slices are thick
    file_affine: Affine  # of the file's own, uncropped array
    oriented: bool
    cavity_ml: float
    wall_ml: float
    notes: tuple[str, ...]
    findings: tuple[Finding, ...] = ()
    form: str = "sform"  # the header field that `world_from_voxel` came from
    other_world: Affine | None = None  # from this world to the other form's, where they differ


def read_mask(path: Path, settings: MaskSettings) -> Ventricle:
    """The ED ventricle of whatever a user gives as the mask."""
    if not path.exists():
        raise VndmError(f"Cannot read {path}: no such file. Check the path.")
    return read_single(Source(path.parent, path.name), settings)


def read_single(source: Source, settings: MaskSettings) -> Ventricle:
    """The ventricle of a 3D file, or the fullest one of a 4D file."""
    return _phases([source], settings)[0]


def read_pair(subject: Subject, settings: MaskSettings) -> tuple[Ventricle, Ventricle]:
    if subject.problem:
        raise SubjectError(subject.problem)
    phases = _phases(list(subject.sources), settings)
    if len(phases) < 2:
        raise SubjectError(
            f"{subject.sources[0].name} has one labelled frame and no partner. Put ED and ES in "
            "the file names, or name them with preprocess.masks.ed_glob and es_glob."
        )
    return phases[0], phases[1]


def _phases(sources: list[Source], settings: MaskSettings) -> list[Ventricle]:
    """The frames with the largest and the smallest cavity, in that order."""
    frames = []
    for source in sources:
        volume = read_volume(source, settings)
        labelled = [t for t in range(volume.values.shape[3]) if volume.values[..., t].any()]
        if not labelled:
            raise SubjectError(f"{source.name} has no labelled voxel. Export the mask again.")
        for frame in labelled:
            name = source.name + (f" frame {frame}" if volume.values.shape[3] > 1 else "")
            frames.append(_Frame(name, volume, frame))
    labels = settings.labels or frames[0].identify()
    sizes = [frame.cavity_ml(labels) for frame in frames]
    largest, smallest = int(np.argmax(sizes)), int(np.argmin(sizes))
    if len(frames) > 1 and largest == smallest:
        raise SubjectError("every frame has the same cavity. Check that ED and ES differ.")
    phases = [frames[i].ventricle(labels) for i in dict.fromkeys([largest, smallest])]
    if len(sources) == 2 and largest > smallest:
        note = "ED and ES were swapped: the larger cavity is taken as ED"
        phases[0] = replace(phases[0], notes=(*phases[0].notes, note))
    return phases


class _Frame:
    """A frame cropped to its labels, with axes in one order whatever the file's."""

    def __init__(self, name: str, volume: Volume, frame: int) -> None:
        self.name, self.volume = name, volume
        order = nib.orientations.io_orientation(volume.world_from_voxel)
        values = nib.orientations.apply_orientation(volume.values[..., frame], order)
        reorder = nib.orientations.inv_ornt_aff(order, volume.values.shape[:3])
        boxes = ndimage.find_objects((np.abs(values) > 0.05).astype(np.uint8))
        if not boxes:
            raise SubjectError(f"{name} has no labelled voxel. Export the mask again.")
        self.affine = volume.world_from_voxel @ reorder
        self.affine[:, 3] = self.affine @ [*(edge.start for edge in boxes[0]), 1]
        border = np.ones(values.shape, bool)
        border[1:-1, 1:-1, 1:-1] = False
        self.border = border[boxes[0]].copy()
        self.voxel_ml = abs(np.linalg.det(self.affine)) / 1000
        try:
            self.values = snap_to_labels(values[boxes[0]].copy())
        except SubjectError as error:
            raise SubjectError(f"{name}: {error}") from error

    def identify(self) -> Labels:
        try:
            return identify_labels(self.values)
        except SubjectError as error:
            cut = (
                " The edge of the image cuts through the labels, which may have opened the wall; "
                "to use it anyway, also set preprocess.masks.allow_cropped."
            )
            hint = cut if self.values[self.border].any() else ""
            raise SubjectError(f"{self.name}: {error}{hint}") from error

    def cavity_ml(self, labels: Labels) -> float:
        return float((self.values == labels.cavity).sum() * self.voxel_ml)

    def ventricle(self, labels: Labels) -> Ventricle:
        try:
            cavity, wall, rv = regions_of(self.values, labels)
        except SubjectError as error:
            raise SubjectError(f"{self.name}: {error}") from error
        self._check_size(wall)
        spacing = voxel_spacing(self.affine)
        thick = spacing.max() >= THICK_SLICE_MM and spacing.max() > 1.5 * np.median(spacing)
        slice_axis = int(spacing.argmax()) if thick else None
        rv_label = "no RV" if labels.rv is None else f"RV {labels.rv:g}"
        notes = [self.name, self.volume.description]
        notes.append(f"cavity {labels.cavity:g}, wall {labels.wall:g}, {rv_label}")
        solid = cavity | wall
        if filled := cleaning.fill_missing_slices(cavity, solid):
            notes.append(f"{filled} missing slice interpolated")
        whole = solid.sum()
        solid = cleaning.without_islands(solid, slice_axis)
        if solid.sum() < 0.9 * whole or not (cavity & solid).any():
            raise SubjectError(
                f"{self.name}: the ventricle is in separate pieces, as when several slices in a "
                "row are unlabelled. Label the missing slices."
            )
        cavity = cleaning.with_papillary_muscles(cavity & solid, solid, spacing)
        return Ventricle(
            cavity=cavity,
            solid=solid,
            rv=rv,
            border=self.border,
            world_from_voxel=self.affine,
            slice_axis=slice_axis,
            file_affine=self.volume.world_from_voxel,
            oriented=self.volume.oriented,
            cavity_ml=float(cavity.sum() * self.voxel_ml),
            wall_ml=float((solid & ~cavity).sum() * self.voxel_ml),
            notes=tuple(notes),
            findings=(NO_ORIENTATION,) * (not self.volume.oriented) + (NO_RV,) * (not rv.any()),
        )

    def _check_size(self, wall: Voxels) -> None:
        wall_ml = wall.sum() * self.voxel_ml
        if not PLAUSIBLE_WALL_ML[0] < wall_ml < PLAUSIBLE_WALL_ML[1]:
            raise SubjectError(
                f"{self.name}: the wall measures {wall_ml:.3g} ml ({self.volume.description}), "
                "which no human heart does. Check preprocess.masks.units, affine and labels."
            )
