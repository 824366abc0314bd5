"""A scheme: the description of a way to resample."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from dhboot.contracts.abilities import NewWeights
from dhboot.contracts.draws import Draws
from dhboot.contracts.passes import Passes
from dhboot.contracts.request import Request
from dhboot.contracts.tiles import Layout

_KAPPAS = (0, 0.1, 0.3, 0.5)


class Distortion(NamedTuple):
    """What a loss adds to the faults of least squares: a variance over the true one at one p/n."""

    pairs: float = 1.0
    jackknife: float = 1.0
    residual: float = 1.0
    #: With residuals that are enlarged for their leverage.
    adjusted: float = 1.0

    @classmethod
    def at(cls, kappa: float, **measured: tuple[float, float, float]) -> "Distortion":
        """From ratios at p/n = 0.1, 0.3 and 0.5, as in El Karoui and Purdom (2018)."""
        return cls(**{k: float(np.interp(kappa, _KAPPAS, (1, *v))) for k, v in measured.items()})


class Scheme(ABC):
    """An immutable description of a way to resample."""

    name: ClassVar[str]
    #: The abilities that it asks of a fit.
    needs: ClassVar[tuple[type, ...]] = (NewWeights,)
    takes_groups: ClassVar[bool] = True
    takes_two_way: ClassVar[bool] = False
    #: False if sharing its draws would not keep the dependence between several responses.
    takes_responses: ClassVar[bool] = True
    takes_strata: ClassVar[bool] = False
    #: True if it takes the units to be independent, as BCa does.
    takes_bca: ClassVar[bool] = True
    #: True if its weights are whole numbers.
    counts: ClassVar[bool] = False
    #: Its interval, if it has one of its own.
    method: ClassVar[str] = ""
    #: The passes over the data that `prepare` makes.
    passes: ClassVar[int] = 0
    #: False if its replicates need nothing but the fit.
    reads_rows: ClassVar[bool] = True
    #: How it errs with few clusters, if not by being too narrow.
    with_few_clusters: ClassVar[str] = ""

    def resolved(self) -> "Scheme":
        """The scheme that is run: another, if one of its options stands for that."""
        return self

    def check(self, layout: Layout, request: Request) -> None:  # noqa: B027
        """Refuse a call that this scheme cannot resample, before any work."""

    def settled(self, layout: Layout, count: int) -> tuple["Scheme", int]:
        """With what it leaves open decided, and the replicates that it takes of `count`."""
        return self, count

    def count(self, layout: Layout) -> int | None:
        """The number of replicates, where the scheme fixes it."""
        return None

    def variance_ratio(self, kappa: float, loss: Distortion) -> float:
        """A regression's replicates' variance over the true one at p/n = κ: 1 if none is known."""
        return 1.0

    def caveat(self, kappa: float, fit_type: type) -> str:
        """Any other reason to doubt a regression's intervals at this p/n."""
        return ""

    @abstractmethod
    def prepare(self, data: Passes, fit: Any, seed: int) -> Draws:
        """`fit` has the abilities in `needs`."""


@dataclass(frozen=True)
class Choice:
    """A scheme, and how its replicates are read."""

    scheme: Scheme
    reason: str = ""
    #: The default interval.
    method: str = "percentile"
    studentize: bool = False
    #: It gives way to `otherwise` if some parameter's variance rests on fewer units than this.
    effective_units: float = 0.0
    otherwise: "Choice | None" = None

    @property
    def alternative(self) -> Scheme | None:
        """The other scheme that the fit may call for."""
        other = None if self.otherwise is None else self.otherwise.scheme
        return None if other == self.scheme else other

    @property
    def reviewed(self) -> bool:
        """Whether it rests on how many units carry each variance, which only the fit shows."""
        return self.otherwise is not None or self.method == "expanded-bca"
