"""One study uses two cores, and its result does not show it."""

import os
import threading

import numpy as np
import pytest

import vndm
from vndm.core.threads import in_threads, on_one_core
from vndm.simulation.study import Protocol, SimulatedStudy


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1}, raising=False)


def test_work_is_shared_unless_other_studies_have_the_cores():
    here = threading.get_ident()
    assert here not in in_threads(lambda _: threading.get_ident(), "ab")
    assert list(in_threads(lambda n: n * n, range(9))) == [n * n for n in range(9)]
    with on_one_core():
        assert set(in_threads(lambda _: threading.get_ident(), range(3))) == {here}


def test_the_result_is_the_same_on_one_core(phantom, params, tmp_path):
    study = SimulatedStudy(*phantom, params, 5)
    study.write_scan(scan := tmp_path / "scan", Protocol(1, 1, pixel_mm=1.8, frames=4, last_ms=300))
    study.write_mask(mask := tmp_path / "mask.nii")
    shared = vndm.recover(mask, scan)
    with on_one_core():
        alone = vndm.recover(mask, scan)
    np.testing.assert_array_equal(shared.trajectory, alone.trajectory)
    assert shared.summary == alone.summary
