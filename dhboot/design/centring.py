"""What every fit does first: shift the columns, and see that some rows have weight."""

import numpy as np

from dhboot.contracts.arrays import Array, Floats
from dhboot.errors import InputError


def typical(head: Array) -> Floats:
    """Data values to subtract first: an offset then costs no digits, and a constant is 0."""
    return np.sort(head, axis=0)[len(head) // 2].astype(np.float64)


def require_weight(total: float) -> None:
    if not total > 0:
        raise InputError("Every sample_weight is zero. Give some rows a positive weight.")
