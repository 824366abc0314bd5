"""Least squares without each cluster: the move δ of γ solves (I − Qg′Qg)δ = −Qg′eg.

That depends on the Gram matrix of the cluster's rows [Qg, eg] alone. So a small cluster travels
as its rows, and a large one as q + 1 rows with the same Gram matrix.
"""

from dataclasses import replace

import numpy as np

from dhboot.contracts.arrays import Floats, Ints
from dhboot.contracts.groups import (
    Clustering,
    Grouping,
    Keyed,
    RowTerms,
    key_order,
    run_edges,
)
from dhboot.kernels.groups import moves_without_runs, short_runs
from dhboot.solvers.grams import solve_reported


def cluster_rows(clusters: Clustering, rows: RowTerms, size: int) -> Grouping:
    """`rows` gives [Q, e], for a basis Q of `size` columns."""
    return replace(clusters.grouping(rows, size + 1), condense=_condensed, height=size + 1)


def _condensed(keys: Ints, rows: Floats) -> Keyed:
    order = key_order(keys)
    keys = keys[order]
    edges = run_edges(keys)
    rows, sizes = short_runs(rows, order, edges)
    return np.repeat(keys[edges[:-1]], sizes), rows


def without_clusters(keys: Ints, rows: Floats, loadings: Floats) -> tuple[Ints, Floats, Floats]:
    """From `cluster_rows`: the clusters, and the moves of γ and of the reported parameters.

    What one cluster alone determines stays put in the first, and is NaN in the second.
    """
    edges = run_edges(keys)
    moves, least = moves_without_runs(np.require(rows, np.float64, ["C", "W"]), edges)
    reported = moves @ loadings.T
    for g in np.flatnonzero(~(least > 1e-6)):
        own = rows[edges[g] : edges[g + 1]]
        gram = (own.T @ own)[None]
        rest = np.eye(moves.shape[1]) - gram[:, :-1, :-1]
        moves[g : g + 1], reported[g : g + 1] = solve_reported(rest, -gram[:, -1, :-1], loadings)
    return keys[edges[:-1]], moves, reported
