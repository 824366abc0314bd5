"""Marginal's familywise error over 1,000 null columns. About five minutes on one core."""

import warnings

import numpy as np

import dhboot as dh
from bench.studies.designs import print_row, share

N, P, COUNT = 200, 1000, 600
KINDS = (
    "normal",
    "unequal variances",
    "unequal variances, skewed y",
    "genotypes",
    "genotypes, skewed y",
    "genotypes, 15% cases",
)


def data_set(rng: np.random.Generator, kind: str) -> tuple[np.ndarray, np.ndarray]:
    X, y = rng.normal(size=(N, P)), rng.normal(size=N)
    if "genotypes" in kind:
        X = (rng.random((2, N, P), np.float32) < rng.uniform(0.05, 0.5, P)).sum(axis=0)
    if "skewed" in kind:
        y = rng.chisquare(2, N) - 2
    if "cases" in kind:
        y = 1.0 * (rng.random(N) < 0.15)
    if "unequal variances" in kind:
        spreads = rng.uniform(1, 3, N)
        X, y = X * spreads[:, None], y * spreads**2
    return X.astype(np.float32), y


def main() -> None:
    schemes = ("auto", "wild", "residual")
    print_row("data", *schemes, header=True)
    for kind in KINDS:
        rng, errors = np.random.default_rng(list(kind.encode())), []
        for _ in range(COUNT):
            X, y = data_set(rng, kind)
            options = {"studentize": True, "n_resamples": 199, "rng": rng, "progress": False}
            results = (dh.bootstrap(dh.Marginal(), X, y, scheme=s, **options) for s in schemes)
            errors.append([np.nanmin(r.pvalues(adjust="westfall-young")) <= 0.05 for r in results])
        print_row(kind, *map(share, np.transpose(errors)))


if __name__ == "__main__":
    warnings.simplefilter("ignore", dh.ResultWarning)
    main()
