"""Sandwich variances and their degrees of freedom, from each row's score times the bread."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dhboot.contracts.arrays import Floats, Ints
from dhboot.contracts.groups import Grouping, Keyed
from dhboot.contracts.passes import Passes, add
from dhboot.contracts.tiles import Tile
from dhboot.errors import InputError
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
    shares: Any
    squared_shares: Any
    sums: Any = None

    @property
    def effective_units(self) -> Floats:
        """As many equal units would give a variance as steady (Satterthwaite 1946)."""
        with np.errstate(invalid="ignore", divide="ignore"):
            return self.shares**2 / self.squared_shares

    def correction(self, n_rows: int = 2, size: int = 1) -> float:
        """CR1's factor on the squares, for a fit of `size` parameters."""
        units = self.units
        return units / (units - 1) * (n_rows - 1) / (n_rows - size) if units > 1 else np.nan

    def df(self, clustered: bool, n_rows: int, size: int, spare: float) -> Floats:
        """Satterthwaite's, were the errors normal and of one variance. `spare` rows show it."""
        if not clustered:
            return np.fmax(1 / (1 / self.effective_units + size / n_rows / spare), 1)
        if self.units < 2:
            raise InputError("Only one cluster has a positive sample_weight. Two are the least.")
        return np.fmax(np.minimum(self.effective_units, self.units - 1), 1)


@dataclass(frozen=True)
class Sandwich:
    influence: Callable[[Tile], Influence]
    #: The columns of its values, and of its shares.
    width: int
    shares: int = 0

    def meat(self, data: Passes, whole: bool = False) -> Meat:
        """One pass. With clusters, the influence's other sums are not taken."""
        label = "Covariance" if whole else "Errors"
        if data.layout.clustered:
            return data.reduce_by(self.by_cluster(data), self.of_clusters, whole, label=label)
        return data.reduce(self._of_rows, whole, label=label)

    def by_cluster(self, data: Passes) -> Grouping:
        """Each cluster's influences, then its shares, and last its weight."""
        return Grouping(self._terms, data.layout.n_units, self.width + self.shares + 1, True)

    def of_clusters(self, _: Ints, sums: Floats, whole: bool = False) -> Meat:
        return _meat(Influence(sums[:, : self.width], sums[:, self.width : -1]), sums[:, -1], whole)

    def _terms(self, tile: Tile) -> Keyed:
        values, shares, _ = self.influence(tile)
        weights = np.ones(len(tile)) if tile.weights is None else tile.weights
        columns = [values, weights] if shares is None else [values, shares, weights]
        return tile.unit_numbers(), np.column_stack(columns)

    def _of_rows(self, tile: Tile, whole: bool) -> Meat:
        total: Any = None
        for block in tile.blocks(max(1024, 2**15 // tile.X.shape[1])):  # which stay in cache
            total = add(total, _meat(self.influence(block), block.root_weights, whole))
        return total


def _meat(influence: Influence, weights: Floats, whole: bool) -> Meat:
    values, shares, sums = influence
    squares = values.T @ values if whole else np.einsum("ij,ij->j", values, values)
    if shares is None:
        return Meat(squares, int(np.count_nonzero(weights)), None, None, sums)
    moments = np.ones(len(shares)) @ shares, np.einsum("ij,ij->j", shares, shares)
    return Meat(squares, int(np.count_nonzero(weights)), *moments, sums)


#: A tile's basis, and blocks of a batch's scores as `Draws.blocks` gives: squared, if so asked.
RefitScores = Callable[[Tile, bool], tuple[Floats, Iterable[tuple[slice, slice, Floats]]]]


def refit_variances(data: Passes, scores: RefitScores, breads: Floats, count: int) -> Floats:
    """Each replicate's own sandwich, in one pass. `breads` is a q × k matrix, or one for each."""
    if data.layout.clustered:
        step = partial(_cluster_scores, scores, breads, count)
        return squared_sums(data, step, (count, breads.shape[-1]))
    return np.maximum(data.reduce(_row_variances, scores, breads, count, label="Errors"), 0)


def squared_sums(data: Passes, step: Callable[[Tile], Keyed], shape: tuple[int, int]) -> Floats:
    """The sum over the clusters of the squares of their sums, which have this shape."""
    grouping = Grouping(step, data.layout.n_units, shape[0] * shape[1])
    return data.reduce_by(grouping, _squares, label="Errors").reshape(shape)


def _squares(_: Ints, sums: Floats) -> Floats:
    return np.einsum("ij,ij->j", sums, sums)


def _row_variances(tile: Tile, scores: RefitScores, breads: Floats, count: int) -> Floats:
    basis, blocks = scores(tile, True)
    if breads.ndim == 3:
        return (weighted_grams(basis, blocks, count) @ breads * breads).sum(axis=1)
    shares, variances = (basis @ breads) ** 2, np.zeros((count, breads.shape[1]))
    for part, rows, squares in blocks:
        variances[part] += squares @ shares[rows]
    return variances


def _cluster_scores(scores: RefitScores, breads: Floats, count: int, tile: Tile) -> Keyed:
    basis, blocks = scores(tile, False)
    units, slots = np.unique(tile.unit_numbers(), return_inverse=True)
    sums = np.zeros((len(units), count, basis.shape[1]))
    for part, rows, block in blocks:
        order = np.argsort(slots[rows], kind="stable")
        for members in np.split(order, np.flatnonzero(np.diff(slots[rows][order])) + 1):
            sums[slots[rows][members[0]], part] += block[:, members] @ basis[rows][members]
    return units, (sums.swapaxes(0, 1) @ breads).swapaxes(0, 1).reshape(len(units), -1)
