"""Dependence between neighbouring rows, as the parameters' influence values show it."""

import numpy as np
from scipy import special

from dhboot.contracts.arrays import Floats, column_squares

#: Below this correlation between neighbours, 95% intervals still miss under 7.5% of the time.
HARMLESS = 0.1
_FALSE_ALARMS = 0.001


def stand_in(X: Floats, y: Floats | None) -> Floats:
    """For a statistic of unknown influence: the columns' ranks, or the scores of least squares."""
    X = X[:, np.isfinite(X).all(axis=0)]
    if y is None:
        ranks = [np.sort(x).searchsorted(x) + np.sort(x).searchsorted(x, "right") for x in X.T]
        return np.array(ranks, float).reshape(-1, len(X)).T
    design = np.column_stack([np.ones(len(X)), X - X.mean(axis=0)])
    fitted = design @ np.linalg.lstsq(design, y)[0] if len(X) > 2 * X.shape[1] else y.mean()
    return design * (y - fitted)[:, None]


def _centred(influence: Floats) -> Floats:
    values = np.where(np.isfinite(influence), influence, 0.0)
    values /= np.maximum(np.abs(values).max(axis=0), 1e-300)
    return values - values.mean(axis=0)


def _wanders(column: Floats) -> bool:
    """False if it rises or falls throughout, or turns once: sorted rows, or a count."""
    steps = np.diff(column)
    return int(np.count_nonzero(np.diff(np.sign(steps[np.abs(steps) > 1e-10])))) > 1


def lag_one(influence: Floats) -> Floats:
    """Each column's correlation between neighbours, or zero where it is harmless or chance."""
    values = _centred(influence)
    products = values[1:] * values[:-1]
    total = products.sum(axis=0)
    correlation = total / np.maximum(column_squares(values), 1e-300)
    # Against the products' own spread, so that heavy tails and unequal variances do not count.
    bar = -special.ndtri(_FALSE_ALARMS / max(len(total), 1)) * column_squares(products) ** 0.5
    alike = (total > bar) & (correlation > HARMLESS)
    alike[alike] = [_wanders(values[:, j]) for j in np.flatnonzero(alike)]
    return correlation * alike


def block_length(influence: Floats, n: int, stationary: bool) -> tuple[int, Floats]:
    """For n rows, of which these are the first, and the variance that such blocks keep of each.

    The length is the longest that the rule of Politis and White (2004) gives for any column, as
    corrected by Patton, Politis and White (2009).
    """
    values, rows = _centred(influence), len(influence)
    values *= [_wanders(column) for column in values.T]
    run = max(5, int(np.log10(rows) ** 0.5))
    lags = np.arange(min(int(rows**0.5) + 2 * run, rows - 1) + 1)
    spectrum = np.abs(np.fft.rfft(values, 2 * rows, axis=0)) ** 2
    covariances = np.fft.irfft(spectrum, axis=0)[lags]
    correlations = covariances / np.maximum(covariances[0], 1e-300)
    # The window is twice as wide as the last lag before a run of insignificant ones.
    slight = np.abs(correlations) < 2 * np.sqrt(np.log10(rows) / rows)
    settled = np.array([slight[lag + 1 : lag + 1 + run].all(axis=0) for lag in lags])
    window = np.clip(2 * settled.argmax(axis=0), 1, lags[-1])
    terms = np.clip(2 - 2 * lags[:, None] / window, 0, 1) * correlations
    variance, bias = np.maximum(1 + 2 * terms[1:].sum(axis=0), 0.1), 2 * lags @ terms
    lengths = ((1 if stationary else 1.5) * n * (bias / variance) ** 2) ** (1 / 3)
    length = max(round(min(lengths.max(initial=1), 3 * n**0.5, n / 3)), 1)
    return length, np.clip((1 - bias / variance / length) * (1 - length / n), 0.25, 1)
