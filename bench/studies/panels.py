"""Difference in differences with few clusters: how often a true null is rejected at 5%.

WCR-C and CR1 see a quarter of the data sets. It takes about 12 minutes on one core.

python -m bench.studies.panels [DATA SETS] [CLUSTERS...]
"""

import sys
import warnings
from functools import partial
from itertools import product

import dask
import numpy as np

import dhboot as dh
from bench.studies.designs import print_row

PERIODS, ROWS_IN_CELL, CORRELATION = 10, 5, 0.8
COLUMNS = ("restricted-wild", "unrestricted t", "WCR-C", "CR1", "few treated", "rejects unwarned")


def data_set(rng, clusters, unequal, share):
    """Unequal clusters grow by equal factors, and the largest is about 20 times the smallest."""
    sizes = np.exp(np.linspace(0, 3 * unequal, clusters))
    sizes = np.maximum(np.round(ROWS_IN_CELL * sizes / sizes.mean()), 1).astype(int)
    state, year = divmod(np.repeat(np.arange(clusters * PERIODS), sizes.repeat(PERIODS)), PERIODS)
    starts = np.full(clusters, PERIODS)
    treated = rng.choice(clusters, round(share * clusters), replace=False)
    starts[treated] = rng.integers(3, 8, len(treated))
    lags = np.abs(np.subtract.outer(range(PERIODS), range(PERIODS)))
    shocks = rng.normal(size=(clusters, PERIODS)) @ np.linalg.cholesky(CORRELATION**lags).T
    y = shocks[state, year] + rng.normal(size=len(state))
    return 1.0 * (year >= starts[state]), y, state, year


def trial(rng, all_methods, *design):
    """Whether each method rejects. "unrestricted t" is what "jackknife-wild" gives."""
    policy, y, state, year = data_set(rng, *design)
    call = (dh.OLS(absorb=[state, year]), policy, y)
    bootstrap = partial(dh.bootstrap, *call, groups=state, n_resamples=399, rng=rng)
    result = bootstrap(scheme="restricted-wild")
    (low,), (high,) = result.confidence_interval(method="t")
    rejects, others = result.pvalues()[0] <= 0.05, [np.nan, np.nan]
    if all_methods:
        classic = bootstrap(scheme=dh.Wild(result.tuning["multiplier"], False, restricted=True))
        fit = dh.fit(*call, groups=state, covariance="cr1")
        others = [other.pvalues()[0] <= 0.05 for other in (classic, fit)]
    warned = any("very few clusters" in note for note in result.notes)
    return rejects, low > 0 or high < 0, *others, warned, np.nan if warned else rejects


def main(count=2000, *counts):
    print_row("clusters", "sizes", "treated", *COLUMNS, header=True)
    for design in product(counts or (6, 12, 25, 50), (False, True), (0.25, 0.5)):
        clusters, unequal, share = design
        rng = np.random.default_rng([clusters, unequal, int(100 * share)])
        rates = np.ma.masked_invalid([trial(rng, i % 4 == 0, *design) for i in range(count)]).mean(
            0
        )
        shown = ("" if rate is np.ma.masked else f"{rate:.1%}" for rate in rates)
        print_row(clusters, "unequal" if unequal else "equal", round(share * clusters), *shown)


if __name__ == "__main__":
    warnings.simplefilter("ignore", dh.ResultWarning)
    dask.config.set(scheduler="sync")
    main(*map(int, sys.argv[1:]))
