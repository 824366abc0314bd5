"""The verb `plan`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Unpack

from dask.utils import format_bytes

from dhboot.data.options import ReadingOptions
from dhboot.design.factorization import Collinear
from dhboot.engine.cost_model import estimate_cost
from dhboot.estimators.shared.columnwise import goes_by_blocks
from dhboot.verbs import calibration, diagnosis
from dhboot.verbs.bootstrap import DEFAULT_RESAMPLES, settle
from dhboot.verbs.call import Call


@dataclass(frozen=True, repr=False)
class Plan:
    """What a bootstrap would do. Counts for iterative estimators are typical, not bounds."""

    estimator: str
    scheme: str
    reason: str
    #: The default interval.
    method: str
    n_resamples: int
    warnings: tuple[str, ...]
    cores: int
    #: The times that X is read.
    passes: int
    tasks: int
    flops: float
    bytes_read: int
    #: Between tasks, and back to the client.
    bytes_moved: int
    #: The most that one task holds, in bytes.
    peak_memory: int

    def __repr__(self) -> str:
        rows = {
            "estimator": self.estimator,
            "scheme": f"{self.scheme}, {self.n_resamples:,} replicates, {self.method} intervals",
            "why": self.reason,
            "passes": f"{self.passes:,}",
            "tasks": f"{self.tasks:,} on {self.cores:,} cores",
            "flops": f"{self.flops:.2g}",
            "read": format_bytes(self.bytes_read),
            "moved": format_bytes(self.bytes_moved),
            "memory": f"{format_bytes(self.peak_memory)} a task",
        }
        lines = [*rows.items(), *(("warning", text) for text in self.warnings)]
        return "\n".join(f"{name:<10} {text}" for name, text in lines)


def plan(
    estimator: Any,
    X: Any,
    y: Any = None,
    *,
    scheme: Any = "auto",
    n_resamples: int = DEFAULT_RESAMPLES,
    studentize: bool | None = None,
    strata: Any = None,
    groups: Any = None,
    sample_weight: Any = None,
    targets: Any = None,
    rng: Any = None,
    client: Any = None,
    out: Any = None,
    progress: bool | None = None,
    storage_options: Mapping[str, Any] | None = None,
    out_storage_options: Mapping[str, Any] | None = None,
    collinear: Collinear | None = None,
    **reading: Unpack[ReadingOptions],
) -> Plan:
    """What `bootstrap` would do with the same arguments, without reading X or writing `out`."""
    call = Call(
        "bootstrap",
        estimator,
        X,
        y,
        strata=strata,
        groups=groups,
        sample_weight=sample_weight,
        targets=targets,
        rng=rng,
        client=client,
        out=out,
        progress=progress,
        storage_options=storage_options,
        out_storage_options=out_storage_options,
        collinear=collinear,
        reading=reading,
    )
    estimator, layout = call.estimator, call.layout
    choice, count = settle(call, scheme, n_resamples, studentize)
    warnings = calibration.bootstrap_warnings(estimator, layout, choice)
    with call.engine.running():
        runner = call.engine.runner
    figures = estimate_cost(
        call.inputs.table,
        estimator.cost(layout, choice.scheme.kind, choice.studentize),
        count,
        runner,
        other_passes=choice.scheme.passes,
        by_columns=goes_by_blocks(estimator, layout.n_columns, targets),
        resident_bytes=estimator.resident_bytes(layout),
    )
    return Plan(
        repr(estimator),
        choice.scheme.name,
        choice.reason or "Asked for by name.",
        choice.method,
        count,
        tuple(map(str, [*warnings, *diagnosis.small_strata(layout)])),
        runner.cores,
        *figures,
    )
