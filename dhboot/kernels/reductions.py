"""Reductions of a block of replicates, of shape (B, k). NaN is left out everywhere.

`mass` is each replicate's weight. `centres` has a row for each equal run of replicates.
"""

import numpy as np

from dhboot.contracts.arrays import Floats, Ints
from dhboot.kernels.jit import kernel


@kernel
def moments(values: Floats, centres: Floats, mass: Floats) -> Floats:
    """Rows: the deviations' mass, Σd, Σd², Σd⁴, mass at zero, least and greatest."""
    count, k = values.shape
    total, first, second, tied = np.zeros(k), np.zeros(k), np.zeros(k), np.zeros(k)
    fourth, least, greatest = np.zeros(k), np.full(k, np.inf), np.full(k, -np.inf)
    run = count // len(centres)
    for b in range(count):
        row, centre, m = values[b], centres[b // run], mass[b]
        for j in range(k):
            d = row[j] - centre[j]
            total[j] += m if d == d else 0.0
            first[j] += m * d if d == d else 0.0
            second[j] += m * d * d if d == d else 0.0
            fourth[j] += m * (d * d) ** 2 if d == d else 0.0
        for j in range(k):
            d = row[j] - centre[j]
            tied[j] += m if abs(d) <= 2e-15 * abs(centre[j]) else 0.0
            least[j] = d if d < least[j] else least[j]
            greatest[j] = d if d > greatest[j] else greatest[j]
    out = np.empty((7, k))
    for j in range(k):
        out[0, j], out[1, j], out[2, j], out[3, j] = total[j], first[j], second[j], fourth[j]
        out[4, j], out[5, j], out[6, j] = tied[j], least[j], greatest[j]
    return out


@kernel
def pivots(values: Floats, centres: Floats, scale: Floats, errors: Floats, unit: Floats) -> Floats:
    """Deviations over `errors`, which may be one row for all. `unit` stands in for a zero."""
    count, k = values.shape
    out, run = np.empty((count, k)), count // len(centres)
    for b in range(count):
        row, centre, target = values[b], centres[b // run], out[b]
        error = errors[b if len(errors) > 1 else 0]
        for j in range(k):
            divisor = error[j] if error[j] > 1e-8 * unit[j] else unit[j]
            target[j] = scale[j] * (row[j] - centre[j]) / divisor
    return out


@kernel
def extremes(statistics: Floats) -> Floats:
    """Each replicate's greatest statistic, and its greatest negated one. −inf if it has none."""
    count, k = statistics.shape
    out = np.empty((2, count))
    for b in range(count):
        row, high, low = statistics[b], -np.inf, np.inf
        for j in range(k):
            high = row[j] if row[j] > high else high
            low = row[j] if row[j] < low else low
        out[0, b], out[1, b] = high, -low
    return out


@kernel
def exceedances(statistics: Floats, sign: float, observed: Floats, mass: Floats) -> Floats:
    """The mass at or past `observed`, of sign·statistic or, with sign 0, of its size."""
    out = np.zeros(len(observed))
    for b in range(len(statistics)):
        row, m = statistics[b], mass[b]
        for j in range(len(observed)):
            t = abs(row[j]) if sign == 0 else sign * row[j]
            out[j] += m if t >= observed[j] else 0.0
    return out


@kernel
def step_down_ranges(statistics: Floats, sign: float, observed: Floats, order: Ints) -> Floats:
    """Rows (replicate, low, high): the union over j of [observed[j], statistic[j]], in pieces.

    A step-down test counts a replicate against t if a parameter observed at or below t has a
    statistic at or above it, which is to say if t lies in this union. `order` sorts `observed`.
    """
    out, used = np.empty((2 * len(statistics) + len(order), 3)), 0
    for b in range(len(statistics)):
        if used + len(order) > len(out):
            larger = np.empty((2 * len(out), 3))
            for i in range(used):
                larger[i, 0], larger[i, 1], larger[i, 2] = out[i, 0], out[i, 1], out[i, 2]
            out = larger
        row, high = statistics[b], -np.inf
        for j in order:
            t = abs(row[j]) if sign == 0 else sign * row[j]
            if t > high and t >= observed[j]:
                if observed[j] > high:
                    out[used, 0], out[used, 1] = b, observed[j]
                    used += 1
                out[used - 1, 2] = high = t
    return out[:used].copy()


@kernel
def merged_ranges(pieces: Floats) -> Floats:
    """Joins rows of `step_down_ranges` that overlap, once sorted by replicate and then by low."""
    out, used = np.empty_like(pieces), 0
    for i in range(len(pieces)):
        if used and out[used - 1, 0] == pieces[i, 0] and pieces[i, 1] <= out[used - 1, 2]:
            out[used - 1, 2] = max(out[used - 1, 2], pieces[i, 2])
        else:
            out[used, 0], out[used, 1], out[used, 2] = pieces[i, 0], pieces[i, 1], pieces[i, 2]
            used += 1
    return out[:used]


@kernel
def power_sums(deviations: Floats, slots: Ints, count: int, weights: Floats) -> Floats:
    """Shape (count, 7, k): each slot's Σ1, Σd, Σd², Σd³, and Σv, Σvd, Σvd² with the weights v."""
    k = deviations.shape[1]
    out = np.zeros((count, 7, k))
    for i in range(len(deviations)):
        row, sums, v = deviations[i], out[slots[i]], weights[i]
        for j in range(k):
            one, d = (1.0, row[j]) if row[j] == row[j] else (0.0, 0.0)
            sums[0, j] += one
            sums[1, j] += d
            sums[2, j] += d * d
            sums[3, j] += d * d * d
            sums[4, j] += v * one
            sums[5, j] += v * d
            sums[6, j] += v * d * d
    return out
