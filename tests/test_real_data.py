"""Targets on real hearts. VNDM_TEST_DATA names their folder; see docs/architecture.md."""

import numpy as np
import pandas as pd
import pytest

import vndm
from benchmarks.scoring import score
from vndm.geometry.mesh import enclosed_volume_ml, layer_gaps
from vndm.geometry.rings import ring_rotation_deg
from vndm.masks.anatomy.clouds import make_clouds
from vndm.masks.anatomy.heart_frame import find_anatomy
from vndm.masks.anatomy.ventricle import read_single
from vndm.masks.check import check_cohort
from vndm.masks.formats.sources import Source
from vndm.simulation.cycle import paper_cycle
from vndm.simulation.quality import broken_rules, measure_realism
from vndm.wall.refine import refine_wall
from vndm.wall.scores import surface_error_mm


@pytest.mark.parametrize(
    "names",
    [
        ("bai/atlas/HR_ED", "bai/atlas/HR_ES"),
        ("bai_single/1081_ED",),
        ("bai_single/long_axis_first",),
    ],
)
def test_fit_on_bai_masks(real_data, params, names):
    masks = params.preprocess.masks
    phases = [read_single(Source(real_data, f"{name}.nii.gz"), masks) for name in names]
    anatomy, walls = find_anatomy(phases, masks), []
    for cloud, whole in zip(
        make_clouds(phases, anatomy, params.preprocess.cloud), anatomy.phases, strict=True
    ):
        walls.append(refine_wall(cloud.dense, params.fit.grid, params.fit.refinement))
        error, ratio = (
            surface_error_mm(walls[-1], whole),
            enclosed_volume_ml(walls[-1][0]) / cloud.cavity_ml,
        )
        print(f"{names[len(walls) - 1]}: {error:.2f} mm, cavity {ratio - 1:+.1%}")
        assert error < 0.6 and abs(ratio - 1) < 0.05 and layer_gaps(walls[-1]).min() > 0
    if len(walls) == 2:
        assert np.abs(ring_rotation_deg(*walls)).max() < 1
        realism = measure_realism(paper_cycle(*walls, params.synthesize))
        assert not broken_rules(realism, params.synthesize.quality)


def test_acdc_volumes(real_data, params):
    found = pd.DataFrame(check_cohort(real_data / "acdc", params.preprocess.masks)).set_index(
        "subject"
    )
    expected = pd.read_csv(real_data / "acdc_volumes.csv", index_col="subject").drop(
        columns="group"
    )
    np.testing.assert_allclose(found.loc[expected.index, expected.columns], expected, rtol=0.01)


@pytest.mark.parametrize(
    ("name", "limit_mm"), [("healthy", 0.3), ("infarct", 0.3), ("shifted", 0.35)]
)
def test_studies(real_data, name, limit_mm):
    row = score(real_data / "studies" / name)
    assert row["error_mm"] <= limit_mm and abs(row["mid_ecc_off"]) <= 0.02


def test_a_scan_from_another_simulator(real_data):
    row = score(real_data / "scans/clinical")
    assert row["error_mm"] < 0.45 and abs(row["mid_ecc_off"]) < 0.012


def test_finite_element_motion(real_data):
    row = score(real_data / "outside_motion/filling_thick_mask")
    assert abs(row["err_off_%"]) < 5 and abs(row["twist_off"]) < 0.5 and row["shift_mm"] < 0.6


def test_one_real_slice(real_data):
    folder = real_data / "scans/auckland"
    result = vndm.recover(folder / "ed_mask.nii.gz", folder / "dicom.zip", series="13")
    ecc = result.function.global_strain[:, 0]
    assert -0.2 < ecc.min() < -0.13 and abs(ecc[-1]) < 0.04


def test_a_cines_blurred_mask_is_not_taken_for_another_shape(real_data):
    summary = vndm.recover(real_data / "visits/thick/dicom.zip").summary
    assert summary["mask_source"] == "cine"
    assert {one["code"] for one in summary["findings"] if one["level"] != "note"} <= {
        "cine_misses_base"
    }
