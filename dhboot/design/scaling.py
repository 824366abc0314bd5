"""The means and spreads that standardize the columns and the response."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dhboot.contracts.arrays import Array, Floats, Ints
from dhboot.contracts.passes import Passes, add
from dhboot.contracts.tiles import Layout, Tile
from dhboot.design.centring import require_weight
from dhboot.errors import InputError
from dhboot.kernels import draws


@dataclass(frozen=True)
class Scaling:
    """The solver sees (X − means)·factors, then the intercept's column, then one of zeros.

    Each row is multiplied by the root of its weight, with the positive weights scaled to mean 1.
    """

    means: Floats
    #: Zero for a constant column, which so never enters a fit.
    factors: Floats
    #: What a column's penalty is divided by: 1, or its spread if it is not to be standardized.
    units: Floats
    response_mean: float
    response_spread: float
    fit_intercept: bool
    #: Rows of positive weight, and the root of their mean weight.
    count: int
    root_weight: float
    #: Of X and the weights.
    checksum: int

    @property
    def intercept(self) -> int:
        return len(self.means)

    @property
    def nothing(self) -> int:
        return len(self.means) + 1

    @property
    def penalties(self) -> Floats:
        return np.append(1 / self.units, [0.0, 1.0])


class _Spread(NamedTuple):
    """Of some columns of X, and last of y."""

    rows: int
    weight: float
    means: Floats
    squares: Floats
    lows: Floats
    highs: Floats


def is_wide(layout: Layout) -> bool:
    """Whether passes go by blocks of columns, because a vector for each row is the smaller."""
    return layout.n_rows <= layout.n_columns


def measure(data: Passes, fit_intercept: bool, standardize: bool) -> Scaling:
    p = data.layout.n_columns
    if is_wide(data.layout):
        blocks = data.column_blocks()
        parts = data.fold(_of_block, blocks, merge=add, columns=itself, label="Scaling")
    else:
        parts = _of_block(data, slice(0, p))
    spreads = [spread for spread, _ in parts]
    require_weight(spreads[0] is not None)
    count, weight = spreads[0][:2]
    means, squares, lows, highs = (
        np.concatenate([*(s[field][:-1] for s in spreads), spreads[0][field][-1:]])
        for field in range(2, 6)
    )
    means = np.where(lows == highs, lows, means)
    variances = np.where(lows == highs, 0, squares / weight)
    if not fit_intercept:
        means, variances = np.zeros(p + 1), variances + means**2
    sizes = np.sqrt(variances)
    if not sizes[p]:
        raise InputError("The response is constant, so there is nothing to explain. Check y.")
    if not sizes[:p].any():
        raise InputError("Every column of X is constant, so there is no slope to estimate.")
    factors = np.divide(1, sizes[:p], out=np.zeros(p), where=sizes[:p] > 0)
    units = np.ones(p) if standardize else np.where(factors > 0, sizes[:p], sizes[:p].max())
    checksum = sum(checksum for _, checksum in parts) % 2**64
    response = float(means[p]), float(sizes[p])
    root = float(np.sqrt(weight / count))
    return Scaling(means[:p], factors, units, *response, fit_intercept, count, root, checksum)


def itself(block: slice) -> slice:
    """A fold's `columns`, where its items are blocks of columns."""
    return block


def _of_block(data: Passes, block: slice) -> list[tuple[_Spread, int]]:
    columns = np.arange(block.start, block.stop)
    return [data.reduce(_of_tile, columns, merge=_merge, label="Scaling")]  # type: ignore[list-item]


def _of_tile(tile: Tile, columns: Ints) -> tuple[_Spread | None, int]:
    values: Array = np.empty((len(tile), len(columns) + 1))
    values[:, :-1] = tile.X
    # The rows' weights are hashed once, with the first block, and the response is no part of it.
    values[:, -1] = weights = np.ones(len(tile)) if tile.weights is None else tile.weights
    checksum = int(draws.checksum(values, tile.start, np.append(columns, -1))[0])
    if columns[0]:
        checksum -= int(draws.checksum(values[:, -1:].copy(), tile.start, np.array([-1]))[0])
    values[:, -1] = tile.response
    if not weights.all():
        values, weights = values[weights > 0], weights[weights > 0]
    if not len(values):
        return None, checksum
    lows, highs, weight = values.min(axis=0), values.max(axis=0), float(weights.sum())
    values -= lows
    means = weights @ values / weight
    values -= means
    squares = weights @ np.square(values, out=values)
    return _Spread(len(values), weight, lows + means, squares, lows, highs), checksum


def _merge(
    left: tuple[_Spread | None, int], right: tuple[_Spread | None, int]
) -> tuple[_Spread | None, int]:
    a, b, checksum = left[0], right[0], left[1] + right[1]
    if a is None or b is None:
        return a or b, checksum
    weight, step = a.weight + b.weight, b.means - a.means
    means = a.means + step * (b.weight / weight)
    squares = a.squares + b.squares + step**2 * (a.weight * b.weight / weight)
    lows, highs = np.minimum(a.lows, b.lows), np.maximum(a.highs, b.highs)
    return _Spread(a.rows + b.rows, weight, means, squares, lows, highs), checksum
