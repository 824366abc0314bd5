"""What estimators hand to results, for k reported parameters."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from dhboot.contracts.arrays import Floats, Ints
from dhboot.errors import ResultWarning

#: A remark, or a warning that the verb will raise. Both end in the result's notes.
Note = str | ResultWarning
#: The normal scores at which a fit tabulates its own confidence limits. A 95% interval's are two.
LIMIT_SCORES = np.arange(-125, 126) * (1.959963984540054 / 49)


@dataclass(frozen=True)
class Estimate:
    names: Sequence[str]
    values: Floats
    #: Analytic standard errors, where there are any, and their degrees of freedom.
    errors: Floats | None = None
    df: Floats | float = np.inf
    #: The truth of the resampled world, where that is not `values`.
    centre: Floats | None = None
    tuning: Mapping[str, Any] = field(default_factory=dict)
    notes: Sequence[Note] = ()
    #: The standard errors under equal variances, where a scheme may take them as a floor.
    pooled_errors: Floats | None = None
    #: True if a parameter with no spread is the estimator's verdict, as the lasso's zeros are.
    sparse: bool = False
    #: Further columns of the summary, of text or numbers, with a value for each parameter.
    annotations: Mapping[str, Any] = field(default_factory=dict)
    #: How many equal clusters would give each parameter as steady a standard error.
    effective_clusters: Floats | None = None

    @classmethod
    def join(
        cls, parts: Sequence["Estimate"], names: Sequence[str], order: Any = slice(None)
    ) -> "Estimate":
        """Each part's parameters in turn, then put in this order. The notes are the first's."""
        first = parts[0]
        arrays = {
            name: np.concatenate([np.broadcast_to(getattr(p, name), len(p.values)) for p in parts])
            for name, value in vars(first).items()
            if isinstance(value, np.ndarray) or name == "df"
        }
        return replace(first, names=names, **{name: a[order] for name, a in arrays.items()})


@dataclass(frozen=True)
class Replicates:
    """A row a replicate. NaN marks a parameter that a replicate could not estimate."""

    values: Floats
    #: Each replicate's own standard errors, if it was studentized.
    errors: Floats | None = None
    #: Studentized statistics under the complete null, where those are drawn apart.
    null: Floats | None = None
    #: Why values are NaN, in words that follow "3 of 999 replicates", and the replicates' numbers.
    failures: Mapping[str, Ints] = field(default_factory=dict)
    #: The numbers of the replicates whose solver stopped short of its tolerance.
    unconverged: Ints = field(default_factory=lambda: np.empty(0, np.int64))

    @classmethod
    def join(cls, parts: Sequence["Replicates"]) -> "Replicates":
        def rows(name: str) -> Any:
            arrays = [getattr(part, name) for part in parts]
            return None if arrays[0] is None else np.concatenate(arrays)

        reasons = dict.fromkeys(reason for part in parts for reason in part.failures)
        failures = {
            reason: np.concatenate([p.failures[reason] for p in parts if reason in p.failures])
            for reason in reasons
        }
        return cls(rows("values"), rows("errors"), rows("null"), failures, rows("unconverged"))

    @classmethod
    def beside(cls, parts: Sequence["Replicates"], order: Any = slice(None)) -> "Replicates":
        """The same replicates, of each part's parameters in turn, then put in this order."""
        matrices = ([getattr(p, name) for p in parts] for name in ("values", "errors", "null"))
        values, errors, null = (None if a[0] is None else np.hstack(a)[:, order] for a in matrices)
        failures: dict[str, Any] = {}
        for reason, numbers in (item for part in parts for item in part.failures.items()):
            failures[reason] = np.union1d(failures.get(reason, numbers), numbers)
        unconverged = np.unique(np.concatenate([part.unconverged for part in parts]))
        assert values is not None
        return cls(values, errors, null, failures, unconverged)

    @property
    def reasons(self) -> dict[str, int]:
        """How many replicates failed for each reason."""
        return {reason: len(numbers) for reason, numbers in self.failures.items() if len(numbers)}

    def first(self, count: int, end: int) -> "Replicates":
        """The first `count` rows, whose replicate numbers are those below `end`."""
        errors, null = (a if a is None else a[:count] for a in (self.errors, self.null))
        failures = {reason: b[b < end] for reason, b in self.failures.items()}
        unconverged = self.unconverged[self.unconverged < end]
        return Replicates(self.values[:count], errors, null, failures, unconverged)


@dataclass(frozen=True)
class Block:
    """Some reported parameters, and the columns of X that their replicates need."""

    #: A slice, or their positions.
    parameters: Any
    columns: Any
    payload: Any = None
    #: If its replicates are too many at once: blocks of its data, which a task takes in turn.
    parts: Sequence["Block"] = ()


@dataclass(frozen=True)
class ParameterBlocks:
    """Replicates too many to hold. `make(data, block)` gives all B of them for one block.

    It runs on the workers, on the block's columns, whenever a result needs a new reduction.
    """

    make: Callable[..., Replicates]
    blocks: Sequence[Block]


class Replay(NamedTuple):
    """Fitting to X, this response and these weights gives the replicate."""

    y: Floats | None
    weights: Floats


@dataclass(frozen=True)
class RestrictedTests:
    """Replicates that have a null imposed, for any null."""

    #: Shape (k, terms, B): each replicate's t as a function of the data's own t.
    terms: Floats
    #: How many replicates a solver stopped short in.
    unconverged: int = 0
    #: These take contrasts and their gaps from the null, and need the data. One gives their
    #: covariance, and a way to the replicates' Wald statistics; the other a replicate's data.
    wald: Callable[[Floats, Floats], tuple[Floats, Callable[[], Floats]]] | None = None
    replay: Callable[[int, Floats, Floats], Replay] | None = None
