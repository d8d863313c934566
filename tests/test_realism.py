import numpy as np
import pytest

from tests.helpers import bullet
from vndm.geometry.mesh import interpolate_layers
from vndm.geometry.planes import turn_about_z
from vndm.simulation.quality import broken_rules, measure_realism


def twisting(net_deg, uneven_deg):
    """A narrowing wall whose apex turns against its base, and some sides more than others."""
    ed = interpolate_layers(bullet((25, 33), 90, (40, 24)), 3)
    height = ed[1, :, 0, 2]
    level = ((height - height[0]) / np.ptp(height))[:, None]
    by_level = net_deg * np.clip((0.75 - level) / 0.5, 0, 1)
    angle = by_level + uneven_deg * np.cos(2 * np.arctan2(ed[..., 1], ed[..., 0]))
    shares = np.sin(np.linspace(0, np.pi, 9))
    return np.stack([turn_about_z(ed, -np.radians(s * angle)) * (1 - s / 5) for s in shares])


@pytest.mark.parametrize(
    ("net_deg", "uneven_deg", "holds"), [(8, 1, True), (3, 1, False), (-8, 1, False), (8, 0, False)]
)
def test_the_torsion_rule_needs_a_twist_of_the_right_sense_and_uneven_rings(
    params, net_deg, uneven_deg, holds
):
    measured = measure_realism(twisting(net_deg, uneven_deg))
    assert measured["net_twist_deg"] == pytest.approx(net_deg, abs=0.05)
    assert measured["ring_unevenness_deg"] == pytest.approx(uneven_deg / np.sqrt(2), abs=0.02)
    assert ("torsion" not in broken_rules(measured, params.synthesize.quality)) == holds
