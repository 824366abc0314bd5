"""The verb `stability_selection`."""

from collections.abc import Iterator, Mapping
from functools import partial
from math import isqrt
from typing import Any, Literal, Unpack

import numpy as np

from dhboot.contracts.arguments import whole_number
from dhboot.contracts.draws import stream_key
from dhboot.contracts.records import Note, Replicates
from dhboot.data.locations import PathOrURL
from dhboot.data.options import ReadingOptions
from dhboot.design.scaling import measure
from dhboot.errors import DataWarning, InputError, listing
from dhboot.estimators.lasso import Lasso
from dhboot.results.stability import StabilityResult
from dhboot.schemes.weights.subsets import ComplementaryHalves
from dhboot.solvers.lasso import batching, paths
from dhboot.verbs import diagnosis
from dhboot.verbs.run import MAX_RESAMPLES, Run
from dhboot.verbs.types import ClientLike, ColumnLike, DataLike, SeedLike, TargetsLike

#: By default no more are selected than this, since the work grows with the cube.
MAX_SELECTED = 200


def stability_selection(
    estimator: Lasso,
    X: DataLike,
    y: ColumnLike | Literal[False] = None,
    *,
    n_selected: int | None = None,
    n_resamples: int = 100,
    groups: ColumnLike = None,
    sample_weight: ColumnLike = None,
    targets: TargetsLike = None,
    rng: SeedLike = None,
    client: ClientLike = None,
    out: PathOrURL | None = None,
    progress: bool | None = None,
    storage_options: Mapping[str, Any] | None = None,
    out_storage_options: Mapping[str, Any] | None = None,
    **reading: Unpack[ReadingOptions],
) -> StabilityResult:
    """Count how often the lasso selects each column on halves of the data.

    Of the columns with a frequency of π > ½ or more, at most q²/((2π − 1)p) are expected to be
    false, where each lasso selects q of p (Meinshausen and Bühlmann 2010; Shah and Samworth 2013).
    That holds if the columns with no effect are all as likely to be selected, which one that is
    strongly correlated with a true column is not.

    Parameters
    ----------
    estimator : Lasso
        With no `alpha`, since each path is followed until `n_selected` columns have entered.
    X, y
        As for `bootstrap`.
    n_selected : int, optional
        q. By default √(0.8p), for which a frequency of 0.9 allows for one false selection, but no
        more than 200 or a quarter of the rows.
    n_resamples : int, default 100
        The number of halves. They come in pairs that share no row, or no cluster with `groups`.
    groups, sample_weight, rng, client, out, progress
        As for `bootstrap`.
    targets : sequence, optional
        The names or positions of the columns to report. All columns compete.
    storage_options, out_storage_options, **reading
        As for `bootstrap`.

    Returns
    -------
    StabilityResult
        Each column's frequency, and those that are selected.

    Examples
    --------
    >>> import numpy as np
    >>> import dhboot as dh
    >>> rng = np.random.default_rng(1)
    >>> X = rng.normal(size=(100, 500))
    >>> y = 2 * X[:, 3] - 2 * X[:, 7] + rng.normal(size=100)
    >>> dh.stability_selection(dh.Lasso(), X, y, rng=1).selected()
    ('x3', 'x7')
    """
    arguments = dict(locals())
    if not isinstance(estimator, Lasso) or (estimator.alpha, estimator.threshold) != ("cv", "auto"):
        raise InputError(
            "Stability selection takes dh.Lasso() with no alpha and no threshold (--estimator "
            "lasso): it follows each path until n_selected columns have entered."
        )
    run = Run("stability_selection", arguments)
    layout, columns = run.layout, run.request.columns
    if run.request.has_contrasts:
        raise InputError("Columns are selected, not contrasts. Give targets as names or positions.")
    if layout.n_units < 2:
        raise InputError("All rows are in one group, which cannot be halved. Leave out groups.")
    count = whole_number("n_resamples", n_resamples, 1, MAX_RESAMPLES)
    if count % 2:
        count += 1
        run.note([f"Halves come in pairs, so there are {count:,} of them."])
    if n_selected is not None:
        most = min(layout.n_columns, layout.n_rows // 2 - 1)
        n_selected = whole_number(f"For {layout.n_rows:,} rows, n_selected", n_selected, 1, most)
    run.settings = {"n_selected": n_selected}
    halves = ComplementaryHalves(stream_key(run.seed, "halves"), layout.n_units)
    with run.running() as data:
        scaling = measure(data, estimator.fit_intercept, estimator.standardize)
        p = int(np.count_nonzero(scaling.factors))
        q = n_selected or max(min(isqrt(4 * p // 5), scaling.count // 4, MAX_SELECTED), 1)
        cost = batching.cost(layout, fits=4 * paths.CHECKED_POINTS, fit_passes=1)
        made = data.replicates(paths.first_entries, count, scaling, halves, q, cost=cost)
        constant = [columns[j] for j in np.flatnonzero(scaling.factors == 0).tolist()]
        run.note(_cautions(constant, made))
        run.note(diagnosis.unconverged(len(made.unconverged), count))
        chosen = run.request.choose(columns)
        entered = made.values
        if chosen.positions is not None:  # numbered as the reported columns are
            places = np.full(len(columns) + 1, np.nan)
            places[chosen.positions] = np.arange(len(chosen))
            entered = places[np.nan_to_num(entered, nan=-1).astype(np.int64)]
        tuning = {"n_selected": q}
        record = run.record(scheme="complementary halves", n_resamples=count, tuning=tuning)
        replay = partial(halves.replay, None, data)
        return run.finish(StabilityResult(record, chosen.names(columns), entered, p, replay))


def _cautions(constant: list[str], made: Replicates) -> Iterator[Note]:
    if constant:
        yield DataWarning(f"Constant columns are never selected, nor counted: {listing(constant)}.")
    count, q = made.values.shape
    if ended := np.count_nonzero(np.isnan(made.values[:, -1])):
        yield (
            f"In {ended:,} of the {count:,} halves, fewer than {q:,} columns fit y as well as all "
            "do, so fewer were selected. The bound still holds."
        )
