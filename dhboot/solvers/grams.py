"""A Gram matrix for each replicate's weights, and the direct solve that notices a singular one."""

from collections.abc import Iterable

import numpy as np

from dhboot.contracts.arrays import Array, Floats, Ints
from dhboot.contracts.groups import RowTerms
from dhboot.contracts.tiles import Layout, Tile
from dhboot.kernels.grams import cholesky_solve, outer_products

#: Up to this many columns, one product with the rows' outer products gives all the matrices.
MAX_PACKED = 80
#: Up to this many, those products take at most eight times the room of the rows.
MAX_BY_CLUSTER = 15


def weighted_grams(
    rows: Floats, blocks: Iterable[tuple[slice, slice, Array]], count: int
) -> Floats:
    """Σᵢ wᵢ·rowᵢ·rowᵢ′ for `count` replicates, from blocks of weights as `Draws.blocks` gives."""
    q = rows.shape[1]
    if q > MAX_PACKED or 4 * count <= q + 4:
        matrices = np.zeros((count, q, q))
        for part, span, weights in blocks:
            for gram, w in zip(matrices[part], weights, strict=True):
                if 4 * len(used := np.flatnonzero(w)) > 3 * len(w):
                    scaled = rows[span] * np.sqrt(w[:, None])
                else:
                    scaled = rows[span].take(used, axis=0)
                    scaled *= np.sqrt(w[used, None])
                gram += scaled.T @ scaled
        return matrices
    packed, held = np.zeros((count, q * (q + 1) // 2)), None
    for part, span, weights in blocks:
        if span != held:
            held, products = span, outer_products(rows[span])
        packed[part] += weights @ products
    return unpacked(packed, q)


def unpacked(packed: Floats, q: int) -> Floats:
    """Symmetric matrices from their lower triangles, as `outer_products` lays them out."""
    down, across = np.tril_indices(q)
    places = np.empty((q, q), np.int64)
    places[down, across] = places[across, down] = np.arange(len(down))
    return packed.take(places, axis=1)


def has_cluster_grams(layout: Layout, q: int) -> bool:
    """Whether a Gram matrix of q columns for each cluster is worth keeping."""
    return layout.clustered and not layout.two_way and q <= MAX_BY_CLUSTER


def packed_products(rows: RowTerms, tile: Tile) -> Floats:
    return outer_products(rows(tile))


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
