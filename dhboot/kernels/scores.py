"""Weighted scores of blocks of replicates, written over the changes in the fitted values.

`moved` is (replicates, rows). `y` and `weights` have a row for each replicate, or one for all.
"""

import numpy as np

from dhboot.contracts.arrays import Floats
from dhboot.kernels.jit import kernel


@kernel
def clipped(
    moved: Floats, y: Floats, weights: Floats, fitted: Floats, low: float, high: float
) -> None:
    for b in range(len(moved)):
        out, response, weight = moved[b], y[b % len(y)], weights[b % len(weights)]
        for i in range(len(out)):
            residual = response[i] - fitted[i] - out[i]
            residual = residual if residual > low else low
            out[i] = weight[i] * (residual if residual < high else high)


@kernel
def logistic(growth: Floats, y: Floats, weights: Floats, odds: Floats) -> None:
    """`growth` is the exponential of the change."""
    for b in range(len(growth)):
        out, response, weight = growth[b], y[b % len(y)], weights[b % len(weights)]
        for i in range(len(out)):
            out[i] = weight[i] * (response[i] - 1.0 + 1.0 / (1.0 + odds[i] * out[i]))


@kernel
def poisson(growth: Floats, y: Floats, weights: Floats, mean: Floats) -> None:
    for b in range(len(growth)):
        out, response, weight = growth[b], y[b % len(y)], weights[b % len(weights)]
        for i in range(len(out)):
            out[i] = weight[i] * (response[i] - mean[i] * out[i])


@kernel
def poisson_quantiles(levels: Floats, mean: Floats, mass: Floats, cdf: Floats) -> None:
    """In place, walking from the mode ⌊mean⌋, whose probability and cdf are given."""
    for b in range(len(levels)):
        for i in range(len(mean)):
            level, count, here, below = levels[b, i], np.floor(mean[i]), mass[i], cdf[i]
            while level > below and here > 1e-18:
                count += 1
                here *= mean[i] / count
                below += here
            while count > 0 and level <= below - here and here > 1e-18:
                below -= here
                here *= count / mean[i]
                count -= 1
            levels[b, i] = count
