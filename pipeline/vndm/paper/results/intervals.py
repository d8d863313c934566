"""Confidence intervals of the paired difference between two methods."""

import numpy as np
import pandas as pd
from scipy.special import stdtrit  # Student's quantile; scipy.stats is slow to load

Interval = tuple[float, float, float]  # the mean, and the lower and upper limits


def paired_interval(differences: pd.Series, confidence: float) -> Interval:
    """The mean difference and its Student's t interval."""
    mean, count = differences.mean(), differences.count()
    half = stdtrit(count - 1, (1 + confidence) / 2) * differences.sem() if count > 1 else np.nan
    return mean, mean - half, mean + half


def crossed_interval(differences: pd.DataFrame, confidence: float) -> Interval:
    """The mean of a table (seed, subject), and its interval for other seeds and other subjects.

    Both are random effects of a two-way analysis of variance. With its mean squares MS, the mean's
    variance is (MS_seed + MS_subject - MS_residual) / n, with Satterthwaite's degrees of freedom.
    """
    seeds, subjects = differences.shape
    if min(seeds, subjects) == 1:
        return paired_interval(pd.Series(differences.to_numpy().ravel()), confidence)
    values = differences.to_numpy()
    mean = values.mean()
    by_seed, by_subject = (values.mean(axis=axis, keepdims=True) - mean for axis in (1, 0))
    effects = np.broadcast_arrays(by_seed, by_subject, values - mean - by_seed - by_subject)
    freedom = np.array([seeds - 1, subjects - 1, (seeds - 1) * (subjects - 1)])
    squares = np.square(effects).sum(axis=(1, 2)) / freedom
    # No effect's variance is taken to be negative.
    terms = np.array([*np.maximum(squares[:2], squares[2]), -squares[2]]) / values.size
    if not terms.any():
        return mean, mean, mean
    # The approximation can fall below the degrees of freedom of the fewest levels.
    degrees = max(terms.sum() ** 2 / (terms**2 / freedom).sum(), freedom.min())
    half = stdtrit(degrees, (1 + confidence) / 2) * np.sqrt(terms.sum())
    return mean, mean - half, mean + half
