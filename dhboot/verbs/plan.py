"""The verb `plan`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, Unpack

from dask.utils import format_bytes

from dhboot.data.locations import PathOrURL
from dhboot.data.options import ReadingOptions
from dhboot.design.factorization import Collinear
from dhboot.engine.cost_model import estimate_cost
from dhboot.schemes.base import Scheme
from dhboot.schemes.names import SchemeName
from dhboot.verbs.bootstrap import settle
from dhboot.verbs.run import DEFAULT_RESAMPLES, Run
from dhboot.verbs.types import (
    ClientLike,
    ColumnLike,
    DataLike,
    EstimatorLike,
    SeedLike,
    TargetsLike,
)
from dhboot.verbs.wide import fits_apart


@dataclass(frozen=True, repr=False)
class Plan:
    """What a bootstrap would do. Counts for iterative estimators are typical, not bounds.

    Attributes
    ----------
    estimator, scheme, reason : str
        What is estimated, how it is resampled, and why so.
    method : str
        The default interval.
    n_resamples : int
        The number of replicates.
    warnings : tuple of str
        Those that are known before the data are read.
    cores, tasks : int
        The threads of all workers, and the tasks that they would run.
    passes : int
        The times that the tasks go through X.
    flops : float
        Of the replicates' matrix products.
    bytes_read : int
        From the store. What stays in the workers' caches is read once.
    bytes_cached : int
        Of X, in the workers' memory or on their disks between passes.
    bytes_moved : int
        Between tasks, and back to the client.
    peak_memory : int
        A ceiling on the bytes that one task holds, besides the cache.

    Examples
    --------
    >>> import dhboot as dh
    >>> dh.plan(dh.Mean(), range(100), n_resamples=999).n_resamples
    999
    """

    estimator: str
    scheme: str
    reason: str
    method: str
    n_resamples: int
    warnings: tuple[str, ...]
    cores: int
    passes: int
    tasks: int
    flops: float
    bytes_read: int
    bytes_moved: int
    peak_memory: int
    bytes_cached: int = 0

    def __repr__(self) -> str:
        rows = {
            "estimator": self.estimator,
            "scheme": f"{self.scheme}, {self.n_resamples:,} replicates, {self.method} intervals",
            "why": self.reason,
            "passes": f"{self.passes:,}",
            "tasks": f"{self.tasks:,} on {self.cores:,} cores",
            "flops": f"{self.flops:.2g}",
            "read": format_bytes(self.bytes_read),
            "cached": format_bytes(self.bytes_cached),
            "moved": format_bytes(self.bytes_moved),
            "memory": f"{format_bytes(self.peak_memory)} a task",
        }
        lines = [*rows.items(), *(("warning", text) for text in self.warnings)]
        return "\n".join(f"{name:<10} {text}" for name, text in lines)


def plan(
    estimator: EstimatorLike,
    X: DataLike,
    y: ColumnLike | Literal[False] = None,
    *,
    scheme: SchemeName | Scheme = "auto",
    n_resamples: int = DEFAULT_RESAMPLES,
    studentize: bool | None = None,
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
) -> Plan:
    """Tell what `bootstrap` would do with the same arguments, without computing or writing.

    It refuses what the run would refuse before it begins.

    Parameters
    ----------
    estimator, X, y
        As for `bootstrap`.
    scheme, n_resamples, studentize, strata
        As for `bootstrap`.
    groups, sample_weight, targets, rng, client, out, progress
        As for `bootstrap`.
    storage_options, out_storage_options, collinear, **reading
        As for `bootstrap`.

    Returns
    -------
    Plan
        The scheme and why, the warnings that the run would begin with, and its costs.

    Examples
    --------
    >>> import dhboot as dh
    >>> dh.plan(dh.Mean(), range(100)).scheme
    'pairs'
    """
    run = Run("bootstrap", locals(), dry=True)
    choice, count = settle(run, scheme, n_resamples, studentize)
    with run.running():
        run.check_memory()
        estimator, layout, cores = run.estimator, run.layout, run.engine.runner.cores
        figures = estimate_cost(
            run.engine.inputs,
            estimator.cost(layout, choice.scheme, choice.studentize).times(layout.n_responses),
            count,
            other_passes=choice.scheme.passes,
            by_columns=estimator.goes_by_blocks(layout, run.request)
            and (estimator.by_column or layout.n_responses > 1),
            fits_apart=fits_apart(run, choice),
            resident_bytes=estimator.resident_bytes(layout),
        )
    reason = choice.reason or "Asked for by name."
    if (other := choice.otherwise) is not None:
        reason += (
            f" If the fit shows that few units carry a variance, it takes {other.scheme.name} "
            f"with {other.method} intervals."
        )
    return Plan(
        repr(estimator),
        choice.scheme.name,
        reason,
        choice.method,
        count,
        tuple(run.warnings),
        cores,
        *figures,
    )
