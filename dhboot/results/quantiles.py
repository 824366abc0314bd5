"""Quantiles of each column of replicates, leaving out NaN."""

import numpy as np

from dhboot.contracts.arrays import Floats


def quantiles(values: Floats, levels: Floats, mass: Floats | None = None) -> Floats:
    """`levels` has a row for each quantile wanted, and a column for each column of `values`.

    Equally likely replicates are interpolated linearly, as in scipy. With probabilities in `mass`
    the distribution is exact, and so are its quantiles.
    """
    levels = np.clip(np.nan_to_num(levels, nan=0.5), 0, 1)
    if mass is not None:
        columns = zip(values.T, levels.T, strict=True)
        return np.array([_weighted(column, mass, wanted) for column, wanted in columns]).T
    ordered = np.array(values.T, order="C")
    ordered.sort(axis=1)
    last = np.full(len(ordered), len(values) - 1)
    gaps = np.isnan(ordered[:, -1])
    last[gaps] = np.maximum(last[gaps] - np.isnan(ordered[gaps]).sum(axis=1), 0)
    place = levels * last
    below, each = place.astype(np.int64), np.arange(len(ordered))
    low, high = ordered[each, below], ordered[each, np.minimum(below + 1, last)]
    return low + (place - below) * (high - low)


def _weighted(values: Floats, mass: Floats, levels: Floats) -> Floats:
    if np.isnan(values).any():
        values, mass = values[~np.isnan(values)], mass[~np.isnan(values)]
    if not len(values):
        return np.full(len(levels), np.nan)
    # A histogram finds each quantile's bin, so that only that bin is sorted.
    low, span = values.min(), max(np.ptp(values), 1e-300)
    bins = ((values - low) * (4095 / span)).astype(np.uint16)
    reached = np.cumsum(np.bincount(bins, mass))
    targets = np.clip(levels * (1 - 1e-12), 1e-300, None) * reached[-1]
    found = {}
    for target in np.unique(targets):
        place = np.searchsorted(reached, target)
        members = np.flatnonzero(bins == place)
        members = members[np.argsort(values[members])]
        within = np.cumsum(mass[members]) + (reached[place - 1] if place else 0)
        found[target] = values[members[min(int(np.searchsorted(within, target)), len(members) - 1)]]
    return np.array([found[target] for target in targets])


def critical_value(statistics: Floats, level: float, mass: Floats | None = None) -> float:
    """What a statistic must pass for its p-value, (1 + count)/(B + 1), to be 1 − level at most."""
    usable = np.isfinite(statistics)
    if not usable.any():
        return np.nan
    if mass is not None:
        return float(_weighted(statistics[usable], mass[usable], np.array([level]))[0])
    ordered = np.sort(statistics[usable])
    return float(ordered[min(int(np.ceil((len(ordered) + 1) * level - 1e-9)), len(ordered)) - 1])
