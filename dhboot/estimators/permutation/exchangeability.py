"""A check of what permuting assumes: that the errors' variance does not depend on the design."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from dhboot.contracts.arrays import Floats
from dhboot.contracts.permutations import Permutations
from dhboot.contracts.records import Note
from dhboot.contracts.tiles import Layout
from dhboot.design.nuisance import HeldBasis
from dhboot.errors import CalibrationWarning
from dhboot.estimators.permutation.linear import HeldRows

#: The variances' standard deviation over their mean, past which a scan's error rate suffers.
MAX_VARIATION = 0.3


def unequal_variances(
    layout: Layout,
    wanted: Permutations,
    rows: HeldRows,
    y: Floats,
    covariates: HeldBasis,
    tested: Floats,
) -> Iterator[Note]:
    """Koenker's (1981) regression of the squared residuals on the design, within the strata."""
    kept, design = rows.roots[:, 0] > 0, covariates.basis
    # A response of two values has one variance under the null, which says it has one mean.
    if tested.size and not ((y == y.min(axis=0)) | (y == y.max(axis=0))).all():
        left, sizes, _ = np.linalg.svd(tested, full_matrices=False)
        design = np.hstack([design, left[:, sizes > 1e-6]])
    residuals = replace(covariates, basis=design).unit_residuals(y)[0]
    squares, design = residuals[kept][:, residuals.any(axis=0)] ** 2, design[kept]
    if wanted.scheme != "permute" or not squares.size:
        return
    units = np.zeros(len(design), int) if rows.units is None else rows.units[kept]
    strata = np.searchsorted(layout.bounds, units, side="right") - 1
    squares, design = (_within(a, strata) for a in (squares / squares.mean(axis=0), design))
    left, sizes, _ = np.linalg.svd(design, full_matrices=False)
    basis, n = left[:, sizes > 1e-6], len(design)
    if not (q := basis.shape[1]):
        return
    explained = ((basis.T @ squares) ** 2).sum(axis=0)
    noise = (squares**2).sum(axis=0) / n
    variation = np.sqrt(np.maximum(explained - q * noise, 0) / n)
    if np.mean((explained > special.chdtri(q, 0.001) * noise) & (variation > MAX_VARIATION)) > 0.05:
        yield CalibrationWarning(
            f"The residuals' variance changes with the covariates or the tested columns, by "
            f"{variation.max():.0%} of its mean, so rows are not exchangeable and p-values can be "
            "too small. Permute within strata of similar variance (for a binary response, of "
            "similar fitted risk), or use dh.bootstrap."
        )


def _within(values: Floats, strata: Floats) -> Floats:
    counts = np.maximum(np.bincount(strata), 1)
    means = np.column_stack([np.bincount(strata, column) / counts for column in values.T])
    return values - means[strata]
