"""The two things that an estimator is: a description, and its fit to one data set."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from dhboot.contracts.abilities import RowDeletion, offers
from dhboot.contracts.arrays import Floats, Ints
from dhboot.contracts.draws import Draws
from dhboot.contracts.passes import Cost, Passes
from dhboot.contracts.reads import Reads
from dhboot.contracts.records import (
    Estimate,
    Note,
    ParameterBlocks,
    Replay,
    Replicates,
    RestrictedTests,
)
from dhboot.contracts.request import Request
from dhboot.contracts.tiles import Layout
from dhboot.errors import CalibrationWarning, InputError
from dhboot.inference.serial import stand_in
from dhboot.schemes.base import Choice, Scheme
from dhboot.schemes.weights.deletion import Deletion
from dhboot.schemes.weights.pairs import Pairs
from dhboot.schemes.weights.product import ProductWeights

FEW_CLUSTERS = 20
#: With more columns than this, B × p replicates are never held in one place.
MAX_COLUMNS_AT_ONCE = 2048
#: More responses than this are fitted by products with all of them, where the design is small.
MAX_RESPONSES_IN_TURN = 16
STRATIFIED = "strata fix how many units are drawn from each"


@dataclass(frozen=True)
class Job:
    """The replicates that a verb wants."""

    draws: Draws
    count: int
    studentize: bool
    cost: Cost


class Fit:
    """What replicates need of a fit. It travels with the tasks, and gives reported parameters.

    Its further methods are the abilities of `contracts.abilities` that it offers.
    """

    #: Why leaving out a unit gives NaN, in words that follow "3 of 50 replicates".
    failure: ClassVar[str] = "gave NaN"

    def attach(self, data: Passes) -> Passes:
        """The data as schemes and verbs are to see them from here on."""
        return data

    def explicit(self, data: Passes) -> tuple["Fit", Passes]:
        """For leaving units out: with any effects that they share among the parameters."""
        return self, data

    @property
    def shared_effects(self) -> int:
        """The absorbed effects that every subset of the units must estimate."""
        return 0

    def prepare(self, data: Passes, scheme: Scheme, seed: int) -> Draws:
        draws = scheme.prepare(data, self, seed)
        two_way = data.layout.two_way and draws.reweights
        return ProductWeights.of(draws, scheme, data, self, seed) if two_way else draws

    def by_response(self, data: Passes, work: Callable[..., Any], *args: Any) -> list[Any]:
        """`work(fit, data, *args)` with each response's own fit and data."""
        return [work(self, data, *args)]

    def first_response(self, data: Passes) -> tuple[Passes, "Fit"]:
        """The data and the fit of one response, for what depends on the design alone."""
        return data, self

    def replicate(self, data: Passes, batch: Ints, draws: Draws, studentize: bool) -> Replicates:
        return draws.refit(self, data, batch, studentize)

    def resample(self, data: Passes, job: Job) -> Replicates | ParameterBlocks:
        return data.replicates(self.replicate, job.count, job.draws, job.studentize, cost=job.cost)

    def restricted_tests(self, data: Passes, draws: Draws, count: int) -> RestrictedTests | None:
        return draws.restricted_tests(data, count)

    def replay(self, data: Passes, draws: Draws, b: int) -> Replay:
        return draws.replay(self, data, b)

    def leave_units_out(self, data: Passes, units: Ints) -> Replicates:
        """The estimate without each of these units."""
        return self.replicate(data, units, Deletion(), False)

    def deletion_cost(self, layout: Layout) -> Cost:
        """Of a replicate that leaves out some units."""
        p = layout.n_columns + 1
        return Cost(8.0 * layout.n_rows * p, 64 * p + min(layout.n_rows, 2**14))

    def first_influences(self, data: Passes, rows: int) -> tuple[Floats, bool]:
        """Where they have no closed form, the first columns of the data stand in."""
        if offers(self, RowDeletion):
            head = data.head(min(rows, max(2**20 // data.layout.n_columns, 64)))
            return self.leave_rows_out(head), True  # type: ignore[attr-defined]
        head = data.select(slice(0, min(data.layout.n_columns, 32))).head(rows)
        return stand_in(head.X, head.y), False

    def effective_units(self, data: Passes) -> Floats | None:
        """(Σψ²)²/Σψ⁴ of each parameter's influence values ψ: how many units carry its variance."""
        return None

    def limits(self) -> Mapping[str, Floats]:
        """By the method's name, confidence limits with a row for each of `LIMIT_SCORES`."""
        return {}

    def covariance(self, data: Passes) -> Floats:
        """The analytic covariance of the reported parameters."""
        raise InputError("This estimator has no analytic covariance: use dh.bootstrap.")

    def settled(self, estimator: "Estimator", estimate: Estimate) -> "Estimator":
        """The estimator to fit to subsets: it keeps what all rows chose, such as Huber's scale."""
        chosen = {name: value for name, value in estimate.tuning.items() if name in vars(estimator)}
        return replace(estimator, **chosen) if chosen else estimator  # type: ignore[type-var]


class Estimator(ABC):
    """An immutable description of what to estimate. Only `fit_type` and `fit` have no default."""

    #: Whether it needs a response: None if it does with or without.
    uses_response: ClassVar[bool | None] = False
    #: True if each replicate can have a standard error of its own.
    studentizes: ClassVar[bool] = False
    #: True if its standard errors allow for two-way clusters. Otherwise those go without.
    two_way_errors: ClassVar[bool] = False
    #: True if parameter j depends on column j alone, so that wide data go a block at a time.
    by_column: ClassVar[bool] = False
    #: True if the weights' total matters, and not just their proportions.
    weights_are_counts: ClassVar[bool] = False
    #: The verbs that do not hold for it, each with the words that follow its name in the error.
    refuses: ClassVar[Mapping[str, str]] = {}
    _few_clusters_remedy: ClassVar[str] = "Gather more clusters"

    @property
    @abstractmethod
    def fit_type(self) -> type[Fit]:
        """Its abilities decide which schemes suit the estimator."""

    @abstractmethod
    def fit(self, data: Passes, request: Request) -> tuple[Estimate, Fit]: ...

    def fit_at_once(self, data: Passes, request: Request) -> tuple[Estimate, Fit] | None:
        """Many responses in a task's memory, if there is a quicker way than each in turn."""
        return None

    # What it takes and gives.

    def names(self, columns: Sequence[str]) -> Sequence[str]:
        return columns

    def check(self, layout: Layout, request: Request) -> int:
        """Refuse what the data's shape and names rule out, and count the reported parameters.

        The count is zero if only the fit can tell.
        """
        return len(request.choose(self.names(request.columns)))

    @property
    def reads(self) -> Reads:
        return Reads()

    @property
    def heading(self) -> Mapping[str, Any]:
        """Fields of the result's record that say what it is, where its repr would not."""
        return {}

    def side_columns(self, n_rows: int) -> Mapping[str, Any]:
        """Its arguments that have a value for each row, which tiles are to carry."""
        return {}

    @property
    def may_be_total(self) -> bool:
        """Whether it can grow with the number of rows, as the caller's own code can."""
        return self.weights_are_counts and not self.by_column

    def rows_needed(self, n_columns: int) -> int:
        """A subset must have more rows than this."""
        return 0

    # Its schemes and warnings.

    def accepts(self, scheme: Scheme) -> bool:
        return offers(self.fit_type, *scheme.needs)

    def automatic(self, layout: Layout) -> Choice:
        return Choice(Pairs(), "it assumes no model, and BCa corrects for bias and skew", "bca")

    def named(self, scheme: Scheme) -> Choice:
        """A scheme asked for by name gives its textbook interval."""
        return Choice(scheme)

    def warnings(self, layout: Layout, choice: Choice | None = None) -> Iterator[Note]:
        """How intervals are known to fail on such data: the bootstrap's, if there is a `choice`."""
        if layout.clustered and layout.n_units < FEW_CLUSTERS:
            fault = (choice and choice.scheme.with_few_clusters) or (
                "intervals tend to be too narrow: 95% intervals can miss 10% of the time or more, "
                "most of all if the clusters differ in size or a column varies in few of them. "
                f"{self._few_clusters_remedy}."
            )
            yield CalibrationWarning(
                f"There are only {layout.n_units} clusters. With fewer than {FEW_CLUSTERS}, {fault}"
            )

    def jackknife_warnings(
        self, layout: Layout, delete: int, correction: str | None
    ) -> Iterator[Note]:
        yield from ()

    def too_few_units(self, layout: Layout) -> float:
        """The effective units below which its intervals were found to miss too often."""
        return 2.0

    # What it costs.

    def cost(self, layout: Layout, scheme: Scheme, studentize: bool) -> Cost:
        return Cost(2.0 * layout.n_rows * (layout.n_columns + 8), 64 * layout.n_columns)

    def goes_by_blocks(self, layout: Layout, request: Request) -> bool:
        """Whether wide replicates are made a block of parameters at a time, and never held."""
        m, p = layout.n_responses, layout.n_columns
        wide = self.by_column and m * p > MAX_COLUMNS_AT_ONCE and not request.has_contrasts
        if m == 1 or (wide and p > MAX_COLUMNS_AT_ONCE):
            return wide
        # Passes over a tall design keep all cores busy, where a few blocks would not.
        small = layout.n_rows * p <= 2**21 and not layout.two_way
        return (wide or m > MAX_RESPONSES_IN_TURN) and (small or m * p > 2**15)

    def resident_bytes(self, layout: Layout) -> int:
        """What a task must hold at once, if this cannot go a tile at a time."""
        return 0

    # For the caller's own code.

    @property
    def held(self) -> Any:
        """The caller's data, if it carries them itself."""
        return None

    def numbered(self, number: int) -> "Estimator":
        """The same estimator, knowing which replicate to name if it fails."""
        return self

    def expecting(self, copies: bool | None, all_rows: bool = True) -> "Estimator":
        """The same estimator, knowing whether a unit can come twice, and if all rows can be held.

        `copies` is None if that depends on whether it is given weights or copied rows.
        """
        return self
