"""What the lasso needs of the rows. `matrix` is X transposed, so that a column is contiguous."""

import numpy as np

from dhboot.contracts.arrays import Array, Floats, Ints
from dhboot.kernels.jit import kernel, summing_kernel

U = np.uint64


@summing_kernel
def combine(matrix: Floats, counts: Ints, index: Ints, value: Floats) -> Floats:
    """A sparse matrix times `matrix`."""
    out, entry = np.empty((len(counts), matrix.shape[1])), 0
    for i in range(len(counts)):
        for t in range(matrix.shape[1]):
            out[i, t] = 0.0
        for _ in range(counts[i]):
            j, slope = U(index[entry]), value[entry]
            for t in range(matrix.shape[1]):
                out[i, t] += slope * matrix[j, t]
            entry += 1
    return out


@summing_kernel
def gather(matrix: Floats, sets: Ints, roots: Floats, y: Floats, out: Floats) -> Floats:
    """Fill out[i] with the columns sets[i] times roots[i], and return their products with y[i]."""
    products = np.empty(sets.shape)
    for i in range(len(sets)):
        for a in range(sets.shape[1]):
            j, total = U(sets[i, a]), 0.0
            for t in range(matrix.shape[1]):
                entry = matrix[j, t] * roots[i, t]
                out[i, a, t] = entry
                total += entry * y[i, t]
            products[i, a] = total
    return products


@summing_kernel
def explained(gram: Floats, products: Floats, owners: Ints, sparse: tuple[Array, ...]) -> Floats:
    """2β′X′y − β′X′Xβ for each sparse β, whose X′y is products[owners[i]]."""
    counts, index, value = sparse
    out, first = np.empty(len(counts)), 0
    for i in range(len(counts)):
        total = 0.0
        for a in range(U(first), U(first + counts[i])):
            j, earlier = U(index[a]), 0.0
            for b in range(U(first), a):
                earlier += gram[j, U(index[b])] * value[b]
            total += value[a] * (2 * (products[owners[i], j] - earlier) - gram[j, j] * value[a])
        out[i] = total
        first += counts[i]
    return out


@kernel
def in_single_precision(X: Array, means: Floats, factors: Floats) -> Array:
    out = np.empty(X.shape, np.float32)
    for i in range(X.shape[0]):
        for j in range(X.shape[1]):
            out[i, j] = (X[i, j] - means[j]) * factors[j]
    return out


@kernel
def _sift(scores: Floats, index: Ints, score: float, column: int) -> None:
    """Put a column in place of the weakest of a heap."""
    place = 0
    while 2 * place + 1 < len(scores):
        child = 2 * place + 1
        if child + 1 < len(scores):
            child += scores[child + 1] < scores[child]
        if scores[child] >= score:
            break
        scores[place], index[place] = scores[child], index[child]
        place = child
    scores[place], index[place] = score, column


@summing_kernel
def strongest(
    gradients: Array,
    margins: Floats,
    units: Floats,
    first: int,
    sets: Ints,
    used: Array,
    excluded: Ints,
    scores: Floats,
    index: Ints,
    always: bool,
) -> Ints:
    """Count each problem's columns outside its set whose gradient may exceed the penalty.

    `gradients` is (problems, alphas, columns from `first`), in units of alpha, and wrong by at most
    `margins`. Where there are such columns, or `always`, the heaps `scores` and `index` take the
    columns of largest gradient, and before all others the members of the set that are `used`.
    """
    count, depth, width = gradients.shape
    suspects, score, held = np.empty(count, np.int64), np.empty(width), np.empty(sets.shape[1])
    for i in range(count):
        for j in range(width):
            score[j] = (abs(gradients[i, 0, j]) + margins[i, 0]) * units[j]
        for level in range(1, depth):
            for j in range(width):
                other = (abs(gradients[i, level, j]) + margins[i, level]) * units[j]
                score[j] = other if other > score[j] else score[j]
        if 0 <= excluded[i] - first < width:
            score[excluded[i] - first] = 0.0
        for a in range(len(held)):
            j = sets[i, a] - first
            if 0 <= j < width:
                held[a], score[j] = np.inf if used[i, a] else score[j], 0.0
        found = 0
        for j in range(width):
            found += score[j] > 1
        suspects[i] = found
        if found or always:
            for a in range(len(held)):
                j = sets[i, a] - first
                if 0 <= j < width:
                    score[j] = held[a]
            heap, names = scores[i], index[i]
            weakest = heap[0]
            for j in range(width):
                if score[j] > weakest:
                    _sift(heap, names, score[j], first + j)
                    weakest = heap[0]
    return suspects
