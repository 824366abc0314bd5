"""Sandwich variances and their degrees of freedom, from each row's score times the bread."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dhboot.contracts.arrays import Floats, Ints, column_squares
from dhboot.contracts.groups import Clustering, Grouping, Keyed, clusterings
from dhboot.contracts.passes import Passes, add
from dhboot.contracts.tiles import Tile
from dhboot.errors import InputError
from dhboot.kernels.groups import add_products
from dhboot.solvers.grams import weighted_grams


class Influence(NamedTuple):
    """Some rows' parts in the errors of the parameters, a column for each."""

    values: Floats
    #: What their squares are expected to be, up to a factor. It sets the degrees of freedom.
    shares: Floats | None = None
    #: Anything else to be summed over the rows in the same pass.
    sums: Any = None


class Meat(NamedTuple):
    """Sums over the units, which are rows or clusters."""

    #: Of their influences' squares, or the whole matrix of products.
    squares: Floats
    #: Those of positive weight.
    units: int
    shares: Any = None
    squared_shares: Any = None
    #: Of the clusters' weights, and of their squares.
    weights: Any = None
    sums: Any = None
    #: With two-way clusters, those of positive weight in the dimension that has fewer.
    fewer: int | None = None
    #: Of their influences' fourth powers, if asked for.
    fourths: Any = None

    @property
    def carrying_units(self) -> Floats:
        """As `effective_units`, for the influences that were found. NaN if there are none."""
        with np.errstate(all="ignore"):
            count = self.squares**2 / self.fourths
        return np.where(np.isfinite(count) & (count > 0), count, np.nan)

    @property
    def effective_units(self) -> Floats:
        """As many equal units would give a variance as steady (Satterthwaite 1946)."""
        with np.errstate(invalid="ignore", divide="ignore"):
            return self.shares**2 / self.squared_shares

    @property
    def effective_clusters(self) -> Floats | None:
        """By the shares, if any. They miss a cluster so large that its own error passes unseen."""
        if self.weights is None:
            return None
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            by_weight = self.weights[0] ** 2 / self.weights[1]
        if not np.size(self.shares):
            return np.full(len(self.squares), by_weight)
        return np.fmin(self.effective_units, by_weight if by_weight < 4 else np.inf)

    def correction(self, n_rows: int = 2, size: int = 1) -> float:
        """CR1's factor on the squares, for a fit of `size` parameters."""
        units = self.units
        return units / (units - 1) * (n_rows - 1) / (n_rows - size) if units > 1 else np.nan

    def df(self, clustered: bool, n_rows: int, size: int, spare: float) -> Floats:
        """Satterthwaite's, were the errors normal and of one variance. `spare` rows show it."""
        if not clustered:
            return np.fmax(1 / (1 / self.effective_units + size / n_rows / spare), 1)
        if (self.fewer or self.units) < 2:
            raise InputError("Only one cluster has a positive sample_weight. Two are the least.")
        if self.fewer:
            return np.full(len(self.shares), self.fewer - 1.0)
        return np.fmax(np.minimum(self.effective_units, self.units - 1), 1)


@dataclass(frozen=True)
class Sandwich:
    influence: Callable[[Tile], Influence]
    #: The columns of its values, and of its shares.
    width: int
    shares: int = 0
    #: True if replicates will want the clusters' sums too, which then stay on the workers.
    keep: bool = False
    #: Whether to sum the fourth powers too.
    fourths: bool = False

    def meat(self, data: Passes, whole: bool = False) -> Meat:
        """One pass, or three for two-way clusters. Clusters take none of the other sums."""
        label = "Covariance" if whole else "Errors"
        if not data.layout.clustered:
            return data.reduce(self._of_rows, whole, label=label)
        if self.keep and not data.layout.two_way:
            return data.over_units(self.terms, self.size, self._of_sums, whole, label=label)
        groupings = [way.grouping(self.terms, self.size) for way in clusterings(data.layout)]
        meat, *others = (data.reduce_by(g, self._of_keys, whole, label=label) for g in groupings)
        if not others:
            return meat
        second = others[0]
        squares = two_way([(m.squares, m.units) for m in (meat, *others)], whole)
        squared_shares = np.maximum(meat.squared_shares, second.squared_shares)
        return meat._replace(
            squares=squares,
            squared_shares=squared_shares,
            weights=np.maximum(meat.weights, second.weights),
            fewer=min(meat.units, second.units),
        )

    @property
    def size(self) -> int:
        return self.width + self.shares + 1

    def _of_sums(self, tile: Tile, whole: bool) -> Meat:
        return self._of_keys(None, tile.X, whole)

    def _of_keys(self, _: Any, sums: Floats, whole: bool) -> Meat:
        weights = sums[:, -1]
        influence = Influence(sums[:, : self.width], sums[:, self.width : -1])
        meat = self._meat(influence, weights, whole)
        return meat._replace(weights=np.array([weights.sum(), np.einsum("i,i", weights, weights)]))

    def terms(self, tile: Tile) -> Floats:
        """Each row's influences, then its shares, and last its weight."""
        values, shares, _ = self.influence(tile)
        return np.column_stack([a for a in (values, shares, tile.row_weights) if a is not None])

    def _of_rows(self, tile: Tile, whole: bool) -> Meat:
        total: Any = None
        for block in tile.strips():
            total = add(total, self._meat(self.influence(block), block.root_weights, whole))
        return total

    def _meat(self, influence: Influence, weights: Floats, whole: bool) -> Meat:
        values, shares, sums = influence
        meat = Meat(column_squares(values, whole), int(np.count_nonzero(weights)), sums=sums)
        if shares is not None:
            total = np.ones(len(shares)) @ shares
            meat = meat._replace(shares=total, squared_shares=column_squares(shares))
        return meat._replace(fourths=fourth_powers(values)) if self.fourths else meat


def fourth_powers(values: Floats) -> Floats:
    with np.errstate(over="ignore"):
        return column_squares(values * values)


def two_way_terms(parts: list[tuple[Floats, int]], corrected: bool = True) -> list[Floats]:
    """V₁ + V₂ − V₁₂, V₁ and V₂, as for `two_way`. With one part, that alone."""
    if len(parts) == 1:
        return [parts[0][0]]
    factors = [count / max(count - 1, 1) if corrected else 1.0 for _, count in parts]
    first, second, cells = (v * f / factors[0] for (v, _), f in zip(parts, factors, strict=True))
    return [first + second - cells, first, second]


def two_way(parts: list[tuple[Floats, int]], whole: bool, corrected: bool = True) -> Floats:
    """V₁ + V₂ − V₁₂ (Cameron, Gelbach and Miller 2011), with no variance below V₁'s or V₂'s.

    Each part is a sum of squares and its number of clusters G. If `corrected`, each has its factor
    G/(G − 1), and the result is over that of the first.
    """
    total, *each = two_way_terms(parts, corrected)
    floor = np.maximum(*each)
    if not whole:
        return np.maximum(total, floor)
    sizes = np.sqrt(np.maximum(np.diag(total), np.diag(floor)))
    units = np.where(sizes > 0, sizes, np.inf)
    correlations = np.nan_to_num(total / np.outer(units, units))
    np.fill_diagonal(correlations, 1)
    # A difference need not be a covariance: negative eigenvalues are set to zero.
    values, vectors = np.linalg.eigh(correlations)
    root = vectors * np.sqrt(np.maximum(values, 0))
    root *= (sizes / np.linalg.norm(root, axis=1))[:, None]
    return root @ root.T


#: A tile's basis, and blocks of a batch's scores as `Draws.blocks` gives: squared, if so asked.
RefitScores = Callable[[Tile, bool], tuple[Floats, Iterable[tuple[slice, slice, Floats]]]]


def refit_variances(data: Passes, scores: RefitScores, breads: Floats, count: int) -> Floats:
    """Each replicate's own sandwich, in one pass. `breads` is a q × k matrix, or one for each."""
    return np.max(two_way_terms(refit_squares(data, scores, breads, count)), axis=0)


def refit_squares(
    data: Passes, scores: RefitScores, breads: Floats, count: int
) -> list[tuple[Floats, int]]:
    """Their sums of squares, and the number of terms, for each way of clustering."""
    if not data.layout.clustered:
        squares = data.reduce(_row_variances, scores, breads, count, label="Errors")
        return [(np.maximum(squares, 0), data.layout.n_rows)]
    shape = (count, breads.shape[-1])
    return [
        squared_sums(data, partial(_cluster_scores, way, scores, breads, count), way.count, shape)
        for way in clusterings(data.layout)
    ]


def squared_sums(
    data: Passes, step: Callable[[Tile], Keyed], count: int, shape: tuple[int, int]
) -> tuple[Floats, int]:
    """Over `count` clusters, the squares of their sums, which have this shape; and those not 0."""
    grouping = Grouping(step, count, shape[0] * shape[1])
    squares, found = data.reduce_by(grouping, _squares, label="Errors")
    return squares.reshape(shape), found


def _squares(_: Ints, sums: Floats) -> tuple[Floats, int]:
    return column_squares(sums), int(sums.any(axis=1).sum())


def _row_variances(tile: Tile, scores: RefitScores, breads: Floats, count: int) -> Floats:
    basis, blocks = scores(tile, True)
    if breads.ndim == 3:
        return (weighted_grams(basis, blocks, count) @ breads * breads).sum(axis=1)
    shares, variances = (basis @ breads) ** 2, np.zeros((count, breads.shape[1]))
    for part, rows, squares in blocks:
        variances[part] += squares @ shares[rows]
    return variances


def _cluster_scores(
    way: Clustering, scores: RefitScores, breads: Floats, count: int, tile: Tile
) -> Keyed:
    rows, blocks = scores(tile, False)
    keys, slots = np.unique(way.keys(tile), return_inverse=True)
    rows = np.ascontiguousarray(rows @ breads if breads.ndim == 2 else rows)
    sums = np.zeros((len(keys), rows.shape[1], count))
    for part, span, block in blocks:
        add_products(slots[span], np.ascontiguousarray(block), rows[span], sums, part.start)
    if breads.ndim == 3:
        sums = (np.ascontiguousarray(sums.transpose(2, 0, 1)) @ breads).transpose(1, 2, 0)
    return keys, sums.swapaxes(1, 2).reshape(len(keys), -1)
