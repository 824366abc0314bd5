"""How often 95% intervals miss with few, unequal, rarely treated or two-way clusters.

Run `python -m bench.studies.few_clusters [data sets]`. Each cell is the share that miss, and in
brackets the share that warn.
"""

import sys
import warnings
from functools import partial

import numpy as np

import dhboot as dh


def one_way(sizes, treated, rng):
    """Half of the errors' variance is shared in a cluster, as is all or most of the regressor's."""
    g = np.repeat(np.arange(len(sizes)), sizes)
    x, errors = rng.normal(size=(2, len(sizes)))[:, g]
    x = x + 0.5 * rng.normal(size=len(g)) if treated is None else 1.0 * (g < treated)
    return x, errors + rng.normal(size=len(g)), g


def two_way(firms, years, effects, rng):
    groups = np.indices((firms, years)).reshape(2, -1).T
    shared = rng.normal(size=(2, firms, 1)) + rng.normal(size=(2, 1, years))
    return *(effects * shared.reshape(2, -1) + rng.normal(size=(2, len(groups)))), groups


UNEQUAL = np.round(4 * 1.12 ** np.arange(30)).astype(int)
ONE_WAY = {
    "5 clusters": partial(one_way, [20] * 5, None),
    "10 clusters": partial(one_way, [20] * 10, None),
    "30 clusters of 4 to 107 rows": partial(one_way, UNEQUAL, None),
    "60 clusters": partial(one_way, [10] * 60, None),
    **{f"{m} of 50 treated": partial(one_way, [10] * 50, m) for m in (1, 2, 3, 4, 6, 12)},
}
TWO_WAY = {
    "50 × 10": partial(two_way, 50, 10, 1),
    "30 × 30": partial(two_way, 30, 30, 1),
    "30 × 30, no effects": partial(two_way, 30, 30, 0),
}
COVARIANCES = {name: partial(dh.fit, covariance=name) for name in ("auto", "cr2", "cr3")}
SCHEMES = {
    f"bootstrap, {scheme}": partial(dh.bootstrap, scheme=scheme, n_resamples=199)
    for scheme in ("auto", "poisson")
}


def cell(design, verb, count):
    rng, missed, warned = np.random.default_rng(0), 0, 0
    for seed in range(count):
        x, y, groups = design(rng)
        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always")
            result = verb(dh.OLS(), x, y, groups=groups, targets=["x0"], rng=seed, progress=False)
            warned += bool(seen)
            low, high = result.confidence_interval()
        missed += not low[0] <= 0 <= high[0]
    return f"{missed / count:.1%} ({warned / count:.0%})"


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 1000
    for designs, verbs in [(ONE_WAY, COVARIANCES), (TWO_WAY, COVARIANCES | SCHEMES)]:
        print(f"\n| design | {' | '.join(verbs)} |\n{'| --- ' * (len(verbs) + 1)}|")
        for name, design in designs.items():
            cells = (cell(design, verb, count) for verb in verbs.values())
            print(f"| {name} | {' | '.join(cells)} |", flush=True)
