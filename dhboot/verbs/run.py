"""One description of a run: what `plan` reports, what is run, and what `out` is known by."""

import secrets
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from operator import itemgetter
from typing import Any, TypeVar

import numpy as np

from dhboot.contracts.arguments import flag, whole_number
from dhboot.contracts.passes import Passes
from dhboot.contracts.records import Estimate, Note
from dhboot.contracts.request import Request
from dhboot.contracts.responses import split_targets
from dhboot.contracts.tiles import Selection
from dhboot.data.locations import Location
from dhboot.data.options import ReadingOptions
from dhboot.data.table import BadValue
from dhboot.engine.checkpoints import Checkpoints
from dhboot.engine.digests import data_digests
from dhboot.engine.engine import Engine
from dhboot.engine.identity import begun_with, claim
from dhboot.engine.passes import GraphPasses
from dhboot.engine.workers import open_workers
from dhboot.errors import InputError, unknown, warn
from dhboot.estimators.base import Fit
from dhboot.estimators.shared.columnwise import Visit
from dhboot.estimators.shared.response_blocks import fit_estimator
from dhboot.results.base import Result
from dhboot.results.record import Record
from dhboot.results.storage import publish
from dhboot.verbs import clusters, two_way
from dhboot.verbs.arguments import bind
from dhboot.verbs.titles import titles

R = TypeVar("R", bound=Result)
MAX_RESAMPLES = 10**8
DEFAULT_RESAMPLES = 1999


def as_seed(rng: Any) -> int:
    """Below 2⁵³ when it is ours to choose, so that it survives JSON and spreadsheets."""
    if rng is None:
        return secrets.randbits(48)
    if isinstance(rng, np.random.RandomState):
        return int(rng.randint(2**48, dtype=np.int64))
    if isinstance(rng, np.random.SeedSequence | np.random.BitGenerator | np.random.Generator):
        return int(np.random.default_rng(rng).integers(2**48))
    return whole_number("rng, unless it is a SeedSequence or a Generator,", rng, least=0)


def _destination(arguments: Mapping[str, Any]) -> Location | None:
    out, options = arguments["out"], arguments["out_storage_options"]
    if options is None:  # public data are read anonymously, but nobody writes so
        options = {k: v for k, v in (arguments["storage_options"] or {}).items() if k != "anon"}
    return None if out is None else Location.of(out, options)


class Run:
    """A verb's call, checked as far as it can be without the data's values."""

    def __init__(self, verb: str, arguments: Mapping[str, Any], *, dry: bool = False) -> None:
        """`arguments` are the verb's `locals()`. A `dry` run only lists its warnings."""
        self.verb, self._dry = verb, dry
        self.remarks: list[str] = []
        self.warnings: list[str] = []
        #: The verb's own settings, which a resumed run must share.
        self.settings: dict[str, Any] = {}
        self._annotations: Mapping[str, Any] = {}
        reading, options, progress = itemgetter("reading", "storage_options", "progress")(arguments)
        for name in reading.keys() - ReadingOptions.__annotations__:
            known = [*arguments.keys() - {"reading"}, *ReadingOptions.__annotations__]
            raise TypeError(f"{verb}(): {unknown('argument', name, known)}")
        self.out, rng = _destination(arguments), arguments["rng"]
        #: The fields of the run that `out` holds already, if any.
        self.begun = begun_with(self.out)
        self.seed = as_seed(self.begun.get("seed") if rng is None else rng)
        estimator, X, y = itemgetter("estimator", "X", "y")(arguments)
        if (collinear := arguments.get("collinear")) is not None:
            if not hasattr(estimator, "collinear"):
                raise InputError("collinear is for regressions such as OLS. Leave it out.")
            estimator = replace(estimator, collinear=collinear)
        vectors = {k: arguments[k] for k in ("strata", "groups", "sample_weight") if k in arguments}
        with open_workers(arguments["client"], progress) as workers:
            self.estimator, self.inputs = bind(
                estimator, X, y, options, reading, workers, **vectors
            )
        if reason := self.estimator.refuses.get(verb):
            raise InputError(
                f"dh.{verb} does not hold for {self.estimator!r}, which {reason}. Use dh.bootstrap."
            )
        self.request = self._request(arguments.get("targets"))
        self.layout = self.inputs.table.layout
        self._titles = titles(self.estimator, self.inputs, arguments)
        if self.layout.two_way and verb not in two_way.VERBS:
            raise InputError(
                f"dh.{verb} takes one column of groups. For two-way clusters use dh.fit or "
                "dh.bootstrap."
            )
        self.n_parameters = self.layout.n_responses * self.estimator.check(
            self.layout, self.request
        )
        shows = None if progress is None else flag("progress", progress)
        self.engine = Engine(self.inputs.table, arguments["client"], shows)
        self.note(self.inputs.notes)

    def _request(self, targets: Any) -> Request:
        """Responses that `targets` leaves out are not read."""
        names, responses, table = self.inputs.names, self.inputs.responses, self.inputs.table
        if responses is not None:
            chosen, targets = split_targets(targets, responses, names)
            if chosen is not None:
                responses = [responses[r] for r in chosen]
                table = table.part(columns=Selection(slice(None), chosen))
                self.inputs = replace(self.inputs, table=table)
        return Request(names, targets, self.seed, responses, self.inputs.levels)

    def note(self, notes: Iterable[Note]) -> None:
        for note in notes:
            kept = self.warnings if isinstance(note, Warning) else self.remarks
            if str(note) and str(note) not in kept:
                kept.append(str(note))
                if isinstance(note, Warning) and not self._dry:
                    warn(note)

    @contextmanager
    def running(self) -> Iterator[GraphPasses]:
        try:
            with self.engine.running():
                data = GraphPasses(self.engine, self.inputs.table, self.engine.runner.budget)
                if self.out is not None and not self._dry:
                    described = {"verb": self.verb, "seed": self.seed, **self.settings}
                    described |= {"estimator": self.estimator, "targets": self.request.targets}
                    digests = data_digests(data, self.inputs.names, self.estimator.held)
                    claim(self.out, described, digests)
                    self.engine.checkpoints = Checkpoints(self.out)
                yield data
        except BadValue as bad:
            raise self.inputs.explain(bad) from None

    def whole_data_fit(self) -> bool:
        """Whether a task can hold what this estimator needs of the data at once."""
        return self.estimator.resident_bytes(self.layout) <= self.engine.runner.memory

    def check_memory(self) -> None:
        if not self.whole_data_fit():
            need, has = self.estimator.resident_bytes(self.layout), self.engine.runner.memory
            raise InputError(
                f"{self.estimator!r} needs all rows at once: about {need / 1e9:.2g} GB, where a "
                f"task has {has / 1e9:.2g} GB. Use dh.subsample or dh.little_bootstraps, which "
                "give it some rows at a time, or write it as a dh.Statistic."
            )

    def fit(self, data: Passes, visit: Visit | None = None) -> tuple[Estimate, Fit, Passes]:
        """And the data as they are to be used with that fit."""
        self.check_memory()
        estimate, fit = fit_estimator(self.estimator, data, self.request, visit)
        self.note(estimate.notes)
        self.note(clusters.warnings(data, estimate))
        if self.layout.two_way and not self.estimator.two_way_errors:
            estimate = replace(estimate, errors=None)
        self.n_parameters, self._annotations = len(estimate.values), estimate.annotations
        return estimate, fit, fit.attach(data)

    def check_room(self, count: int) -> None:
        """For replicates that are held. A function's parameters are counted only by its fit."""
        if 8 * count * (k := self.n_parameters) > 2**32:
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
            remarks=tuple(self.remarks),
            warnings=tuple(self.warnings),
            annotations=fields.pop("annotations", self._annotations),
            **self._titles,
            **fields,
        )

    def finish(self, result: R) -> R:
        if known := self.inputs.annotations:
            columns = {**known.of(result.names), **result._record.annotations}
            result._record = replace(result._record, annotations=columns)
        if self.out is not None:
            publish(result, self.out)
        return result
