"""What every verb does first and last: check the call, open the engine, keep the notes."""

import secrets
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from inspect import signature
from typing import Any, TypeVar

import numpy as np

from dhboot.contracts.arguments import flag, whole_number
from dhboot.contracts.records import Estimate, Note
from dhboot.data.locations import Location
from dhboot.data.options import ReadingOptions
from dhboot.data.table import BadValue
from dhboot.engine.engine import Engine
from dhboot.engine.identity import identity
from dhboot.engine.journal import Journal, claim, recorded_call
from dhboot.engine.passes import GraphPasses
from dhboot.errors import InputError, unknown, warn
from dhboot.estimators.adapters.estimator import Foreign
from dhboot.estimators.base import Fit, Request
from dhboot.estimators.shared.columnwise import fit_estimator
from dhboot.results.base import Result
from dhboot.results.record import Record
from dhboot.results.storage import publish
from dhboot.verbs.arguments import bind

R = TypeVar("R", bound=Result)
MAX_RESAMPLES = 10**8


def as_seed(rng: Any) -> int:
    """Below 2⁵³ when it is ours to choose, so that it survives JSON and spreadsheets."""
    if rng is None:
        return secrets.randbits(48)
    if isinstance(rng, np.random.RandomState):
        return int(rng.randint(2**48, dtype=np.int64))
    if isinstance(rng, np.random.SeedSequence | np.random.BitGenerator | np.random.Generator):
        return int(np.random.default_rng(rng).integers(2**48))
    return whole_number("rng, unless it is a SeedSequence or a Generator,", rng, least=0)


class Call:
    def __init__(
        self,
        verb: str,
        estimator: Any,
        X: Any,
        y: Any,
        *,
        targets: Any,
        rng: Any,
        client: Any,
        out: Any,
        progress: bool | None,
        storage_options: Mapping[str, Any] | None,
        out_storage_options: Mapping[str, Any] | None,
        collinear: str | None,
        reading: Mapping[str, Any],
        **vectors: Any,
    ) -> None:
        for name in reading.keys() - ReadingOptions.__annotations__:
            import dhboot

            known = [*signature(getattr(dhboot, verb)).parameters][:-1]
            hint = unknown("argument", name, [*known, *ReadingOptions.__annotations__])
            raise TypeError(f"{verb}(): {hint}")
        if out_storage_options is None:  # public data are read anonymously, but nobody writes so
            out_storage_options = {k: v for k, v in (storage_options or {}).items() if k != "anon"}
        self.verb, self.out = verb, None if out is None else Location.of(out, out_storage_options)
        if rng is None and self.out is not None and (earlier := recorded_call(self.out)):
            rng = int(earlier["seed"])
        self.seed = as_seed(rng)
        if collinear is not None:
            if not hasattr(estimator, "collinear"):
                raise InputError("collinear is for regressions such as OLS. Leave it out.")
            estimator = replace(estimator, collinear=collinear)
        self.estimator, self.inputs = bind(estimator, X, y, storage_options, reading, **vectors)
        self.layout = self.inputs.table.layout
        self.request = Request(self.inputs.names, targets, self.seed)
        self.estimator.check(self.layout, self.request)
        if self.estimator.by_column:
            self.request.choose(self.inputs.names)
        shows = None if progress is None else flag("progress", progress)
        self.engine = Engine(self.inputs.table, client, shows)
        self._remarks: list[str] = []
        self._warnings: list[str] = []

    @property
    def is_model(self) -> bool:
        """Whether the estimator is a scikit-learn model."""
        return isinstance(self.estimator, Foreign) and self.estimator.wrapped.regresses

    def note(self, notes: Iterable[Note]) -> None:
        for note in notes:
            kept = self._warnings if isinstance(note, Warning) else self._remarks
            if str(note) and str(note) not in kept:
                kept.append(str(note))
                if isinstance(note, Warning):
                    warn(note)

    @contextmanager
    def running(self, **settings: Any) -> Iterator[GraphPasses]:
        """`settings` are the verb's own arguments that a resumed run must share."""
        self.note(self.inputs.notes)
        try:
            with self.engine.running():
                data = GraphPasses(self.engine, self.inputs.table, self.engine.runner.budget)
                if self.out is not None:
                    described = {"verb": self.verb, "seed": self.seed, **settings}
                    described |= {"estimator": self.estimator, "targets": self.request.targets}
                    claim(self.out, identity(data, self.inputs, described, self.estimator.held))
                    self.engine.journal = Journal(self.out)
                yield data
        except BadValue as bad:
            raise self.inputs.explain(bad) from None

    def whole_data_fit(self) -> bool:
        """Whether a task can hold what this estimator needs of the data at once."""
        return self.estimator.resident_bytes(self.layout) <= self.engine.runner.memory

    def fit(self, data: GraphPasses) -> tuple[Estimate, Fit]:
        if not self.whole_data_fit():
            need, has = self.estimator.resident_bytes(self.layout), self.engine.runner.memory
            raise InputError(
                f"{self.estimator!r} needs all rows at once: about {need / 1e9:.2g} GB, where a "
                f"task has {has / 1e9:.2g} GB. Use dh.subsample or dh.little_bootstraps, which "
                "give it some rows at a time, or write it as a dh.Statistic."
            )
        estimate, fit = fit_estimator(self.estimator, data, self.request)
        self.note(estimate.notes)
        return estimate, fit

    def check_room(self, count: int, k: int) -> None:
        if 8 * count * k > 2**32:
            raise InputError(
                f"{count:,} replicates of {k:,} parameters take {8e-9 * count * k:.0f} GB, and "
                "4 GB is the most. Ask for fewer replicates, or for fewer parameters with targets."
            )

    def record(self, **fields: Any) -> Record:
        return Record(
            self.verb,
            repr(self.estimator),
            self.layout.n_rows,
            self.layout.n_units,
            seed=self.seed,
            remarks=tuple(self._remarks),
            warnings=tuple(self._warnings),
            **fields,
        )

    def finish(self, result: R) -> R:
        if self.out is not None:
            publish(result, self.out)
        return result
