"""The lasso on a Gram matrix, by the active-set method of Osborne, Presnell and Turlach (2000).

Each step solves exactly on the active columns, so strong correlation does not slow it as it does
coordinate descent. The active columns' Gram matrix is held as R′R, with R upper triangular.
"""

import numpy as np

from dhboot.contracts.arrays import Floats, Ints
from dhboot.kernels.jit import summing_kernel

# Unsigned indices spare the test for negative ones, which would keep loops from vectorising.
U = np.uint64
#: Along a path, columns whose gradient is above this share of their bar are watched.
NEAR = 0.98


@summing_kernel
def _forward(factor: Floats, size: int, vector: Floats) -> None:
    """Four rows at a time, here and below, because the rows are short and each loop has a cost."""
    whole = size - size % 4
    for i in range(0, whole, 4):
        p, q, r, s = U(i), U(i + 1), U(i + 2), U(i + 3)
        a = vector[p] / factor[p, p]
        b = (vector[q] - a * factor[p, q]) / factor[q, q]
        c = (vector[r] - a * factor[p, r] - b * factor[q, r]) / factor[r, r]
        d = (vector[s] - a * factor[p, s] - b * factor[q, s] - c * factor[r, s]) / factor[s, s]
        vector[p], vector[q], vector[r], vector[s] = a, b, c, d
        for j in range(U(i + 4), U(size)):
            vector[j] -= a * factor[p, j] + b * factor[q, j] + c * factor[r, j] + d * factor[s, j]
    for i in range(whole, size):
        vector[i] /= factor[i, i]
        for k in range(i + 1, size):
            vector[k] -= vector[i] * factor[i, k]


@summing_kernel
def _backward(factor: Floats, size: int, vector: Floats, out: Floats) -> None:
    for i in range(size - 4, -1, -4):
        p, q, r, s = U(i), U(i + 1), U(i + 2), U(i + 3)
        a, b, c, d = vector[p], vector[q], vector[r], vector[s]
        for j in range(U(i + 4), U(size)):
            a -= factor[p, j] * out[j]
            b -= factor[q, j] * out[j]
            c -= factor[r, j] * out[j]
            d -= factor[s, j] * out[j]
        out[s] = d = d / factor[s, s]
        out[r] = c = (c - d * factor[r, s]) / factor[r, r]
        out[q] = b = (b - d * factor[q, s] - c * factor[q, r]) / factor[q, q]
        out[p] = (a - d * factor[p, s] - c * factor[p, r] - b * factor[p, q]) / factor[p, p]
    for i in range(size % 4 - 1, -1, -1):
        value = vector[i]
        for j in range(U(i + 1), U(size)):
            value -= factor[i, j] * out[j]
        out[i] = value / factor[i, i]


@summing_kernel
def _append(factor: Floats, size: int, row: Floats, active: Ints, work: Floats) -> float:
    """Extend the factor by column active[size]. Returns the share of it that is new."""
    for a in range(size):
        work[a] = row[U(active[a])]
    _forward(factor, size, work)
    square = max(row[active[size]], 1e-3)
    rest = row[active[size]]
    for a in range(size):
        factor[a, size] = work[a]
        rest -= work[a] * work[a]
    # For a column in the others' span, a tiny pivot aims the next step along the null direction,
    # where it runs until another column leaves.
    factor[size, size] = np.sqrt(max(rest, 1e-13 * square))
    return rest / square


@summing_kernel
def _remove(factor: Floats, size: int, place: int) -> None:
    """Delete a column of the factor, and rotate it back to a triangle."""
    for row in range(size):
        for j in range(U(max(place, row - 1)), U(size - 1)):
            factor[row, j] = factor[row, j + U(1)]
    for i in range(U(place), U(size - 1)):
        below = i + U(1)
        length = np.sqrt(factor[i, i] ** 2 + factor[below, i] ** 2)
        cosine, sine = factor[i, i] / length, factor[below, i] / length
        for j in range(i, U(size - 1)):
            upper, lower = factor[i, j], factor[below, j]
            factor[i, j] = cosine * upper + sine * lower
            factor[below, j] = cosine * lower - sine * upper


@summing_kernel
def _gradient(
    gram: Floats, products: Floats, active: Ints, slopes: Floats, size: int, out: Floats
) -> None:
    for j in range(len(out)):
        out[j] = products[j]
    for a in range(0, size - 3, 4):
        r, s, t, u = U(active[a]), U(active[a + 1]), U(active[a + 2]), U(active[a + 3])
        b, c, d, e = slopes[a], slopes[a + 1], slopes[a + 2], slopes[a + 3]
        for j in range(len(out)):
            out[j] -= b * gram[r, j] + c * gram[s, j] + d * gram[t, j] + e * gram[u, j]
    for a in range(size - size % 4, size):
        r, b = U(active[a]), slopes[a]
        for j in range(len(out)):
            out[j] -= b * gram[r, j]


@summing_kernel
def _steepest(gradient: Floats, bars: Floats, alpha: float, tolerance: float, among: Ints) -> int:
    """The column furthest past its bar, or −1. Of equal ones the first, whatever the rounding."""
    entering, needed = -1, tolerance
    for j in among:
        excess = abs(gradient[j]) - alpha * bars[j]
        if excess > needed:
            entering, needed = j, excess + tolerance
    return entering


@summing_kernel
def _descend(
    gram: Floats,
    products: Floats,
    penalties: Floats,
    alpha: float,
    tolerance: float,
    max_steps: int,
    factor: Floats,
    active: Ints,
    size: int,
    space: Floats,
    watched: Ints,
    on_path: bool,
) -> int:
    """Move to the optimum, and return the number of active columns there.

    The rows of `space` are the active slopes, their signs, the gradient, each column's penalty
    (infinite if it may not enter), and three for work. `on_path`, few columns are near entering, so
    the whole gradient is taken only when none of those wants to.
    """
    slopes, signs, gradient, bars = space[0], space[1], space[2], space[3]
    half, target, work = space[4], space[5], space[6]
    solved, count = False, min(size, 0)
    for _ in range(max_steps):
        if not solved:
            for a in range(size):
                half[a] = products[active[a]] - alpha * penalties[active[a]] * signs[a]
            _forward(factor, size, half)
        _backward(factor, size, half, target)
        length, leaving = 1.0, -1
        for a in range(size):
            if signs[a] * target[a] < 0:
                reach = slopes[a] / (slopes[a] - target[a])
                if reach <= length:
                    length, leaving = reach, a
        for a in range(size):
            slopes[a] = target[a] if leaving < 0 else slopes[a] + length * (target[a] - slopes[a])
        solved = leaving < 0
        if not solved:
            bars[active[leaving]] = penalties[active[leaving]]
            _remove(factor, size, leaving)
            size -= 1
            for a in range(leaving, size):
                active[a], slopes[a], signs[a] = active[a + 1], slopes[a + 1], signs[a + 1]
            continue
        for j in watched[:count]:
            if bars[j] < np.inf:
                total = products[j]
                for a in range(U(size)):
                    total -= slopes[a] * gram[U(active[a]), U(j)]
                gradient[j] = total
        entering = _steepest(gradient, bars, alpha, tolerance, watched[:count])
        if entering < 0 or size == len(factor):
            _gradient(gram, products, active, slopes, size, gradient)
            count = 0
            for j in range(len(gradient)):
                watched[U(count)] = j
                count += abs(gradient[j]) > NEAR * alpha * bars[j]
            entering = _steepest(gradient, bars, alpha, tolerance, watched[:count])
            count *= on_path
        if entering < 0 or size == len(factor):
            return size
        active[size], slopes[size], bars[entering] = entering, 0.0, np.inf
        signs[size] = np.sign(gradient[entering]) if penalties[entering] > 0 else 0.0
        _append(factor, size, gram[entering], active, work)
        total = products[entering] - alpha * penalties[entering] * signs[size]
        for a in range(size):
            total -= work[a] * half[a]
        half[size] = total / factor[size, size]
        size += 1
    _gradient(gram, products, active, slopes, size, gradient)
    return size


@summing_kernel
def solve(
    grams: Floats,
    columns: Ints,
    which: Ints,
    order: Ints,
    products: Floats,
    squares: Floats,
    penalties: Floats,
    alphas: Floats,
    excluded: Ints,
    start: tuple[Ints, Ints, Floats],
    max_active: int,
    max_steps: int,
) -> tuple[Ints, Ints, Floats, Floats, Floats]:
    """Minimise ‖y − Xβ‖²/2 + alpha·Σ penalties·|β| for each problem and each of its alphas.

    Problem i has X′X = grams[which[i]] on the columns columns[which[i]], X′y = products[i] and
    y′y = squares[i]. It sets out from row i of the sparse `start`, and never uses excluded[i].
    They are solved in this `order`. Returns the sparse solutions, their sums of squared residuals,
    and their duality gaps as shares of y′y. A gap is infinite if the problem has no minimum.
    """
    (count, depth), width = alphas.shape, grams.shape[1]
    room = min(width, max_active)
    counts = np.empty(count * depth, np.int64)
    index, value = np.empty(count * depth * room, np.int64), np.empty(count * depth * room)
    losses, gaps = np.empty((count, depth)), np.empty((count, depth))
    factor, space, own = np.empty((room, room)), np.empty((7, width)), np.empty(width)
    active, places = np.empty(room, np.int64), np.empty(len(penalties), np.int64)
    slopes, signs, gradient, bars = space[0], space[1], space[2], space[3]
    start_counts, start_index, start_value = start
    watched, firsts = np.empty(width, np.int64), np.empty(count, np.int64)
    start_ends, written = np.cumsum(start_counts), 0
    for i in order:
        firsts[i] = written
        gram, names, largest = grams[which[i]], columns[which[i]], 0.0
        size = min(i, 0)  # for a literal zero, numba would compile the callees twice
        for j in range(width):
            places[names[j]], own[j] = j, penalties[names[j]]
            bars[j] = np.inf if names[j] == excluded[i] else own[j]
            largest = max(largest, abs(products[i, j]))
        for entry in range(start_ends[i] - start_counts[i], start_ends[i]):
            if size < room:
                j = active[size] = places[start_index[entry]]
                if _append(factor, size, gram[j], active, space[4]) > 1e-9:
                    slopes[size], bars[j] = start_value[entry], np.inf
                    signs[size] = np.sign(slopes[size]) if own[j] > 0 else 0.0
                    size += 1
        tolerance = 1e-12 * max(largest, np.sqrt(squares[i]))
        for level in range(depth):
            alpha = alphas[i, level]
            problem = (gram, products[i], own, alpha, tolerance, max_steps)
            size = _descend(*problem, factor, active, size, space, watched, depth > 1)
            first, explained, along, penalty, shrink = written, 0.0, 0.0, 0.0, 1.0
            for a in range(size):
                j = active[a]
                explained += slopes[a] * products[i, j]
                along += slopes[a] * gradient[j]
                penalty += alpha * own[j] * abs(slopes[a])
                if slopes[a] != 0:
                    index[written], value[written] = names[j], slopes[a]
                    written += 1
            bounded = abs(explained) <= 1e6 * squares[i]
            written = written if bounded else first
            counts[i * depth + level] = written - first
            # The residuals, shrunk until they are feasible, are the dual point.
            for j in range(width):
                slope = abs(gradient[j])
                if slope * shrink > alpha * own[j] > 0 and names[j] != excluded[i]:
                    shrink = alpha * own[j] / slope
            losses[i, level] = squares[i] - explained - along
            gap = (1 - shrink) ** 2 * abs(losses[i, level]) / 2 + penalty - shrink * along
            gaps[i, level] = gap / max(squares[i], 1e-300) if bounded else np.inf
    ordered_index, ordered_value, place = np.empty(written, np.int64), np.empty(written), 0
    for i in range(count):
        for entry in range(firsts[i], firsts[i] + counts[i * depth : (i + 1) * depth].sum()):
            ordered_index[U(place)], ordered_value[U(place)] = index[U(entry)], value[U(entry)]
            place += 1
    return counts, ordered_index, ordered_value, losses, gaps


@summing_kernel
def first_entries(
    gram: Floats, products: Floats, penalties: Floats, floor: float, count: int
) -> tuple[Ints, Floats]:
    """The first `count` columns to enter the lasso's path (Efron and others 2004), and the alphas.

    If the path reaches `floor` first, the rest are −1 and `floor`.
    """
    width, room = len(products), count + 1
    order, alphas = np.full(count, -1), np.full(count, floor)
    factor, active, space = np.empty((room, room)), np.empty(room, np.int64), np.zeros((4, room))
    slopes, signs, direction, work = space[0], space[1], space[2], space[3]
    gradient, rate, zeros = products.copy(), np.empty(width), np.zeros(width)
    free, seen, alpha = np.ones(width, np.bool_), np.zeros(width, np.bool_), floor
    for j in range(width):
        alpha = max(alpha, abs(products[j]) / penalties[j])
    size = found = min(count, 0)  # for a literal zero, numba would compile the callees twice
    for _ in range(50 * room):
        for a in range(size):
            work[a] = signs[a] * penalties[active[a]]
        _forward(factor, size, work)
        _backward(factor, size, work, direction)
        _gradient(gram, zeros, active, direction, size, rate)
        step, entering, leaving, side = alpha - floor, -1, -1, 0.0
        for j in range(width):
            for sign in (1.0, -1.0):
                closing = penalties[j] + sign * rate[j]
                if free[j] and closing > 1e-9 * penalties[j]:
                    reach = max(alpha * penalties[j] - sign * gradient[j], 0.0) / closing
                    if reach < step - 1e-10 * alpha:  # of equal columns the first wins
                        step, entering, side = reach, j, sign
        for a in range(size):
            if signs[a] * direction[a] < 0 and -slopes[a] / direction[a] < step:
                step, leaving = -slopes[a] / direction[a], a
        if found == count or (entering < 0 and leaving < 0):
            break
        alpha -= step
        for a in range(size):
            slopes[a] += step * direction[a]
        for j in range(width):
            gradient[j] += step * rate[j]
        if leaving >= 0:
            _remove(factor, size, leaving)
            size -= 1
            for a in range(leaving, size):
                active[a], slopes[a], signs[a] = active[a + 1], slopes[a + 1], signs[a + 1]
            free[:] = True
            for a in range(size):
                free[active[a]] = False
            continue
        active[size], slopes[size], signs[size], free[entering] = entering, 0.0, side, False
        if _append(factor, size, gram[entering], active, work) > 1e-9:  # not in the others' span
            size += 1
            if not seen[entering]:
                order[found], alphas[found], seen[entering] = entering, alpha, True
                found += 1
    return order, alphas
