"""The verb `permutation_test`."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any, Literal, Unpack

import numpy as np

from dhboot.contracts.abilities import offers
from dhboot.contracts.arguments import one_of, whole_number
from dhboot.contracts.passes import Passes
from dhboot.contracts.permutations import BlockedNull, Null, Permutable, Permutations
from dhboot.contracts.records import Note
from dhboot.contracts.views import Viewed
from dhboot.data.locations import PathOrURL
from dhboot.data.options import ReadingOptions
from dhboot.design.factorization import Collinear
from dhboot.errors import CalibrationWarning, DataWarning, InputError
from dhboot.replicates.permutations import SIDES, BlockScan, PermutationDistribution
from dhboot.replicates.sources import MAX_HELD
from dhboot.results.permutation import PermutationResult
from dhboot.verbs import diagnosis
from dhboot.verbs.run import DEFAULT_RESAMPLES, MAX_RESAMPLES, Run
from dhboot.verbs.types import (
    ClientLike,
    ColumnLike,
    DataLike,
    EstimatorLike,
    SeedLike,
    TargetsLike,
)


def permutation_test(
    estimator: EstimatorLike,
    X: DataLike,
    y: ColumnLike | Literal[False] = None,
    *,
    scheme: Literal["auto", "permute", "sign-flip"] = "auto",
    n_resamples: int = DEFAULT_RESAMPLES,
    strata: ColumnLike = None,
    groups: ColumnLike = None,
    sample_weight: ColumnLike = None,
    targets: TargetsLike = None,
    rng: SeedLike = None,
    client: ClientLike = None,
    out: PathOrURL | None = None,
    progress: bool | None = None,
    storage_options: Mapping[str, Any] | None = None,
    out_storage_options: Mapping[str, Any] | None = None,
    collinear: Collinear | None = None,
    **reading: Unpack[ReadingOptions],
) -> PermutationResult:
    """Test for no effect by rearranging the response, with one null for all the parameters.

    `Marginal` and `OLS` permute the residuals of the model without the tested column (Freedman
    and Lane 1983), and take Student's t. Each worker holds the response and the covariates whole,
    up to 2 GiB; with very many responses it holds the design instead.

    Parameters
    ----------
    estimator : estimator or function
        `Marginal`, `OLS`, `Correlation`, `Mean`, `Compare`, or a function ``f(X, y)`` or ``f(X)``
        whose values are near zero when there is no effect.
    X, y
        As for `bootstrap`.
    scheme : {"auto", "permute", "sign-flip"}
        Permuting needs errors that are exchangeable, and flipping signs errors that are symmetric.
        "auto" permutes the response, and flips the rows of X where there is none.
    n_resamples : int, default 1999
        If there are no more distinct arrangements than this, each is taken once: an exact test.
    strata : array or str, optional
        Labels within which rows are permuted.
    groups : array or str, optional
        Labels of clusters, which move or flip whole.
    sample_weight, targets, rng, client, out, progress
        As for `bootstrap`.
    storage_options, out_storage_options, collinear, **reading
        As for `bootstrap`.

    Returns
    -------
    PermutationResult
        P-values, and the threshold that holds the familywise error.

    Warns
    -----
    CalibrationWarning
        Where the residuals are plainly not exchangeable.

    Examples
    --------
    >>> rng = np.random.default_rng(1)
    >>> X = rng.binomial(2, 0.3, size=(200, 500))
    >>> result = dh.permutation_test(dh.Marginal(), X, X[:, 7] + rng.normal(size=200), rng=1)
    >>> np.flatnonzero(np.abs(result.statistic) > result.threshold(0.01))
    array([7])
    """
    run = Run("permutation_test", locals())
    permutable: Any = run.estimator
    scheme = _scheme(run, scheme)
    count = whole_number("n_resamples", n_resamples, 1, MAX_RESAMPLES)
    wanted = Permutations(scheme == "sign-flip", run.seed, count)
    if wanted.flips and run.layout.strata is not None:
        run.note(["Each sign flips alone, so the strata play no part."])
    run.settings = {"scheme": scheme}
    with run.running() as rows:
        run.check_memory()
        if run.layout.clustered and run.estimator.studentizes:
            run.fit(rows)  # for its warnings of few clusters
        names, null = permutable.permutation_null(rows, run.request, wanted)
        names = run.request.crossed(names)
        data = rows if null.view is None else Viewed(rows, null.view)
        run.n_parameters = len(names)
        run.note(null.notes)
        distribution = _distribution(run, data, null)
        run.note(_findings(distribution, null, names))
        tested = ~np.isnan(distribution.observed.statistic)
        held = distribution.held
        record = run.record(
            scheme=scheme,
            n_resamples=null.count,
            n_failed=0 if held is None else int(np.isnan(held[:, tested]).any(axis=1).sum()),
            random=not null.exact,
            annotations=null.annotations,
        )
        replay = partial(null.replay, data)
        return run.finish(PermutationResult(record, names, distribution, null.df, replay))


def _scheme(run: Run, scheme: str) -> Any:
    estimator: Any = run.estimator
    if not offers(estimator, Permutable):
        raise InputError(
            f"{estimator!r} has no permutation test. Use Marginal, OLS, Correlation, Mean or "
            "Compare, pass your statistic as a function f(X, y), or use dh.bootstrap."
        )
    suited = estimator.permutation_schemes
    if one_of("scheme", scheme, ("auto", "permute", "sign-flip")) == "auto":
        scheme = suited[0]
    if scheme not in suited:
        raise InputError(f"The scheme {scheme!r} does not suit {estimator!r}. Use {suited[0]!r}.")
    return scheme


def _distribution(run: Run, data: Passes, null: Null) -> PermutationDistribution:
    count, k = null.count, run.n_parameters
    if isinstance(null, BlockedNull) and null.goes_by_blocks(k, count * k > MAX_HELD):
        scan = BlockScan(data, null)
        # A store answers for either side without the data.
        observed, tallies = scan.run(SIDES[:1] if run.out is None else SIDES)
        return PermutationDistribution(observed, count, null.exact, tallies, scan=scan)
    run.check_room(count)
    observed = null.observe(data)
    if null.exact:  # checkpoints go by replicates' numbers, which random ones have too
        batches = np.array_split(np.arange(count), min(count, run.engine.runner.cores))
        held = data.fold(_statistics, batches, null, label="Permuting")
    else:
        held = data.replicates(null.replicate, count, cost=null.cost).values
    held = np.where(np.isnan(observed.statistic), np.nan, np.ascontiguousarray(held))
    return PermutationDistribution(observed.beside(held), count, null.exact, {}, held)


def _statistics(data: Passes, batch: Any, null: Null) -> Any:
    return null.replicate(data, batch).values


def _findings(found: PermutationDistribution, null: Null, names: Sequence[str]) -> Iterator[Note]:
    count, lacking = found.count, np.isnan(found.observed.statistic)
    if found.exact:
        yield f"The test is exact: it takes each of the {count:,} distinct arrangements once."
        if count < 20:
            yield CalibrationWarning(
                f"With only {count} arrangements, no p-value can be below {1 / count:.2g}. More "
                "rows or groups, or fewer strata, give more."
            )
    if (untested := lacking & ~np.asarray(null.exempt)).any():
        yield DataWarning(f"{null.untested}: {diagnosis.named(names, untested)}.")
    if found.held is None:
        return
    if (failed := (found.usable < count) & ~lacking).any():
        yield DataWarning(
            f"Up to {count - found.usable[failed].min():,} of {count:,} arrangements give NaN for "
            f"{diagnosis.named(names, failed)}. Each is judged by those that do not."
        )
    if null.df is None and count >= 20:
        least, most = np.fmin.reduce(found.held), np.fmax.reduce(found.held)
        if (aside := ((least >= 0) | (most <= 0)) & (least < most)).any():
            yield (
                f"The null values of {diagnosis.named(names, aside)} all have one sign, so a "
                "two-sided p-value looks at one side only."
            )
