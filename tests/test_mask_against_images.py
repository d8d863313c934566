"""Masks that do not belong to their scan, and scans that lack a series, are named."""

from copy import deepcopy
from dataclasses import replace
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pytest

from vndm.core.arrays import unit
from vndm.fit.pixels.views import ViewStack
from vndm.masks.settings import MaskSettings
from vndm.scans.pattern import measure_pattern
from vndm.scans.series import Scan, TaggedSeries
from vndm.simulation.study import Protocol, SimulatedStudy
from vndm.study.checks.images import left_out, other_heart_rates
from vndm.study.from_scan import aligned, views_of
from vndm.study.wall import fit_wall


@pytest.fixture(scope="module")
def study(phantom, params):
    return SimulatedStudy(*phantom, params, 5)


@pytest.fixture(scope="module")
def scan(study):
    protocol = Protocol(3, 3, frames=3, first_ms=30, last_ms=120, shift_mm=0.7)
    series = [one for one, _ in study.scan(protocol)]
    return Scan([TaggedSeries(one, measure_pattern(one), one.name) for one in series], [])


@pytest.fixture(scope="module")
def mask(study, tmp_path_factory):
    study.write_mask(path := tmp_path_factory.mktemp("mask") / "mask.nii.gz", slice_mm=8)
    return path


@pytest.fixture(scope="module")
def wall(mask):
    return fit_wall(mask, MaskSettings(), lps=False)


def spoiled(fault, labels, affine):
    filled = np.flatnonzero(labels.any(axis=(0, 1)))
    if fault in ("gap lost", "too long"):
        affine = affine @ np.diag([1, 1, 0.78 if fault == "gap lost" else 1.25, 1])
    elif fault == "no apex":
        labels[..., : filled[len(filled) // 3]] = 0
    elif fault == "only the base":
        labels[..., : filled[len(filled) // 2]] = 0
    elif fault == "no base":
        labels[..., filled[-3] :] = 0
    elif fault == "upside down":
        labels = labels[..., ::-1]
    elif fault == "elsewhere":
        affine = nib.affines.from_matvec(np.eye(3), [20, 0, 10]) @ affine
    elif fault == "ten slices away":
        affine = affine @ nib.affines.from_matvec(np.eye(3), [20, 0, 10])
    return nib.Nifti1Image(labels, affine)


def test_a_sound_mask_has_no_fault(scan, wall):
    found = aligned(scan, wall)
    assert found.findings == [] and found.added_sd_mm == 0 and not found.offset_mm.any()


@pytest.mark.parametrize("mm", [-2.5, 2.5])
def test_a_wall_that_only_looks_thinner_or_thicker_than_the_masks_is_no_fault(scan, wall, mm):
    ed = wall.placement.ed
    other = ed + np.linspace(1, -1, len(ed))[:, None, None, None] * mm * unit(ed[-1] - ed[0])
    found = aligned(scan, replace(wall, placement=replace(wall.placement, ed=other)))
    assert found.findings == []


@pytest.mark.parametrize(
    ("fault", "codes"),
    [
        ("gap lost", "mask_stretched"),
        ("too long", "mask_stretched"),
        ("no apex", "mask_lacks_apex mask_stretched"),
        ("only the base", "mask_lacks_apex"),
        ("no base", "mask_lacks_base"),
        ("upside down", "mask_mirrored mask_turned"),
        ("ten slices away", "mask_off_images"),
    ],
)
def test_the_alternative_that_fits_better_is_named(scan, mask, tmp_path, fault, codes):
    image = nib.load(mask)
    nib.save(spoiled(fault, np.asarray(image.dataobj).copy(), image.affine), tmp_path / "m.nii")
    found = aligned(scan, fit_wall(tmp_path / "m.nii", MaskSettings(), lps=False))
    (finding,) = found.findings
    assert finding.code in codes.split() and finding.level == "serious" and found.added_sd_mm > 0


def test_a_mask_far_off_is_found_but_not_on_images_without_blood(scan, mask, wall, tmp_path):
    image = nib.load(mask)
    nib.save(spoiled("elsewhere", np.asarray(image.dataobj), image.affine), tmp_path / "m.nii")
    found = aligned(scan, fit_wall(tmp_path / "m.nii", MaskSettings(), lps=False))
    assert np.linalg.norm(found.offset_mm) == pytest.approx(np.hypot(20, 10), abs=2.5)
    assert found.findings == []
    for one in (tagged := deepcopy(scan.tagged)):
        angles = np.tensordot(one.pattern.waves, np.indices(one.series.pixels.shape[1:]), 1)
        one.series.pixels[:] = 2 + np.cos(angles).sum(axis=0) * np.exp(np.cos(angles[0] / 20)) / 3
    assert [one.code for one in aligned(Scan(tagged, []), wall).findings] == ["mask_off_images"]


def test_a_series_that_is_left_out_is_serious_only_if_it_is_needed(scan, wall):
    views = views_of(scan, wall.placement, np.zeros(3))

    def codes(lost):
        lacking = replace(scan, left_out=[scan.tagged[number].series for number in lost])
        kept = [view for number, view in enumerate(views) if number not in lost]
        return [one.code for one in left_out(lacking, kept, wall.placement)]

    assert codes([1]) == codes([4, 5]) == ["needed_series_left_out"] and codes([5]) == []


def test_a_heart_rate_past_the_fits_range_is_named(scan, wall):
    views = views_of(scan, wall.placement, np.zeros(3))
    assert other_heart_rates(SimpleNamespace(stack=ViewStack(views))) == []
    views[2] = replace(views[2], beat_ms=600)
    (finding,) = other_heart_rates(SimpleNamespace(stack=ViewStack(views)))
    assert finding.level == "serious" and "series 3" in finding.message
