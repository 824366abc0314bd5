"""For the restricted wild bootstrap: clusters' Gram matrices, and replicates' t statistics."""

import numpy as np

from dhboot.contracts.arrays import Floats, Ints
from dhboot.contracts.groups import Keyed, key_order, run_edges
from dhboot.kernels.jit import kernel


def grams_by_key(keys: Ints, rows: Floats) -> Keyed:
    """The distinct keys in order, and the Gram matrix of the rows of each."""
    order = key_order(keys)
    edges = run_edges(keys[order])
    return keys[order[edges[:-1]]], run_grams(rows.take(order, axis=0), edges)


@kernel
def run_grams(rows: Floats, edges: Ints) -> Floats:
    """The Gram matrix of the rows between each two edges."""
    out = np.empty((len(edges) - 1, rows.shape[1], rows.shape[1]))
    for run in range(len(out)):
        own = rows[edges[run] : edges[run + 1]]
        np.dot(own.T, own, out[run])
    return out


@kernel
def statistics(terms: Floats, t: float) -> Floats:
    """`terms` has a column a replicate: a line in the data's t, then a parabola a variance.

    The line is divided by the root of the largest variance.
    """
    out = np.full(terms.shape[1], 1e-200)
    for way in range(2, len(terms), 3):
        constant, linear, square = terms[way], terms[way + 1], terms[way + 2]
        for b in range(len(out)):
            out[b] = max(out[b], constant[b] + t * (linear[b] + t * square[b]))
    constant, linear = terms[0], terms[1]
    for b in range(len(out)):
        out[b] = (constant[b] + t * linear[b]) / np.sqrt(out[b])
    return out
