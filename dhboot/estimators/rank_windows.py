"""A column's values between two bounds with their weights, and the weight on either side."""

from typing import Any, NamedTuple

import numpy as np

from dhboot.contracts.arrays import Array, Floats, Ints
from dhboot.contracts.passes import Passes
from dhboot.contracts.tiles import Tile
from dhboot.kernels.selection import add_marked_counts, weighted_quantiles
from dhboot.schemes.base import Draws


class Steps(NamedTuple):
    """The quantile function within a window."""

    values: Floats
    reached: Floats
    total: float

    def at(self, weight: Any) -> Floats:
        return self.values[np.minimum(np.searchsorted(self.reached, weight), len(self.values) - 1)]


class Window(NamedTuple):
    """One column's, for a batch of replicates: see `weighted_quantiles`."""

    values: Floats
    order: Ints
    weights: Array
    edges: Floats

    def quantiles(self, q: float, linear: bool) -> Floats:
        return weighted_quantiles(float(q), linear, *self)

    def steps(self) -> Steps:
        below, low, top, total = self.edges[0]
        reached = np.append(low + np.cumsum(np.append(0, self.weights[0, self.order])), top)
        has_weight = np.diff(reached, prepend=below) > 1e-13 * total
        return Steps(self.values[has_weight], reached[has_weight], total)


def gather(data: Passes, bounds: Floats, draws: Draws, batch: Ints, dtype: type) -> list[Window]:
    edges, parts = data.reduce(_tile_window, bounds, draws, batch, dtype, label="Ranking")
    columns, values = (np.concatenate([part[i] for part in parts]) for i in (0, 1))
    weights, order = np.hstack([part[2] for part in parts]), np.lexsort((values, columns))
    orders = np.split(order, np.cumsum(np.bincount(columns, minlength=bounds.shape[1]))[:-1])
    p = len(orders)
    return [
        Window(
            np.r_[low, values[own], high], own, weights, edges.take([j, p + j, 2 * p + j, -1], 1)
        )
        for j, (own, (low, high)) in enumerate(zip(orders, bounds.T, strict=True))
    ]


def _tile_window(tile: Tile, bounds: Floats, draws: Draws, batch: Ints, dtype: type) -> Any:
    X, (low, high) = tile.X, bounds
    marks = np.vstack([(low > X).T, (low >= X).T, (high >= X).T, np.ones(len(X), bool)])
    marks = np.ascontiguousarray(marks, dtype) * (255 if dtype is np.uint8 else 1)
    rows, columns = np.nonzero((low < X) & (high > X))
    edges = np.zeros((len(batch), len(marks)))
    inside: Array = np.empty((len(batch), len(rows)), dtype)
    for part, span, weights in draws.blocks(tile, batch, dtype):
        if dtype is np.uint8:
            add_marked_counts(np.ascontiguousarray(weights), marks, span.start, edges[part])
        else:
            if tile.weights is not None:
                weights *= tile.weights[span]
            edges[part] += weights @ marks[:, span].T
        first, last = rows.searchsorted(span.start), rows.searchsorted(span.stop)
        inside[part, first:last] = weights.take(rows[first:last] - span.start, axis=1)
    return edges, [(columns, X[rows, columns].astype(np.float64), inside)]
