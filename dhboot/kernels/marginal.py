"""Simple regressions on many columns at once.

Each kernel takes `columns` = (X, shifts, roots, basis, loadings), and sees row i of X as
(X[i] − shifts)·roots[i] − basis[i] @ loadings: what the covariates leave of it.
"""

import numpy as np

from dhboot.contracts.arrays import Array, Floats
from dhboot.kernels.jit import summing_kernel

Columns = tuple[Array, Floats, Floats, Floats, Floats]
#: A row whose leverage is this near to 1 is fitted exactly, and says nothing of its error.
EXACT = 1e-8
#: What draws multiply: each column's residuals, those over √(1 − h), or nothing.
PLAIN, ADJUSTED, ONES = range(3)


@summing_kernel
def _row(columns: Columns, i: int, out: Floats) -> None:
    X, shifts, roots, basis, loadings = columns
    root = roots[i]
    for j in range(len(out)):
        out[j] = (X[i, j] - shifts[j]) * root
    for c in range(len(loadings)):
        share = basis[i, c]
        for j in range(len(out)):
            out[j] -= share * loadings[c, j]


@summing_kernel
def products(columns: Columns, vectors: Floats) -> tuple[Floats, Floats]:
    """The columns' products with some vectors, and with themselves."""
    n, width = columns[0].shape
    x, crossed, squares = np.empty(width), np.zeros((vectors.shape[1], width)), np.zeros(width)
    for i in range(n):
        _row(columns, i, x)
        for j in range(width):
            squares[j] += x[j] * x[j]
        for c in range(vectors.shape[1]):
            entry = vectors[i, c]
            for j in range(width):
                crossed[c, j] += entry * x[j]
    return crossed, squares


@summing_kernel
def sandwich(
    columns: Columns, y: Floats, leverage: Floats, copies: Floats, slopes: Floats, inverses: Floats
) -> tuple[Floats, Floats]:
    """Σ copies·x²e²/(1 − h), and Σx² over the rows that are fitted exactly. `inverses` is 1/x′x."""
    n, width = columns[0].shape
    x, sums, exact = np.empty(width), np.zeros(width), np.zeros(width)
    for i in range(n):
        if copies[i] > 0:
            _row(columns, i, x)
            count, response, free = copies[i], y[i], 1 - leverage[i]
            for j in range(width):
                square = x[j] * x[j]
                rest = free - square * inverses[j]
                term = count * square * (response - slopes[j] * x[j]) ** 2 / rest
                sums[j] += term if rest > EXACT else 0.0
                exact[j] += 0.0 if rest > EXACT else square
    return sums, exact


@summing_kernel
def wild_terms(
    columns: Columns,
    y: Floats,
    leverage: Floats,
    slopes: Floats,
    scales: Floats,
    kind: int,
    out: Array,
) -> Floats:
    """With u = x·scales of unit length, r the residual and k = u²/(1 − u²): u·r, k·u·r and k·r².

    `out` takes the first one, two or three. Returns the sums of k·r² and of k·u².
    """
    n, width = columns[0].shape
    u, r, k = np.empty(width), np.empty(width), np.empty(width)
    squares, fourths = np.zeros(width), np.zeros(width)
    for i in range(n):
        _row(columns, i, u)
        response, free = y[i], 1 - leverage[i]
        for j in range(width):
            r[j] = 1.0 if kind == ONES else response - slopes[j] * u[j]
            u[j] *= scales[j]
        if kind == ADJUSTED:
            for j in range(width):
                r[j] /= np.sqrt(max(free - u[j] * u[j], EXACT))
        for j in range(width):
            out[0, i, j] = u[j] * r[j]
        if len(out) == 1:
            continue
        for j in range(width):
            k[j] = u[j] * u[j] / max(1 - u[j] * u[j], EXACT)
            out[1, i, j] = k[j] * u[j] * r[j]
        for j in range(width):
            squares[j] += k[j] * r[j] * r[j]
            fourths[j] += k[j] * u[j] * u[j]
        if len(out) > 2:
            for j in range(width):
                out[2, i, j] = k[j] * r[j] * r[j]
    sums = np.empty((2, width))
    for j in range(width):
        sums[0, j], sums[1, j] = squares[j], fourths[j]
    return sums


@summing_kernel
def studentized(
    moves: Array,
    crossed: Array,
    squares: Floats,
    fourths: Floats,
    slopes: Floats,
    units: Floats,
    floors: Floats,
    freedom: int,
) -> tuple[Floats, Floats]:
    """Refitted slopes and errors, from the sums in Σk(e − move·u)². `squares` may be one row.

    No variance is less than (floor − the slope's move²)/freedom.
    """
    values, errors, share = np.empty(moves.shape), np.empty(moves.shape), 1 / freedom
    for b in range(len(moves)):
        own = squares[b if len(squares) > 1 else 0]
        for j in range(len(slopes)):
            move = np.float64(moves[b, j])
            values[b, j] = slopes[j] + move * units[j]
            variance = own[j] - move * (2 * crossed[b, j] - move * fourths[j])
            least = (floors[j] - (move * units[j]) ** 2) * share
            errors[b, j] = np.sqrt(max(variance * units[j] ** 2, least, 0.0))
    return values, errors
