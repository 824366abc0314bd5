"""How Huber's replicates change if each estimates its own scale, as R's rlm does. A minute."""

import warnings

import numpy as np

import dhboot as dh

N, P, DATA_SETS, RESAMPLES = 500, 150, 8, 20


def variance_ratio(scheme: str, number: int) -> float:
    """With a scale for each replicate, over that with the fit's, on the same resamples."""
    rng = np.random.default_rng(number)
    X, y = rng.normal(size=(N, P)), rng.normal(size=N)
    result = dh.bootstrap(dh.Huber(), X, y, scheme=scheme, n_resamples=RESAMPLES, rng=rng)
    own = []
    for b in range(RESAMPLES):
        response, weights = result.replay(b)
        rows = np.repeat(np.arange(N), weights.astype(int))
        own.append(dh.fit(dh.Huber(), X[rows], response[rows], progress=False).estimate)
    return np.var(own, axis=0).sum() / np.var(result.replicates, axis=0).sum()


if __name__ == "__main__":
    warnings.simplefilter("ignore", dh.ResultWarning)
    for scheme in ("pairs", "residual"):
        ratios = [variance_ratio(scheme, number) for number in range(DATA_SETS)]
        print(f"{scheme}: {np.mean(ratios):.2f} ± {np.std(ratios, ddof=1) / DATA_SETS**0.5:.2f}")
