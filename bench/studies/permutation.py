"""permutation_test's familywise error over 500 null variants. About twenty minutes on one core.

Name parts of the settings to run only those.
"""

import sys
import warnings

import numpy as np
from scipy import special

import dhboot as dh
from bench.studies.designs import genotypes, print_row, share

N, P, COHORTS, TRAITS = 1000, 500, 100, 20
SETTINGS = (
    "common variants, normal trait",
    "rare variants, normal trait",
    "common variants, skewed trait",
    "rare variants, skewed trait",
    "common variants, 5% cases",
    "rare variants, 5% cases",
    "common variants, normal trait, ancestry",
    "rare variants, skewed trait, ancestry",
    "common variants, 5% cases, ancestry",
    "rare variants, 5% cases, ancestry",
    "rare variants, 5% cases, ancestry as strata",
    "common variants, unequal variances, ancestry",
    "common variants, unequal variances, ancestry, a diverse minority",
    "common variants, unequal variances, ancestry as strata, a diverse minority",
)
#: Two populations, which differ in their allele frequencies and, with "ancestry", in the trait.
POPULATION = np.arange(N) < 0.3 * N


def cohort(rng: np.random.Generator, setting: str) -> np.ndarray:
    frequencies = rng.uniform(*(0.001, 0.01) if "rare" in setting else (0.05, 0.5), P)
    if "ancestry" in setting:
        drift = np.outer(POPULATION, rng.normal("diverse" in setting, size=P))
        frequencies = special.expit(special.logit(frequencies) + drift)
    return genotypes(rng, N, frequencies)


def trait(rng: np.random.Generator, setting: str) -> tuple[np.ndarray, np.ndarray | None]:
    covariates, mean = None, np.zeros(N)
    if "ancestry" in setting:
        covariates = np.column_stack([POPULATION, rng.normal(size=(N, 2))])
        mean = covariates @ [1.0, 0.5, 0.3] - 0.3
    if "cases" in setting:
        risk = special.expit(mean - 3)
        return 1.0 * (rng.random(N) < risk * 0.05 / risk.mean()), covariates
    errors = rng.lognormal(size=N) if "skewed" in setting else rng.normal(size=N)
    return mean + errors * (1 + POPULATION * ("unequal" in setting)), covariates


def main(parts: list[str]) -> None:
    print_row("setting", "familywise error", "runs that warn", "error with no warning", header=True)
    for setting in (s for s in SETTINGS if any(part in s for part in parts or [""])):
        rng, found = np.random.default_rng(list(setting.encode())), []
        options = {"strata": POPULATION if "strata" in setting else None, "progress": False}
        for _ in range(COHORTS):
            X = cohort(rng, setting)
            for y, covariates in (trait(rng, setting) for _ in range(TRAITS)):
                with warnings.catch_warnings(record=True, action="always") as caught:
                    estimator = dh.Marginal(covariates)
                    result = dh.permutation_test(
                        estimator, X, y, n_resamples=199, rng=rng, **options
                    )
                warned = any(w.category is dh.CalibrationWarning for w in caught)
                found.append((np.nanmin(result.pvalues(adjust="step-down")) <= 0.05, warned))
        erred, warned = np.transpose(found)
        print_row(setting, share(erred), f"{warned.mean():.3f}", f"{(erred & ~warned).mean():.3f}")


if __name__ == "__main__":
    main(sys.argv[1:])
