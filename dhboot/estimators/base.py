"""The two things that an estimator is: a description, and its fit to one data set."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from dhboot.contracts.arrays import Floats, Ints
from dhboot.contracts.draws import Draws
from dhboot.contracts.model import Model
from dhboot.contracts.passes import Cost, Passes, stack
from dhboot.contracts.records import Estimate, ParameterBlocks, Replay, Replicates
from dhboot.contracts.targets import Targets, choose
from dhboot.contracts.tiles import Layout, Tile
from dhboot.errors import InputError
from dhboot.schemes.base import Kind, Scheme
from dhboot.schemes.weights.deletion import Deletion


@dataclass(frozen=True)
class Request:
    """What a call asks of a fit. It can be large: keep it out of a `Fit`."""

    #: The names of the columns of X.
    columns: Sequence[str]
    #: `targets` as the caller gave it.
    targets: Any = None
    seed: int = 0

    def choose(self, parameters: Sequence[str]) -> Targets:
        return choose(self.targets, parameters)


@dataclass(frozen=True)
class Job:
    """The replicates that a verb wants."""

    draws: Draws
    count: int
    studentize: bool
    cost: Cost


class Fit(Model, ABC):
    """What replicates need of a fit. It travels with the tasks, and gives reported parameters."""

    #: True if `leave_rows_out` is there for these data.
    closed_jackknife: bool = False

    @abstractmethod
    def replicate(self, data: Passes, batch: Ints, draws: Draws, studentize: bool) -> Replicates:
        """Refit for each replicate number of the batch."""

    def resample(self, data: Passes, job: Job) -> Replicates | ParameterBlocks:
        return data.replicates(self.replicate, job.count, job.draws, job.studentize, cost=job.cost)

    def leave_rows_out(self, tile: Tile) -> Floats:
        """θ₍ᵢ₎ − θ̂ for each row of the tile, in closed form."""
        raise NotImplementedError

    def leave_units_out(self, data: Passes, units: Ints) -> Replicates:
        """The estimate without each of these units."""
        return self.replicate(data, units, Deletion(), False)

    def deletion_cost(self, layout: Layout) -> Cost:
        """Of a replicate that leaves out some units."""
        p = layout.n_columns + 1
        return Cost(8.0 * layout.n_rows * p, 64 * p + min(layout.n_rows, 2**14))

    def covariance(self, data: Passes) -> Floats:
        """The analytic covariance of the reported parameters."""
        raise InputError("This estimator has no analytic covariance: use dh.bootstrap.")

    def curvature(self, data: Passes) -> Floats:
        """A regression's Σψ′(e)xx′ over the slopes' centred columns, for the trace correction."""
        raise InputError("correction='trace' is for OLS and Huber. Leave it out.")

    def replay(self, data: Passes, draws: Draws, b: int) -> Replay:
        if draws.kind == "score":
            raise InputError(
                "A multiplier replicate perturbs the score and refits nothing, so there is "
                "no response or weights to replay. Use a scheme that refits, such as 'pairs'."
            )
        return data.reduce(self._replay_rows, draws, b, merge=stack, label="Replaying")

    def _replay_rows(self, tile: Tile, draws: Draws, b: int) -> Replay:
        drawn = draws.draw(tile, np.array([b]))[0]
        weights = np.ones(len(tile)) if tile.weights is None else tile.weights
        if draws.kind == "weights":
            return Replay(None if tile.y is None else tile.y.copy(), weights * drawn)
        errors = drawn / np.sqrt(np.where(weights > 0, weights, 1))
        return Replay(self.residuals(tile).fitted + errors, weights.copy())


class Estimator(ABC):
    """An immutable description of what to estimate."""

    #: What `scheme="auto"` and the calibration warnings know it by.
    family: ClassVar[str] = "statistic"
    #: The kinds of scheme that it can be resampled by.
    kinds: ClassVar[tuple[Kind, ...]] = ("weights",)
    #: Whether it needs a response: None if it does with or without.
    uses_response: ClassVar[bool | None] = False
    #: Whether it has analytic standard errors, which `fit` and studentizing need.
    has_errors: ClassVar[bool] = False
    #: True if parameter j depends on column j alone, so that wide data go a block at a time.
    by_column: ClassVar[bool] = False
    #: False if replicates cannot have standard errors of their own, though the fit has.
    studentizes: ClassVar[bool] = True
    #: True if the weights' total matters, and not just their proportions.
    weights_are_counts: ClassVar[bool] = False

    @property
    def held(self) -> Any:
        """The caller's data, if it carries them itself."""
        return None

    def side_columns(self, n_rows: int) -> Mapping[str, Any]:
        """Its arguments that have a value for each row, which tiles are to carry."""
        return {}

    def numbered(self, number: int) -> "Estimator":
        """The same estimator, knowing which replicate to name if it fails."""
        return self

    def resident_bytes(self, layout: Layout) -> int:
        """What a task must hold at once, if this cannot go a tile at a time."""
        return 0

    def accepts(self, scheme: Scheme) -> bool:
        return scheme.kind in self.kinds and self.family in (scheme.families or (self.family,))

    def check(self, layout: Layout, request: Request) -> None:  # noqa: B027
        """Refuse what the data's shape and names rule out, before any work."""

    def cost(self, layout: Layout, kind: Kind, studentize: bool) -> Cost:
        return Cost(flops=2.0 * layout.n_rows * layout.n_columns, state_bytes=64 * layout.n_columns)

    @abstractmethod
    def fit(self, data: Passes, request: Request) -> tuple[Estimate, Fit]: ...
