"""A scheme: the description of a way to resample."""

from abc import ABC, abstractmethod
from typing import ClassVar, Literal

from dhboot.contracts.draws import Draws
from dhboot.contracts.model import Model
from dhboot.contracts.passes import Passes
from dhboot.contracts.tiles import Layout

#: New row weights; new errors to add to the fitted values; multipliers of the score, with no refit.
Kind = Literal["weights", "response", "score"]


class Scheme(ABC):
    """An immutable description of a way to resample."""

    name: ClassVar[str]
    kind: ClassVar[Kind] = "weights"
    takes_groups: ClassVar[bool] = True
    takes_strata: ClassVar[bool] = False
    takes_bca: ClassVar[bool] = True
    #: True if its weights are whole numbers.
    counts: ClassVar[bool] = False
    #: The estimator families that it is for, if it is not for all that take its kind.
    families: ClassVar[tuple[str, ...] | None] = None
    #: The passes over the data that `prepare` makes.
    passes: ClassVar[int] = 0

    def check(self, layout: Layout) -> None:  # noqa: B027
        """Refuse data that this scheme cannot resample, before any work."""

    def count(self, layout: Layout) -> int | None:
        """The number of replicates, where the scheme fixes it."""
        return None

    @abstractmethod
    def prepare(self, data: Passes, model: Model, seed: int) -> Draws: ...
