"""A check of what permuting assumes: that a tested column does not go with the errors' variance."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from dhboot.contracts.arrays import Floats, Ints
from dhboot.contracts.records import Note
from dhboot.contracts.tiles import Layout
from dhboot.design.nuisance import HeldBasis
from dhboot.errors import CalibrationWarning
from dhboot.estimators.permutation.linear import HeldRows

#: The familywise errors that pass for 5%.
LEAST, MOST = 0.035, 0.065


def unequal_variances(
    layout: Layout,
    rows: HeldRows,
    y: Floats,
    covariates: HeldBasis,
    few: Floats,
    tested: Callable[[], Floats],
    n_tests: int,
) -> Iterator[Note]:
    """`tested()` gives some of the tested columns, and `few` all of them unless they are many.

    Both are what the covariates leave of them, at unit length.
    """
    kept, model, terms = rows.roots[:, 0] > 0, covariates.basis, covariates.basis
    # A response of two values has one variance under the null, which says it has one mean.
    if few.size and not ((y == y.min(axis=0)) | (y == y.max(axis=0))).all():
        model, terms = _basis(np.hstack([model, few])), np.hstack([model, few, few**2])
    residuals = replace(covariates, basis=model).unit_residuals(y)[0][kept]
    if not (squares := residuals[:, residuals.any(axis=0)] ** 2 * (n := len(residuals))).size:
        return
    units = np.zeros(n, int) if rows.units is None else rows.units[kept]
    strata = np.searchsorted(layout.bounds, units, side="right") - 1
    # Koenker's (1981) regression of the squared residuals, within the strata.
    basis, squares = _basis(_within(terms[kept], strata)), _within(squares, strata)
    effects, noise = basis.T @ squares, (squares**2).mean(axis=0)
    found = (effects**2).sum(axis=0) > special.chdtri(max(len(effects), 1), 0.001) * noise
    if found.mean() <= 0.05 or not (shares := tested()[kept] ** 2).any():
        return
    error = _error_rate(shares[:, shares.any(axis=0)], basis @ (effects * found), n_tests)
    if not LEAST <= error <= MOST:
        yield CalibrationWarning(
            "The residuals' variance changes with the tested columns, so rows are not "
            f"exchangeable and p-values are too {'small' if error > MOST else 'large'}: a test at "
            f"5% may err {error:.0%} of the time. Permute within strata of similar variance (for "
            "a binary response, of similar fitted risk), or use dh.bootstrap."
        )


def _error_rate(shares: Floats, excess: Floats, n_tests: int) -> float:
    """Of a test at 5%, from each row's share in a column and its variance less 1, the mean."""
    ratios = shares.T @ excess
    mean, by_chance = ratios.mean(axis=0), shares.var(axis=0).mean() * (excess**2).sum(axis=0)
    # What chance alone would give is in the null too. Twice that is taken, for its noise.
    real = np.maximum(1 - 2 * by_chance / np.maximum(ratios.var(axis=0), 1e-300), 0)
    ratios = np.maximum(1 + mean + (ratios - mean) * real**0.5, 1e-3)
    each = 2 * special.ndtr(special.ndtri(-np.log(0.95) / 2 / n_tests) / ratios**0.5)
    return float(-np.expm1(-n_tests * each.mean()))


def _basis(columns: Floats) -> Floats:
    left, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return left[:, sizes > 1e-9]


def _within(values: Floats, strata: Ints) -> Floats:
    counts = np.maximum(np.bincount(strata), 1)
    means = np.column_stack([np.bincount(strata, column) / counts for column in values.T])
    return values - means[strata]
