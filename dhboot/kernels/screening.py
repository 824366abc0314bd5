"""Sorting rows into those near a quantile fit, and those whose side of it is taken as known."""

import numpy as np

from dhboot.contracts.arrays import Floats, Mask
from dhboot.kernels.jit import kernel


@kernel
def split_rows(
    residuals: Floats,
    weights: Floats,
    lengths: Floats,
    lots: Floats,
    widths: Floats,
    chances: Floats,
    level: float,
    noise: float,
) -> tuple[Floats, Floats, Mask, Mask]:
    """Each replicate's loss, the far rows' weighted scores, the near rows and the merged ones.

    A row is near if its residual is within width × length. Of the rows right on the fit, which may
    be most, only those whose lot is below the chance are near, and the others are to be merged.
    """
    count, n = residuals.shape
    losses, scores = np.zeros(count), np.zeros((count, n))
    near, merged = np.zeros((count, n), np.bool_), np.zeros((count, n), np.bool_)
    for b in range(count):
        weight, total = weights[b % len(weights)], 0.0
        for i in range(n):
            residual = residuals[b, i]
            score = weight[i] * (level - (residual < 0))
            total += score * residual
            if abs(residual) > widths[b] * lengths[i] + noise:
                scores[b, i] = score
            elif weight[i] > 0:
                merged[b, i] = abs(residual) <= noise and lots[i] >= chances[b]
                near[b, i] = not merged[b, i]
        losses[b] = total
    return losses, scores, near, merged
