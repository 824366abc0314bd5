"""Wald tests of several parameters, or contrasts of them, at once."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from dhboot.contracts.arrays import Floats, Ints
from dhboot.contracts.targets import are_contrasts, choose, in_order, locate
from dhboot.errors import InputError, listing, warn_of_calibration

MAX_MEMBERS = 2000


class JointTest(NamedTuple):
    """The Wald statistic, which is m times an F statistic of m members, and its p-value."""

    statistic: float
    pvalue: float


class Hypothesis(NamedTuple):
    """The `contrasts` of the parameters at `positions` exceed their nulls by `gaps`."""

    positions: Ints
    contrasts: Floats
    gaps: Floats

    @classmethod
    def of(cls, members: Any, null: Any, names: Sequence[str], estimate: Floats) -> "Hypothesis":
        if are_contrasts(members):
            chosen = choose(members, names)
            labels, rows = chosen.names(names), np.asarray(chosen.contrasts)
            positions = np.flatnonzero(rows.any(axis=0))
        else:
            positions = locate(members, names, "members")
            labels, rows = [names[j] for j in positions.tolist()], None
        if len(labels) > MAX_MEMBERS:
            raise InputError(f"A joint test takes {MAX_MEMBERS:,} members at most. Use group_test.")
        if lost := [names[j] for j in positions.tolist() if np.isnan(estimate[j])]:
            raise InputError(f"{listing(lost)} has no estimate, so leave it out of members.")
        order = np.argsort(positions)
        contrasts = np.eye(len(labels))[:, order] if rows is None else rows[:, positions]
        null = in_order(null, labels, "null")
        try:
            gaps = contrasts @ estimate[positions[order]] - np.broadcast_to(null, len(labels))
        except (TypeError, ValueError):
            gaps = np.full(1, np.nan)
        if not np.isfinite(gaps).all():
            raise InputError(f"null must be one finite number, or {len(labels):,}: one a member.")
        return cls(positions[order], contrasts, gaps)

    def wald(self, covariance: Floats) -> float:
        """`covariance` is that of the contrasts."""
        return float(lengths(self.gaps[None], covariance)[0])

    def f_pvalue(self, statistic: float, df: Any, hotelling: bool = True) -> float:
        """`df` is of each parameter. Hotelling's law allows for the noise of the covariances."""
        m, least = len(self.gaps), min(float(np.min(df[self.positions])), 1e9)
        spare = least - hotelling * (m - 1)
        if spare <= 0:
            warn_of_calibration(
                f"A covariance with {least:.1f} degrees of freedom cannot test {m} members at "
                "once, so the p-value is 1. Test fewer, or use scheme='restricted-wild'."
            )
            return 1.0
        return float(special.fdtrc(m, spare, statistic / m * spare / least))


def lengths(rows: Floats, covariance: Floats) -> Floats:
    """Each row's squared Mahalanobis length."""
    sizes = np.sqrt(np.maximum(np.diag(covariance), 0))
    if (sizes > 0).all():
        values, vectors = np.linalg.eigh(covariance / np.outer(sizes, sizes))
        if values[0] > 1e-11:
            return ((rows / sizes @ vectors) ** 2 / values).sum(axis=1)
    raise InputError(
        f"The covariance of these {len(sizes):,} members is singular: one does not vary or follows "
        "from the others, or there are too few clusters or replicates. Test fewer, or use "
        "group_test."
    )
