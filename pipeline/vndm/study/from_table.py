"""The fit to a table of tracked tags."""

import logging
from dataclasses import replace
from pathlib import Path

from vndm.alignment.shifts import surface_error_mm
from vndm.alignment.tables import fit_share, place_tags
from vndm.core.arrays import Trajectory, Wall
from vndm.core.errors import VndmError
from vndm.core.findings import Finding
from vndm.fit.settings import TagFitSettings
from vndm.fit.tracks.fit import fit_tracks
from vndm.masks.settings import MaskSettings
from vndm.paper.baselines.methods import trusted
from vndm.paper.baselines.settings import RefinedSettings
from vndm.study.fitted import Fitted, PlaneFit, mean_mm
from vndm.study.wall import StudyWall, best_form
from vndm.tags.inputs import TagTable
from vndm.tags.observations import Observations

log = logging.getLogger("vndm")


def fit_table(
    table: TagTable, wall: StudyWall, mask: Path, settings: MaskSettings, model: Path | None
) -> Fitted:
    wall = best_form(wall, mask, settings, lambda one: fit_share(table, one.placement))
    placed, ed = place_tags(table, wall.placement), wall.placement.ed
    tags, findings = placed.observations, list(placed.findings)
    method, guess = _guess(model, ed, tags, findings) if model else ("tag_fit", None)
    log.info("Fitting the motion to %d tags in %d frames", *tags.valid.shape[::-1])
    fit = fit_tracks(ed, tags, TagFitSettings(), guess, wall.placement.surface_sd_mm)
    residuals, places = fit.residuals_mm(), tags.first_seen()
    planes = [
        PlaneFit(
            name,
            tags.normals[plane],
            places[tags.plane == plane] - fit.lines.shift[plane],
            mean_mm(residuals[:, fit.observations.plane == plane]),
        )
        for plane, name in enumerate(table.plane_names)
    ]
    first = (places - fit.lines.shift[tags.plane])[tags.valid[0]]
    sd_mm = max(
        wall.placement.surface_sd_mm, surface_error_mm(wall.placement.gauge, first, fit.noise)
    )
    return Fitted(
        replace(wall, placement=replace(wall.placement, surface_sd_mm=sd_mm)),
        fit.motion(),
        planes,
        placed.offset_mm,
        mean_mm(residuals),
        mean_mm(fit.held_out_mm()),
        findings,
        table.first_frame,
        None if tags.times_ms is None else fit.times,
        method=method,
    )


def _guess(
    model: Path, ed: Wall, tags: Observations, findings: list[Finding]
) -> tuple[str, Trajectory]:
    """The method's name, and the mean of its prior."""
    # Only a network needs torch, which takes seconds to import.
    from vndm.paper.networks.checkpoints import read_network
    from vndm.paper.networks.inference import roll_out

    network, trained_on = read_network(model)
    if len(set(tags.is_sax)) < 2:
        raise VndmError("A network needs both views, and the tags show one. Leave out --model.")
    if trained_on != "grid":
        message = (
            "The model was trained on the paper's mesh points, which move unlike a scanner's "
            "tags. Train it with clip.tags: grid."
        )
        findings.append(Finding("model_trained_on_mesh", "warning", message))
    method = "from_ed_refined" if network.settings.from_ed else "vndm_refined"
    return method, trusted(roll_out(network, ed, tags).walls, RefinedSettings())
