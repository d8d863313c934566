"""Differences of means, agreement, and the correction for many tests."""

import warnings

import numpy as np
from scipy import stats

CONFIDENCE = 0.95
AGREEMENT_SDS = 1.96  # Bland and Altman's limits
Figures = dict[str, float]


def contrast(a: np.ndarray, b: np.ndarray, paired: bool) -> Figures:
    """b minus a, by Welch's t test or the paired one. A NaN is left out, with its pair."""
    known_a, known_b = np.isfinite(a), np.isfinite(b)
    a, b = (a[known_a & known_b], b[known_a & known_b]) if paired else (a[known_a], b[known_b])
    figures: Figures = {"n": len(a) if paired else len(a) + len(b)}
    for side, values in (("a", a), ("b", b)):
        figures[f"n_{side}"] = len(values)
        figures[f"mean_{side}"] = values.mean() if len(values) else np.nan
        figures[f"sd_{side}"] = values.std(ddof=1) if len(values) > 1 else np.nan
    figures["difference"] = figures["mean_b"] - figures["mean_a"]
    if min(len(a), len(b)) < 2:
        return figures
    if np.ptp(b - a) > 0 if paired else np.ptp(a) + np.ptp(b) > 0:  # or t is undefined
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Precision loss")  # where one side is constant
            test = stats.ttest_rel(b, a) if paired else stats.ttest_ind(b, a, equal_var=False)
        low, high = test.confidence_interval(CONFIDENCE)
        figures |= {"difference_low": low, "difference_high": high, "p": test.pvalue}
    if paired:
        reach = AGREEMENT_SDS * (b - a).std(ddof=1)
        figures |= intraclass_correlation(np.column_stack([a, b]))
        figures["loa_low"] = figures["difference"] - reach
        figures["loa_high"] = figures["difference"] + reach
    return figures


def intraclass_correlation(ratings: np.ndarray) -> Figures:
    """ICC(2,1) of Shrout and Fleiss 1979, absolute agreement of (subject, rating) values."""
    n, k = ratings.shape
    centred = ratings - ratings.mean()
    subjects, raters = centred.mean(axis=1), centred.mean(axis=0)
    between, by_rater = k * subjects.var(ddof=1), n * raters.var(ddof=1)
    error = ((centred - subjects[:, None] - raters) ** 2).sum() / ((n - 1) * (k - 1))
    rest = k * by_rater + (k * n - k - n) * error
    with np.errstate(all="ignore"):  # NaN, if nothing varies
        icc = n * (between - error) / (n * between + rest)
        parts = np.array([k * icc * by_rater, (n * (1 + (k - 1) * icc) - k * icc) * error])
        freedom = parts.sum() ** 2 / (parts**2 @ [1 / (k - 1), 1 / ((n - 1) * (k - 1))])
        tail = (1 + CONFIDENCE) / 2
        ratios = np.array(
            [1 / stats.f.ppf(tail, n - 1, freedom), stats.f.ppf(tail, freedom, n - 1)]
        )
        low, high = n * (ratios * between - error) / (n * ratios * between + rest)
    return {"icc": icc, "icc_low": low, "icc_high": high}


def holm(p: np.ndarray) -> np.ndarray:
    """Holm's adjusted p-values, which hold the chance of any false positive. NaN stays NaN."""
    order = np.argsort(p)[: np.isfinite(p).sum()]
    adjusted = np.full(len(p), np.nan)
    adjusted[order] = np.maximum.accumulate(p[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)
