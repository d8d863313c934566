"""Training batches, read lazily from HDF5."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from vndm.core.arrays import Trajectory, Wall
from vndm.geometry.mesh import sub_grid
from vndm.geometry.planes import turn_about_z
from vndm.paper.networks.cues import Cues
from vndm.paper.networks.inference import Normalisation, hierarchy_of
from vndm.paper.networks.neighbours import Level, join_hierarchies
from vndm.paper.training.schedule import Schedule
from vndm.paper.training.slots import RankBatches
from vndm.simulation.cycle import count_frames, read_material_points
from vndm.tags.observations import Observations, read_observations

# Per loading process; each takes about 1 MB at the paper's size.
MOST_REMEMBERED = 1000


@dataclass(frozen=True)
class SubjectFiles:
    cycle: Path
    tags: Path


@dataclass(frozen=True)
class Batch:
    walls: Tensor  # (frame, subject, layer, u, v, 3), normalised
    cues: list[list[Cues]]  # by step, then by subject
    hierarchy: list[Level]

    def to(self, device: torch.device) -> "Batch":
        cues = [[one.to(device) for one in step] for step in self.cues]
        return Batch(
            self.walls.to(device, non_blocking=True),
            cues,
            [level.to(device) for level in self.hierarchy],
        )


class Batches(RankBatches[Batch]):
    def __init__(
        self, files: list[SubjectFiles], schedule: Schedule, rank: int, ranks: int
    ) -> None:
        super().__init__(schedule.settings, rank, ranks)
        self.files, self.schedule = files, schedule
        self.lengths = {one: count_frames(one.cycle) for one in files}
        self.shortest = min(self.lengths.values())
        self.remembered: dict[SubjectFiles, tuple[Normalisation, list[Level]]] = {}

    def batch(self, step: int) -> Batch:
        seed, (epoch, position) = self.settings.seed, divmod(step, self.schedule.steps_per_epoch)
        order = np.random.default_rng([seed, 0, epoch]).permutation(len(self.files))
        grid = self.schedule.grid(step)
        frames = min(self.schedule.frames(step), self.shortest)
        samples = []
        for slot, rng in self.slots(step, stream=2):
            files = self.files[order[(position * self.settings.batch_size + slot) % len(order)]]
            samples.append(self._sample(files, frames, grid, rng))
        walls, cues, hierarchies = zip(*samples, strict=True)
        by_step = [list(one) for one in zip(*cues, strict=True)]
        return Batch(torch.stack(walls, dim=1), by_step, join_hierarchies(list(hierarchies)))

    def _sample(
        self, files: SubjectFiles, frames: int, grid: tuple | None, rng: np.random.Generator
    ) -> tuple[Tensor, list[Cues], list[Level]]:
        first = int(rng.integers(self.lengths[files] - frames + 1))
        walls = read_material_points(files.cycle, slice(first, first + frames))
        tags = read_observations(files.tags, range(first, first + frames))
        if grid or self.settings.augment:
            ed = read_material_points(files.cycle, slice(1))[0]
            if grid:
                rings, phase = drawn_rings(ed.shape[1], grid[0], rng), rng.random()
                ed, walls = (sub_grid(w[..., rings, :, :], grid, phase) for w in (ed, walls))
            if self.settings.augment:
                ed, walls, tags = _turned_and_maybe_reversed(ed, walls, tags, rng)
            normalisation, hierarchy = self._prepare(ed)
        else:
            normalisation, hierarchy = self._prepare_once(files)
        cues = [normalisation.cues(tags, step) for step in range(frames - 1)]
        points = torch.from_numpy(normalisation.apply(walls))
        if grid:  # a search on the full grid would make the loader the slower side
            cues[0] = cues[0].searched_from(points[0].reshape(-1, 3), self.settings.cue_neighbours)
        return points, cues, hierarchy

    def _prepare(self, ed: Wall) -> tuple[Normalisation, list[Level]]:
        normalisation = Normalisation.of(ed, self.settings.extent)
        return normalisation, hierarchy_of(normalisation.apply(ed), self.settings)

    def _prepare_once(self, files: SubjectFiles) -> tuple[Normalisation, list[Level]]:
        """Unaltered, a subject's ED wall gives the same hierarchy in every epoch."""
        if files not in self.remembered:
            normalisation, levels = self._prepare(read_material_points(files.cycle, slice(1))[0])
            if len(self.remembered) >= MOST_REMEMBERED:
                return normalisation, levels
            small = torch.int16 if len(levels[0].own) < 1 << 15 else torch.int32
            self.remembered[files] = normalisation, [level.indexed_by(small) for level in levels]
        normalisation, levels = self.remembered[files]
        return normalisation, [level.indexed_by(torch.int64) for level in levels]


def drawn_rings(rings: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """The apex, the base, and evenly spaced rings between, shifted so that each gets its turn."""
    chosen = np.linspace(0, rings - 1, min(count, rings))
    chosen[1:-1] += rng.uniform(-1, 1) * (chosen[1] - 1)
    return np.floor(chosen + 0.5).astype(int)


def _turned_and_maybe_reversed(
    ed: Wall, walls: Trajectory, tags: Observations, rng: np.random.Generator
) -> tuple[Wall, Trajectory, Observations]:
    angle = rng.uniform(0, 2 * np.pi)
    order = slice(None, None, rng.choice([1, -1]))
    points = turn_about_z(tags.points[order], angle)
    tags = replace(tags, points=points, valid=tags.valid[order], active=tags.active[order])
    return turn_about_z(ed, angle), turn_about_z(walls[order], angle), tags
