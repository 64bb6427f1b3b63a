"""The iteration and the pieces that the reference methods share."""

from typing import NamedTuple

import numpy as np


class Run(NamedTuple):
    completed: np.ndarray
    iterations: int
    converged: bool


def iterate(x, observed, fit, start=None, *, rtol=1e-7, max_iter=2000, stop=None, cycles=False):
    """Replace the holes by `fit(y)` until they settle, repeat, or the sweeps run out."""
    holes = ~observed
    if start is None:
        start = np.where(observed, x, 0).sum(0) / observed.sum(0)
    y = landmark = np.where(observed, x, start)
    if not holes.any():
        return Run(y, 0, True)
    tolerance = rtol * x[observed].std(ddof=1)
    for sweep in range(1, max_iter + 1):
        old, y = y, np.where(observed, x, fit(y))
        change = np.abs(y - old).max()
        if stop(old[holes], y[holes], x[observed]) if stop else change <= tolerance:
            return Run(y, sweep, True)
        if cycles and not stop:
            if np.abs(y - landmark).max() < min(tolerance, 1e-3 * change):
                break
            if sweep & (sweep - 1) == 0:
                landmark = y
    return Run(y, sweep, False)


def biplot_stop(old, new, seen):
    return np.sqrt(np.mean((new - old) ** 2) / np.mean(seen**2)) < 0.01


def authors_stop(old, new, seen):
    return np.sum((new - old) ** 2) / np.sum(old**2) <= 1e-6


def truncated(a, rank):
    u, d, vt = np.linalg.svd(a, full_matrices=False)
    return u[:, :rank] * d[:rank] @ vt[:rank]


def standardised(y):
    mean, sd = y.mean(0), y.std(0, ddof=1)
    return (y - mean) / sd, mean, sd


def additive(y):
    return y.mean(1, keepdims=True) + y.mean(0) - y.mean()


def terms_to_reach(sizes, threshold):
    return int(np.searchsorted(np.cumsum(sizes), threshold * sizes.sum())) + 1
