"""What an estimator gives `permutation_test`."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from dhboot.contracts.arrays import Array, Floats, Ints
from dhboot.contracts.passes import Cost, Passes
from dhboot.contracts.records import Block, Note, Replay, Replicates
from dhboot.contracts.request import Request
from dhboot.contracts.views import TileView


@dataclass(frozen=True)
class Permutations:
    """What a call asks for."""

    #: True if signs are flipped, and False if units are permuted.
    flips: bool
    seed: int
    count: int


@dataclass(frozen=True)
class ObservedTests:
    estimate: Floats
    #: NaN for a parameter that cannot be tested.
    statistic: Floats
    #: A null statistic that falls short by no more than this is a tie. By default, rounding.
    tolerance: Any = None

    def beside(self, null: Floats) -> "ObservedTests":
        """With a tolerance that suits the size and the precision of these null statistics."""
        if self.tolerance is not None:
            return self
        null = np.nan_to_num(null[:256])
        with np.errstate(over="ignore"):
            single = (null == null.astype(np.float32)).all(axis=0) & (null % 0.25).any(axis=0)
        size = np.maximum(np.abs(self.statistic), np.median(np.abs(null), axis=0))
        return replace(self, tolerance=np.where(single, 1e-5, 1e-11) * size)


@dataclass(frozen=True, kw_only=True, eq=False)
class Null(ABC):
    """The test statistics under each arrangement. It travels with the tasks."""

    #: The replicates asked for, or all the arrangements if there are no more than that.
    count: int
    #: True if every arrangement is taken once. Replicate 0 is then the observed one.
    exact: bool
    cost: Cost
    #: The degrees of freedom, if the statistics are Student's t.
    df: float | None = None
    notes: Sequence[Note] = ()
    #: Further columns of the summary.
    annotations: Mapping[str, Any] = field(default_factory=dict)
    #: The parameters that are never tested, and so need no warning: a mask, or False.
    exempt: Any = False
    #: How it is to see the data, if not as they are.
    view: TileView | None = None

    #: Why other parameters have no statistic.
    untested = "Parameters with no statistic on the data themselves are not tested"

    @abstractmethod
    def observe(self, data: Passes) -> ObservedTests: ...

    @abstractmethod
    def replicate(self, data: Passes, batch: Ints) -> Replicates:
        """Its values are the statistics."""

    @abstractmethod
    def replay(self, data: Passes, b: int) -> Replay: ...


@dataclass(eq=False)
class Memo:
    """Arrays that one run's tasks share on each worker, for as long as there is room."""

    room: int = 0
    held: dict[Any, Any] = field(default_factory=dict)

    def keep(self, key: Any, value: Any, size: int) -> None:
        if key not in self.held and size <= self.room:
            self.held[key], self.room = value, self.room - size

    def __reduce__(self) -> Any:
        return Memo, (self.room,)


@dataclass(frozen=True, kw_only=True, eq=False)
class BlockedNull(Null):
    """One whose parameters can be tested a block at a time, with the block's data alone."""

    @abstractmethod
    def evaluate(self, data: Passes, batch: Ints, memo: Memo) -> tuple[ObservedTests, Array]:
        """In one pass, the observed statistics and the batch's, of shape (parameters, batch)."""

    @abstractmethod
    def batch_size(self, data: Passes) -> int: ...

    def goes_by_blocks(self, n_parameters: int, large: bool) -> bool:
        """`large` is true if the statistics are too many to hold."""
        return False

    def blocks(self, data: Passes, wanted: Ints | None = None) -> Sequence[Block]:
        """Parts of the parameters, or enough of them to cover those `wanted`."""
        return ()

    def batches(self, data: Passes, numbers: Ints) -> list[Ints]:
        return np.array_split(numbers, -(-len(numbers) // self.batch_size(data)))

    def whole(self, data: Passes) -> Passes:
        """The data as one block of all the parameters."""
        return data

    def observe(self, data: Passes) -> ObservedTests:
        return self.evaluate(self.whole(data), np.empty(0, np.int64), Memo())[0]

    def replicate(self, data: Passes, batch: Ints) -> Replicates:
        return self.of_block(self.whole(data), batch)

    def of_block(self, data: Passes, batch: Ints) -> Replicates:
        made = [self.evaluate(data, part, Memo())[1].T for part in self.batches(data, batch)]
        return Replicates(np.concatenate(made, dtype=np.float64))


class Permutable(Protocol):
    """An estimator that `permutation_test` takes."""

    #: The first is the default.
    permutation_schemes: tuple[str, ...]

    def permutation_null(
        self, data: Passes, request: Request, wanted: Permutations
    ) -> tuple[Sequence[str], Null]:
        """The names of one response's parameters, and the null distribution of all."""
