from dataclasses import replace

import numpy as np
import pytest

from tests.scan_helpers import PHASES, render, waves_of
from vndm.scans.pattern import measure_pattern, refine_pattern

LARGE = {"shape": (96, 112), "heart": 18}


def error_in_pixels(pattern, spacing, degrees, centre, radius=15):
    """The largest displacement of a tag line on a ring around the heart."""
    turns = np.linspace(0, 2 * np.pi, 12)
    ring = centre + radius * np.c_[np.cos(turns), np.sin(turns)]
    assert len(pattern.waves) == len(degrees)
    gaps = ring @ (pattern.waves - waves_of(spacing, degrees)).T
    gaps += pattern.phases - PHASES[: len(degrees)]
    return np.abs(np.angle(np.exp(1j * gaps))).max() * spacing / (2 * np.pi)


@pytest.mark.parametrize("profile", ["sine", "sharp", "overtipped"])
@pytest.mark.parametrize("degrees", [(45, 135), (0, 90), (0,), (28,)])
@pytest.mark.parametrize("spacing", [3.1, 5.3, 8.4])
def test_the_fundamentals_are_measured_to_three_hundredths_of_a_pixel(spacing, degrees, profile):
    pattern = measure_pattern(render(spacing, degrees, profile=profile, **LARGE))
    assert error_in_pixels(pattern, spacing, degrees, [47.5, 55.5]) < 0.03


@pytest.mark.parametrize(
    "trouble",
    [{"times": (120, 220, 320, 420, 520)}, {"fat_shift": 2.2}, {"fat_shift": 3.1}, {"heart": 40}],
)
def test_a_late_start_shifted_fat_or_a_tight_crop_do_not_bias_the_pattern(trouble):
    pattern = measure_pattern(render(**LARGE | trouble))
    assert error_in_pixels(pattern, 5.3, (40, 130), [47.5, 55.5]) < 0.03


def test_tags_are_found_beside_a_coil_whose_nearest_tissue_is_untagged():
    series = render(**LARGE)
    series.pixels[:, :20] = series.pixels[:, :20].mean()
    gain = np.exp(-np.arange(96) / 14)[:, None]
    pattern = measure_pattern(replace(series, pixels=series.pixels * gain))
    assert error_in_pixels(pattern, 5.3, (40, 130), [47.5, 55.5]) < 0.05


def test_a_crop_with_no_still_tissue_is_measured_roughly():
    series = render(heart=60, shape=(40, 40), times=(10, 60, 110, 160, 210, 260))
    assert error_in_pixels(measure_pattern(series), 5.3, (40, 130), [19.5, 19.5], 10) < 0.15


def test_refining_follows_the_tags_near_the_heart():
    """Gradient distortion bends the lines."""
    rows, columns = np.indices((64, 256))
    bent = 1.5 * columns + 4e-5 * (columns - 128) ** 2
    fading = np.array([0.9, 0.8, 0.7, 0.6])[:, None, None]
    series = replace(render(), pixels=1 + fading * np.cos(bent + 0 * rows))
    pattern = measure_pattern(series)
    refined = refine_pattern(series, pattern, np.array([32, 220]))
    before, after = (
        abs(np.angle(np.exp(1j * (one.waves[0] @ [32, 220] + one.phases[0] - bent[32, 220]))))
        for one in (pattern, refined)
    )
    assert after < before / 2


@pytest.mark.parametrize("fault", ["none", "spike", "stripes", "moire", "ringing", "noise", "ribs"])
def test_stripes_in_a_plain_cine_are_no_tags(fault):
    series = render(degrees=(), **LARGE)
    rows, columns = np.indices(series.pixels.shape[1:])
    pixels, stripes = series.pixels, np.cos(0.9 * rows + 0.5 * columns)
    frame = np.arange(len(pixels))[:, None, None]
    fading = np.exp(-0.2 * frame)
    spectrum = np.fft.fft2(pixels) * (np.abs(np.fft.fftfreq(112)) < 0.15)
    pixels = {
        "none": pixels,
        "spike": pixels * (1 + 0.5 * stripes * (frame == 0)),
        "stripes": pixels + 0.3 + 0.3 * stripes * fading,
        "moire": pixels * (1 + 0.3 * stripes),
        "ringing": np.abs(np.fft.ifft2(spectrum)),
        "noise": np.random.default_rng(0).random(pixels.shape),
        "ribs": pixels * (1 + 0.9 * stripes * fading * (columns < 30)),
    }[fault]
    assert measure_pattern(replace(series, pixels=pixels)) is None
