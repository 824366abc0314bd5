"""A Gram matrix for each replicate's weights, and the direct solve that notices a singular one."""

from collections.abc import Iterable

import numpy as np

from dhboot.contracts.arrays import Array, Floats
from dhboot.kernels.grams import cholesky_solve, outer_products

#: Up to this many columns, one product with the rows' outer products gives all the matrices.
MAX_PACKED = 80


def weighted_grams(
    rows: Floats, blocks: Iterable[tuple[slice, slice, Array]], count: int
) -> Floats:
    """Σᵢ wᵢ·rowᵢ·rowᵢ′ for `count` replicates, from blocks of weights as `Draws.blocks` gives."""
    q = rows.shape[1]
    grams = np.zeros((count, q, q))
    if q > MAX_PACKED:
        for part, span, weights in blocks:
            for gram, w in zip(grams[part], weights, strict=True):
                used = np.flatnonzero(w)
                scaled = rows[span][used] * np.sqrt(w[used, None])
                gram += scaled.T @ scaled
        return grams
    packed, held = np.zeros((count, q * (q + 1) // 2)), None
    for part, span, weights in blocks:
        if span != held:
            held, products = span, outer_products(rows[span])
        packed[part] += weights @ products
    down, across = np.tril_indices(q)
    grams[:, down, across] = grams[:, across, down] = packed
    return grams


def solve_reported(grams: Floats, sides: Floats, loadings: Floats) -> tuple[Floats, Floats]:
    """The solutions, and `loadings` times each: NaN where a singular system leaves that open."""
    solutions, least = cholesky_solve(np.ascontiguousarray(grams), np.ascontiguousarray(sides))
    undefined = np.zeros((len(sides), len(loadings)), bool)
    lengths = np.linalg.norm(loadings, axis=1)
    for b in np.flatnonzero(~(least > 1e-6)):
        values, vectors = np.linalg.eigh(grams[b])
        null = values <= 1e-12 * max(values[-1], 1.0)
        solutions[b] = vectors[:, ~null] @ (sides[b] @ vectors[:, ~null] / values[~null])
        undefined[b] = np.linalg.norm(loadings @ vectors[:, null], axis=1) > 1e-7 * lengths
    return solutions, np.where(undefined, np.nan, solutions @ loadings.T)
