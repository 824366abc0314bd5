"""Many small symmetric systems at once."""

import numpy as np

from dhboot.contracts.arrays import Array, Floats
from dhboot.kernels.jit import kernel, summing_kernel


@kernel
def outer_products(rows: Floats) -> Floats:
    """The lower triangle of each row's outer product, in the order of `np.tril_indices`."""
    n, q = rows.shape
    out = np.empty((n, q * (q + 1) // 2))
    for i in range(n):
        for j in range(q):
            target = out[i, j * (j + 1) // 2 :]
            for k in range(j + 1):
                target[k] = rows[i, j] * rows[i, k]
    return out


@summing_kernel
def cholesky_solve(grams: Floats, sides: Floats) -> tuple[Floats, Floats]:
    """Each system's solution, and its least pivot over its largest diagonal element.

    A solution is of no use where that ratio is not well above zero.
    """
    count, q = sides.shape
    out, least, lower = sides.copy(), np.ones(count), np.empty((q, q))
    for b in range(count):
        gram, x, largest = grams[b], out[b], 1e-300
        for i in range(q):
            largest = max(largest, gram[i, i])
        for i in range(q):
            row = lower[i]
            for j in range(i + 1):
                other, total = lower[j], 0.0
                for k in range(j):
                    total += row[k] * other[k]
                if j < i:
                    row[j] = (gram[i, j] - total) / other[j]
                else:
                    least[b] = min(least[b], (gram[i, i] - total) / largest)
                    row[i] = np.sqrt(max(gram[i, i] - total, 1e-14 * largest))
            total = 0.0
            for k in range(i):
                total += row[k] * x[k]
            x[i] = (x[i] - total) / row[i]
        for i in range(q - 1, -1, -1):
            x[i] /= lower[i, i]
            for k in range(i):
                x[k] -= lower[i, k] * x[i]
    return out, least


@kernel
def times_excess(values: Array, weights: Array) -> None:
    """`values *= weights - 1` with no temporary array."""
    one = values.dtype.type(1)
    for b in range(len(values)):
        row, own = values[b], weights[b]
        for i in range(len(row)):
            row[i] *= values.dtype.type(own[i]) - one
