"""Exact weighted quantiles of a value that each row has, without holding all rows' values."""

from collections.abc import Callable

import numpy as np

from dhboot.contracts.arrays import Floats, Ints
from dhboot.contracts.passes import Passes, stack
from dhboot.contracts.tiles import Tile
from dhboot.kernels import draws

_MAX_COLLECTED = 2**20
_KEY = np.uint64(0x5DEECE66D1CE4E5B)


def row_lots(tile: Tile) -> Floats:
    """A fixed uniform number for each row, so that no fit depends on a seed or on the tiles."""
    rows: Ints = np.arange(tile.start, tile.rows.stop)
    return draws.uniforms(_KEY, np.zeros(1, np.int64), rows)[0]


def sample(
    data: Passes, values: Callable[[Tile], Floats], most: int = _MAX_COLLECTED
) -> tuple[Floats, Floats, bool]:
    """Sorted values, their weights, and whether those are all there are."""
    share = most / data.layout.n_rows
    found, weights = data.reduce(_sampled, values, share, merge=stack, label="Fitting")
    if (weights == weights[:1]).all():  # sorting alone is several times quicker
        return np.sort(found), weights, share >= 1
    order = np.argsort(found)
    return found[order], weights[order], share >= 1


def median(data: Passes, values: Callable[[Tile], Floats]) -> float:
    """The mean of the two middle values where the weight splits evenly between them."""
    found, weights, whole = sample(data, values, min(_MAX_COLLECTED, max(data.budget // 64, 4096)))
    if whole:
        return _at_weight(found, np.cumsum(weights), weights.sum() / 2)
    shares = np.cumsum(weights) / weights.sum()
    ends = np.concatenate([[-np.inf], found, [np.inf]])
    margin = 2 * np.linalg.norm(weights) / weights.sum() if len(found) else 1.0
    while True:
        low = ends[np.searchsorted(shares, 0.5 - margin)]
        high = ends[min(int(np.searchsorted(shares, 0.5 + margin)) + 2, len(ends) - 1)]
        inside, mass, sums = data.reduce(_between, values, low, high, merge=stack, label="Fitting")
        order, (below, total) = np.argsort(inside), sums.sum(axis=0)
        if below < total / 2 * (1 - 1e-11) and below + mass.sum() > total / 2 * (1 + 1e-11):
            return _at_weight(inside[order], below + np.cumsum(mass[order]), total / 2)
        margin *= 4


def _at_weight(values: Floats, cumulative: Floats, target: float) -> float:
    return float(
        values[np.searchsorted(cumulative, target * (1 + np.array([-1, 1]) * 1e-12))].mean()
    )


def _weighted(tile: Tile, values: Callable[[Tile], Floats]) -> tuple[Floats, Floats]:
    return values(tile), np.ones(len(tile)) if tile.weights is None else tile.weights


def _sampled(tile: Tile, values: Callable[[Tile], Floats], share: float) -> tuple[Floats, Floats]:
    found, weights = _weighted(tile, values)
    kept = (weights > 0) & (share >= 1 or row_lots(tile) < share)
    return found[kept], weights[kept]


def _between(
    tile: Tile, values: Callable[[Tile], Floats], low: float, high: float
) -> tuple[Floats, Floats, Floats]:
    found, weights = _weighted(tile, values)
    inside = (found >= low) & (found <= high) & (weights > 0)
    distinct, places = np.unique(found[inside], return_inverse=True)
    mass = np.bincount(places, weights[inside], len(distinct)).astype(np.float64)
    return distinct, mass, np.array([[weights[found < low].sum(), weights.sum()]])
