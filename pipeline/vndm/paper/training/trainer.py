"""The training loop, on one process or on many."""

import math
import os
import time
from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, distributed, nn
from torch.optim.swa_utils import get_ema_multi_avg_fn
from torch.utils.data import DataLoader
from tqdm import tqdm

from vndm.core.errors import VndmError
from vndm.geometry.distances import mae_mm
from vndm.geometry.mesh import sub_grid
from vndm.paper.networks.checkpoints import read_checkpoint, write_checkpoint
from vndm.paper.networks.from_ed import FromEdNetwork
from vndm.paper.networks.inference import build_network, choose_device, roll_out
from vndm.paper.training.fresh import FrameBatch, FreshBatches, Simulator
from vndm.paper.training.loss import FromEdLoss, RolloutLoss
from vndm.paper.training.optimisers import Optimiser
from vndm.paper.training.samples import Batch, Batches, SubjectFiles
from vndm.paper.training.schedule import Schedule
from vndm.paper.training.settings import TrainSettings
from vndm.paper.training.soap import Soap
from vndm.simulation.cycle import read_material_points
from vndm.tags.observations import read_observations

# Reading a loss makes the host wait for a GPU, so it is done only this often.
GPU_STEPS_PER_READING = 25


@dataclass
class Progress:
    step: int = 0
    losses: list[float] = field(default_factory=list)  # since the last validation
    curve: list[dict[str, float]] = field(default_factory=list)
    best_weights: dict[str, Any] = field(default_factory=dict)


class Trainer:
    def __init__(
        self,
        settings: TrainSettings,
        train: list[SubjectFiles],
        validation: list[SubjectFiles],
        simulator: Simulator | None = None,
    ) -> None:
        """`from_ed` learns from the `simulator`, and the paper's network from `train`."""
        self.settings, self.validation = settings, validation[: settings.validation_subjects]
        self.device = choose_device(settings.device, int(os.environ.get("LOCAL_RANK", 0)))
        self.rank, self.ranks = 0, 1
        if distributed.is_initialized():
            self.rank, self.ranks = distributed.get_rank(), distributed.get_world_size()
        self.schedule = Schedule(settings, len(train))
        torch.manual_seed(settings.seed)
        self.network = build_network(settings.network()).to(self.device)
        self.batches: Batches | FreshBatches
        self.loss: nn.Module
        penalties = settings.lambda_d, settings.lambda_s
        if isinstance(self.network, FromEdNetwork):
            if simulator is None:
                raise VndmError("This train stage predates from_ed. Run `vndm upgrade`.")
            self.batches = FreshBatches(simulator, settings, self.rank, self.ranks)
            self.loss = FromEdLoss(self.network, *penalties)
        else:
            self.batches = Batches(train, self.schedule, self.rank, self.ranks)
            self.loss = RolloutLoss(self.network, *penalties)
        if self.ranks > 1:
            # The heads of marginal spaces that are still closed get no gradient.
            self.loss = nn.parallel.DistributedDataParallel(self.loss, find_unused_parameters=True)
        matrices = self.network.matrices() if settings.optimiser == "muon" else []
        soap = settings.optimiser == "soap"
        self.optimiser = Soap(self.network) if soap else Optimiser(self.network, matrices)
        self.scored = deepcopy(self.network) if settings.weight_averaging else self.network
        self.progress = Progress()
        self.unread: list[Tensor] = []  # the loss and the gradient's norm of the latest steps

    def run(self, checkpoint: Path, on_save: Callable[[int], None] = lambda step: None) -> Progress:
        """Train to the end, resuming from `checkpoint` if it exists."""
        if checkpoint.exists():
            self.resume(checkpoint)
        steps = range(self.progress.step, self.schedule.steps)
        workers = self.settings.loader_workers
        loader = DataLoader(self.batches, batch_size=None, sampler=steps, num_workers=workers)
        bar = tqdm(
            loader, "train", steps.stop, initial=steps.start, mininterval=5, disable=self.rank > 0
        )
        saved, per_reading = (
            time.monotonic(),
            1 if self.device.type == "cpu" else GPU_STEPS_PER_READING,
        )
        for step, batch in enumerate(bar, steps.start):
            if isinstance(batch, VndmError):
                raise batch
            self.learn(step, batch)
            validates = self.schedule.validates_after(step)
            if len(self.unread) < per_reading and not validates:
                continue
            self.read_losses()
            if validates:
                bar.set_postfix(validation_mm=self.validate())
            due = time.monotonic() - saved >= self.settings.checkpoint_seconds
            if self.rank == 0 and (due or step + 1 == steps.stop):
                self.save(checkpoint)
                on_save(step + 1)
                saved = time.monotonic()
        return self.progress

    def backward(self, step: int, batch: Batch | FrameBatch) -> Tensor:
        """Leave the gradients of this step's loss in the network, and return this rank's loss."""
        self.network.zero_grad()
        with torch.autocast(self.device.type, torch.bfloat16, self.settings.mixed_precision):
            loss = self.loss(batch.to(self.device), self.schedule.freedom(step))
        loss.backward()
        return loss.detach()

    def learn(self, step: int, batch: Batch | FrameBatch) -> None:
        """One update, in which nothing is read back from the device."""
        loss = self.backward(step, batch)
        limit = self.settings.max_gradient_norm or math.inf
        norm = nn.utils.clip_grad_norm_(self.network.parameters(), limit, foreach=True)
        self.optimiser.step(self.schedule.learning_rate(step))
        if self.scored is not self.network:
            average = get_ema_multi_avg_fn(self.schedule.averaging(step))
            average(list(self.scored.parameters()), list(self.network.parameters()), step)
        self.progress.step = step + 1
        self.unread.append(torch.stack([loss, norm]))

    def read_losses(self) -> None:
        """Must come before a save, so that broken weights never replace a checkpoint."""
        values, self.unread = torch.stack(self.unread), []
        if self.ranks > 1:
            distributed.all_reduce(values)
        for step, (loss, norm) in enumerate(values.tolist(), self.progress.step - len(values)):
            if not math.isfinite(loss + norm):
                raise VndmError(
                    f"The loss is not finite at step {step}. Lower train.learning_rate or turn off "
                    "train.mixed_precision; the last good checkpoint is kept under .work/train."
                )
            self.progress.losses.append(loss / self.ranks)

    def validate(self) -> float:
        errors = []
        for files in self.validation[self.rank :: self.ranks]:
            truth = read_material_points(files.cycle)
            if self.settings.validation_grid:
                truth = sub_grid(truth, self.settings.validation_grid)
            found = roll_out(self.scored, truth[0], read_observations(files.tags)).walls
            errors.append(mae_mm(found, truth))
        error, progress = self._total(sum(errors)) / len(self.validation), self.progress
        # Once stage II has begun, weights that never saw it are out of the running.
        since = self.schedule.stage1_steps if progress.step > self.schedule.stage1_steps else 0
        if all(error < row["validation_mae_mm"] for row in progress.curve if row["step"] > since):
            progress.best_weights = {
                name: w.to("cpu", copy=True) for name, w in self.scored.state_dict().items()
            }
        loss = float(np.mean(progress.losses))
        progress.curve.append({"step": progress.step, "loss": loss, "validation_mae_mm": error})
        progress.losses = []
        return error

    def _total(self, value: float) -> float:
        if self.ranks == 1:
            return value
        shared = torch.tensor(value, dtype=torch.float64, device=self.device)
        distributed.all_reduce(shared)
        return shared.item()

    def save(self, path: Path) -> None:
        state = {"weights": self.network.state_dict(), "optimiser": self.optimiser.state_dict()}
        state["scored"] = self.scored.state_dict()  # one stored copy, if they are the same tensors
        write_checkpoint(path, "training state", state | {"progress": vars(self.progress)})

    def resume(self, path: Path) -> None:
        state = read_checkpoint(path, "training state")
        self.network.load_state_dict(state["weights"])
        self.scored.load_state_dict(state["scored"])
        self.optimiser.load_state_dict(state["optimiser"])
        self.progress = Progress(**state["progress"])
        if self.rank == 0:
            print(f"train: resuming at step {self.progress.step} of {self.schedule.steps}")
