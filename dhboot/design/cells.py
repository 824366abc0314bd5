"""A few rows that stand for all, where the clusters and the absorbed factors make few cells.

A clustered fit depends on the data only through each cell's weight, means and cross-products.
"""

from collections.abc import Sequence
from functools import partial
from math import prod

import numpy as np

from dhboot.contracts.arrays import Floats, Ints
from dhboot.contracts.groups import Grouping, Keyed
from dhboot.contracts.passes import Passes, stack
from dhboot.contracts.tiles import Tile
from dhboot.design.absorbing import Fill
from dhboot.design.factors import Factor, Survey, WeightsInFit
from dhboot.kernels.restricted import grams_by_key

#: The most numbers in the cells' cross-products, and the fewest rows that each new one stands for.
MAX_HELD, MIN_SAVING = 2**20, 16
#: Cross-products square the condition number. Up to this, twelve digits remain.
MAX_AMPLIFICATION = 1e4


def condensed(data: Passes, found: Survey, fill: Fill, width: int) -> Tile | None:
    """One pass, if the cells are few: `width + 1` rows for each, in place of what `fill` gives."""
    layout, factors = data.layout, found.factors
    # A level of a nested factor says which cluster a cell is in.
    shape = [*(f.size for f in factors), 1 if any(f.nested for f in factors) else layout.n_units]
    count, height = prod(shape), width + 1
    few = count * (width + 2) ** 2 <= min(MAX_HELD, data.budget // 128)
    if not (few and layout.clustered) or layout.two_way:
        return None
    if MIN_SAVING * count * height > found.n_rows:
        return None
    grouping = Grouping(partial(_products, factors, shape, fill, width), count, (width + 2) ** 2)
    keys, sums = data.reduce_by(grouping, _weighted, width, merge=stack, label="Cells")
    grams = sums.reshape(-1, width + 2, width + 2)
    norms = np.sqrt(np.einsum("cii->i", grams)[:width])
    if not (np.isfinite(grams).all() and norms.min() > 1e-100):
        return None
    rows, weights = _rows(grams[:, :height, :height], norms), grams[:, width, width]
    units = np.rint(grams[:, width, -1] / weights).astype(np.int64)
    side = {
        f.side: np.repeat(codes if f.present is None else f.present[codes], height)[:, None]
        for f, codes in zip(factors, np.unravel_index(keys, shape), strict=False)
    }
    each = np.repeat(weights / height, height), np.repeat(units, height)
    return Tile(0, rows[:, :-1], rows[:, -1], *each, side)


def is_accurate(factor: Floats, norms: Floats) -> bool:
    """`factor` is R of the cells' demeaned rows, and `norms` are their columns' before that."""
    return np.linalg.svdvals(factor / norms)[-1] ** 2 >= 1 / MAX_AMPLIFICATION


def _products(
    factors: Sequence[Factor], shape: Sequence[int], fill: Fill, width: int, tile: Tile
) -> Keyed:
    """Of the columns, a column of ones, and the cluster's number."""
    rows, units = np.empty((len(tile), width + 2)), tile.unit_numbers()
    fill(tile, rows)
    rows[:, -2], rows[:, -1] = 1.0, units
    if (weights := WeightsInFit(factors)(tile)) is not None:
        rows *= np.sqrt(weights)[:, None]
    keys = np.ravel_multi_index([*(f.codes(tile) for f in factors), units * (shape[-1] > 1)], shape)
    keys, grams = grams_by_key(keys, rows)
    return keys, grams.reshape(len(keys), -1)


def _weighted(keys: Ints, sums: Floats, width: int) -> Keyed:
    used = sums[:, width * (width + 3)] > 0
    return keys[used], sums[used]


def _rows(grams: Floats, norms: Floats) -> Floats:
    """Of equal weight, with the cross-products of each cell. The last of those are with ones."""
    from scipy.linalg import helmert

    weights, height = grams[:, -1:, -1:], grams.shape[1]
    means = grams[:, -1:, :-1] / weights
    covariances = grams[:, :-1, :-1] / weights - means.swapaxes(1, 2) * means
    values, vectors = np.linalg.eigh(covariances / np.outer(norms, norms))
    roots = np.sqrt(height * np.maximum(values, 0))[..., None] * vectors.swapaxes(1, 2) * norms
    return (means + helmert(height).T @ roots).reshape(-1, len(norms))
