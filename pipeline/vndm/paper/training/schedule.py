"""What each training step does. All of it follows from the step's number, so a run can resume."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from vndm.paper.networks.motion import Freedom
from vndm.paper.training.settings import TrainSettings

STAGE2_WEIGHT = 2


@dataclass(frozen=True)
class Schedule:
    settings: TrainSettings
    subjects: int

    @property
    def steps_per_epoch(self) -> int:
        return math.ceil(self.subjects / self.settings.batch_size)

    @property
    def stage1_steps(self) -> int:
        if self.settings.from_ed:
            return self.settings.fresh_steps
        return self.settings.stage1_epochs * self.steps_per_epoch

    @property
    def steps(self) -> int:
        if self.settings.from_ed:
            return self.stage1_steps
        return self.stage1_steps + self.settings.stage2_epochs * self.steps_per_epoch

    def frames(self, step: int) -> int:
        return 2 if step < self.stage1_steps else self.settings.stage2_frames

    def freedom(self, step: int) -> Freedom:
        return Freedom(sum(step >= s * self.stage1_steps for s in self.settings.marginal_shares))

    def grid(self, step: int) -> tuple[int, int] | None:
        """The rings and longitudes of this step's sub-grid, or None for the full grid.

        With `sub_grid_powers`, a grid of n x n is drawn with a chance of n^-p, where p goes evenly
        from the first power to the second: most steps are cheap, and the late ones are finer.
        """
        settings, rng = self.settings, np.random.default_rng([self.settings.seed, 1, step])
        if not settings.sub_grids or step >= (1 - settings.full_grid_share) * self.steps:
            return None
        low, high = np.sort(settings.sub_grids, axis=0)
        if settings.sub_grid_powers is None:
            rings, around = rng.integers(low, high, 2, endpoint=True)
        else:
            grids = np.linspace(low, high, (high - low).max() + 1).round()
            power = np.interp(step, [0, self.steps], settings.sub_grid_powers)
            rings, around = rng.choice(grids, p=softmax(-power * np.log(grids).mean(axis=1)))
        return int(rings), int(around)

    def learning_rate(self, step: int) -> float:
        if not self.settings.cosine_decay:
            return self.settings.learning_rate
        # A stage II step counts several times, so that the stage starts with rate to spare.
        done, total = (
            n + STAGE2_WEIGHT * max(0, n - self.stage1_steps) for n in (step + 1, self.steps + 1)
        )
        progress = done / total
        warm_up = min(1, progress / 0.02)
        return self.settings.learning_rate * warm_up * (1 + math.cos(math.pi * progress)) / 2

    def averaging(self, step: int) -> float:
        """The averaged weights' share in their next value. It starts low, to forget the start."""
        return min(self.settings.weight_averaging or 0, step / (step + 10))

    def validates_after(self, step: int) -> bool:
        count = self.settings.validations
        return (step + 1) * count // self.steps > step * count // self.steps
