"""The fit to a scan's images: which steps are taken, and in what order."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree
from tqdm import tqdm

from vndm.core.arrays import Points, Wall
from vndm.geometry.mesh import interpolation_matrix, material_grid
from vndm.geometry.splines import WallBasis
from vndm.images.appearance import Appearance, Evidence
from vndm.images.borders import REACH_MM, Placing, measure_borders
from vndm.images.search import Search
from vndm.images.start import Start
from vndm.images.term import ImageTerm
from vndm.images.views import Stack, View
from vndm.recovery.settings import TagFitSettings
from vndm.recovery.tag_fit.motion import Motion
from vndm.recovery.tag_fit.reference import Reference
from vndm.recovery.tag_fit.sightings import Equations
from vndm.recovery.tag_fit.solver import Solver

PLAN = (
    "borders", "rough+whiten", "rough", "borders", "exact+learn", "exact", "exact",
    "borders", "exact+learn+settle", "exact", "exact",
)  # fmt: skip
BAND_MM = 2.0
NEAR_WALL_MM = 3.0
HELD_OUT_EVERY, HELD_OUT_BLOCK_MM = 5, 12.0
BORDER_FRAMES = 2  # every so many frames are enough to place the borders
EDGE_GRID = (2, 16, 20)
EDGE_LIMITS_MM = (-1.0, 2.5)
ROUGH_TEMPER, EXACT_TEMPER = 0.15, 0.5
MODEL_ERROR_MM = 0.35


class ImageFit:
    def __init__(
        self, ed: Wall, views: list[View], settings: TagFitSettings, surface_sd_mm: float
    ) -> None:
        self.stack, self.surface_sd_mm = Stack(views), surface_sd_mm
        self.reference = Reference(
            ed, WallBasis(settings.rings, settings.around, settings.depth_terms)
        )
        self.term = ImageTerm(self.stack, self.reference)
        sees_length = not all(view.is_sax for view in views)
        self.solver = Solver(self.reference, self.term.timeline, settings, sees_length)
        self.times = views[self.stack.leader].times_ms
        offset, self.agreement = Search(ed, views).best()
        self.term.shift += offset
        self.term.shift_mean += offset
        self._wall = KDTree(ed.reshape(-1, 3))
        self.mask_errors = np.zeros((np.prod(EDGE_GRID), 2))
        total = len(self.term.timeline.knots) + 3 * len(PLAN)
        with tqdm(desc="fitting the images", total=total, disable=None, leave=False) as bar:
            for amount in self._run():
                bar.update(amount)

    def _run(self) -> Iterator[int]:
        start = Start(self.term, self.solver)
        yield from (1 for _ in start.run())
        self.solver.controls = start.controls
        self.solver.time.follow(start.controls)
        for number, action in enumerate(PLAN):
            if action == "borders":
                self._place()
            else:
                self._step(action, last=number == len(PLAN) - 1)
            yield 3

    def _place(self) -> None:
        term, controls = self.term, self.solver.controls
        cells, geometry = term.follow(term.cells(controls, REACH_MM - 1, BORDER_FRAMES), controls)
        self.borders = measure_borders(cells, geometry, term.pixels(cells, geometry), self.stack)
        if len(self.borders.series):
            placing = Placing(self.borders, term.shift, self.surface_sd_mm)
            term.shift, term.shift_mean = placing.mean, placing.mean
            term.shift_precision = np.linalg.inv(placing.covariance)
            places = self.reference.evaluate(material_grid(EDGE_GRID))[0]
            self.mask_errors = placing.mask_errors(places).clip(*EDGE_LIMITS_MM)
        self.cells = term.cells(controls, BAND_MM)
        self.appearance = Appearance(self.cells, self.stack)

    def look(self) -> None:
        self.cells, self.geometry = self.term.follow(self.cells, self.solver.controls)
        edges = (
            interpolation_matrix(EDGE_GRID, self.cells.material.clip(0, [1, 7, 1]))
            @ self.mask_errors
        )
        self.pixels = self.term.pixels(self.cells, self.geometry, edges)

    def _tempered(self, evidence: Evidence, temper: float) -> Evidence:
        """No cell is surer than the model is true."""
        wave = self._wave_sizes()
        sure = np.trace(evidence.curvature, axis1=1, axis2=2) / 2
        share = (temper / (1 + temper * sure * (MODEL_ERROR_MM * wave) ** 2)).astype(np.float32)
        return replace(
            evidence,
            curvature=evidence.curvature * share[:, None, None],
            pull=evidence.pull * share[:, None],
        )

    def _step(self, action: str, last: bool) -> None:
        self.look()
        if "rough" in action:
            evidence = self._tempered(self.appearance.rough(self.pixels), ROUGH_TEMPER)
        else:
            self.evidence = self.appearance.exact(self.pixels, self.term.profile)
            evidence = self._tempered(self.evidence, EXACT_TEMPER)
        self.sightings, self.kept = self.term.sightings(
            self.cells, self.geometry, self.pixels, evidence
        )
        data = Equations(self.sightings)
        if "settle" in action:
            self.solver.settle_volume()
        step = self.solver.step(data, whiten="whiten" in action, learn_space="learn" in action)
        self.term.update(data, step)
        if not last:
            self.solver.learn_time(data, step)
            if "exact" in action:
                self.term.learn()

    def near_wall(self, places: Points) -> np.ndarray:
        return np.isfinite(self._wall.query(places, distance_upper_bound=NEAR_WALL_MM)[0])

    def held_out_change_mm(self) -> np.ndarray:
        """(cell, direction): how the fit's angles change without a fifth of the wall; else NaN."""
        block = np.floor(self.geometry.origin[self.kept] / HELD_OUT_BLOCK_MM).astype(int)
        held_out = (block @ [1, 2, 3] + self.cells.series[self.kept]) % HELD_OUT_EVERY == 0
        data = Equations(self.sightings.weighted(1.0 - held_out))
        moved = data.moved(self.solver.trial_step(data))
        waves = self.pixels.waves[self.kept] / self._wave_sizes()[self.kept, None, None]
        change = np.full((len(self.kept), 2), np.nan)
        change[np.flatnonzero(self.kept)[held_out]] = -np.einsum("ndi,ni->nd", waves, moved)[
            held_out
        ]
        return change

    def _wave_sizes(self) -> np.ndarray:
        return np.linalg.norm(self.stack.waves[:, 0], axis=1)[self.cells.series]

    def motion(self) -> Motion:
        return Motion.of(self.solver, self.times, self.term.shift, 0.0)
