"""Marginal's familywise error over 1,000 null columns. About three minutes on one core."""

import warnings

import numpy as np

import dhboot as dh
from bench.studies.designs import print_row, share

N, P, COUNT = 200, 1000, 400


def data_set(rng: np.random.Generator, kind: str) -> tuple[np.ndarray, np.ndarray]:
    X, y = rng.normal(size=(N, P)), rng.normal(size=N)
    if kind == "unequal variances":
        spreads = rng.uniform(1, 3, N)
        X, y = X * spreads[:, None], y * spreads**2
    if "genotypes" in kind:
        X = rng.binomial(2, rng.uniform(0.05, 0.5, P), (N, P))
    return X.astype(np.float32), rng.chisquare(2, N) if "skewed" in kind else y


def main() -> None:
    schemes = ("auto", "residual")
    print_row("data", *schemes, header=True)
    for kind in ("normal", "unequal variances", "skewed y", "genotypes", "genotypes, skewed y"):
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
