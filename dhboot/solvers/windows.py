"""The rows that lie near some quantiles, found in two passes: a sample, and all between its ends.

Rows may be parted into arms. Each arm has a window for each pair of a column and a level q.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dhboot.contracts.arrays import Floats, Ints
from dhboot.contracts.groups import key_order
from dhboot.contracts.passes import Passes, add, stack
from dhboot.contracts.tiles import Tile
from dhboot.kernels import draws
from dhboot.kernels.selection import between


def rank_error(q: Any, n: Any) -> Any:
    """The standard error of the share below a quantile, and a little more for its skew."""
    return (q * (1 - q) / n) ** 0.5 + 3 / n


@dataclass(frozen=True)
class Sought:
    """The level `q[j]` of the column `columns[j]`, in each arm."""

    columns: Ints
    q: Floats
    n_arms: int = 1
    arm_of: Callable[[Tile], Ints] | None = None

    def values(self, tile: Tile) -> Floats:
        return np.ascontiguousarray(tile.X.T[self.columns], np.float64)

    def arms(self, tile: Tile) -> Ints:
        return np.zeros(len(tile), np.int64) if self.arm_of is None else self.arm_of(tile)


class Window(NamedTuple):
    #: The low end, the values inside in order, and the high end.
    values: Floats
    #: The weight below the low end, and then up to and with each of those.
    reached: Floats
    #: Of the rows inside.
    weights: Floats
    units: Ints
    #: The arm's weight, and its rows.
    total: float
    n_rows: int

    def place(self, weight: Any) -> Ints:
        """Of the least value whose cumulative weight reaches this, or else of the nearest."""
        slack = 1e-13 * self.total
        wanted = np.clip(weight, self.reached[0] + slack, self.reached[-1] - slack)
        return np.minimum(np.searchsorted(self.reached[1:], wanted), len(self.values) - 1)

    def at(self, weight: Any) -> Floats:
        return self.values[self.place(weight)]

    def holds(self, low: float, high: float, with_ends: bool) -> bool:
        """Whether the window has the values between these shares of the weight."""
        first, last = self.reached[[0, -1] if with_ends else [1, -2]]
        return bool(
            (first < low * self.total or not first)
            and (last >= min(high, 1 - 1e-12) * self.total or np.isinf(self.values[-1]))
        )


def find_windows(data: Passes, sought: Sought, reach: float) -> tuple[list[Window], bool]:
    """Windows of `reach` standard errors to each side, and whether the weights are whole."""
    ends = _ends(data, sought, reach)
    by_row = data.layout.two_way  # where a weight is no unit's
    sums, totals, rows, fractional, parts = data.reduce(
        _inside, sought, ends, by_row, merge=add, label="Ranking"
    )
    keys, values, weights, units = (np.concatenate(column) for column in zip(*parts, strict=True))
    edges = np.cumsum(np.bincount(keys, minlength=sums[..., 0].size))[:-1]
    windows = []
    for (a, j), own in zip(
        np.ndindex(ends.shape[:2]), np.split(key_order(keys), edges), strict=True
    ):
        own = own[np.argsort(values[own])]
        reached = np.cumsum(np.concatenate([sums[a, j, :2], weights[own], sums[a, j, 2:]]))
        ordered = np.concatenate([ends[a, j, :1], values[own], ends[a, j, 1:]])
        windows.append(Window(ordered, reached, weights[own], units[own], totals[a], rows[a]))
    return windows, not fractional


def _ends(data: Passes, sought: Sought, reach: float) -> Floats:
    layout = data.layout
    stride = round(layout.n_rows ** (1 / 3) / 4) if layout.n_rows > 4096 else 1
    values, arms, weights = data.reduce(_sample, sought, stride, merge=stack, label="Sampling")
    # A first guess at what clusters add to the error.
    design = 1.2 * min((layout.n_rows / layout.n_units) ** 0.5, 3)
    ends, each = np.empty((sought.n_arms, len(sought.q), 2)), np.arange(len(sought.q))
    for a in range(sought.n_arms):
        own, mass = values[arms == a], weights[arms == a]
        n = len(own) if mass.any() else 0
        if layout.weighted and n:  # rows are repeated in proportion to their weights
            own = own.repeat(
                np.diff(np.cumsum(mass * n / mass.sum()).round(), prepend=0).astype(int), 0
            )
        ordered = np.pad(np.sort(own[:n].T), [(0, 0), (1, 1)], constant_values=(-np.inf, np.inf))
        error = design * rank_error(sought.q, max(n, 1) * stride)
        error += rank_error(sought.q, max(n, 1)) * (stride > 1)
        low, high = (
            np.floor((sought.q - reach * error) * n),
            np.ceil((sought.q + reach * error) * n),
        )
        places = np.clip([low, high + 1], 0, n + 1).astype(np.int64)
        ends[a] = ordered[each, places].T
    return ends


def _sample(tile: Tile, sought: Sought, stride: int) -> tuple[Floats, Ints, Floats]:
    """One row from each stretch of `stride`, whatever the tiles and the seed."""
    stretches = np.arange(tile.start // stride, -(-tile.rows.stop // stride))
    picks = draws.picks(np.uint64(0), np.zeros(1, np.int64), stretches, stride)[0]
    rows = stretches * stride + picks - tile.start
    rows = rows[(rows >= 0) & (rows < len(tile))]
    few = Tile(0, tile.X[rows], weights=None if tile.weights is None else tile.weights[rows])
    return sought.values(few).T, sought.arms(few), few.row_weights


def _inside(tile: Tile, sought: Sought, ends: Floats, by_row: bool) -> tuple[Any, ...]:
    values, arms, count = sought.values(tile), sought.arms(tile), sought.n_arms
    weights = np.array(tile.row_weights)
    sums, inside = between(values, arms, weights, np.array(ends))
    lines, rows = np.divmod(inside, len(tile))
    units = tile.start + rows if by_row or tile.units is None else tile.units[rows]
    part = (arms[rows] * len(values) + lines, values[lines, rows], weights[rows], units)
    sizes = np.bincount(arms, minlength=count) if count > 1 else np.array([len(tile)])
    if tile.weights is None:
        return sums, sizes.astype(np.float64), sizes, 0, [part]
    return sums, np.bincount(arms, weights, count), sizes, int((weights % 1).any()), [part]
