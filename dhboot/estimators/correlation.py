"""The correlation of each column with the response."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dhboot.contracts.arrays import Floats
from dhboot.contracts.passes import Passes
from dhboot.contracts.permutations import Null, Permutations
from dhboot.contracts.records import Estimate
from dhboot.contracts.request import Request
from dhboot.contracts.tiles import Layout
from dhboot.design.centring import typical
from dhboot.errors import InputError
from dhboot.estimators.base import Fit
from dhboot.estimators.permutation.marginal import marginal_null
from dhboot.estimators.shared.columns import ColumnStatistic
from dhboot.estimators.statistic import Smooth, Statistic, central_squares


@dataclass(frozen=True, repr=False)
class Correlation(ColumnStatistic, Smooth):
    """Pearson's correlation of each column with y.

    Parameters
    ----------
    columns : list of str, optional
        The only columns that are read. By default all.

    Examples
    --------
    >>> import dhboot as dh
    >>> dh.fit(dh.Correlation(), [1, 2, 3, 4, 5], [2, 1, 4, 3, 5]).estimate
    array([0.8])
    """

    uses_response = True
    permutation_schemes = ("permute", "sign-flip")

    def too_few_units(self, layout: Layout) -> float:
        return min(4.0, layout.n_units / 25)

    def permutation_null(
        self, data: Passes, request: Request, wanted: Permutations
    ) -> tuple[Sequence[str], Null]:
        if request.has_contrasts:
            raise InputError("No permutation tests a contrast of correlations. Use dh.bootstrap.")
        targets, given = request.choose(request.columns), np.empty(0, np.int64)
        null = marginal_null(data, wanted, given, targets.positions, correlation=True)
        return targets.names(request.columns), null

    def fit(self, data: Passes, request: Request) -> tuple[Estimate, Fit]:
        head = data.head(15)
        return _Products(typical(head.X), typical(head.response)).fit(data, request)


@dataclass(frozen=True)
class _Products(Statistic):
    shift: Floats
    response_shift: Floats

    def terms(self, X: Floats, y: Floats | None) -> Floats:
        assert y is not None
        x, z = X - self.shift, (y - self.response_shift)[:, None]
        return np.hstack([x, x * x, x * z, z, z * z])

    def finish(self, sums: Floats, weight: Floats) -> Floats:
        (x, xx, xy), y, yy = np.hsplit(sums[:, :-2], 3), sums[:, -2:-1], sums[:, -1:]
        spread = np.sqrt(central_squares(x, xx, weight) * central_squares(y, yy, weight))
        return np.clip((xy - x * y / weight) / np.where(spread > 0, spread, np.nan), -1, 1)
