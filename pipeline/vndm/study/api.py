"""From a mask and tracked tags to 3D motion and strain."""

import logging
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from vndm.analysis.function import analyse
from vndm.analysis.strain import cell_edges, cell_volumes
from vndm.core.arrays import Points, Trajectory, Wall, transform
from vndm.core.errors import VndmError
from vndm.core.records import stamp
from vndm.geometry.mesh import interpolate_layers, layer_gaps
from vndm.masks.anatomy import find_anatomy
from vndm.masks.clouds import make_clouds
from vndm.masks.nifti import Source
from vndm.masks.settings import CloudSettings, load_mask_settings
from vndm.masks.ventricle import read_single
from vndm.networks.checkpoints import read_network
from vndm.networks.inference import roll_out
from vndm.recovery.methods import refine
from vndm.recovery.settings import RefinedSettings, TagFitSettings
from vndm.recovery.tag_fit.solver import Motion, fit_motion
from vndm.reporting.outputs import check_destination, write_result
from vndm.reporting.result import Recovery
from vndm.shape.refine import refine_wall
from vndm.shape.scores import surface_error_mm
from vndm.shape.settings import ShapeRefinement
from vndm.study.placement import FAR_FROM_WALL_MM, NEAR_WALL_MM, Placement, observe
from vndm.study.trust import assess
from vndm.tags.inputs import read_points, read_tags
from vndm.tags.observations import Observations

PathLike = str | os.PathLike[str]
GRID, LAYERS = (50, 50), 5
POOR_MM = 1.5

log = logging.getLogger("vndm")


def recover(
    mask: PathLike,
    tags: PathLike,
    *,
    out: PathLike | None = None,
    points: PathLike | None = None,
    model: PathLike | None = None,
    lps: bool = False,
    params: PathLike | None = None,
) -> Recovery:
    """Recover a study, and write all result files to `out` if it is given.

    `model` is a checkpoint trained by the pipeline; `lps` says that both tables are in DICOM's
    coordinates; `params` is a YAML file whose `preprocess.masks` settle an ambiguous mask.
    Raises `VndmError` for input that cannot be right.
    """
    if out is not None:
        check_destination(Path(out), [Path(p) for p in (mask, tags, points, model) if p])
    table, warnings = read_tags(Path(tags)), list[str]()
    named = read_points(Path(points)) if points else None
    fit = _method(Path(model) if model else None, warnings)
    with threadpool_limits(1):  # these matrices are too small to gain from threads
        log.info("Fitting the wall to the mask")
        placement, mask_figures = _place_wall(Path(mask), params, lps, warnings)
        observations, tag_warnings = observe(table, placement)
        warnings += tag_warnings
        if named:
            _check_points(*named, placement, warnings)
        log.info("Fitting the motion to %d tags in %d frames", *observations.valid.shape[::-1])
        motion = fit(placement.ed, observations)
        walls, world_from_heart = motion.trajectory(), np.linalg.inv(placement.heart_from_world)
        log.info("Checking it on tags left out of a second fit")
        quality = assess(
            motion,
            observations,
            lambda fewer: fit(placement.ed, fewer),
            table.plane_names,
            world_from_heart,
        )
    warnings += _doubts(walls, quality)
    function, paths = analyse(walls), None
    if named:
        moved = transform(world_from_heart, motion.paths(placement.to_heart(named[1])))
        index = pd.MultiIndex.from_product(
            [named[0], np.arange(len(walls)) + table.first_frame], names=["point", "frame"]
        )
        paths = pd.DataFrame(moved.swapaxes(0, 1).reshape(-1, 3), index, list("xyz")).reset_index()
    summary = {
        **stamp("summary", "world"),
        "method": "vndm_refined" if model else "tag_fit",
        "ed_frame": table.first_frame,
        "es_frame": table.first_frame + function.es,
        **function.summary(),
        "quality": mask_figures | quality,
        "warnings": warnings,
    }
    for warning in warnings:
        log.warning("Warning: %s", warning)
    result = Recovery(
        transform(world_from_heart, walls), paths, summary, function, placement.heart_from_world
    )
    if out is not None:
        write_result(result, Path(out), title=Path(tags).name)
    return result


def _method(model: Path | None, warnings: list[str]) -> Callable[[Wall, Observations], Motion]:
    if model is None:
        return lambda ed, tags: fit_motion(ed, tags, TagFitSettings())
    network, trained_on = read_network(model)
    if trained_on != "grid":
        warnings.append(
            "The model was trained on the paper's mesh points, which move unlike a scanner's "
            "tags. Train it with clip.tags: grid."
        )
    return lambda ed, tags: refine(roll_out(network, ed, tags).walls, tags, RefinedSettings())


def _place_wall(
    mask: Path, params: PathLike | None, lps: bool, warnings: list[str]
) -> tuple[Placement, dict[str, Any]]:
    if not mask.is_file():
        raise VndmError(f"Cannot read {mask}: no such file. Check the path.")
    settings = load_mask_settings(Path(params) if params else None)
    ventricle = read_single(Source(mask.parent, mask.name), settings)
    if not ventricle.oriented:
        warnings.append(
            "The mask's header has no real orientation. If the image is mirrored, anterior and "
            "inferior are swapped and twist has the wrong sign."
        )
    if not ventricle.rv.any():
        warnings.append(
            "The mask has no right ventricle. The septum is assumed to face the patient's right "
            "and front, so the segments' names may be wrong."
        )
    anatomy = find_anatomy([ventricle], settings)
    target = make_clouds([ventricle], anatomy, CloudSettings())[0].dense
    wall = refine_wall(target, GRID, ShapeRefinement())
    if layer_gaps(wall).min() <= 0:
        raise VndmError(
            f"{mask}: the fitted inner and outer walls cross. Check the mask for gaps in the wall."
        )
    placement = Placement(
        interpolate_layers(wall, LAYERS), anatomy.heart_from_world, ventricle.file_affine, lps
    )
    return placement, {
        "mask": "; ".join(ventricle.notes),
        "mask_fit_mm": surface_error_mm(wall, target),
    }


def _check_points(
    names: list[str], points: Points, placement: Placement, warnings: list[str]
) -> None:
    if len(points) >= 10:
        placement.check_on_wall(points, "points")
    distances = placement.distances_mm(placement.to_heart(points))
    if distances.max() > FAR_FROM_WALL_MM:
        raise VndmError(
            f"Point '{names[distances.argmax()]}' is {distances.max():.0f} mm from the wall, where "
            "motion is unknown. Give its place at ED in the tags' coordinates, or remove it."
        )
    if outside := int((distances > NEAR_WALL_MM).sum()):
        warnings.append(f"{outside} points lie outside the wall; their paths are extrapolated.")


def _doubts(walls: Trajectory, quality: dict[str, Any]) -> list[str]:
    doubts = []
    if (quality["held_out_error_mm"] or 0) > POOR_MM:
        doubts.append("Tags left out of the fit are predicted poorly. Check the tracking first.")
    if sum(plane["view"] == "LAX" and plane["tags"] > 0 for plane in quality["planes"]) < 2:
        doubts.append("With one long-axis plane, longitudinal motion away from it is a guess.")
    volumes = cell_volumes(walls[0])
    folded = (
        max(volumes[np.linalg.det(cell_edges(wall)) <= 0].sum() for wall in walls) / volumes.sum()
    )
    if folded > 0.001:
        doubts.append(f"{folded:.1%} of the wall folds over in some frame; strain there is wrong.")
    return doubts
