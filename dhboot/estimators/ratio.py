"""The ratio of two columns' sums."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dhboot.contracts.arrays import Floats
from dhboot.contracts.passes import Passes
from dhboot.contracts.reads import Reads
from dhboot.contracts.records import Estimate
from dhboot.contracts.request import Request
from dhboot.contracts.tiles import Layout, Tile
from dhboot.errors import CalibrationWarning, InputError
from dhboot.estimators.base import Fit
from dhboot.estimators.shared.columns import column_names, find_column
from dhboot.estimators.statistic import Smooth, Statistic

#: A divisor within this many standard errors of zero may be zero.
NEAR_ZERO = 3.3


@dataclass(frozen=True, repr=False)
class Ratio(Smooth):
    """The sum of one column over the sum of another, such as revenue a visit.

    Parameters
    ----------
    numerator, denominator : str
        The two columns, which are the only ones read.

    Examples
    --------
    >>> import dhboot as dh
    >>> events = {"revenue": [3, 0, 9, 4] * 10, "visits": [1, 2, 3, 2] * 10}
    >>> result = dh.bootstrap(dh.Ratio("revenue", "visits"), events, rng=1)
    >>> list(result.names), result.estimate
    (['revenue/visits'], array([2.]))
    """

    numerator: str
    denominator: str

    def __post_init__(self) -> None:
        column_names("Ratio", [self.numerator, self.denominator])

    def __repr__(self) -> str:
        return f"Ratio({self.numerator!r}, {self.denominator!r})"

    @property
    def reads(self) -> Reads:
        return Reads(columns=(self.numerator, self.denominator))

    def positions(self, request: Request) -> list[int]:
        return [find_column(name, request) for name in (self.numerator, self.denominator)]

    def names(self, columns: Sequence[str]) -> Sequence[str]:
        return [f"{self.numerator}/{self.denominator}"]

    def check(self, layout: Layout, request: Request) -> int:
        self.positions(request)
        return super().check(layout, request)

    def fit(self, data: Passes, request: Request) -> tuple[Estimate, Fit]:
        (name,) = self.names(request.columns)
        estimate, fit = _Quotient(name, self.positions(request)).fit(data, request)
        if not (total := fit.totals[1]):
            raise InputError(
                f"{self.denominator!r} adds up to zero, so {name} has a zero denominator. Check "
                "the column, or estimate the numerator's mean."
            )
        squares = data.over_units(fit.terms, len(fit.totals), _squares, label="Summing")
        if total**2 < NEAR_ZERO**2 * (squares - total**2 / data.layout.n_units):
            warning = CalibrationWarning(
                f"The denominator of {name!r} may be zero, so the ratio could be of any size and "
                "its interval is too narrow. Estimate the means of the two columns."
            )
            estimate = replace(estimate, notes=[warning])
        return estimate, fit


def _squares(units: Tile) -> float:
    return float(units.X[:, 1] @ units.X[:, 1])


@dataclass(frozen=True)
class _Quotient(Statistic):
    name: str
    positions: list[int]

    def terms(self, X: Floats, y: Floats | None) -> Floats:
        return np.take(X, self.positions, axis=1)

    def finish(self, sums: Floats, weight: Floats) -> Floats:
        return sums[:, :1] / sums[:, 1:]

    def names(self, columns: Sequence[str]) -> Sequence[str]:
        return [self.name]
