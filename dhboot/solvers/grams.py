"""A Gram matrix for each replicate's weights, and the direct solve that notices a singular one."""

from collections.abc import Iterable

import numpy as np

from dhboot.contracts.arrays import Array, Floats, Ints
from dhboot.kernels.grams import cholesky_solve, outer_products

#: Up to this many columns, one product with the rows' outer products gives all the matrices.
MAX_PACKED = 80


def weighted_grams(
    rows: Floats, blocks: Iterable[tuple[slice, slice, Array]], count: int
) -> Floats:
    """Σᵢ wᵢ·rowᵢ·rowᵢ′ for `count` replicates, from blocks of weights as `Draws.blocks` gives."""
    q = rows.shape[1]
    matrices = np.zeros((count, q, q))
    if q > MAX_PACKED or 4 * count <= q + 4:
        for part, span, weights in blocks:
            for gram, w in zip(matrices[part], weights, strict=True):
                used = np.flatnonzero(w)
                scaled = rows[span].take(used, axis=0)
                scaled *= np.sqrt(w[used, None])
                gram += scaled.T @ scaled
        return matrices
    packed, held = np.zeros((count, q * (q + 1) // 2)), None
    for part, span, weights in blocks:
        if span != held:
            held, products = span, outer_products(rows[span])
        packed[part] += weights @ products
    down, across = np.tril_indices(q)
    matrices[:, down, across] = matrices[:, across, down] = packed
    return matrices


def grams(weights: Floats, rows: Floats) -> Floats:
    """Σ w·row·row′ for each line of non-negative weights."""
    spans = (slice(first, first + 2048) for first in range(0, len(rows), 2048))
    return weighted_grams(rows, ((slice(None), s, weights[:, s]) for s in spans), len(weights))


def matrix_groups(which: Ints, size: int, budget: int) -> list[Ints]:
    """Groups of refits small enough to hold a few size × size matrices for each."""
    most = max(min(budget // 16, 2**25) // (8 * size * size), 1)
    return [which[first : first + most] for first in range(0, len(which), most)]


def solve_reported(matrices: Floats, sides: Floats, loadings: Floats) -> tuple[Floats, Floats]:
    """The solutions, and `loadings` times each: NaN where a singular system leaves that open."""
    solutions, least = cholesky_solve(np.ascontiguousarray(matrices), np.ascontiguousarray(sides))
    undefined = np.zeros((len(sides), len(loadings)), bool)
    lengths = np.linalg.norm(loadings, axis=1)
    for b in np.flatnonzero(~(least > 1e-6)):
        values, vectors = np.linalg.eigh(matrices[b])
        null = values <= 1e-12 * max(values[-1], 1.0)
        solutions[b] = vectors[:, ~null] @ (sides[b] @ vectors[:, ~null] / values[~null])
        undefined[b] = np.linalg.norm(loadings @ vectors[:, null], axis=1) > 1e-7 * lengths
    return solutions, np.where(undefined, np.nan, solutions @ loadings.T)
