"""The two passes over the units' sums that give the estimates and their analytic errors."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from dhboot.contracts.arrays import Floats, column_squares
from dhboot.contracts.passes import Passes
from dhboot.contracts.tiles import Tile
from dhboot.estimators.experiments.sums import UnitSums


class ArmTotals(NamedTuple):
    """A row for each arm."""

    totals: Floats
    squares: Floats
    #: Those of positive weight.
    units: Floats
    #: How many units have rows in several arms.
    split: int


class InfluenceMoments(NamedTuple):
    #: Of the influence values of all arms side by side, which meet only in split units.
    products: Floats
    #: Of shape (3, arms, metrics): the sums of their squares, cubes and fourth powers.
    powers: Floats


def arm_totals(data: Passes, sums: UnitSums) -> tuple[UnitSums, ArmTotals]:
    found = data.over_units(sums, sums.width, _totals, sums, label="Summing")
    if not found.split:
        return sums, found
    sums, again = arm_totals(data, replace(sums, split=True))
    return sums, again._replace(split=found.split)


def _totals(units: Tile, sums: UnitSums) -> ArmTotals:
    parts = [
        (np.ones(len(f)) @ f, column_squares(f), np.count_nonzero(f[:, sums.size - 1]))
        for _, f in sums.by_arm(units.X)
    ]
    totals, squares, counts = map(np.array, zip(*parts, strict=True))
    split = 0 if sums.split else int(sums.arm_of(units.X)[1].sum())
    return ArmTotals(totals, squares, counts, split)


def influence_moments(data: Passes, sums: UnitSums, gradients: Floats) -> InfluenceMoments:
    return data.over_units(sums, sums.width, _moments, sums, gradients, label="Errors")


def _moments(units: Tile, sums: UnitSums, gradients: Floats) -> InfluenceMoments:
    values = [f @ own for (_, f), own in zip(sums.by_arm(units.X), gradients, strict=True)]
    blocks = [np.hstack(values)] if sums.split else values
    powers = np.stack([*map(_powers, values)], 1)
    return InfluenceMoments(block_diag(*(v.T @ v for v in blocks)), powers)


def _powers(values: Floats) -> Floats:
    squares = values * values
    pairs = (values, values), (squares, values), (squares, squares)
    return np.array([np.einsum("ij,ij->j", *pair) for pair in pairs])
