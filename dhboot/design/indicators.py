"""The indicators of some factors, less their means within the levels of another: never formed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from dhboot.contracts.arrays import Floats, Ints
from dhboot.contracts.groups import Grouping, Keyed, run_edges, sum_by_key
from dhboot.contracts.passes import Passes, stack
from dhboot.contracts.tiles import Tile
from dhboot.design.factors import Factor
from dhboot.kernels.levels import outer_by_run

#: The Gram matrix of more indicators than this is not formed.
MAX_FACTORED = 2000
Weights = Callable[[Tile], Floats | None]


class Factored(NamedTuple):
    #: The indicators times this are an orthonormal basis of their span.
    whitener: Floats
    #: Their Gram matrix in each cluster, or in all rows.
    grams: Floats


@dataclass(frozen=True)
class Dummies:
    within: Factor | None
    factors: tuple[Factor, ...]
    weights: Weights

    @property
    def size(self) -> int:
        return sum(factor.size for factor in self.factors)

    def codes(self, tile: Tile) -> list[Ints]:
        """Each factor's codes, numbered on from those of the one before."""
        offsets = np.cumsum([0, *(factor.size for factor in self.factors)])
        return [f.codes(tile) + offset for f, offset in zip(self.factors, offsets, strict=False)]

    def factored(self, data: Passes, by_cluster: bool = False) -> Factored:
        """Two passes over the codes. `by_cluster` needs `within` to be nested in the clusters."""
        from scipy.linalg import lapack

        data, size = data.without_columns(), self.size
        height = size * (data.layout.n_units if by_cluster else 1)
        pairs = Grouping(partial(self._pairs, by_cluster), height * size, 1)
        grams = data.sum_by(pairs, label="Levels").load().X.reshape(-1, size, size)
        norms = np.sqrt(np.einsum("gii->i", grams))
        if self.within is not None:
            cells, shape = self._cells(by_cluster, height), (len(self.factors), height, size)
            grams = grams - data.reduce_by(cells, _of_means, *shape, label="Levels")
        grams = grams + np.tril(grams, -1).swapaxes(1, 2)
        norms[norms == 0] = 1
        factor, order, count, _ = lapack.dpstrf(grams.sum(0) / np.outer(norms, norms), tol=1e-10)
        count = np.count_nonzero(np.diag(factor)[:count] ** 2 > 1e-10)
        whitener = np.zeros((size, count))
        if count:
            whitener[order[:count] - 1] = np.triu(lapack.dtrtri(factor[:count, :count])[0])
        return Factored(whitener / norms[:, None], grams)

    def components(self, data: Passes) -> int:
        """Into how many sets the rows of one factor fall, such that none share a level."""
        ((factor,), size) = self.factors, self.size
        cells, merge = self._cells(False, size), partial(_joined, size)
        links = data.without_columns().reduce_by(cells, _links, size, merge=merge, label="Levels")
        return factor.levels - len(links[0])

    def _slots(self, by_cluster: bool, tile: Tile) -> tuple[list[Ints], Ints | int, Floats]:
        weights = self.weights(tile)
        first = tile.unit_numbers() * self.size if by_cluster else 0
        return self.codes(tile), first, np.ones(len(tile)) if weights is None else weights

    def _pairs(self, by_cluster: bool, tile: Tile) -> Keyed:
        codes, first, weights = self._slots(by_cluster, tile)
        keys = [(first + b) * self.size + a for a, b in combinations_with_replacement(codes, 2)]
        return np.concatenate(keys), np.tile(weights, len(keys))[:, None]

    def _cells(self, by_cluster: bool, height: int) -> Grouping:
        """For each level of `within`, the slots that its rows have, and the weight in each."""
        assert self.within is not None
        step = partial(self._cell_rows, self.within, by_cluster)
        return Grouping(step, self.within.size, 2, False, partial(_merged, height), self.size)

    def _cell_rows(self, within: Factor, by_cluster: bool, tile: Tile) -> Keyed:
        codes, first, weights = self._slots(by_cluster, tile)
        used = slice(None) if weights.all() else weights > 0
        rows = [np.column_stack([first + own, weights])[used] for own in codes]
        return np.tile(within.codes(tile)[used], len(rows)), np.concatenate(rows)


def _merged(height: int, levels: Ints, rows: Floats) -> Keyed:
    if not len(levels):
        return levels, rows
    cells, weights = sum_by_key(levels * height + rows[:, 0].astype(np.int64), rows[:, 1])
    return cells // height, np.column_stack([cells % height, weights])


def _of_means(levels: Ints, rows: Floats, n_factors: int, height: int, size: int) -> Floats:
    """What the levels' means take from the Gram matrices."""
    edges = run_edges(levels)
    runs = np.repeat(np.arange(len(edges) - 1), np.diff(edges))
    values = rows[:, 1] / np.sqrt(np.bincount(runs, rows[:, 1]) / n_factors)[runs]
    products = outer_by_run(edges, rows[:, 0].astype(np.int64), values, height, size)
    return products.reshape(-1, size, size)


Links = tuple[Ints, Ints]


def _links(levels: Ints, rows: Floats, size: int) -> Links:
    slots, shared = rows[:, 0].astype(np.int64), np.diff(levels) == 0
    return _forest(size, slots[:-1][shared], slots[1:][shared])


def _joined(size: int, a: Links, b: Links) -> Links:
    return _forest(size, *stack(a, b))


def _forest(size: int, left: Ints, right: Ints) -> Links:
    """The fewest links that connect what these do."""
    from scipy.sparse import coo_array, csgraph

    graph = coo_array((np.ones(len(left), bool), (left, right)), shape=(size, size))
    labels = csgraph.connected_components(graph, directed=False)[1]
    roots = np.unique(labels, return_index=True)[1][labels]
    leaves = np.flatnonzero(roots != np.arange(size))
    return leaves, roots[leaves]


def rank(data: Passes, factors: Sequence[Factor], weights: Weights) -> int:
    """Of all their indicators: exact for two factors, and never too low for more."""
    total = 0
    for k, factor in enumerate(factors):
        shared = (Dummies(other, (factor,), weights).components(data) for other in factors[:k])
        total += factor.levels - max(shared, default=0)
    return total
