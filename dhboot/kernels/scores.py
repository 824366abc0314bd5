"""Weighted scores of blocks of replicates, written over the changes in the fitted values.

`moved` is (replicates, rows). `y` and `weights` have a row for each replicate, or one for all.
"""

import numpy as np

from dhboot.contracts.arrays import Array, Floats
from dhboot.kernels.jit import kernel, summing_kernel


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


@summing_kernel
def clipped_changes(
    moved: Array, y: Floats, weights: Floats, fitted: Floats, low: float, high: float
) -> None:
    """The changes in the scores. Like `moved`, they are float32, in units of high − low."""
    width, inverse = high - low, 1 / (high - low)
    for b in range(len(moved)):
        out, response, weight = moved[b], y[b % len(y)], weights[b % len(weights)]
        for i in range(len(out)):
            before = response[i] - fitted[i]
            after = before - width * out[i]
            before = before if before > low else low
            before = before if before < high else high
            after = after if after > low else low
            after = after if after < high else high
            out[i] = weight[i] * inverse * (after - before)


@summing_kernel
def likelihood_changes(moved: Array, weights: Floats, slopes: Array, damping: Array) -> None:
    """−w·slope·g/(1 + damping·g) with g = expm1(moved), in single precision, for |moved| ≤ 3."""
    one, two, eighth = np.float32(1), np.float32(2), np.float32(0.125)
    c2, c3, c4 = np.float32(1 / 2), np.float32(1 / 6), np.float32(1 / 24)
    c5, c6, c7 = np.float32(1 / 120), np.float32(1 / 720), np.float32(1 / 5040)
    for b in range(len(moved)):
        out, weight = moved[b], weights[b % len(weights)]
        for i in range(len(out)):
            # A series and three doublings vectorise, where a call of expm1 does not.
            t = out[i] * eighth
            g = t * (one + t * (c2 + t * (c3 + t * (c4 + t * (c5 + t * (c6 + t * c7))))))
            g *= g + two
            g *= g + two
            g *= g + two
            out[i] = -np.float32(weight[i]) * slopes[i] * g / (one + damping[i] * g)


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
