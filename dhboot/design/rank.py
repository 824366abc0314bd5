"""Which columns of a factored design depend on earlier ones, exactly or up to their rounding."""

from typing import NamedTuple

import numpy as np

from dhboot.contracts.arrays import Array, Floats, Mask
from dhboot.contracts.records import Note
from dhboot.errors import DataWarning, InputError, listing

#: A column is nearly collinear only if the others inflate its standard error by more than this.
MAX_INFLATION = 100
_REMEDY = "pass collinear='drop' (--collinear drop), which reports NaN for them"


class Revealed(NamedTuple):
    #: R of the kept columns and y, and the inverse of the columns' part.
    factor: Floats
    whitener: Floats
    kept: Mask
    notes: list[Note]


def rounding(head: Array, norms: Floats, root_weight: float) -> Floats:
    """The norm of each column's rounding error, from its first rows. Whole numbers are exact."""
    head, found = head.astype(np.float64), np.zeros(len(norms))
    with np.errstate(all="ignore"):
        leading = np.nan_to_num(head / 10 ** np.floor(np.log10(np.abs(head))))
        single = np.isclose(head.astype(np.float32), head, 1e-13, 0).all(axis=0)
        found[single] = norms[single] * 2.0**-24
        for places in range(8, 0, -1):
            digits = np.isclose(leading.round(places), leading, 1e-13, 0).all(axis=0)
            found[digits] = norms[digits] * 10.0**-places / 12
        for places in range(8, -1, -1):
            fixed = (head.round(places) == head).all(axis=0)
            step = root_weight * 10.0**-places / 12**0.5
            found[fixed] = np.maximum(step, norms[fixed] * 2.0**-24) * (places > 0)
    return found


def reveal(
    factor: Floats, noise: Floats, rounding: Floats, names: list[str], intercept: bool, drop: bool
) -> Revealed:
    """`factor` is R of the columns and then y. `noise` is the arithmetic's error in each."""
    kept, faults = np.ones(len(factor), bool), []
    while True:
        whitener, j = _inverse(factor, noise[kept])
        left = [name for name, keep in zip(names, kept, strict=False) if keep]
        centred = np.hypot.reduce(factor[intercept:, :j], axis=0)
        near = np.flatnonzero(
            (rounding[kept][:j] @ np.abs(whitener) > 0.5)
            & (np.abs(np.diag(whitener)) * centred > MAX_INFLATION)
        )
        j = int(near[0]) if drop and len(near) else j
        if j == len(left):
            break
        faults.append(_fault(factor, whitener, j, noise[kept][j], left, intercept))
        kept[np.flatnonzero(kept)[j]] = False
        factor = np.delete(factor, j, axis=1)
        factor[j:-1, j:], factor = np.linalg.qr(factor[j:, j:], mode="r"), factor[:-1]
    if faults and (not drop or not left):
        own = " For an intercept of your own, pass fit_intercept=False." * intercept
        own *= any(fault.endswith("constant") for fault in faults)
        remedy = f"Leave out such columns, or {_REMEDY}.{own}" if left else "Check X."
        raise InputError(f"Column {_joined(faults)}, so a coefficient is not defined. {remedy}")
    notes: list[Note] = []
    if faults:
        notes.append(f"Left out of the model, with NaN for a coefficient: {_joined(faults)}.")
    if len(near):
        faults = [_fault(factor, whitener, j, 0, left, intercept) for j in near.tolist()]
        notes.append(
            DataWarning(
                f"Up to the data's rounding, column {_joined(faults)}. Their coefficients then "
                f"fit that rounding, and can be huge. Leave out such columns, or {_REMEDY}."
            )
        )
    return Revealed(factor, np.ascontiguousarray(whitener), kept, notes)


def _inverse(factor: Floats, noise: Floats) -> tuple[Floats, int]:
    """R⁻¹ up to the first column that adds only noise to the earlier ones, and their count."""
    from scipy.linalg import solve_triangular

    flat = np.flatnonzero(np.abs(np.diag(factor))[:-1] <= noise[:-1])
    rank = int(flat[0]) if len(flat) else len(factor) - 1
    whitener = solve_triangular(factor[:rank, :rank], np.eye(rank)) if rank else np.eye(0)
    swamped = np.flatnonzero(noise[:rank] @ np.abs(whitener) >= 1)
    rank = int(swamped[0]) if len(swamped) else rank
    return whitener[:rank, :rank], rank


def _fault(
    factor: Floats, whitener: Floats, j: int, noise: float, names: list[str], intercept: bool
) -> str:
    norms = np.hypot.reduce(factor[intercept:, : j + 1], axis=0)
    shares = np.abs(whitener[:j, :j] @ factor[:j, j]) * norms[:j]
    partners = [names[i] for i in range(intercept, j) if shares[i] > 1e-4 * norms[j]]
    if partners and norms[j] > noise:
        return f"{names[j]!r} is collinear with {listing(partners)}"
    return f"{names[j]!r} is constant" + " at zero" * (not intercept)


def _joined(faults: list[str]) -> str:
    return "; ".join(faults[:20]) + f"; and so are {len(faults) - 20:,} more" * (len(faults) > 20)
