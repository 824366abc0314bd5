"""The variance of each column."""

from dataclasses import dataclass, replace

import numpy as np

from dhboot.contracts.arguments import whole_number
from dhboot.contracts.arrays import Floats
from dhboot.contracts.passes import Passes
from dhboot.contracts.records import Estimate
from dhboot.contracts.request import Request
from dhboot.contracts.tiles import Layout
from dhboot.design.centring import typical
from dhboot.errors import InputError
from dhboot.estimators.base import Fit
from dhboot.estimators.shared.columns import ColumnStatistic
from dhboot.estimators.statistic import Smooth, Statistic, central_squares


@dataclass(frozen=True, repr=False)
class Variance(ColumnStatistic, Smooth):
    """The variance of each column, with divisor n − `ddof`. Weights count as frequencies.

    Parameters
    ----------
    ddof : int, default 1
        What is taken from n in the divisor.
    columns : list of str, optional
        The only columns that are read. By default all.

    Examples
    --------
    >>> import dhboot as dh
    >>> dh.fit(dh.Variance(), [1, 2, 3, 4, 5]).estimate
    array([2.5])
    """

    ddof: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number("ddof", self.ddof, least=0)

    def too_few_units(self, layout: Layout) -> float:
        return min(max(3.7, layout.n_units / 100), 6.0)

    def fit(self, data: Passes, request: Request) -> tuple[Estimate, Fit]:
        estimate, fit = _Squares(typical(data.head(15).X), self.ddof).fit(data, request)
        if (weight := fit.totals[-1]) <= self.ddof * (1 + 1e-9):
            raise InputError(
                f"The rows count for {weight:g} in all, which is no more than ddof. Use ddof=0, or "
                "weights that are frequencies."
            )
        notes = ["Variance takes sample_weight as frequencies."] if data.layout.weighted else []
        return replace(estimate, notes=notes), fit


@dataclass(frozen=True)
class _Squares(Statistic):
    shift: Floats
    ddof: int

    def terms(self, X: Floats, y: Floats | None) -> Floats:
        shifted = X - self.shift
        return np.hstack([shifted, shifted**2])

    def finish(self, sums: Floats, weight: Floats) -> Floats:
        first, second = np.hsplit(sums, 2)
        spare = np.where(weight > self.ddof, weight - self.ddof, np.nan)
        return central_squares(first, second, weight) / spare
