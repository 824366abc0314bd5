"""A column's values between two bounds with their weights, and the weight on either side."""

from typing import Any, NamedTuple

import numpy as np

from dhboot.contracts.arrays import Array, Floats, Ints
from dhboot.contracts.draws import Draws
from dhboot.contracts.passes import Passes
from dhboot.contracts.tiles import Tile
from dhboot.kernels.selection import weighted_quantiles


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


def gather(data: Passes, bounds: Floats, draws: Draws, batch: Ints) -> list[Window]:
    edges, parts = data.reduce(_tile_window, bounds, draws, batch, label="Ranking")
    columns, values = (np.concatenate([part[i] for part in parts]) for i in (0, 1))
    weights, order = np.hstack([part[2] for part in parts]), np.lexsort((values, columns))
    by_column = np.split(order, np.cumsum(np.bincount(columns, minlength=bounds.shape[1]))[:-1])
    p = len(by_column)
    return [
        Window(
            np.r_[low, values[own], high], own, weights, edges.take([j, p + j, 2 * p + j, -1], 1)
        )
        for j, (own, (low, high)) in enumerate(zip(by_column, bounds.T, strict=True))
    ]


def _tile_window(tile: Tile, bounds: Floats, draws: Draws, batch: Ints) -> Any:
    X, (low, high) = tile.X, bounds
    marks = np.vstack([(low > X).T, (low >= X).T, (high >= X).T, np.ones(len(X), bool)])
    rows, columns = np.nonzero((low < X) & (high > X))
    edges, inside = draws.marked_weights(tile, batch, marks, rows)
    return edges, [(columns, X[rows, columns].astype(np.float64), inside)]
