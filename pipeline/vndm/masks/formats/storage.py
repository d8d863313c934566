"""The ways to store labels, each turned into label maps: layers, one-hot, probabilities."""

import numpy as np

from vndm.core.arrays import Voxels
from vndm.core.errors import SubjectError

MAX_LABELS = 32
FULL_SCALES = (1.0, 100.0, 255.0)  # the values that stand for certainty
RESAMPLED = (
    "many values lie between labels, as after linear resampling. Resample the mask with "
    "nearest neighbours."
)


def looks_greyscale(values: np.ndarray) -> bool:
    """Many levels, and neither the plateaus of a blurred label map nor probabilities."""
    levels, counts = np.unique(np.nan_to_num(values[values != 0]), return_counts=True)
    if len(levels) <= MAX_LABELS or _certainty(values) is not None:
        return False
    if levels[-1] <= 1.001:  # in a slice that misses its structure, a probability stays low
        return bool(counts[levels > 0.1].sum() > 0.1 * values.size)
    bright = np.sort(counts[levels > 0.2 * levels[-1]])
    plateaus = levels[0] > -0.2 * levels[-1] and bright[-4:].sum() > 0.5 * bright.sum()
    return len(np.unique(levels.round())) > MAX_LABELS and not plateaus


def snap_to_labels(values: np.ndarray) -> np.ndarray:
    """Undo the rounding errors of float storage, such as 0.988 for 1."""
    if looks_greyscale(values):
        raise SubjectError("this is a grey-scale image, not a label map. Give the segmentation.")
    if values.dtype.kind == "f":
        labelled = values[np.abs(values) > 0.05]
        if not labelled.size or (np.abs(labelled - labelled.round()) > 0.2).mean() < 0.02:
            values = values.round()
        elif len(np.unique(labelled)) <= MAX_LABELS // 4:
            values = values.astype(float).round(3)
        else:
            raise SubjectError(RESAMPLED)
    if len(np.unique(values)) > MAX_LABELS + 1:
        raise SubjectError(RESAMPLED)
    return values


def as_probability(values: np.ndarray) -> np.ndarray | None:
    """One structure as values from 0 to 1, or None for anything else, such as a label map."""
    top = values.max()
    if not ((values != 0) & (values != top)).any():
        return values != 0
    certainty = _certainty(values)
    return None if certainty is None else values.astype(np.float32) / certainty


def _certainty(values: np.ndarray) -> float | None:
    """The full scale of a probability map: many levels, mostly near nothing or near that."""
    top = float(values.max())
    full = next((full for full in FULL_SCALES if 0.5 * full < top < 1.001 * full), None)
    if full is None or values.min() < -1e-3 * full:
        return None
    present = values[values > 0.25 * full]
    levels, counts = np.unique(present, return_counts=True)
    # A second plateau is a second label.
    plateau = counts[levels < 0.9 * top].max(initial=0) > 0.15 * present.size
    decided = (present > 0.7 * top).mean() > 0.35
    return full if len(levels) > MAX_LABELS // 4 and decided and not plateau else None


def label_maps(values: np.ndarray, layered: bool) -> tuple[np.ndarray, float]:
    """(i, j, k, frame) labels of any array, and the share by which its structures overlap."""
    if values.dtype.kind == "f":
        values = np.nan_to_num(values, posinf=0, neginf=0)
    if values.ndim == 4 and len(values) < min(6, values.shape[3]) and values.sum(0).max() < 1.03:
        raise SubjectError("its channels come first. Move them to the last axis.")
    if sum(size > 1 for size in values.shape[3:]) == 2:
        values = values.reshape(*values.shape[:3], -1, values.shape[-1])
        frames = [label_maps(values[:, :, :, t], True) for t in range(values.shape[3])]
        return np.concatenate([one for one, _ in frames], axis=3), max(o for _, o in frames)
    values = values.reshape(*values.shape[:3], -1)
    channels = list(np.moveaxis(values, 3, 0))
    if len(channels) == 1 and _certainty(values) is None:
        return values, 0.0
    if len(channels) > 1 and (full := _shared_certainty(values)):
        shares = [channel.astype(np.float32) / full for channel in channels]
        structures: list[np.ndarray] | None = [one for one in shares if not _is_background(one)]
    else:
        structures = _structures(channels, layered)
    if not structures:
        return values, 0.0
    if not layered and len(structures) > 1 and all_hollow(structures):  # a wall in each frame
        return np.stack([one > 0.5 for one in structures], axis=3).astype(np.uint8), 0.0
    labels, overlap = merge_structures(structures)
    return labels[..., None], overlap


def _shared_certainty(values: np.ndarray) -> float | None:
    """The full scale of channels that share out each voxel, as a softmax does."""
    top = float(values.max())
    full = next((full for full in FULL_SCALES if 0.5 * full < top < 1.001 * full), None)
    if full is None or values.min() < 0 or not ((values > 0) & (values < top)).any():
        return None
    return full if values.sum(axis=3, dtype=np.float32).max() < 1.03 * full else None


def _structures(channels: list[np.ndarray], layered: bool) -> list[np.ndarray] | None:
    structures = []
    for channel in channels:
        probability = as_probability(channel) if channel.max() > 0.05 else channel > 1
        if probability is None and not layered:
            return None
        if probability is None:
            labels = snap_to_labels(channel)
            structures += [labels == label for label in np.unique(labels) if label]
        elif not _is_background(probability):
            structures.append(probability)
    return structures


def _is_background(probability: np.ndarray) -> bool:
    corners = probability[np.ix_(*[[0, -1]] * 3)]
    return bool(corners.mean() > 0.7)


def all_hollow(structures: list[np.ndarray]) -> bool:
    """Whether each is a wall, as in the frames of a cine or the files of several hearts."""
    return all(_is_hollow(one > 0.5) for one in structures if (one > 0.5).any())


def _is_hollow(region: Voxels) -> bool:
    middle = np.argwhere(region).mean(axis=0).round().astype(int)
    return not region[tuple(middle)]


def merge_structures(structures: list[np.ndarray]) -> tuple[np.ndarray, float]:
    """Labels counted from 1. Where structures overlap the smaller wins, as a cavity must within
    a filled outer contour. Also the largest overlap that is not such a nesting, as a share."""
    if len(structures) > MAX_LABELS:
        raise SubjectError(f"it holds {len(structures)} structures. Keep those of the ventricles.")
    labels, overlap = np.zeros(structures[0].shape, np.uint8), 0.0
    if any(one.dtype != bool for one in structures):
        best = 1 - np.sum(structures, axis=0, dtype=np.float32)
        for label, one in enumerate(structures, 1):
            labels[one > best] = label
            best = np.maximum(best, one)
    regions = [one > 0.5 for one in structures]
    painted = np.zeros(labels.shape, bool)
    for index in np.argsort([-region.sum() for region in regions], kind="stable"):
        region = regions[index]
        if region.any() and (shared := float(painted[region].mean())) < 0.9:
            overlap = max(overlap, shared)
        labels[region], painted[region] = index + 1, True
    return labels, overlap
