import errno
import os
import shutil
import sys
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import distributed, multiprocessing

from tests.helpers import ROOT, run, woken
from vndm.core.errors import VndmError
from vndm.core.records import read_record, write_record
from vndm.core.settings import read_yaml
from vndm.paper.networks.checkpoints import read_checkpoint, write_checkpoint
from vndm.paper.networks.motion import Freedom
from vndm.paper.params import parse_params
from vndm.paper.training import killed, launch, samples
from vndm.paper.training.optimisers import Optimiser
from vndm.paper.training.samples import SubjectFiles
from vndm.paper.training.schedule import Schedule
from vndm.paper.training.soap import Soap
from vndm.paper.training.superseded import Superseded, run_key
from vndm.paper.training.trainer import Trainer
from vndm.simulation.scanner import acquire
from vndm.tags.observations import observation_record

SHORT = {
    "widths": (8, 16),
    "stage1_epochs": 3,
    "stage2_epochs": 1,
    "marginal_shares": (0.3, 0.6),
    "batch_size": 2,
    "sub_grids": ((6, 8), (7, 9)),
    "full_grid_share": 0,
    "validations": 1,
    "validation_grid": (6, 8),
    "loader_workers": 0,
    "checkpoint_seconds": 0,
}


@pytest.fixture(scope="module")
def files(cycle, params, tmp_path_factory):
    folder = tmp_path_factory.mktemp("hearts")
    for name, walls in (("a", cycle[:7]), ("b", cycle[:7] * [1.1, 0.9, 1])):
        write_record(folder / f"{name}.h5", "cycle", {"walls": walls})
        write_record(
            folder / f"{name}.tags", "tags", observation_record(*acquire(walls, params.clip, 0))
        )
    return [SubjectFiles(folder / f"{name}.h5", folder / f"{name}.tags") for name in "ab"]


def trainer(params, files, variant="vndm", **changes):
    return Trainer(params.variants[variant].model_copy(update=SHORT | changes), files, files[:1])


def weights_after(training, folder):
    training.run(folder / "last.pt")
    return torch.cat([weight.detach().flatten() for weight in training.network.parameters()])


def test_training_lowers_the_error(params, files, tmp_path):
    changes = {
        "stage1_epochs": 60,
        "validations": 6,
        "marginal_shares": (0, 0),
        "checkpoint_seconds": 99,
        "initialisation": "plain",
    }
    curve = trainer(params, files, learning_rate=0.01, **changes).run(tmp_path / "last.pt").curve
    assert curve[-1]["validation_mae_mm"] < 0.6 * curve[0]["validation_mae_mm"]


def test_training_improves_on_the_interpolation_that_the_gate_starts_as(params, files, tmp_path):
    errors = []
    for changes in ({"learning_rate": 0, "stage1_epochs": 1}, {"stage1_epochs": 20}):
        training = trainer(params, files, checkpoint_seconds=99, passes=1, **changes)
        errors.append(training.run(tmp_path / f"{len(errors)}.pt").curve[-1]["validation_mae_mm"])
    assert errors[1] < 0.85 * errors[0]


def test_every_variant_changes_the_training_or_the_inference(params, files, tmp_path):
    sequential = [name for name, settings in params.variants.items() if not settings.from_ed]
    runs = {name: trainer(params, files, name) for name in sequential}
    sums = {name: weights_after(one, tmp_path / name).sum().item() for name, one in runs.items()}
    for inference_only in ("one_pass", "paper_inference"):
        assert sums.pop(inference_only) == sums["vndm"]
    assert len(set(sums.values())) == len(sums) >= 8
    errors = {one.progress.curve[-1]["validation_mae_mm"] for one in runs.values()}
    assert len(errors) == len(runs)


def test_the_kept_weights_are_the_best_of_stage_two(params, files, tmp_path, monkeypatch):
    training = trainer(
        params, files, stage1_epochs=1, stage2_epochs=3, validations=4, stage2_frames=2
    )
    errors, biases = iter([0.1, 0.5, 0.3, 0.4]), []

    def error(*_):
        biases.append(training.network.global_head[-1].bias.detach().clone())
        return next(errors)

    monkeypatch.setattr(
        "vndm.paper.training.trainer.roll_out", lambda *_: SimpleNamespace(walls=None)
    )
    monkeypatch.setattr("vndm.paper.training.trainer.mae_mm", error)
    kept = training.run(tmp_path / "last.pt").best_weights["global_head.2.bias"]
    assert [torch.equal(kept, bias) for bias in biases] == [False, False, True, False]


def test_the_kept_weights_are_the_running_average_also_after_a_resume(params, files, tmp_path):
    training = trainer(params, files, weight_averaging=0.1)
    bias, trained = training.network.global_head[-1].bias, []

    def stop_once(step):
        trained.append(bias.detach().clone())
        if step == 2:
            shutil.copy(tmp_path / "last.pt", tmp_path / "stopped.pt")

    kept = training.run(tmp_path / "last.pt", stop_once).best_weights
    expected = trained[0]
    for share, weights in zip((1 / 11, 0.1, 0.1), trained[1:], strict=True):
        expected = share * expected + (1 - share) * weights
    torch.testing.assert_close(kept["global_head.2.bias"], expected, atol=1e-9, rtol=1e-5)
    assert not torch.equal(kept["global_head.2.bias"], trained[-1])
    resumed = trainer(params, files, weight_averaging=0.1).run(tmp_path / "stopped.pt")
    torch.testing.assert_close(resumed.best_weights, kept, atol=0, rtol=0)


def test_workers_change_nothing(params, files, tmp_path):
    runs = [
        weights_after(trainer(params, files, loader_workers=n), tmp_path / str(n)) for n in (0, 1)
    ]
    assert torch.equal(*runs)


def test_cues_searched_by_the_loader_give_the_same_loss(params, files):
    training = trainer(params, files)
    woken(training.network)
    last = training.schedule.steps - 1
    batch = training.batches[last]
    assert all(one.nearest for one in batch.cues[0]) and len(batch.cues) > 1
    plain = replace(batch, cues=[[replace(c, nearest=None) for c in step] for step in batch.cues])
    assert training.backward(last, batch) == training.backward(last, plain)


def test_mixed_precision_rounds_the_gradients_but_keeps_their_direction(params, files):
    gradients = []
    for mixed in (False, True):
        training = trainer(params, files, mixed_precision=mixed)
        woken(training.network)
        training.backward(3, training.batches[3])
        gradients.append(torch.cat([w.grad.flatten() for w in training.network.parameters()]))
    difference = (gradients[1] - gradients[0]).norm() / gradients[0].norm()
    assert 1e-4 < difference < 0.05


def test_an_unaltered_wall_gets_its_hierarchy_built_once(params, files, monkeypatch):
    built, build = [], samples.hierarchy_of
    monkeypatch.setattr(samples, "hierarchy_of", lambda *a: built.append(1) or build(*a))
    batches = trainer(params, files, augment=False, sub_grids=None).batches
    remembered = [batches[step] for step in range(4)]
    assert len(built) == len(files)
    monkeypatch.setattr(samples, "MOST_REMEMBERED", 0)
    batches.remembered.clear()
    for step in (2, 3):
        fresh = batches[step]
        assert torch.equal(fresh.walls, remembered[step].walls)
        levels = ([vars(level) for level in one.hierarchy] for one in (fresh, remembered[step]))
        torch.testing.assert_close(*levels, atol=0, rtol=0)
    assert len(built) == 3 * len(files)


@pytest.mark.parametrize("variant", ["a4_separated", "absolute_values"])
def test_a_step_neither_reads_from_the_device_nor_uploads_lists(
    params, files, variant, monkeypatch
):
    """A meta tensor has no values, so whatever would wait for a GPU fails on it."""
    training = trainer(params, files, variant, solver="rk4", stage2_frames=3)
    batch = training.batches[3]
    training.network.to("meta")
    training.device, training.optimiser.step = torch.device("meta"), lambda rate: None
    clip = torch.nn.utils.clip_grad_norm_
    monkeypatch.setattr("torch.nn.utils.clip_grad_norm_", lambda *a, foreach: clip(*a))
    monkeypatch.setattr(torch, "autocast", lambda *_, **__: torch.enable_grad())
    monkeypatch.setattr(torch.Tensor, "new_tensor", None)
    training.learn(3, batch)
    assert training.unread[0].is_meta
    assert all(weight.grad.is_meta for weight in training.network.parameters())


def test_only_what_changes_the_result_keys_a_checkpoint(params):
    settings = params.variants["vndm"]
    elsewhere = {
        "rendezvous": "another-node:29400",
        "launcher": ("srun",),
        "loader_workers": 7,
        "checkpoint_seconds": 600,
        "device": "cuda",
        "processes": 4,
        "nodes": 2,
        "threads": 9,
        "fresh_steps": 1,
    }
    key = run_key(settings, "data")
    assert run_key(settings.model_copy(update=elsewhere), "data") == key
    assert run_key(settings, "other data") != key
    for change in ({"seed": 1}, {"batch_size": 8}, {"mixed_precision": True}):
        assert run_key(settings.model_copy(update=change), "data") != key


def test_a_superseded_checkpoint_stays_until_it_is_overtaken(params, files, tmp_path, capsys):
    old = {step: tmp_path / f"old{step}" / "last.pt" for step in (3, 4, 900)}
    for step, path in old.items():
        write_checkpoint(path, "training state", {"progress": {"step": step}})
    own = tmp_path / "new" / "last.pt"
    superseded = Superseded(own)
    superseded.announce()
    assert f"{old[900]} holds 900 steps" in capsys.readouterr().out
    assert trainer(params, files).run(own, superseded.drop_behind).step == 4
    assert [path.exists() for path in (own, *old.values())] == [True, False, True, True]


class MakesAFolder:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


def test_a_checkpoint_runs_no_code(tmp_path):
    write_checkpoint(tmp_path / "code.pt", "training state", {"x": MakesAFolder(tmp_path / "ran")})
    with pytest.raises(VndmError, match="damaged"):
        read_checkpoint(tmp_path / "code.pt", "training state")
    assert not (tmp_path / "ran").exists()
    torch.load(tmp_path / "code.pt", weights_only=False)
    assert (tmp_path / "ran").exists()


def test_paper_scale_holds_the_papers_settings_and_trains(files):
    paper = parse_params(read_yaml(ROOT / "params.yaml") | {"scale": "paper"})
    settings = paper.variants["vndm"]
    assert (settings.stage1_epochs, settings.stage2_epochs, settings.learning_rate) == (
        1000,
        300,
        1e-4,
    )
    assert (paper.preprocess.subjects, paper.preprocess.split) == (500, (200, 100, 200))
    training = Trainer(settings, files, files)
    assert training.backward(1999, training.batches[1999]) > 0
    assert training.network.flows[1].to_velocity.weight.grad.any()


def gradients_by_step(training):
    for weight in training.network.parameters():
        if not weight.any():
            weight.data.fill_(0.05)
    found = []
    for step in range(training.schedule.steps):
        training.backward(step, training.batches[step])
        found.append(
            {
                n: w.grad.clone()
                for n, w in training.network.named_parameters()
                if w.grad is not None
            }
        )
    return found


def one_rank(rank, params, files, folder):
    torch.set_num_threads(1)
    distributed.init_process_group("gloo", f"file://{folder}/meeting", rank=rank, world_size=2)
    torch.save(gradients_by_step(trainer(params, files)), folder / f"{rank}.pt")
    distributed.destroy_process_group()


def test_two_ranks_give_one_processes_gradients_in_every_phase(params, files, tmp_path):
    single = trainer(params, files)
    phases = [(single.schedule.freedom(step), single.schedule.frames(step)) for step in range(4)]
    assert phases == [(Freedom.SCALES, 2), (Freedom.TWIST, 2), (Freedom.FLOW, 2), (Freedom.FLOW, 5)]
    multiprocessing.spawn(one_rank, (params, files, tmp_path), nprocs=2)
    expected = gradients_by_step(single)
    for rank in range(2):
        torch.testing.assert_close(
            torch.load(tmp_path / f"{rank}.pt"), expected, atol=1e-7, rtol=1e-3
        )


def test_non_finite_loss_keeps_the_last_good_checkpoint(params, files, tmp_path):
    training = trainer(params, files)
    training.loss.register_forward_hook(lambda _, __, loss: loss / (training.progress.step < 2))
    with pytest.raises(VndmError, match="not finite at step 2"):
        training.run(tmp_path / "last.pt")
    state = read_checkpoint(tmp_path / "last.pt", "training state")
    assert state["progress"]["step"] == 2
    assert all(weight.isfinite().all() for weight in state["weights"].values())


def test_full_disk_keeps_the_last_good_checkpoint(params, files, tmp_path, monkeypatch):
    training = trainer(params, files)

    def fsync(_):
        if training.progress.step > 1:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("os.fsync", fsync)
    with pytest.raises(VndmError, match="No space left"):
        training.run(tmp_path / "last.pt")
    assert [path.name for path in tmp_path.iterdir()] == ["last.pt"]
    assert read_checkpoint(tmp_path / "last.pt", "training state")["progress"]["step"] == 1


def test_damaged_and_foreign_files(params, files, tmp_path):
    trainer(params, files).run(tmp_path / "last.pt")
    for source, read, kind in (
        (tmp_path / "last.pt", read_checkpoint, "training state"),
        (files[0].cycle, read_record, "cycle"),
    ):
        (tmp_path / "cut").write_bytes(source.read_bytes()[:5000])
        with pytest.raises(VndmError, match="truncated or damaged"):
            read(tmp_path / "cut", kind)
        with pytest.raises(VndmError, match="expected a vndm 'fit' file"):
            read(source, "fit")
    write_record(tmp_path / "new.h5", "cycle", {"format_version": 2})
    with pytest.raises(VndmError, match="Upgrade vndm"):
        read_record(tmp_path / "new.h5", "cycle")


def test_training_grids_reach_every_ring():
    rng = np.random.default_rng(0)
    drawn = np.array([samples.drawn_rings(50, 9, rng) for _ in range(200)])
    assert set(drawn.ravel()) == set(range(50))
    assert (np.diff(drawn) > 0).all() and (drawn[:, [0, -1]] == [0, 49]).all()
    assert samples.drawn_rings(7, 9, rng).tolist() == list(range(7))


def test_most_sub_grids_are_small_and_the_late_ones_finer(params):
    changes = {"sub_grids": ((8, 8), (50, 50)), "sub_grid_powers": (5, 1), "stage2_epochs": 0}
    schedule = Schedule(params.variants["vndm"].model_copy(update=changes), 100)
    sides = np.array([schedule.grid(step)[0] for step in range(schedule.steps)])
    early, late = sides[:400], sides[-400:]
    assert (sides.min(), sides.max()) == (8, 50)
    assert np.median(early) == 9 and np.median(late) > 15


def test_soap_solves_an_ill_conditioned_fit_that_adam_does_not():
    torch.manual_seed(0)
    mixing = torch.linalg.qr(torch.randn(8, 8)).Q * torch.logspace(0, -2, 8)
    inputs, truth = torch.randn(64, 8) @ mixing.T, torch.randn(4, 8)
    errors = []
    for build in (Soap, lambda layer: Optimiser(layer, [])):
        layer = torch.nn.Linear(8, 4)
        optimiser = build(layer)
        for step in range(200):
            layer.zero_grad()
            (layer(inputs) - inputs @ truth.T).square().mean().backward()
            optimiser.step(0.1 * (1 - step / 200))
        errors.append((layer.weight - truth).norm() / truth.norm())
    assert errors[0] < 0.05 and errors[1] > 0.2


def test_soap_resumes_to_the_same_weights(params, files, tmp_path):
    def stop_once(step):
        if step == 1:  # the flow is still closed, and has had no gradient
            shutil.copy(tmp_path / "last.pt", tmp_path / "stopped.pt")

    changes = {"optimiser": "soap", "widths": (8, 72)}
    unbroken = trainer(params, files, **changes).run(tmp_path / "last.pt", stop_once)
    resumed = trainer(params, files, **changes).run(tmp_path / "stopped.pt")
    torch.testing.assert_close(resumed.best_weights, unbroken.best_weights, atol=0, rtol=0)


def test_only_a_change_of_inference_shares_the_training(params):
    shared = [name for name in params.variants if params.trained_as(name) == "vndm"]
    assert shared == ["vndm", "one_pass", "paper_inference"]


def test_a_killed_process_is_reported_with_its_signal():
    script = f"""import os, runpy
from vndm.core.command import plain_errors
with plain_errors():
    runpy.run_path({killed.__file__!r})["continue_in_watched_child"]()
    os.kill(os.getpid(), 9)"""
    assert "killed by SIGKILL. Memory" in run(ROOT, sys.executable, "-c", script, fails=True)


def test_a_killed_rank_is_reported_with_its_signal(params, monkeypatch):
    said = "import sys; sys.exit('E api.py] failed (exitcode: -9) local_rank: 1 (pid: 7)')"
    monkeypatch.setattr(launch, "torchrun_command", lambda *_: [sys.executable, "-c", said])
    with pytest.raises(VndmError, match="killed by SIGKILL"):
        launch.launch(params.variants["vndm"], "stages.train", [])


def test_a_killed_loader_is_reported_with_its_signal(params, files, tmp_path):
    training = trainer(params, files, loader_workers=1)
    training.batches.batch = lambda step: os.kill(os.getpid(), 9)
    with pytest.raises(VndmError, match="killed by SIGKILL"), killed.watched_loader():
        training.run(tmp_path / "last.pt")
