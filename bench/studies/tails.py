"""Holm and FDR below the floor of 1/(B + 1), beside `fit`'s. About two minutes on one core."""

import warnings

import numpy as np

import dhboot as dh
from bench.studies.designs import print_row, share
from bench.studies.marginal import KINDS, data_set

COUNT, SIGNALS = 200, 20


def main() -> None:
    calls = {
        "fit": lambda X, y, rng: dh.fit(dh.Marginal(), X, y),
        "bootstrap": lambda X, y, rng: dh.bootstrap(dh.Marginal(), X, y, n_resamples=499, rng=rng),
    }
    columns = ("Holm's familywise error", "false discovery rate", "true found by FDR")
    print_row("data", "verb", *columns, header=True)
    for kind in KINDS[0], *KINDS[2:3], *KINDS[4:]:
        rng, rows = np.random.default_rng(list(kind.encode())), {verb: [] for verb in calls}
        for _ in range(COUNT):
            X, y = data_set(rng, kind)
            X[:, :SIGNALS] += 0.35 * np.outer((y - y.mean()) / y.std(), X[:, :SIGNALS].std(axis=0))
            for verb, call in calls.items():
                result = call(X, y, rng)
                holm, fdr = (result.pvalues(adjust=a) <= 0.05 for a in ("holm", "fdr"))
                false = fdr[SIGNALS:].sum() / max(fdr.sum(), 1)
                rows[verb].append([holm[SIGNALS:].any(), false, fdr[:SIGNALS].mean()])
        for verb, found in rows.items():
            holm, false, true = np.transpose(found)
            rate = f"{false.mean():.3f} ± {false.std() / COUNT**0.5:.3f}"
            print_row(kind, verb, share(holm), rate, f"{true.mean():.2f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", dh.ResultWarning)
    main()
