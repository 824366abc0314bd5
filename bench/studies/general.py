"""Where the bootstrap fails and subsampling holds, and how wide little bootstraps are."""

import warnings

import numpy as np

import dhboot as dh

DATA_SETS = 500


def covers(result, truth, method="auto"):
    low, high = result.confidence_interval(method=method)
    return low[0] <= truth <= high[0]


def irregular():
    cases = {
        "maximum of a uniform": (np.max, lambda rng: rng.random(2000), 1.0, 1.0),
        "absolute mean, at zero": (
            lambda x: abs(x.mean()),
            lambda rng: rng.normal(size=2000),
            0,
            0.5,
        ),
    }
    print("| statistic | bootstrap, percentile | bootstrap, basic | subsample | m out of n |")
    print("| --- | --- | --- | --- | --- |")
    for title, (statistic, draw, truth, rate) in cases.items():
        hits = []
        for seed in range(DATA_SETS):
            x, options = draw(np.random.default_rng(seed)), {"n_resamples": 299, "rng": seed}
            boot = dh.bootstrap(statistic, x, scheme="pairs", **options)
            subsets = [
                dh.subsample(statistic, x, rate=rate, replace=r, **options) for r in (False, True)
            ]
            hits.append([covers(boot, truth, m) for m in ("percentile", "basic")])
            hits[-1] += [covers(result, truth) for result in subsets]
        print(f"| {title} | {' | '.join(f'{share:.3f}' for share in np.mean(hits, axis=0))} |")


def little():
    print("\n| estimator | width of little bootstraps over that of the bootstrap |\n| --- | --- |")
    for estimator in (dh.Mean(), dh.Variance(), dh.OLS(), dh.Huber()):
        ratios = []
        for seed in range(4):
            rng = np.random.default_rng(seed)
            X = rng.normal(size=(50_000, 5))
            y = X.sum(axis=1) + rng.normal(size=len(X)) * (1 + np.abs(X[:, 0]))
            data = (X, y) if estimator.uses_response else (X,)
            bag = dh.little_bootstraps(estimator, *data, rng=seed, progress=False)
            full = dh.bootstrap(estimator, *data, scheme="pairs", rng=seed, progress=False)
            widths = [np.diff(r.confidence_interval(), axis=0)[0] for r in (bag, full)]
            ratios += list(widths[0] / widths[1])
        error = np.std(ratios) / len(ratios) ** 0.5
        print(f"| {type(estimator).__name__} | {np.mean(ratios):.3f} ± {error:.3f} |")


if __name__ == "__main__":
    warnings.simplefilter("ignore", dh.ResultWarning)
    irregular()
    little()
