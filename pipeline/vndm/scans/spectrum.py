"""The fundamental waves of a tag pattern, roughly, from the peaks of an image's spectrum."""

import numpy as np
from jaxtyping import Float
from scipy import fft

MIN_SPACING = 2.4  # pixels
MIN_LINES = 4.0  # across the image
MIN_PEAK = 0.015  # of the spectrum's value at zero
MIN_PROMINENCE = 3.5  # over the upper quartile of the spectrum at the same spatial frequency
PARTNER = 0.25  # a grid's second direction has at least this share of the first's height
MAX_COSINE = 0.55  # a grid's directions are about 60 to 120 degrees apart; cross terms are at 45
MAX_PEAKS = 40


def find_waves(frames: np.ndarray, pixel_mm: np.ndarray) -> Float[np.ndarray, "direction 2"]:
    """No, one or two waves, in radians per row and per column."""
    waves, heights = _peaks(frames)
    if not len(waves):
        return waves
    tolerance = 2 * np.pi / min(frames.shape[1:])
    strong = waves[heights > PARTNER * heights[0]]

    def peak_at(wave: np.ndarray) -> np.ndarray | None:
        return next((peak for peak in waves if _apart(peak, wave) < 1.5 * tolerance), None)

    def fundamental(wave: np.ndarray) -> np.ndarray:
        # Tags tipped past 90 degrees are rectified at first, which favours the second harmonic.
        longer = strong[np.linalg.norm(strong, axis=1) < np.linalg.norm(wave) - tolerance]
        return next((peak for peak in longer if _apart(2 * peak, wave) < 1.5 * tolerance), wave)

    first = fundamental(waves[0])
    for peak in strong:
        second = fundamental(peak)
        aliased = any(_apart(second, order * first) < tolerance for order in (2, 3))
        if not aliased and _can_cross(first / pixel_mm, second / pixel_mm):
            one, other = (peak_at((first + sign * second) / 2) for sign in (1, -1))
            were_cross_terms = one is not None and other is not None
            return np.array([one, other] if were_cross_terms else [first, second])
    return first[None]


def _can_cross(first: np.ndarray, second: np.ndarray) -> bool:
    lengths = np.linalg.norm([first, second], axis=1)
    return abs(first @ second) < MAX_COSINE * lengths.prod() and lengths.max() < 2 * lengths.min()


def _apart(first: np.ndarray, second: np.ndarray) -> float:
    """The distance between waves, to which sign and aliasing make no difference."""
    gaps = (np.array([first - second, first + second]) + np.pi) % (2 * np.pi) - np.pi
    return float(np.linalg.norm(gaps, axis=1).min())


def _peaks(frames: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The waves that stand out, highest first, and their heights."""
    shape = np.array(frames.shape[1:])
    window = np.outer(*(np.sin(np.pi * (np.arange(size) + 0.5) / size) for size in shape))
    image = frames.mean(0, dtype=float)
    total = (image * window).sum()
    if not total > 0:
        return np.zeros((0, 2)), np.zeros(0)
    padded = [fft.next_fast_len(int(1.5 * size), real=True) for size in shape]
    centred = (image - total / window.sum()) * window / total
    height = np.abs(fft.rfft2(centred.astype(np.float32), padded))
    rows, columns = 2 * np.pi * fft.fftfreq(padded[0]), 2 * np.pi * fft.rfftfreq(padded[1])
    radius = np.sqrt(rows[:, None] ** 2 + columns**2)
    allowed = (radius > 2 * np.pi * MIN_LINES / shape.max()) & (radius < 2 * np.pi / MIN_SPACING)
    row, column = np.nonzero(allowed & (height > MIN_PEAK))
    around = np.array([(down, right) for down in range(-2, 3) for right in range(-2, 3)])
    nearby = _at(height, row[:, None] + around[:, 0], column[:, None] + around[:, 1])
    tops = np.flatnonzero(height[row, column] >= nearby.max(1) * (1 - 1e-5))
    tops = tops[np.argsort(-height[row[tops], column[tops]], kind="stable")][:MAX_PEAKS]
    waves = np.c_[rows[row[tops]], columns[column[tops]]]
    kept = np.array([_stands_out(height, padded, row[top], column[top]) for top in tops], bool)
    tolerance = 3 * np.pi / shape.min()
    for harmonic in np.flatnonzero(kept):  # in a small crop, only a harmonic may stand out
        for higher in range(harmonic):
            kept[higher] |= _apart(waves[higher], waves[harmonic] / 2) < tolerance
    return waves[kept], height[row[tops], column[tops]][kept]


def _stands_out(height: np.ndarray, padded: list[int], row: int, column: int) -> bool:
    """Above its ring, and above the ray that a straight edge in the anatomy would leave."""
    cycles = np.array([fft.fftfreq(padded[0])[row], column / padded[1]])
    turns = np.linspace(0, np.pi, 60, endpoint=False)
    ring = np.hypot(*cycles) * np.c_[np.cos(turns), np.sin(turns)]
    ray = np.r_[np.linspace(0.6, 0.8, 8), np.linspace(1.2, 1.4, 8)][:, None] * cycles
    on_ring, on_ray = (_at(height, *np.round(at * padded).astype(int).T) for at in (ring, ray))
    floor = max(np.sort(on_ring)[3 * len(on_ring) // 4], 0.7 * on_ray.mean())
    return bool(height[row, column] > MIN_PROMINENCE * floor)


def _at(height: np.ndarray, row: np.ndarray, column: np.ndarray) -> np.ndarray:
    """Values of a real image's half spectrum, on either side of its cut."""
    row = np.where(column < 0, -row, row) % len(height)
    return height[row, np.minimum(np.abs(column), height.shape[1] - 1)]
