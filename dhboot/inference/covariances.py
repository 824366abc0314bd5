"""The covariances that `fit` takes by name, from a fit's working model.

CR2 and CR3 scale a cluster's residuals by a power of I − QgQg′: −½ (Bell and McCaffrey 2002) and −1
(Hansen 2025). HC2 and HC3 do the same for rows.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np

from dhboot.contracts.abilities import WorkingModel
from dhboot.contracts.arrays import Floats, Ints, column_squares, pieces
from dhboot.contracts.groups import clusterings, run_edges
from dhboot.contracts.passes import Passes, add
from dhboot.contracts.tiles import Tile
from dhboot.inference.sandwich import Influence, Sandwich, two_way
from dhboot.solvers.least_squares import FULL_LEVERAGE
from dhboot.solvers.leave_out import cluster_rows

CovarianceName = Literal["auto", "classical", "hc1", "hc2", "hc3", "cr1", "cr2", "cr3"]
BY_ROW = ("classical", "hc1", "hc2", "hc3")
BY_CLUSTER = ("cr1", "cr2", "cr3")
#: The power of 1 − h that the residuals are divided by.
POWERS = {"hc2": 0.5, "hc3": 1.0, "cr2": 0.5, "cr3": 1.0}


def named_errors(data: Passes, model: WorkingModel, name: str) -> tuple[Floats, Floats]:
    """Standard errors, and their degrees of freedom."""
    # In directions of unit length, whose fourth powers cannot overflow.
    lengths = np.linalg.norm(model.loadings, axis=1)
    unit = model._replace(loadings=model.loadings / lengths[:, None])
    variances, df = _variances(data, unit, name, False)
    return np.sqrt(variances) * lengths, np.full(len(lengths), df, np.float64)


def named_covariance(data: Passes, model: WorkingModel, name: str) -> Floats:
    return _variances(data, model, name, True)[0]


def _variances(data: Passes, model: WorkingModel, name: str, whole: bool) -> tuple[Floats, Any]:
    n, size, power = model.n_rows, model.size, POWERS.get(name, 0.0)
    if name == "classical":
        return column_squares(model.sigma * model.loadings.T, whole), n - size
    if name in BY_CLUSTER and power:
        return _adjusted(data, model, power, whole)
    meat = Sandwich(partial(_influence, model, power), len(model.loadings)).meat(data, whole)
    if name in BY_CLUSTER:
        return meat.correction(n, size) * meat.squares, (meat.fewer or meat.units) - 1
    return meat.squares * (1 if power else n / (n - size)), n - size


def _influence(model: WorkingModel, power: float, tile: Tile) -> Influence:
    basis, errors = np.hsplit(model.rows(tile), [-1])
    if power:
        leverage = np.einsum("ij,ij->i", basis, basis)[:, None]
        # Where a residual says nothing, the other rows' spread stands in.
        errors = np.where(leverage > FULL_LEVERAGE, model.sigma, errors * _factors(leverage, power))
    return Influence(basis @ model.loadings.T * errors)


def _factors(leverage: Floats, power: float) -> Floats:
    """(1 − h)^−power, and as in a pseudo-inverse zero where h is 1."""
    return np.where(leverage > FULL_LEVERAGE, np.inf, 1 - leverage) ** -power


def _adjusted(data: Passes, model: WorkingModel, power: float, whole: bool) -> tuple[Floats, Any]:
    q = model.loadings.shape[1]
    groupings = [cluster_rows(way, model.rows, q) for way in clusterings(data.layout)]
    if whole or data.layout.two_way:
        finish = _Adjustment(model.loadings, power).squares
        parts = [data.reduce_by(g, finish, whole, label="Covariance") for g in groupings]
        squares = two_way(parts, whole, corrected=False) if parts[1:] else parts[0][0]
        return squares, min(count for _, count in parts) - 1
    # Each parameter's degrees of freedom take a matrix, so a pass has room for some of them.
    few = data.layout.n_units <= q
    room = max(data.budget // (64 * q * min(data.layout.n_units, q)), 1)
    found = []
    for loadings in pieces(model.loadings, room):
        adjustment = _Adjustment(loadings, power)
        sums = data.reduce_by(groupings[0], adjustment.moments, few, label="Errors")
        found.append((sums["squares"], _satterthwaite(sums)))
    variances, df = map(np.concatenate, zip(*found, strict=True))
    return variances, df


@dataclass(frozen=True)
class _Adjustment:
    loadings: Floats
    power: float

    def squares(self, keys: Ints, rows: Floats, whole: bool) -> tuple[Floats, int]:
        """And the number of clusters of positive weight."""
        total = (column_squares(np.zeros((0, len(self.loadings))), whole), 0)
        for _, _, pulls, errors in self._clusters(keys, rows):
            scores = np.einsum("gmk,gm->gk", pulls, errors)
            total = add(total, (column_squares(scores, whole), int(pulls.any(axis=(1, 2)).sum())))
        return total

    def moments(self, keys: Ints, rows: Floats, few: bool) -> dict[str, Any]:
        """Were the errors N(0, I), two clusters' scores would have the covariance −u′u."""
        total: dict[str, Any] = {}
        for basis, leverage, pulls, errors in self._clusters(keys, rows):
            own = np.einsum("gmk,gm->gk", pulls**2, 1 - leverage)
            u = np.ascontiguousarray((pulls.swapaxes(1, 2) @ basis).swapaxes(0, 1))
            sums = {
                "squares": column_squares(np.einsum("gmk,gm->gk", pulls, errors), False),
                "expected": own.sum(axis=0),
                "own": column_squares(own, False),
            }
            if few:
                total = add(total, sums | {"u": [u]})
            else:
                fourths = (np.einsum("kgq,kgq->kg", u, u) ** 2).sum(axis=1)
                total = add(total, sums | {"uu": u.swapaxes(1, 2) @ u, "fourths": fourths})
        return total

    def _clusters(self, keys: Ints, rows: Floats) -> Iterator[tuple[Floats, ...]]:
        """Clusters of one height, turned so that their rows are orthogonal.

        Their basis, leverages, adjusted pulls on the parameters, and residuals.
        """
        edges, (k, q) = run_edges(keys), self.loadings.shape
        heights, step = np.diff(edges), max(2**19 // (q * max(k, q)), 1)
        for height in np.unique(heights):
            for starts in pieces(edges[:-1][heights == height], step):
                own = rows[starts[:, None] + np.arange(height)]
                leverage, axes = np.linalg.eigh(own[..., :-1] @ own[..., :-1].swapaxes(1, 2))
                own = axes.swapaxes(1, 2) @ own
                pulls = own[..., :-1] @ self.loadings.T * _factors(leverage, self.power)[..., None]
                yield own[..., :-1], leverage, pulls, own[..., -1]


def _satterthwaite(sums: dict[str, Any]) -> Floats:
    """tr(Ω)²/tr(Ω²), for the covariance Ω of the clusters' scores."""
    if "u" in sums:
        u = np.concatenate(sums["u"], axis=1)
        between = ((u @ u.swapaxes(1, 2) * (1 - np.eye(u.shape[1]))) ** 2).sum(axis=(1, 2))
    else:
        between = np.maximum((sums["uu"] ** 2).sum(axis=(1, 2)) - sums["fourths"], 0)
    with np.errstate(invalid="ignore"):
        return np.fmax(sums["expected"] ** 2 / (sums["own"] + between), 1)
