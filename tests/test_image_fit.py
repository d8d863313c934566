"""The image fit where the planes say little: through short-axis slices."""

from dataclasses import replace

import numpy as np
import pytest

from tests.test_images import written
from vndm.alignment.placement import Placement
from vndm.alignment.posterior import WallPrior
from vndm.fit.pixels.fit import fit_images
from vndm.fit.pixels.placing import WallEstimate
from vndm.fit.pixels.state import predict_pixels
from vndm.fit.settings import TagFitSettings
from vndm.scans.reading import read_scan
from vndm.simulation.study import Protocol, SimulatedStudy
from vndm.study.from_scan import views_of


@pytest.fixture(scope="module")
def study(phantom, params):
    """A heart that loses much volume, which short axes cannot tell from less shortening."""
    study = SimulatedStudy(*phantom, params, 5)
    study.beat.volume_loss, study.beat.shortening, study.beat.apex_rise = 0.13, 0.15, 0.0
    return study


@pytest.fixture(scope="module")
def fit(study, tmp_path_factory):
    folder = tmp_path_factory.mktemp("short_axes") / "scan"
    protocol = Protocol(3, 0, pixel_mm=1.6, frames=8, first_ms=30, last_ms=450)
    written([one for one, _ in study.scan(protocol)], folder)
    placement = Placement(study.ed, np.linalg.inv(study.world_from_heart), np.eye(4), False)
    views = views_of(read_scan(folder), placement, np.zeros(3))
    start = WallEstimate.of_mask(study.ed, WallPrior(0.4), False, np.zeros(3))
    return fit_images(start, views, TagFitSettings())


def test_the_base_descends_as_in_a_typical_beat(study, fit):
    found = (fit.motion.trajectory() - fit.reference.ed)[:, :, -1, :, 2].mean(axis=(1, 2))
    true = (study.walls(fit.times) - study.ed)[:, :, -1, :, 2].mean(axis=(1, 2))
    assert found.min() == pytest.approx(true.min(), abs=3)


def test_the_tags_leave_a_slice_where_its_borders_put_it(fit):
    assert np.abs(fit.term.shift - fit.term.breath_holds.shift_mean).max() < 0.15


def test_no_cell_is_lost_after_a_long_step_through_the_planes(fit):
    solver = fit.state.solver.copy()
    rise = solver.reference.controls_of(np.broadcast_to([0, 0, 4.0], fit.reference.ed.shape))
    solver.controls = solver.controls + rise[..., None]
    geometry = predict_pixels(replace(fit.state, solver=solver))[1]
    assert geometry.located.mean() > 0.9 * fit.geometry.located.mean() > 0.8
