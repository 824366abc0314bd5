"""How often the 95% intervals of `Compare` miss in A/A and A/B tests, and how often it warns.

Each call has many independent metrics, which share its users and its replicates. A cell holds if
misses with no warning are at most 6.5%, and 4% on each side, and if all misses are at least 3.5%
unless most runs warn. Each bound is given two standard errors of the simulation.
"""

import argparse
import warnings
from itertools import product

import numpy as np
from scipy import special

import dhboot as dh

METRICS, EFFECT, TAIL = 50, 1.25, 0.95
#: The share of users who buy, the σ of their log-normal revenue, and whether some are heavy users.
POPULATIONS = {
    "σ=1": (1, 1, False),
    "σ=2": (1, 2, False),
    "95% zeros, σ=1": (0.05, 1, False),
    "95% zeros, σ=2": (0.05, 2, False),
    "heavy users, σ=0.5": (1, 0.5, True),
    "95th percentile, σ=1": (1, 1, False),
}
TESTS = ("A/A", "A/B difference", "A/B lift")
RIVALS = ("percentile", "basic", "bca")


def experiment(rng, users, share, buyers, sigma, heavy):
    """Sessions under no effect, and under one: a quarter more buyers, or else more revenue."""
    sessions = np.ceil(rng.pareto(2, users) * 2) if heavy else 1 + rng.poisson(0.3, users)
    user = rng.permutation(np.repeat(np.arange(users), sessions.astype(int)))
    treated = np.arange(users)[:, None] < share * users
    lots, taste = rng.random((users, METRICS), "f"), rng.standard_normal((users, METRICS), "f")
    revenue = np.exp(
        sigma * (0.8 * taste[user] + 0.6 * rng.standard_normal((len(user), METRICS), "f"))
    )
    gain = np.where(treated, np.float32(EFFECT), np.float32(1))
    effects = [(lots < buyers), (lots < buyers * gain) * (gain if buyers == 1 else 1)]
    return user, [np.hstack([revenue * effect[user], treated[user]]) for effect in effects]


def cell(users, share, title, rivals, count):
    """By test and method: whether each data set missed low, missed high, and was warned of."""
    buyers, sigma, _ = population = POPULATIONS[title]
    metric, value = dh.Mean(), buyers * np.exp(sigma**2 / 2)
    if "percentile" in title:
        metric, value = dh.Quantile(TAIL), np.exp(sigma * special.ndtri(TAIL))
    found = []
    for seed in range(count // METRICS):
        rng = np.random.default_rng([seed, users, int(100 * share), list(POPULATIONS).index(title)])
        user, (same, changed) = experiment(rng, users, share, *population)
        cases = (
            (same, False, 0),
            (changed, False, (EFFECT - 1) * value),
            (changed, True, EFFECT - 1),
        )
        found.append([])
        for X, relative, truth in cases:
            estimator = dh.Compare(metric, by=f"x{METRICS}", relative=relative)
            result = dh.bootstrap(
                estimator, X, groups=user, n_resamples=999, rng=rng, progress=False
            )
            warned = np.broadcast_to(result.summary().get("caution", "") != "", METRICS)
            ends = (result.confidence_interval(method=m) for m in ("auto", *rivals))
            found[-1].append([[high < truth, low > truth, warned] for low, high in ends])
    return np.concatenate(found, axis=-1)


def holds(sides, silent, warned, count):
    def allowance(rate):
        return 2 * (rate * (1 - rate) / count) ** 0.5

    bounded = silent.sum() <= 0.065 + allowance(0.065) and silent.max() <= 0.04 + allowance(0.04)
    return bounded and (sides.sum() >= 0.035 - allowance(0.035) or warned > 0.5)


def main(sizes, count):
    print("| users | treated | metric | test | misses low, high | warns | silent misses | holds |")
    print("| --- " * 8 + "|")
    quiet = {}
    for users, share, title in product(sizes, (0.5, 0.05), POPULATIONS):
        rivals = RIVALS * (users < 20_000)  # beyond that the replicates show no skew
        for test, methods in zip(TESTS, cell(users, share, title, rivals, count), strict=True):
            missed, warned = methods[0, :2], methods[0, 2]
            sides, silent = missed.mean(axis=1), (missed & ~warned).mean(axis=1)
            figures = f"{sides[0]:.1%}, {sides[1]:.1%} | {warned.mean():.0%} | "
            figures += f"{silent[0]:.1%}, {silent[1]:.1%}"
            verdict = "yes" if holds(sides, silent, warned.mean(), count) else "**no**"
            print(
                f"| {users:,} | {share:.0%} | {title} | {test} | {figures} | {verdict} |",
                flush=True,
            )
            if rivals:
                quiet.setdefault(share, []).append(methods[:, :2].mean(axis=2))
    print("\n| treated | method | mean misses | worst | cells within 6.5% and 4% a side |")
    print("| --- " * 5 + "|")
    for (share, cells), (m, method) in product(quiet.items(), enumerate(("default", *RIVALS))):
        rates = np.array(cells)[:, m]
        within = ((both := rates.sum(axis=1)) <= 0.065) & (rates.max(axis=1) <= 0.04)
        figures = f"{both.mean():.1%} | {both.max():.1%} | {within.sum()} of {len(within)}"
        print(f"| {share:.0%} | {method} | {figures} |")


if __name__ == "__main__":
    warnings.simplefilter("ignore", dh.ResultWarning)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("users", type=int, nargs="*", default=[200, 2000, 20_000, 100_000])
    parser.add_argument("--data-sets", type=int, default=1000, help="a multiple of 50")
    options = parser.parse_args()
    main(options.users, options.data_sets)
