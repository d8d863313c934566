"""Measures of curves over the cycle. Curves are (frame, ...), and NaN stays NaN."""

import numpy as np

from vndm.analysis.strain import COMPONENTS

# The sign of each strain in a wall that contracts.
CONTRACTION = {"ecc": -1, "ell": -1, "err": 1}
# Early filling is over, and the atrium has yet to beat, at about this multiple of the time of ES.
EARLY_DIASTOLE_END = 1.75


def at_peak(values: np.ndarray, curves: np.ndarray) -> np.ndarray:
    """`values` in the frame where each curve is farthest from zero."""
    return np.take_along_axis(values, np.abs(curves).argmax(axis=0)[None], axis=0)[0]


def peak(curves: np.ndarray) -> np.ndarray:
    return at_peak(curves, curves)


def _largest(values: np.ndarray) -> np.ndarray:
    return values.max(axis=0) if len(values) else np.full(values.shape[1:], np.nan)


def _rates_per_s(curves: np.ndarray, times_ms: np.ndarray) -> np.ndarray:
    """Between successive frames; central differences would flatten the peaks."""
    return (np.diff(curves, axis=0).T / np.diff(times_ms) * 1000).T


def _early_diastole_stop(times_ms: np.ndarray, es: int) -> int:
    """The first interval between frames whose middle is past early diastole."""
    middles = (times_ms[1:] + times_ms[:-1]) / 2
    return max(int((middles <= EARLY_DIASTOLE_END * times_ms[es]).sum()), es + 1)


def strain_measures(
    name: str, curves: np.ndarray, sds: np.ndarray, es: int, times_ms: np.ndarray | None
) -> dict[str, np.ndarray]:
    sign = CONTRACTION[name]
    contraction, known = sign * curves, np.where(np.isnan(curves[0]), np.nan, 1)
    times = np.full(len(curves), np.nan) if times_ms is None else times_ms
    rates, fullest = _rates_per_s(contraction, times), contraction.argmax(axis=0)
    early = slice(es, _early_diastole_stop(times, es))
    further = np.maximum(_largest(contraction[es + 1 :]) - contraction[es], 0)
    return {
        f"es_{name}": curves[es],
        f"es_{name}_sd": sds[es],
        f"peak_{name}": peak(curves),
        f"peak_{name}_sd": at_peak(sds, curves),
        f"post_systolic_{name}": sign * further + 0.0,  # no negative zero
        f"systolic_{name}_rate_per_s": sign * _largest(rates[:es]),
        f"early_diastolic_{name}_rate_per_s": -sign * _largest(-rates[early]),
        f"time_to_peak_{name}_ms": times[fullest] * known,
        f"frames_to_peak_{name}": fullest * known,
    }


def over_cycle(
    curves: dict[str, np.ndarray], sds: np.ndarray, es: int, times_ms: np.ndarray | None
) -> dict[str, np.ndarray]:
    """Every measure of every curve. The last axis of `sds` starts with COMPONENTS."""
    measures: dict[str, np.ndarray] = {}
    for axis, name in enumerate(COMPONENTS):
        measures |= strain_measures(name, curves[name], sds[..., axis], es, times_ms)
    for name, curve in curves.items():
        measures |= {f"es_{name}": curve[es], f"peak_{name}": peak(curve)}
    return measures


def untwisting_rate(twist_deg: np.ndarray, es: int, times_ms: np.ndarray | None) -> float:
    """The fastest return of twist, which may start before ES. Its sign opposes the peak's."""
    if times_ms is None:
        return np.nan
    sign, start = np.sign(peak(twist_deg)), min(int(np.abs(twist_deg).argmax()), es)
    rates = _rates_per_s(twist_deg, times_ms)[start : _early_diastole_stop(times_ms, es)]
    return float(-sign * _largest(-sign * rates))


def dyssynchrony(to_peak: np.ndarray) -> float:
    """The standard deviation of the time to peak over the known segments among 1-16."""
    known = to_peak[:16][np.isfinite(to_peak[:16])]
    return float(known.std(ddof=1)) if len(known) > 1 else np.nan
