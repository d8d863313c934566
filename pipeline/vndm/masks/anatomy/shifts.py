"""Breath-hold shifts of a stack's slices, told from the true bend of the long axis.

The slices' centres are a straight line, plus a smooth bend, plus one shift per slice. How large
the shifts are is learned from how rough the centres are, so a smooth stack is left alone.
"""

import numpy as np

LEAN = 0.1  # the slope of the long axis against a stack that was planned across it
BEND_MM, BEND_LENGTH_MM = 2.0, 30.0
CENTRE_SD_MM = 0.35  # a centre's own error, from drawing and from the wall's uneven outline
SHIFT_SDS_MM = np.array([0.0, 0.5, 0.75, 1.0, 1.5, 2.0, 3.0, 5.0, 8.0])
LEAST_LOG_RATIO = 2.0  # the log odds that shifts must have over none
POOLING = 3.0  # the weight of the stack's typical shift against a slice's own


def slice_shifts(heights: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """The expected shift of each (slice, xy) centre."""
    along = heights - heights.mean()
    offsets = centres - centres.mean(axis=0)
    line = 1e4 + LEAN**2 * np.outer(along, along)
    bend = BEND_MM**2 * np.exp(-0.5 * (np.subtract.outer(along, along) / BEND_LENGTH_MM) ** 2)
    identity = np.eye(len(heights))
    unshifted = line + bend + CENTRE_SD_MM**2 * identity
    log_likelihoods = [
        _log_likelihood(unshifted + sd**2 * identity, offsets) for sd in SHIFT_SDS_MM
    ]
    if max(log_likelihoods) < log_likelihoods[0] + LEAST_LOG_RATIO:
        return np.zeros_like(centres)
    # One large shift must not drag its neighbours, so each slice learns its own variance.
    variances = np.full(len(heights), SHIFT_SDS_MM[np.argmax(log_likelihoods)] ** 2)
    for _ in range(20):
        precision = np.linalg.inv(unshifted + np.diag(variances))
        shifts = variances[:, None] * (precision @ offsets)
        expected = (shifts**2).mean(axis=1) + variances - variances**2 * np.diag(precision)
        variances = (expected + POOLING / np.mean(1 / expected)) / (1 + POOLING)
    return shifts


def _log_likelihood(covariance: np.ndarray, offsets: np.ndarray) -> float:
    misfit = np.sum(offsets * np.linalg.solve(covariance, offsets))
    return float(-0.5 * misfit - np.linalg.slogdet(covariance)[1])
