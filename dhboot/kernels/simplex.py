"""Quantile regression by the simplex method of Barrodale and Roberts (1973), with steepest edges.

A vertex is a fit through `size` rows, its corners. The walk starts at a fit of zero, held there by
placeholders, so any good guess serves as a warm start once it is subtracted from the response.
Line j of the tableau says how the other rows' fitted values move with that of corner j.
"""

import numpy as np

from dhboot.contracts.arrays import Floats, Ints
from dhboot.kernels.jit import kernel, summing_kernel

PLACEHOLDER = -1


@summing_kernel
def _eliminate(
    line: Floats, factor: float, pivot: Floats, scores: Floats, count: int
) -> tuple[float, float]:
    """line −= factor·pivot. Returns its products with the scores and with itself."""
    pull = squares = 0.0
    for i in range(count):
        value = line[i] - factor * pivot[i]
        line[i] = value
        pull += value * scores[i]
        squares += value * value
    return pull, squares


@kernel
def _stopping_row(times: Floats, rises: Floats, rows: Ints, count: int, needed: float) -> int:
    """The place at which the rises, in order of time, first add up to `needed`.

    A weighted quickselect: the earlier times end up before that place.
    """
    low, high = 0, count - 1
    while low < high:
        middle = (low + high) // 2
        split, edge, total = times[middle], low, 0.0
        times[middle], times[high] = times[high], times[middle]
        rises[middle], rises[high] = rises[high], rises[middle]
        rows[middle], rows[high] = rows[high], rows[middle]
        for i in range(low, high + 1):
            if times[i] < split or i == high:
                times[i], times[edge] = times[edge], times[i]
                rises[i], rises[edge] = rises[edge], rises[i]
                rows[i], rows[edge] = rows[edge], rows[i]
                total += rises[edge]
                edge += 1
        edge -= 1
        if total < needed:
            if edge == high:
                return high
            needed -= total
            low = edge + 1
        elif edge == low or total - rises[edge] < needed:
            return edge
        else:
            high = edge - 1
    return low


@kernel
def walk(
    design: Floats, y: Floats, weights: Floats, level: float, corners: Ints, duals: Floats
) -> None:
    """Fills in the optimum's corners, and the score of each other row: level or level − 1.

    No more than `size` rows may lie on one fit, which a jitter of y ensures. A placeholder stays
    among the corners if the rows leave the fit open.

    `corners` come as placeholders, or as rows of weight zero here that the fit passes through, if
    `design` is in their coordinates.
    """
    n, size = design.shape
    names, residuals, scores = np.empty(n, np.int64), np.empty(n), np.empty(n)
    count = 0
    for i in range(n):
        duals[i] = 0.0
        if weights[i] > 0:
            names[count], residuals[count] = i, weights[i] * y[i]
            scores[count] = level if y[i] > 0 else level - 1
            count += 1
    tableau, pivot = np.empty((size, count)), np.zeros(count)
    pulls, squares, largest = np.empty(size), np.empty(size), 0.0
    for j in range(size):
        for i in range(count):
            tableau[j, i] = design[names[i], j] * weights[names[i]]
        pulls[j], squares[j] = _eliminate(tableau[j], 0.0, pivot, scores, count)
        largest = max(largest, squares[j])
    times, rises, rows = np.empty(count), np.empty(count), np.empty(count, np.int64)

    for _ in range(200 * size + 1000):
        edge, steepest, descent = -1, -1.0, 0.0
        for j in range(size):
            if corners[j] == PLACEHOLDER:
                gain, length = abs(pulls[j]), squares[j]
                usable = length > 1e-20 * largest
            else:
                gain, length = max(pulls[j] - (1 - level), -pulls[j] - level), squares[j] + 1
                usable = gain > 1e-11 * np.sqrt(length)
            if usable and gain * gain > steepest * length:
                edge, steepest, descent = j, gain * gain / length, gain
        if edge < 0:
            break

        line, crossings = tableau[edge], 0
        sign, least = 1.0 if pulls[edge] > 0 else -1.0, 1e-10 * np.sqrt(squares[edge])
        for _ in range(2):  # a level edge may have all its rows on the other side
            for i in range(count):
                speed = sign * line[i]
                times[crossings], rises[crossings] = residuals[i] / speed, abs(speed)
                rows[crossings] = i
                crossings += (speed * scores[i] > 0) & (abs(speed) > least)
            if crossings:
                break
            sign = -sign
        if not crossings:
            break
        place = _stopping_row(times, rises, rows, crossings, descent)
        entering, step = rows[place], sign * times[place]
        for i in rows[:place]:
            scores[i] = level - 1 if scores[i] > 0 else level
        inverse = 1 / line[entering]
        for i in range(count):
            residuals[i] -= step * line[i]
            pivot[i] = line[i] * inverse

        # The corner that leaves takes the entering row's slot, or the last row does.
        leaving, corners[edge] = corners[edge], names[entering]
        if leaving == PLACEHOLDER:
            count -= 1
            names[entering], residuals[entering] = names[count], residuals[count]
            scores[entering], pivot[entering] = scores[count], pivot[count]
        else:
            names[entering], residuals[entering] = leaving, -step
            scores[entering], pivot[entering] = level - 1 if sign > 0 else level, inverse
        for j in range(size):
            line = tableau[j]
            factor = line[entering]
            line[entering] = line[count] if leaving == PLACEHOLDER else 0.0
            if j == edge:
                factor = -1.0
                for i in range(count):
                    line[i] = 0.0
            pulls[j], squares[j] = _eliminate(line, factor, pivot, scores, count)

    for i in range(count):
        duals[names[i]] = scores[i]
