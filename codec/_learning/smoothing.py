"""Estimates of how popular files are, from counts that are small and noisy."""

import math

import numpy as np

from .._types import Floats

# The resolution of the fit. None of these depends on the data.
_GRID_POINTS = 48
_ITERATIONS = 40
_REACH = 8.0
_LEVELS_PER_ROOT = 32


def posterior_means(counts: Floats, threshold: float) -> Floats:
    """Estimates of the counts' Poisson means. Counts far from `threshold` are left as they are."""
    roots = np.sqrt(counts)
    centre = math.sqrt(threshold)
    near = np.abs(roots - centre) < _REACH
    if not near.any():
        return counts
    _, level, files = np.unique(
        np.round(roots[near] * _LEVELS_PER_ROOT), return_inverse=True, return_counts=True
    )
    values = np.bincount(level, counts[near]) / files

    # A Poisson count's square root has constant noise, so the grid is even in square roots.
    low, high = max(0.0, math.sqrt(values[0]) - 1), math.sqrt(values[-1]) + 0.5
    means = (low + (high - low) * (np.arange(_GRID_POINTS) + 0.5) / _GRID_POINTS) ** 2
    log_likelihood = values[:, None] * np.log(means) - means
    likelihood = np.exp(log_likelihood - log_likelihood.max(axis=1, keepdims=True))
    prior = np.full(_GRID_POINTS, 1 / _GRID_POINTS)
    for _ in range(_ITERATIONS):  # Expectation-maximization.
        prior *= (files / (likelihood @ prior)) @ likelihood / files.sum()
    estimates = counts.copy()
    estimates[near] = (likelihood @ (prior * means) / (likelihood @ prior))[level]
    return estimates


def smoothed(counts: Floats) -> Floats:
    """Estimates of the Poisson means behind `counts`, which are above 0 for unseen files too."""
    means = posterior_means(counts, 0)
    unseen = counts == 0
    # Good and Turing: the unseen files together weigh about as much as those seen once.
    seen_once = np.count_nonzero(counts < 1.5) - np.count_nonzero(unseen)
    means[unseen] = np.minimum(means[unseen], (seen_once + 1) / max(1, unseen.sum()))
    return means
