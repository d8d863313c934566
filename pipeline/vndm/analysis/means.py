"""Every per-frame measure of the cells, averaged over segments, levels and the whole wall."""

import numpy as np

from vndm.analysis.segments import IN_REGION
from vndm.analysis.strain import COMPONENTS, IN_PLANE, PRINCIPAL, SHEARS, principal_strains

DEPTHS = ("endo", "mid", "epi")
# Each measure, and the directions that a scan must show for it.
NEEDS: dict[str, tuple[int, ...]] = {
    **{name: (axis,) for axis, name in enumerate(COMPONENTS)},
    **{f"{name}_{depth}": (axis,) for axis, name in enumerate(COMPONENTS) for depth in DEPTHS},
    **SHEARS,
    **dict.fromkeys(PRINCIPAL, (0, 1, 2)),
    IN_PLANE: (0,),  # the short-axis view, like Ecc
}


def pooled(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The mean of (frame, segment) values. NaN where no segment has any weight."""
    return values @ weights / (weights.sum() or np.nan)


def regional(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(frame, region): the weighted means of (frame, segment) values over each of REGIONS."""
    return np.stack([pooled(np.nan_to_num(values), weights * own) for own in IN_REGION], axis=1)


def _depth_shares(layers: int) -> np.ndarray:
    """(third of the wall, layer of cells): how much of the wall's depth they have in common."""
    thirds, cells = np.linspace(0, 1, 4)[:, None], np.linspace(0, 1, layers + 1)
    return np.maximum(np.minimum(thirds[1:], cells[1:]) - np.maximum(thirds[:-1], cells[:-1]), 0)


def strain_means(
    tensors: np.ndarray, in_plane: np.ndarray, weights: np.ndarray, known: np.ndarray
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Each of NEEDS as (frame, segment), and as (frame, region) over the known segments."""
    frames, _, layers = tensors.shape[:3]
    cells = dict(zip([*COMPONENTS, *SHEARS], tensors.swapaxes(0, 1), strict=True))
    principal = np.stack([principal_strains(now) for now in tensors], axis=1)
    cells |= dict(zip(PRINCIPAL, principal, strict=True)) | {IN_PLANE: in_plane}
    by_layer = weights.reshape(len(weights), layers, -1).transpose(1, 2, 0)
    sums = {
        name: values.reshape(frames, layers, -1).swapaxes(0, 1) @ by_layer
        for name, values in cells.items()
    }  # (layer, frame, segment)
    shares = {"": np.ones(layers)} | dict(zip(DEPTHS, _depth_shares(layers), strict=True))
    segments, regions = {}, {}
    for name, needs in NEEDS.items():
        source, depth = (name, "") if name in cells else name.split("_")
        volume, seen = shares[depth] @ by_layer.sum(axis=1), known[:, needs].all(axis=1)
        means = np.tensordot(shares[depth], sums[source], 1) / np.where(volume > 0, volume, 1)
        segments[name] = np.where(seen & (volume > 0), means, np.nan)
        regions[name] = regional(means, volume * seen)
    return segments, regions
