"""The step of the image fit that moves the series' shifts and the wall to the borders seen."""

from dataclasses import dataclass, replace

import numpy as np

from vndm.alignment.posterior import WallPrior, estimate_layout
from vndm.alignment.surfaces import (
    Offsets,
    SurfaceModes,
    depths_of,
    offsets_at,
    offsets_of,
    wall_between,
)
from vndm.core.arrays import Points, Wall, dot
from vndm.fit.model.reference import Reference
from vndm.fit.model.solver import Solver
from vndm.fit.pixels.borders import REACH_MM, measure_borders
from vndm.fit.pixels.cells import MaterialLocator
from vndm.fit.pixels.term import ImageTerm

BORDER_FRAMES = 2  # every so many frames are enough to place the borders
# The tags count this much against the borders in placing a series. At full weight they move it to
# where its motion suits the prior, by up to 2 mm through a short-axis plane.
TAGS_SHARE_OF_SHIFT = 0.25


@dataclass(frozen=True)
class WallEstimate:
    """Where the images show the wall's surfaces, as offsets from the mask's."""

    modes: SurfaceModes
    prior: WallPrior
    held: bool  # the motion stays on the mask's wall, wherever the images show theirs
    seen: Offsets
    used: Offsets  # of the wall that the motion is on
    sd_mm: float  # of the mid-wall that is seen
    rough_shifts: Points  # the means of the shifts' prior, from the mask's registration

    @classmethod
    def of_mask(cls, ed: Wall, prior: WallPrior, held: bool, shifts: Points) -> "WallEstimate":
        """The estimate before any image is seen."""
        zero = np.zeros((2, *ed.shape[1:3]))
        return cls(SurfaceModes.of(ed), prior, held, zero, zero, prior.smooth, shifts)


def place(
    term: ImageTerm, solver: Solver, wall: WallEstimate
) -> tuple[ImageTerm, Solver, WallEstimate]:
    """All three with the shifts and the surfaces that the borders imply under this motion."""
    term, controls = term.copy(), solver.controls
    cells, geometry = term.locate(term.cells(controls, REACH_MM - 1, BORDER_FRAMES), controls)
    borders = measure_borders(cells, geometry, term.pixels(cells, geometry), term.stack)
    if not len(borders.series):
        return term, solver, wall
    outward = wall.used[borders.surface, *wall.modes.nearest(borders.place, borders.surface)]
    shifts = (term.shift - wall.rough_shifts)[borders.series]
    origin = dot(borders.inward, shifts) + (1 - 2 * borders.surface) * outward
    borders, mask = replace(borders, origin_mm=origin), wall.modes.ed
    layout = estimate_layout(borders, wall.modes, len(term.shift), wall.prior)
    covariance = TAGS_SHARE_OF_SHIFT * layout.shift_covariance
    term.breath_holds.reset_shifts(layout.shifts + wall.rough_shifts, covariance)
    before, depths = depths_of(mask, wall.used), depths_of(mask, layout.offsets)
    wall = replace(wall, seen=offsets_of(mask, depths), sd_mm=layout.sd_mm)
    if wall.held:
        return term, solver, wall
    reference = Reference(wall_between(mask, depths), solver.reference.basis)
    term.locator = MaterialLocator(term.stack, reference)
    relative = (depths - before[0]) / (before[1] - before[0])
    at_controls = offsets_at(relative, reference.basis.control_material())
    return term, solver.on_wall(reference, at_controls), replace(wall, used=wall.seen)
