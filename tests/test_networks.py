import numpy as np
import pytest
import torch
from scipy.spatial import KDTree

from benchmarks.plain import plain_attention
from tests.helpers import woken
from vndm.core.errors import VndmError
from vndm.geometry.mesh import sub_grid
from vndm.paper.networks.attention import Neighbourhood, VectorAttention
from vndm.paper.networks.cues import Cues
from vndm.paper.networks.flow import TABLEAUX, ConditionalFlow, flow, one_step
from vndm.paper.networks.inference import Normalisation, hierarchy_of, roll_out
from vndm.paper.networks.motion import Freedom, MotionNetwork
from vndm.paper.networks.neighbours import join_hierarchies, nearest, nearest_by_distances
from vndm.paper.networks.tiles import nearest_among_few, nearest_in_tiles
from vndm.paper.training.loss import RolloutLoss
from vndm.paper.training.samples import Batch
from vndm.simulation.scanner import acquire


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(scope="module")
def heart(cycle, params):
    return sub_grid(cycle[:, ::2], (8, 8)), acquire(cycle, params.clip, 0)[0]


@pytest.fixture(scope="module")
def batch(heart, params):
    scale = Normalisation.of(heart[0][0], 1.5)
    walls = scale.apply(heart[0][:3])
    cues = [[scale.cues(heart[1], step)] for step in range(2)]
    return Batch(
        torch.from_numpy(walls)[:, None], cues, hierarchy_of(walls[0], params.variants["vndm"])
    )


@pytest.mark.parametrize("recompute_above", [0, 1000])
@pytest.mark.parametrize("value_width", [3, 16])
def test_attention_and_its_gradients_are_the_plain_ones(value_width, recompute_above, monkeypatch):
    monkeypatch.setattr("vndm.paper.networks.attention.RECOMPUTE_ABOVE_PAIRS", recompute_above)
    monkeypatch.setattr("vndm.paper.networks.attention.CPU_CHUNK_PAIRS", 100)
    layer = VectorAttention((5, 7, value_width), 16, 8, 8)
    inputs = [
        torch.randn(*shape, requires_grad=True) for shape in ((40, 5), (30, 7), (30, value_width))
    ]
    real = torch.arange(6) < torch.randint(1, 7, (40, 1))
    near = Neighbourhood.between(
        torch.randn(40, 3), torch.randn(30, 3), torch.randint(30, (40, 6)), 1, real=real
    )
    fast, plain, probe = (
        layer(*inputs, near),
        plain_attention(layer, *inputs, near),
        torch.randn(40, 16),
    )
    torch.testing.assert_close(fast, plain)
    with torch.no_grad():
        torch.testing.assert_close(layer(*inputs, near), plain)
    gradients = (
        torch.autograd.grad(y, [*inputs, *layer.parameters()], probe) for y in (fast, plain)
    )
    torch.testing.assert_close(*gradients, atol=1e-4, rtol=1e-4)


def test_offsets_in_a_points_own_frame():
    key, heading = torch.tensor([[-3.0, 4, 12]]), torch.tensor([[0.0, 1.0]])
    near = Neighbourhood.between(torch.zeros(1, 3), key, torch.tensor([[0]]), 1, heading)
    assert near.offsets.flatten().tolist() == [4, 3, 12, 13]


def test_both_searches_find_the_same_neighbours():
    queries, keys = torch.randn(200, 3), torch.randn(300, 3)
    assert torch.equal(nearest(queries, keys, 20), nearest_by_distances(queries, keys, 20))
    assert nearest(queries.to("meta"), keys.to("meta"), 20).device.type == "meta"


@pytest.mark.parametrize(("count", "k", "steps"), [(3001, 20, 1e6), (700, 1, 1e6), (2000, 9, 3)])
def test_the_search_in_tiles_is_exact(count, k, steps):
    """Clusters leave some tiles too few candidates, and few `steps` make distances tie."""
    queries, keys = ((torch.randn(n, 3) ** 3 * steps).round() / steps for n in (count, 500))
    found = torch.from_numpy(nearest_in_tiles(queries.numpy(), keys.numpy(), k, threads=2))
    assert torch.equal(found.sort().values, nearest(queries, keys, k).sort().values)


@pytest.mark.parametrize(("count", "k"), [(1900, 64), (5, 5), (1, 1)])
def test_the_search_among_few_keys_gives_the_kd_trees_order(count, k):
    keys = torch.randn(count, 3).numpy()
    queries = np.concatenate([keys[:9], torch.randn(200, 3).numpy()])
    expected = KDTree(keys).query(queries, k)[1].reshape(-1, k)
    np.testing.assert_array_equal(nearest_among_few(queries, keys, k), expected)


def test_flow_of_a_rotation_field():
    def spin(_, p):
        return torch.stack([-p[1], p[0], 0 * p[2]])

    turned = flow(spin, torch.tensor([1.0, 0, 2]), "dopri5")
    np.testing.assert_allclose(turned, [np.cos(1), np.sin(1), 2], atol=1e-4)


@pytest.mark.parametrize("solver", TABLEAUX)
def test_the_step_taken_on_gpus_is_torchdiffeqs(solver):
    def velocity(h, p):
        return (p.roll(1) + 2 * h).sin()

    points = torch.randn(20)
    torch.testing.assert_close(one_step(velocity, points, solver), flow(velocity, points, solver))


def test_flow_has_an_inverse():
    block, points, code = (
        woken(ConditionalFlow(4, 16, "rk4")),
        torch.randn(50, 3),
        torch.randn(50, 4),
    )
    moved = block(points, code)
    assert (moved - points).norm(dim=1).mean() > 0.05
    torch.testing.assert_close(block(moved, code, inverse=True), points, atol=1e-4, rtol=0)


def test_failed_solve_is_a_clear_error():
    with pytest.raises(VndmError, match="train.solver"):
        flow(lambda _, p: 50 * p**2, torch.ones(3), "dopri5")


@pytest.mark.parametrize("features", [True, False])
def test_the_gate_starts_as_interpolation(batch, params, features):
    """x and y come from the SAX cues, and z from the LAX cues."""
    network = MotionNetwork(params.variants["vndm"].model_copy(update={"wall_features": features}))
    sax, lax = batch.cues[0][0].sax[0], batch.cues[0][0].lax[0]
    moves = torch.tensor([[0.01, -0.02, 0.0], [0.05, 0.05, 0.03]])
    cues = Cues(torch.stack([sax, sax + moves[0]]), torch.stack([lax, lax + moves[1]]))
    moved = network(batch.walls[0], [cues], batch.hierarchy).walls - batch.walls[0]
    torch.testing.assert_close(moved, torch.tensor([0.01, -0.02, 0.03]).expand_as(moved))


def test_the_amplified_start_lets_the_cues_lead(batch, params):
    """The share of the latent code that goes when the cues stand still."""
    cues, shares = batch.cues[1][0], {}
    still = Cues(cues.sax[[0, 0]], cues.lax[[0, 0]])
    for start in ("plain", "amplified"):
        changes = {"initialisation": start, "wall_features": False}
        network = MotionNetwork(params.variants["vndm"].model_copy(update=changes))
        code, blind = (network(batch.walls[1], [c], batch.hierarchy).code for c in (cues, still))
        shares[start] = (code - blind).norm() / code.norm()
    assert shares["plain"] < 0.25 and shares["amplified"] > 0.5


def test_the_directional_start_reads_the_cues_above_and_below_apart(params):
    settings = params.variants["paper_network"]
    layer = MotionNetwork(settings).views[0].attention
    keys = torch.tensor([[0.0, 0, 1], [0, 0, -1]])
    near = Neighbourhood.between(torch.zeros(1, 3), keys, torch.tensor([[0, 1]]), 1)
    _, averages = layer.with_averages(torch.zeros(1, 3), keys, keys, near)
    heights = averages[0, :, 2].tolist()
    assert max(map(abs, heights[:2])) < 0.4 and heights[2] > 0.9 and heights[3] < -0.9


@pytest.mark.parametrize("start", ["plain", "directional", "amplified"])
def test_untrained_network_is_the_identity(heart, params, start):
    network = MotionNetwork(params.variants["vndm"].model_copy(update={"initialisation": start}))
    rollout = roll_out(network, heart[0][0], heart[1])
    np.testing.assert_allclose(rollout.walls[-1], heart[0][0], atol=1e-4)
    np.testing.assert_allclose(rollout.global_parameters[3, 2, 4], [1, 1, 1, 0])


@pytest.mark.parametrize("lax_cues", [0, 5])
def test_a_subject_is_unchanged_by_its_batch_and_by_padding(batch, params, lax_cues):
    network, full = woken(MotionNetwork(params.variants["vndm"])), batch.cues[0][0]
    few = Cues(full.sax, full.lax[:, :lax_cues])
    together = network(
        batch.walls[:2, 0], [full, few], join_hierarchies([batch.hierarchy] * 2)
    ).walls
    alone = network(batch.walls[1], [few], batch.hierarchy).walls
    torch.testing.assert_close(together[1:], alone)


@pytest.mark.parametrize("features", [True, False])
def test_no_tensor_is_made_off_the_inputs_device(batch, params, features):
    """With meta as the default device, a tensor made without naming one cannot mix with ours."""
    settings = params.variants["a4_separated"].model_copy(update={"wall_features": features})
    loss = RolloutLoss(woken(MotionNetwork(settings)), 0.1, 0.05)
    expected = loss(batch, Freedom.FLOW)
    with torch.device("meta"):
        found = loss(batch, Freedom.FLOW)
        found.backward()
    assert found.item() == expected.item()


def test_a_batch_moves_whole(batch):
    searched = batch.cues[0][0].searched_from(batch.walls[0].reshape(-1, 3), 4)
    moved = Batch(batch.walls, [[searched], batch.cues[1]], batch.hierarchy).to(
        torch.device("meta")
    )
    parts = [*moved.hierarchy, *(one for step in moved.cues for one in step)]
    values = [value for part in parts for value in vars(part).values() if value is not None]
    tensors = [t for value in values for t in (value if isinstance(value, tuple) else [value])]
    assert moved.cues[0][0].nearest and all(t.is_meta for t in [moved.walls, *tensors])


def test_pooling_in_pieces_gives_the_same_wall(batch, params, monkeypatch):
    monkeypatch.setattr("vndm.paper.networks.backbone.CPU_POOLED_VALUES", 5000)
    network = woken(MotionNetwork(params.variants["vndm"]))
    inputs = batch.walls[0], batch.cues[0], batch.hierarchy
    whole = network(*inputs).walls
    with torch.no_grad():
        torch.testing.assert_close(network(*inputs).walls, whole)
