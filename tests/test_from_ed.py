from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.helpers import bullet, woken
from vndm.core.errors import VndmError
from vndm.core.records import write_record
from vndm.geometry.distances import mae_mm
from vndm.geometry.mesh import material_grid
from vndm.paper.networks.checkpoints import read_network, write_network
from vndm.paper.networks.controls import BASIS, CONTROLS, TERMS, ControlField
from vndm.paper.networks.frames import TaggedHeart, join_frames
from vndm.paper.networks.inference import build_network, roll_out
from vndm.paper.networks.residuals import ResidualFits
from vndm.paper.training import fresh
from vndm.paper.training.optimisers import orthogonalised
from vndm.paper.training.samples import SubjectFiles
from vndm.paper.training.trainer import Trainer
from vndm.simulation.scanner import acquire
from vndm.tags.observations import observation_record

SMALL = {
    "widths": (8,),
    "correction_width": 32,
    "rounds": 3,
    "max_cues": 200,
    "batch_size": 2,
    "validations": 1,
    "loader_workers": 0,
}


@pytest.fixture(scope="module")
def settings(params):
    return params.variants["from_ed"].model_copy(update=SMALL)


@pytest.fixture(scope="module")
def heart(cycle, params):
    return cycle[:7:2, ::2], acquire(cycle[:7:2], params.clip, 0)[0]


@pytest.fixture(scope="module")
def network(settings):
    torch.manual_seed(0)
    return woken(build_network(settings))


@pytest.fixture
def trainer(settings, params, cycle, tmp_path, monkeypatch):
    """Learns from two hearts that differ from the validation one."""
    monkeypatch.setattr(fresh, "GRID", (15, 16))
    fits = [tmp_path / "wide.h5", tmp_path / "long.h5"]
    for path, size in zip(fits, ([1.2, 1.1, 0.9], [0.9, 0.95, 1.1]), strict=True):
        walls = {"ed": bullet((24, 34), 90) * size, "es": bullet((18, 30), 80) * size}
        write_record(path, "fit", walls)
    tags = observation_record(*acquire(cycle[:7:2], params.clip, 0))
    write_record(tmp_path / "held.h5", "cycle tags", {"walls": cycle[:7:2]} | tags)
    files = [SubjectFiles(tmp_path / "held.h5", tmp_path / "held.h5")]
    simulator = fresh.Simulator(fits, params.synthesize, params.clip)
    return lambda **changes: Trainer(settings.model_copy(update=changes), files, files, simulator)


def controls_of(displacement):
    weights = BASIS.at(material_grid(displacement.shape)).matrix().toarray()
    controls = np.linalg.solve(weights.T @ weights, weights.T @ displacement.reshape(-1, 3))
    return torch.from_numpy(controls).float().view(1, CONTROLS, TERMS, 3)


@pytest.mark.parametrize("tags", ["mesh", "grid"])
def test_the_true_motion_leaves_no_miss(cycle, params, settings, tags):
    walls = cycle[[0, 6]]
    seen = acquire(walls, params.clip.model_copy(update={"tags": tags, "sax_planes": 4}), 0)[0]
    frames = join_frames([(TaggedHeart(walls[0, ::2], seen, settings), 1)])
    true, witness = controls_of((walls[1] - walls[0])[::2]), ResidualFits(ControlField())
    medians = []
    for field in (0 * true, true):
        slide = frames.start
        for _ in range(4):
            miss, _, slide, *_ = witness.residuals(field, frames, slide)
        medians.append(miss[frames.weight > 0].norm(dim=1).median())
    assert medians[0] > 4 and medians[1] < 0.08
    on_grid = witness.field.on_grid(true, walls[0, ::2].shape)[0]
    np.testing.assert_allclose(on_grid, (walls[1] - walls[0])[::2], atol=0.1)


def test_the_network_is_told_the_true_change_of_volume(heart, settings, network):
    (ed, *_), tags = heart
    frames = join_frames([(TaggedHeart(ed, tags, settings), 1)])
    state = network._state(controls_of(ed * [-0.1, -0.1, 0.05]), frames)[0, 42:]
    changes = state[:, [18, 28]].sinh() * 0.1
    np.testing.assert_allclose(changes.median(), 0.9 * 0.9 * 1.05 - 1, atol=0.005)


def test_short_training_recovers_a_heart_that_it_never_saw(trainer, heart, tmp_path):
    training = trainer(fresh_steps=50, learning_rate=0.01, hard_share=0)
    progress, (truth, tags) = training.run(tmp_path / "last.pt"), heart
    write_network(tmp_path / "model.pt", training.settings.network(), progress.best_weights, "mesh")
    found = roll_out(read_network(tmp_path / "model.pt")[0], truth[0], tags).walls
    assert mae_mm(found, truth) < 0.1 * mae_mm(truth[[0] * len(truth)], truth)
    assert np.ptp(found[:, :, 0], axis=2).max() < 1e-3


def test_a_resumed_run_ends_with_the_same_weights(trainer, tmp_path):
    unbroken, broken, resumed = (trainer(fresh_steps=3, hard_share=0.5) for _ in range(3))
    unbroken.run(tmp_path / "unbroken.pt")
    for step in range(2):
        broken.learn(step, broken.batches[step])
    broken.save(tmp_path / "last.pt")
    resumed.run(tmp_path / "last.pt")
    weights = (one.network.state_dict() for one in (unbroken, resumed))
    torch.testing.assert_close(*weights, atol=0, rtol=0)


def test_hard_share_brings_in_the_harder_simulator(trainer, monkeypatch):
    calls, simulate = [], fresh.hard_cycle
    monkeypatch.setattr(fresh, "hard_cycle", lambda *a: calls.append(1) or simulate(*a))
    batches = trainer(hard_share=0).batches
    assert not np.allclose(batches.simulate(0)[1][1], batches.simulate(1)[1][1], atol=0.1)
    assert not calls
    trainer(hard_share=1).batches.simulate(0)
    assert len(calls) == fresh.BEATS


def test_a_frame_depends_on_no_other_frame_and_on_no_padding(heart, settings, network):
    (ed, *_), tags = heart
    few, many = (TaggedHeart(ed, one, settings) for one in (tags.only(slice(0, None, 12)), tags))
    assert len(few.rows) < len(many.rows)
    alone, together = (
        network(join_frames(f)).fields[-1] for f in ([(few, 2)], [(many, 1), (few, 2)])
    )
    assert alone.abs().mean() > 0.1
    torch.testing.assert_close(together[1:], alone, atol=2e-3, rtol=0)


def test_frames_without_tags(heart, network):
    (ed, *_), tags = heart
    valid = tags.valid.copy()
    valid[2] = False
    walls = roll_out(network, ed, replace(tags, valid=valid)).walls
    np.testing.assert_allclose(walls[2], walls[1], atol=1e-3)
    assert np.abs(walls[3] - walls[1]).mean() > 0.1
    valid[0] = False
    with pytest.raises(VndmError, match="No tag is seen in the first frame"):
        roll_out(network, ed, replace(tags, valid=valid))


def test_orthogonalised_steps_keep_their_directions_and_even_out_their_sizes():
    left, right = (
        torch.linalg.qr(torch.randn(n, 4, generator=torch.manual_seed(n))).Q for n in (9, 6)
    )
    found = (
        left.T @ orthogonalised((left * torch.tensor([9, 3, 1, 0.3]) @ right.T)[None])[0] @ right
    )
    torch.testing.assert_close(found, found.diag().diag(), atol=1e-4, rtol=0)
    assert 0.6 < found.diag().min() <= found.diag().max() < 1.25
