"""What a trajectory says about the heart: regional strain, rotation, twist and volumes."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vndm.analysis.certainty import Coverage, StandardErrors
from vndm.analysis.cycle import at_peak, dyssynchrony, over_cycle, peak, untwisting_rate
from vndm.analysis.means import regional, strain_means
from vndm.analysis.segments import IN_REGION, segment_of, segment_thickness, segment_weights
from vndm.analysis.strain import (
    COMPONENTS,
    SHEARS,
    cell_means,
    cell_tensors,
    directions_in_cells,
    in_plane_radial_strains,
    to_engineering,
)
from vndm.core.arrays import Trajectory, Vector, Wall
from vndm.geometry.mesh import enclosed_volume_ml
from vndm.geometry.rings import point_rotation_deg

__all__ = ["Coverage", "CardiacMeasures", "StandardErrors", "analyse"]

MUSCLE_G_PER_ML = 1.05


@dataclass(frozen=True)
class CardiacMeasures:
    """In real units, and NaN where the scan cannot tell. docs/strain.md defines each measure."""

    cell_segment: np.ndarray  # (layer, u, v)
    cell_strain: np.ndarray  # (frame, layer, u, v, component)
    segment_curves: dict[str, np.ndarray]  # each (frame, segment)
    region_curves: dict[str, np.ndarray]  # each (frame, region)
    segment_rotation_deg: np.ndarray  # (frame, segment)
    region_rotation_deg: np.ndarray  # (frame, region)
    thickness_ed_mm: np.ndarray  # (segment,)
    twist_deg: np.ndarray
    twist_length_mm: float
    cavity_ml: np.ndarray
    wall_ml: np.ndarray
    edv_ml: float
    wall_ed_ml: float
    es: int
    times_ms: np.ndarray | None
    engineering: bool
    scale: float
    errors: StandardErrors

    @property
    def global_curves(self) -> dict[str, np.ndarray]:
        """Each (frame,), over the known segments among 1-16."""
        return {name: curves[:, 0] for name, curves in self.region_curves.items()}

    @property
    def wall_mass_g(self) -> float:
        return MUSCLE_G_PER_ML * self.wall_ed_ml

    @property
    def segment_strain(self) -> np.ndarray:
        """(frame, segment, component)"""
        return np.stack([self.segment_curves[name] for name in COMPONENTS], axis=-1)

    @property
    def global_strain(self) -> np.ndarray:
        """(frame, component)"""
        return np.stack([self.global_curves[name] for name in COMPONENTS], axis=-1)

    def segment_measures(self) -> dict[str, np.ndarray]:
        """One value per segment for each measure over the cycle."""
        return over_cycle(self.segment_curves, self.errors.segments, self.es, self.times_ms)

    def summary(self) -> dict[str, Any]:
        """Flat, and None for what is unknown."""
        twist, twist_sd = peak(self.twist_deg), at_peak(self.errors.twist_deg, self.twist_deg)
        esv, esv_sd = self.cavity_ml[self.es], self.errors.cavity_ml[self.es]
        segments = self.segment_measures()
        figures: dict[str, Any] = {
            **{f"peak_{name}": peak(self.global_curves[name]) for name in COMPONENTS},
            "peak_twist_deg": twist,
            "peak_torsion_deg_per_cm": twist / self.twist_length_mm * 10,
            "edv_ml": self.edv_ml,
            "esv_ml": esv,
            "ef_percent": 100 * (1 - esv / self.edv_ml),
            "wall_ed_ml": self.wall_ed_ml,
            "wall_es_ml": self.wall_ml[self.es],
            "peak_twist_deg_sd": twist_sd,
            "peak_torsion_deg_per_cm_sd": twist_sd / self.twist_length_mm * 10,
            "esv_ml_sd": esv_sd,
            "ef_percent_sd": 100 * esv_sd / self.edv_ml,
            **over_cycle(self.global_curves, self.errors.whole, self.es, self.times_ms),
            "untwisting_rate_deg_per_s": untwisting_rate(self.twist_deg, self.es, self.times_ms),
            "dyssynchrony_ms": dyssynchrony(segments["time_to_peak_ecc_ms"]),
            "dyssynchrony_frames": dyssynchrony(segments["frames_to_peak_ecc"]),
            "es_time_ms": np.nan if self.times_ms is None else self.times_ms[self.es],
        }
        return {
            **{name: float(x) if np.isfinite(x) else None for name, x in figures.items()},
            "strain_measure": "engineering" if self.engineering else "green_lagrange",
        }


def analyse(
    walls: Trajectory,
    reference: Wall | None = None,
    *,
    times_ms: np.ndarray | None = None,
    engineering: bool = False,
    rv_insertion: Vector | None = None,
    scale: float = 1.0,
    known: Coverage | None = None,
    errors: StandardErrors | None = None,
) -> CardiacMeasures:
    """Measure `walls` against `reference`, the wall at the moment of tagging (default: the first).

    All are in the heart frame, whose unit is `scale` mm. Means are weighted by reference volume.
    """
    reference, known = walls[0] if reference is None else reference, known or Coverage()
    seen, weights = np.asarray(known.segments, bool), segment_weights(reference, rv_insertion)
    in_cells = directions_in_cells(reference)
    tensors = np.stack([cell_tensors(wall, in_cells) for wall in walls])
    in_plane = in_plane_radial_strains(walls, reference)
    segments, regions = strain_means(tensors, in_plane, weights, seen)
    segment = segment_of(reference, cell_means(reference), rv_insertion)
    cells = np.where(seen[segment - 1, :3], np.moveaxis(tensors[:, :3], 1, -1), np.nan)
    rotation, region_rotation, length = _turning(walls, reference, weights, seen[:, 3])
    twist = (region_rotation[:, 3] - region_rotation[:, 1]) * (1 if known.twist else np.nan)
    thickness = segment_thickness(reference, weights) * scale
    cavity, wall = _volumes_ml(np.concatenate([reference[None], walls])) * scale**3
    volumes_known = 1.0 if known.volumes else np.nan
    function = CardiacMeasures(
        cell_segment=segment,
        cell_strain=cells,
        segment_curves=segments,
        region_curves=regions,
        segment_rotation_deg=rotation,
        region_rotation_deg=region_rotation,
        thickness_ed_mm=np.where(known.ed_volumes | seen.any(axis=1), thickness, np.nan),
        twist_deg=twist,
        twist_length_mm=length * scale,
        cavity_ml=cavity[1:] * volumes_known,
        wall_ml=wall[1:] * volumes_known,
        edv_ml=float(cavity[0]) if known.ed_volumes else np.nan,
        wall_ed_ml=float(wall[0]) if known.ed_volumes else np.nan,
        es=_end_systole(
            [cavity[1:] * volumes_known, regions["ecc"][:, 0], regions["ell"][:, 0], cavity[1:]]
        ),
        times_ms=None if times_ms is None else np.asarray(times_ms, float),
        engineering=False,
        scale=scale,
        errors=_known_errors(errors or StandardErrors.unknown(len(walls)), known, scale),
    )
    return _as_engineering(function) if engineering else function


def _end_systole(candidates: list[np.ndarray]) -> int:
    """The lowest frame of the first curve that is known."""
    return next((int(curve.argmin()) for curve in candidates if np.isfinite(curve).all()), 0)


def _volumes_ml(walls: Trajectory) -> np.ndarray:
    """(cavity or wall, frame)"""
    inner, outer = np.array([[enclosed_volume_ml(wall[at]) for wall in walls] for at in (0, -1)])
    return np.stack([inner, outer - inner])


def _turning(
    walls: Trajectory, reference: Wall, weights: np.ndarray, seen: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """The rotation of segments and of regions, and the length that twist is measured over."""
    volume = weights.sum(axis=(1, 2, 3))
    turned = cell_means(point_rotation_deg(reference, walls)[..., None])[..., 0]
    rotation = np.tensordot(turned, weights, ((1, 2, 3), (1, 2, 3))) / volume
    height = np.tensordot(weights, cell_means(reference)[..., 2], 3) / volume
    _, base, _, apex = regional(height[None], volume * seen)[0]
    return np.where(seen, rotation, np.nan), regional(rotation, volume * seen), float(base - apex)


def _known_errors(errors: StandardErrors, known: Coverage, scale: float) -> StandardErrors:
    seen = np.asarray(known.segments, bool)
    return StandardErrors(
        np.where(seen, errors.segments, np.nan),
        np.where(seen[:16, :3].any(axis=0), errors.whole, np.nan),
        np.where(known.twist, errors.twist_deg, np.nan),
        np.where(known.volumes, errors.cavity_ml * scale**3, np.nan),
        np.asarray(errors.mostly_prior, bool),
        np.where(IN_REGION[1:] @ seen, errors.levels, np.nan),
    )


def _as_engineering(green: CardiacMeasures) -> CardiacMeasures:
    """The means are converted, so that the two kinds of table follow from each other."""

    def converted(curves: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {name: x if name in SHEARS else to_engineering(x) for name, x in curves.items()}

    def stretch(strain: np.ndarray) -> np.ndarray:
        return np.maximum(1 + to_engineering(strain), 1e-6)

    segment_sds = green.errors.segments.copy()
    segment_sds[..., :3] /= stretch(green.segment_strain)
    whole_sds = green.errors.whole / stretch(green.global_strain)
    level_sds = green.errors.levels.copy()
    level_sds[..., :3] /= stretch(np.stack([green.region_curves[c][:, 1:] for c in COMPONENTS], -1))
    return replace(
        green,
        cell_strain=to_engineering(green.cell_strain),
        segment_curves=converted(green.segment_curves),
        region_curves=converted(green.region_curves),
        engineering=True,
        errors=replace(green.errors, segments=segment_sds, whole=whole_sds, levels=level_sds),
    )
