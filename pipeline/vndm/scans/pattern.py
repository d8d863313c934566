"""Whether a series shows tags, and the plane wave that comes nearest to them.

Real tags are bent, so they are told from stripes locally. The fit measures the bends in the heart.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from vndm.scans.series import Pattern, Series, pixel_spacing
from vndm.scans.shading import coil_gain
from vndm.scans.spectrum import find_waves

WINDOW = 0.6  # Gaussian sd in tag spacings; under 0.1 % of the image's mean leaks through it
REACH = 8.0  # Gaussian sd, in tag spacings, of the weight around the heart: about its diameter
SYSTOLE = (0.0, 0.15, 0.3, 0.45)  # frames that tell still from moving, as shares of the series
STILL_SHARE = 0.25  # this share of the tagged tissue sets the phase noise of standing still
LEAST_NOISE = 0.01  # radians
STILL_ENOUGH = 0.1  # radians over systole; a small part of that has happened by the first frame
FAT_RATE = 1.4  # fat's tags fade at least this much faster than the slowest, which are muscle's
SEARCH = np.linspace(-2, 2, 25)  # in bins of the spectrum; fat can split a peak by that much
MIN_COHERENCE = 0.66  # of the tags' phase with that around it; 1 for any smooth pattern
LASTING_COHERENCE = 0.95  # anatomy lasts too, so what hardly fades must be far more regular
ANATOMY_MM = 20.0  # as must stripes so far apart: chambers side by side are, and change in systole
AROUND = (2.4, 3.7)  # windows, which are half a spacing apart; nearer ones share their pixels
FULL_CONTRAST = 0.8  # of the best early image's
MIN_TAGGED_SHARE = 0.48  # tags cover the body, while ringing and ribs are local
MIN_CONTRAST = 0.03  # of the fundamental over the mean; 0.5 for fresh sinusoidal tags
CLEAR_CONTRAST = 0.12  # the phase of fainter stripes turns wherever an edge passes
FADED = 0.97  # even a mouse's short beat fades tags by more than this
PLAINLY_FADED = 0.85
BESIDE_BLOOD_SHARE = 0.33  # blood may fill most of a small image, and have lost its tags already
MOVED = 0.7  # radians
GAIN_SAMPLES, AIR_SHARE = 16, 0.02  # windows a side; the least level, over the mean
AIR_SDS = 2.5  # the mean of noise in a magnitude image is 1.9 times its sd


@dataclass(frozen=True)
class Local:
    """One wave's complex amplitude and the mean brightness, in windows half a spacing apart."""

    amplitude: np.ndarray  # frame, window
    mean: np.ndarray  # frame, window
    rows: np.ndarray  # of the windows' centres
    columns: np.ndarray

    def unshaded(self) -> "Local":
        """These values over the coil's gain, so that the tissue next to a coil does not rule."""
        first = self.mean[0].reshape(len(self.rows), -1)
        every = np.zeros(first.shape, bool)
        every[tuple(slice(None, None, size // GAIN_SAMPLES + 1) for size in first.shape)] = True
        gain = coil_gain(first.clip(min=AIR_SHARE * first.mean()), np.nonzero(every)).ravel()
        return replace(self, amplitude=self.amplitude / gain, mean=self.mean / gain)


def measure_pattern(series: Series, near: np.ndarray | None = None) -> Pattern | None:
    """None unless the series shows tags. `near` is the heart's (row, column), else the centre."""
    if len(series.pixels) < 2:
        return None
    pixel_mm = pixel_spacing(series.world_from_pixel)
    waves = find_waves(series.pixels[:2], pixel_mm)
    if len(waves) == 1:  # fat's tags can cancel the others' in one direction, until they fade
        waves = max(waves, find_waves(systolic_frames(series)[-1:], pixel_mm), key=len)
    # One direction of a grid speaks for both: the other is often far more bent.
    if not any(_behaves_as_tags(series, wave) for wave in waves):
        return None
    return _canonical([_fit_wave(series, wave, near) for wave in waves])


def first_tagged(pixels: np.ndarray) -> int:
    """The first image with fresh tags in full.

    An earlier one came before the tags or, with retrospective gating, is mixed with the beat's end.
    """
    early = pixels[:3]
    if not len(waves := find_waves(early[1:], np.ones(2))):
        return 0
    # Tags tipped past 90 degrees start with much of their contrast in the second harmonic.
    parts = [demodulate(early, order * wave, wave) for wave in waves for order in (1, 2)]
    sizes = [np.abs(part.amplitude).sum(axis=1) / (part.mean.sum(axis=1) + 1e-9) for part in parts]
    contrast = np.linalg.norm(sizes, axis=0)
    return int(np.argmax(contrast >= FULL_CONTRAST * contrast.max()))


def refine_pattern(series: Series, pattern: Pattern, near: np.ndarray) -> Pattern:
    """The same directions in the same order, measured around `near`, the heart's (row, column)."""
    waves, phases = zip(*(_fit_wave(series, wave, near) for wave in pattern.waves), strict=True)
    return Pattern(np.array(waves), np.array(phases))


def demodulate(frames: np.ndarray, wave: np.ndarray, tags: np.ndarray | None = None) -> Local:
    """The windows are sized for the wave `tags`, by default for `wave` itself."""
    spacing = 2 * np.pi / np.linalg.norm(wave if tags is None else tags)
    centres, windows, carriers = [], [], []
    for size, step in zip(frames.shape[1:], wave, strict=True):
        index = np.arange(size)
        centres.append(np.linspace(0, size - 1, int(2 * size / spacing) + 2))
        window = np.exp(-0.5 * ((index - centres[-1][:, None]) / (WINDOW * spacing)) ** 2)
        window[window < 1e-7] = 0  # denormal numbers are slow
        windows.append((window / window.sum(1, keepdims=True)).astype(np.float32))
        carriers.append(windows[-1] * np.exp(-1j * step * index).astype(np.complex64))
    frames = frames.astype(np.float32, copy=False)
    # One real product is twice as fast as a real and a complex one.
    down = np.concatenate([windows[0], carriers[0].real, carriers[0].imag])
    smooth, real, imaginary = np.split(down @ frames, 3, axis=1)
    mean, along_rows = smooth @ windows[1].T, real + 1j * imaginary
    # A window that the image's edge cuts lets the mean through.
    amplitude = along_rows @ carriers[1].T - mean * np.outer(*(c.sum(1) for c in carriers))
    flat = (len(frames), -1)
    return Local(
        amplitude.reshape(flat).astype(complex), mean.reshape(flat).astype(float), *centres
    )


def systolic_frames(series: Series) -> np.ndarray:
    shares = np.round(np.array(SYSTOLE) * (len(series.pixels) - 1)).astype(int)
    return series.pixels[np.union1d(shares, [1])]


def still_weights(local: Local) -> np.ndarray:
    """High where the first frame's tags are strong and later frames show them in place."""
    strength = np.abs(local.amplitude[0])
    strength = np.minimum(strength, _quantile(strength, strength, 0.25))  # or bright fat would rule
    tiny = 1e-9 * np.abs(local.mean).max() + 1e-30
    contrast = (np.abs(local.amplitude) + tiny) / (np.abs(local.mean) + tiny)
    # Contrast is low where a window mixes tissues, and its phase is then neither's.
    purity = np.minimum(contrast[0] / _quantile(contrast[0], strength**2, 0.5), 1) ** 6
    weights = strength**2 * purity
    weights *= _water(np.log(contrast[0] / contrast[-1]).clip(0), weights)
    motion = _motion(local)
    noise = max(_quantile(motion, weights, STILL_SHARE), STILL_ENOUGH)
    return weights / (1 + (motion / (2 * noise)) ** 4)


def has_still_tissue(series: Series, pattern: Pattern) -> bool:
    local = demodulate(systolic_frames(series), pattern.waves[0]).unshaded()
    return bool(np.average(_motion(local), weights=still_weights(local)) < 4 * STILL_ENOUGH)


def _motion(local: Local) -> np.ndarray:
    turns = np.angle(local.amplitude[1:] * local.amplitude[0].conj())
    return np.sqrt((turns**2).mean(0))


def _water(fading: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Near 0 in fat, whose chemical shift moves its tags by up to half a spacing."""
    slowest = max(_quantile(fading, weights, 0.1), 0.1)
    return 1 / (1 + (fading / (FAT_RATE * slowest)) ** 12)


def _fit_wave(
    series: Series, wave: np.ndarray, near: np.ndarray | None
) -> tuple[np.ndarray, float]:
    """A robust plane through the local phases, which is far finer than the spectrum's bins."""
    frames = systolic_frames(series)
    centre = (np.array(frames.shape[1:]) - 1) / 2 if near is None else np.asarray(near, float)
    spacing = 2 * np.pi / np.linalg.norm(wave)
    local = demodulate(frames, wave).unshaded()
    offsets = np.stack(np.meshgrid(local.rows, local.columns, indexing="ij"), -1).reshape(-1, 2)
    offsets -= centre
    # Heavy tails: a heart with nothing still beside it must rely on far tissue.
    weights = still_weights(local) / (1 + ((offsets / (REACH * spacing)) ** 2).sum(1) / 4) ** 2
    design = np.c_[offsets, np.ones(len(offsets))]
    rough, wave = wave, wave + _best_step(local, weights)
    for _ in range(2):
        first = demodulate(frames[:1], wave, rough).amplitude[0]
        plane = _phase_plane(first, design, weights)
        wave, phase = wave + plane[:2], plane[2] - plane[:2] @ centre
    return wave, float(np.angle(np.exp(1j * phase)))


def _best_step(local: Local, weights: np.ndarray) -> np.ndarray:
    """The change of wave that best aligns the weighted windows' phases."""
    field = (weights * np.exp(1j * np.angle(local.amplitude[0]))).reshape(len(local.rows), -1)
    down, right = (2 * np.pi * SEARCH / axis[-1] for axis in (local.rows, local.columns))
    sums = np.exp(-1j * np.outer(down, local.rows)) @ field
    sums = sums @ np.exp(-1j * np.outer(local.columns, right))
    row, column = np.unravel_index(np.abs(sums).argmax(), sums.shape)
    return np.array([down[row], right[column]])


def _phase_plane(amplitude: np.ndarray, design: np.ndarray, weights: np.ndarray) -> np.ndarray:
    kept = weights >= 1e-3 * weights.max()
    angles, design, weights = np.angle(amplitude[kept]), design[kept], weights[kept]
    plane = np.array([0, 0, np.angle(weights @ np.exp(1j * angles))])
    for _ in range(6):
        misfit = (angles - design @ plane + np.pi) % (2 * np.pi) - np.pi
        scale = max(3 * _quantile(np.abs(misfit), weights, 0.5), LEAST_NOISE)
        weighted = design.T * (weights / (1 + (misfit / scale) ** 2))
        plane += np.linalg.lstsq(weighted @ design, weighted @ misfit, rcond=None)[0]
    return plane


def in_phase(local: Local, order: int = 1, tags: Local | None = None) -> np.ndarray:
    """The amplitudes' parts in the phase that the first frame has around each window.

    For a harmonic of this `order`, that phase is taken from its fundamental, `tags`.
    """
    first = (tags or local).amplitude[0].reshape(len(local.rows), -1)
    distance = np.hypot(*np.mgrid[-3:4, -3:4])
    ring = (distance > AROUND[0]) & (distance < AROUND[1])
    around = ndimage.convolve(first, ring.astype(float), mode="constant").ravel()
    return (local.amplitude * np.exp(-1j * order * np.angle(around))).real


def _behaves_as_tags(series: Series, wave: np.ndarray) -> bool:
    """Tags are a smooth wave that scales the tissue's brightness, lasts, and fades or moves.

    Still tissue shows this best. Where little of it is tagged, all tissue is asked instead.
    """
    frames = series.pixels[[0, 1, len(series.pixels) // 2]]
    measured = demodulate(frames, wave)
    if _is_added(np.abs(measured.amplitude[0]), measured.mean[0]):
        return False
    local = measured.unshaded()
    air = AIR_SDS * noise_sd(frames[-1]) * local.mean[0] / (measured.mean[0] + 1e-30)
    aligned, strength = in_phase(local), np.abs(local.amplitude)
    pixel_mm = pixel_spacing(series.world_from_pixel)
    coarse = bool(2 * np.pi / np.linalg.norm(wave / pixel_mm) > ANATOMY_MM)
    return _are_tags(local, aligned, still_weights(local), air, coarse) or _are_tags(
        local, np.vstack([aligned[0], strength[1:]]), strength[0] ** 2, air, coarse
    )


def noise_sd(image: np.ndarray) -> float:
    """From the median size of the finest diagonal detail, which anatomy and tags barely reach."""
    detail = np.diff(np.diff(image.astype(np.float32), axis=0), axis=1) / 2
    return float(np.median(np.abs(detail)) / 0.6745)


def _are_tags(
    local: Local, aligned: np.ndarray, weights: np.ndarray, air: np.ndarray, coarse: bool
) -> bool:
    """Windows that are no brighter than `air` hold noise alone."""
    brightness = local.mean @ weights
    if not (brightness > 0).all():
        return False
    contrast = aligned @ weights / brightness
    air = np.minimum(air, 0.5 * brightness[0] / weights.sum())  # the finest tags pass for noise
    dim = 0.5 * _quantile(local.mean[0], np.abs(local.mean[0]), 0.3)
    tissue = local.mean[0] > air.clip(min=dim)
    if contrast[0] < MIN_CONTRAST or contrast[1] < contrast[0] / 4 or not tissue.any():
        return False
    strength = np.abs(local.amplitude)
    faded = contrast[2] / contrast[:2].max()
    least = MIN_COHERENCE if faded < PLAINLY_FADED and not coarse else LASTING_COHERENCE
    coherent = aligned[0] @ weights > least * (strength[0] @ weights)
    tagged = strength[0] > 0.5 * contrast[0] * local.mean[0]
    turns = np.abs(np.angle(local.amplitude[2] * local.amplitude[0].conj()))
    moved = tissue & (turns > MOVED) & (strength[2] > 0.35 * contrast[2] * local.mean[2])
    moves = contrast[0] > CLEAR_CONTRAST and (moved & tagged).mean() > 0.005
    changes = faded < FADED or moves
    plainly_fades = contrast[0] > CLEAR_CONTRAST and faded < PLAINLY_FADED
    covers = tagged[tissue].mean() > (BESIDE_BLOOD_SHARE if plainly_fades else MIN_TAGGED_SHARE)
    return bool(coherent and covers and changes)


def _is_added(strength: np.ndarray, mean: np.ndarray) -> bool:
    """Stripes from interference are as strong everywhere, in dim places too."""
    dim = mean < 0.3 * _quantile(mean, np.abs(mean), 0.5)
    weakest, usual = np.percentile(strength, [10, 80])
    return bool(dim.mean() > 0.05 and weakest > 0.45 * usual)


def _canonical(fits: list[tuple[np.ndarray, float]]) -> Pattern:
    """Waves point within -22.5 to 157.5 degrees of the row axis, a cut that no usual grid is on."""
    waves, phases = np.array([wave for wave, _ in fits]), np.array([phase for _, phase in fits])
    angles = (np.arctan2(waves[:, 1], waves[:, 0]) + np.pi / 8) % (2 * np.pi)
    signs, order = np.where(angles < np.pi, 1, -1), np.argsort(angles % np.pi)
    return Pattern((waves * signs[:, None])[order], (phases * signs)[order])


def _quantile(values: np.ndarray, weights: np.ndarray, share: float) -> float:
    order = np.argsort(values)
    total = np.cumsum(weights[order])
    return float(values[order[np.searchsorted(total, share * total[-1])]])
