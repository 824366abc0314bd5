"""The three experiments of Chatterjee and Bose (2000) on uncorrelated weights.

    python -m bench.studies.weights [--data-sets 100]

Prints each law's variance estimate over the asymptotic variance, averaged over data sets.
"""

import argparse

import dask
import numpy as np
from scipy import signal, stats

import dhboot as dh

LAWS = {
    "multinomial": "pairs",
    "Dirichlet": "bayesian",
    "uniform": "uniform",
    "Beta(2, 7)": dh.Weights(stats.beta(2, 7)),
    "Beta(7, 2)": dh.Weights(stats.beta(7, 2)),
}
#: The autoregression's coefficient, and that of the errors' ARCH(1) variance.
EXPERIMENTS = {
    "mean": (None, 0.0),
    "AR(1), −0.5": (-0.5, 0.0),
    "AR(1), 0.9": (0.9, 0.0),
    "ARCH, −0.5": (-0.5, 0.4),
    "ARCH, 0.9": (0.9, 0.4),
}
SIZES = (100, 1000)
RESAMPLES = 50


def asymptotic_variance(beta: float | None, arch: float) -> float:
    """Of √n(β̂ − β). With ARCH errors it is the sandwich E[x²ε²]/E[x²]², not the usual 1 − β²."""
    if beta is None:
        return 1.0
    kurtosis = 3 * (1 - arch**2) / (1 - 3 * arch**2)
    return (1 - beta**2) * (1 + (kurtosis - 1) * arch * (1 - beta**2) / (1 - arch * beta**2))


def ratios(experiment: int, n: int, number: int) -> list[float]:
    (beta, arch), rng = (
        list(EXPERIMENTS.values())[experiment],
        np.random.default_rng([experiment, n, number]),
    )
    errors = rng.normal(size=n + 1)
    if arch:
        errors[0] *= (0.5 / (1 - arch)) ** 0.5
        for t in range(1, n + 1):
            errors[t] *= (0.5 + arch * errors[t - 1] ** 2) ** 0.5
    if beta is None:
        call = (dh.Mean(), 7 + errors[1:])
    else:
        series = signal.lfilter([1], [1, -beta], errors)
        call = (dh.OLS(fit_intercept=False), series[:-1], series[1:])
    options = {"n_resamples": RESAMPLES, "rng": number, "progress": False}
    results = [dh.bootstrap(*call, scheme=law, **options) for law in LAWS.values()]
    return [
        n * result.standard_error[0] ** 2 / asymptotic_variance(beta, arch) for result in results
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data-sets", type=int, default=100)
    count = parser.parse_args().data_sets
    print(f"| model | n | {' | '.join(LAWS)} |\n|{' --- |' * (len(LAWS) + 2)}")
    for experiment, name in enumerate(EXPERIMENTS):
        for n in SIZES:
            found = np.array(
                dask.compute(*(dask.delayed(ratios)(experiment, n, i) for i in range(count)))
            )
            cells = map("{:.2f} ± {:.2f}".format, found.mean(0), found.std(0, ddof=1) / count**0.5)
            print(f"| {name} | {n:,} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
