"""CSPAMM is read as magnitude, signed or complex images, and gives the true motion."""

from dataclasses import replace

import numpy as np
import pytest

import vndm
from benchmarks.scoring import path_error_mm
from tests.scan_helpers import changed, codes, datasets, names, render, zipped
from vndm.scans.reading import read_scan
from vndm.simulation.dicom import as_datasets
from vndm.simulation.study import Protocol, SimulatedStudy

MAGNITUDE = render(profile="cspamm")
ROWS, COLUMNS = np.indices(MAGNITUDE.pixels.shape[1:])
# Any signs will do, since only the magnitude is kept.
SIGNED = MAGNITUDE.pixels * np.sign(np.cos(0.45 * ROWS + 0.38 * COLUMNS))
COMPLEX = SIGNED * np.exp(0.05j * ROWS)


def component(values, kind, number):
    """Stored without a sign, under a negative intercept."""
    low, step = values.min(), np.ptp(values) / 4095
    return changed(
        as_datasets(replace(MAGNITUDE, pixels=values - low), number),
        ImageType=["ORIGINAL", "PRIMARY", kind],
        RescaleIntercept=f"{1000 * low:.6f}",
        RescaleSlope=f"{1000 * step:.8f}",
    )


@pytest.mark.parametrize("degrees", [(0,), (40, 130)])
def test_magnitude_lines_and_grids_are_known_by_their_pixels(tmp_path, degrees):
    scan = read_scan(zipped(tmp_path, datasets(profile="cspamm", degrees=degrees)))
    (tagged,) = scan.tagged
    assert tagged.cspamm and codes(scan) == ["cspamm_slices_fixed"]
    spacings = 2 * np.pi / np.linalg.norm(tagged.pattern.waves, axis=1)
    np.testing.assert_allclose(spacings, [5.3] * len(degrees), rtol=0.01)


@pytest.mark.parametrize("times", [(20, 120, 220, 320, 420, 520), (20, 60, 100, 140, 180, 220)])
def test_the_name_counts_only_where_the_pixels_cannot_tell(tmp_path, times):
    images = changed(datasets(times=times), ProtocolName="C-SPAMM")
    assert read_scan(zipped(tmp_path, images)).tagged[0].cspamm == (times[-1] < 300)


@pytest.mark.parametrize(
    "parts",
    [
        [(SIGNED, "R", 1)],
        [(COMPLEX.real, "R", 1), (COMPLEX.imag, "I", 1)],
        [(COMPLEX.real, "REAL", 1), (COMPLEX.imag, "IMAGINARY", 2)],
    ],
)
def test_signed_and_complex_images_give_their_magnitude(tmp_path, parts):
    scan = read_scan(zipped(tmp_path, [image for part in parts for image in component(*part)]))
    (tagged,) = scan.tagged
    np.testing.assert_allclose(tagged.series.pixels, 1000 * MAGNITUDE.pixels, atol=0.5)


def test_an_acquisition_counts_once_whatever_its_components(tmp_path):
    images = component(COMPLEX.real, "R", 1) + component(COMPLEX.imag, "I", 2)
    assert names(read_scan(zipped(tmp_path, images + as_datasets(MAGNITUDE, 3)))) == ["series 3"]


def test_a_scan_gives_the_true_paths_and_needs_a_mask_or_a_cine(phantom, params, tmp_path):
    study, scan, mask = SimulatedStudy(*phantom, params, 5), tmp_path / "scan", tmp_path / "m.nii"
    protocol = Protocol(3, 2, pixel_mm=1.6, frames=9, first_ms=30, last_ms=520, cspamm=True)
    points, truth = tmp_path / "points.csv", tmp_path / "truth.csv"
    study.write_points(points, truth, study.write_scan(scan, protocol))
    study.write_mask(mask)
    result = vndm.recover(mask, scan, points=points)
    assert path_error_mm(result, truth) < 0.4
    raised = [one["code"] for one in result.summary["findings"] if one["level"] != "note"]
    assert raised == ["cspamm_slices_fixed"]
    with pytest.raises(vndm.VndmError, match="CSPAMM tags alone"):
        vndm.recover(scan)
