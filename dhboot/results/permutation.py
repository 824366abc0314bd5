"""The result of a permutation test."""

from collections.abc import Callable, Sequence
from dataclasses import astuple
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, NoReturn, Self

import numpy as np

from dhboot.contracts.arrays import Floats, Ints, Mask, frozen, sided
from dhboot.contracts.permutations import ObservedTests
from dhboot.contracts.records import Replay
from dhboot.errors import InputError
from dhboot.replicates.matrix import as_matrix
from dhboot.replicates.permutations import SIDES, PermutationDistribution, Tally
from dhboot.results import plots
from dhboot.results.base import Columns, ResultWithReplay
from dhboot.results.intervals import t_pvalues
from dhboot.results.options import Adjustment, View
from dhboot.results.pvalues import ResultWithMaxNull
from dhboot.results.record import Record
from dhboot.results.storage import Saved

if TYPE_CHECKING:
    import pandas as pd

NO_INTERVALS = "A permutation test has no intervals: dh.bootstrap gives them."
_OBSERVED = ("estimate", "statistic", "tolerance")


class PermutationResult(ResultWithMaxNull, ResultWithReplay):
    """What `dh.permutation_test` returns: p-values and a familywise threshold, but no intervals.

    A two-sided p-value counts the replicates whose statistic is at least as far from zero.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal([0.0, 0.2, 1.0], size=(200, 3))
    >>> result = dh.permutation_test(dh.Mean(), X, n_resamples=999, rng=1)
    >>> result.pvalues(adjust="step-down") <= 0.001
    array([False, False,  True])
    """

    _kind = "permutation"

    def __init__(
        self,
        record: Record,
        names: Sequence[str],
        distribution: PermutationDistribution,
        df: float | None,
        replay: Callable[[int], Replay] | None = None,
    ) -> None:
        super().__init__(record, names, distribution.observed.estimate)
        self._distribution, self._df, self._replay = distribution, df, replay

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_distribution": self._distribution.settled()}

    @property
    def statistic(self) -> Floats:
        """The test statistic on the data themselves: Student's t, or a function's own value.

        Returns
        -------
        ndarray of shape (k,)

        Examples
        --------
        >>> dh.permutation_test(dh.Mean(), [1.0, 2.0, 3.0, 6.0, 2.0, 4.0]).statistic.round(2)
        array([4.11])
        """
        return frozen(self._distribution.observed.statistic)

    @cached_property
    def replicates(self) -> Any:
        """The statistic under each arrangement. Over 2²⁴ numbers it may be lazy: index it.

        Returns
        -------
        array of shape (B, k)

        Examples
        --------
        >>> dh.permutation_test(dh.Mean(), [1.0, 2.0, 3.0, 6.0, 2.0, 4.0]).replicates.shape
        (64, 1)
        """
        return as_matrix(self._distribution.source)

    def confidence_interval(self, *args: Any, **options: Any) -> NoReturn:
        """Refuse, since a permutation test has no intervals.

        Parameters
        ----------
        *args, **options
            Whatever other results take.

        Returns
        -------
        None
            It raises `InputError`.

        Examples
        --------
        >>> dh.permutation_test(dh.Mean(), [1.0, 2.0, 3.0, 6.0, 2.0, 4.0]).confidence_interval()
        Traceback (most recent call last):
        dhboot.errors.InputError: A permutation test has no intervals: dh.bootstrap gives them.
        """
        raise InputError(NO_INTERVALS)

    def summary(
        self, *, adjust: Adjustment | Literal["auto"] = "auto", tail: bool | None = None
    ) -> "pd.DataFrame":
        """A table with a row for each parameter.

        Parameters
        ----------
        adjust : str
            As for `pvalues`. "auto" is step-down.
        tail : bool, optional
            As for `pvalues`.

        Returns
        -------
        pandas.DataFrame
            The columns are name, estimate, statistic, pvalue and pvalue_adjusted. What else
            describes a parameter, such as a variant's position, follows its name.

        Examples
        --------
        >>> result = dh.permutation_test(dh.Mean(), [1.0, 2.0, 3.0, 6.0, 2.0, 4.0])
        >>> result.summary()["pvalue"].item()
        0.03125
        """
        return self._frame(View(adjust=adjust, tail=tail))

    def _contents(self) -> Saved:
        settled = self._distribution.settled()
        arrays = dict(zip(_OBSERVED, astuple(settled.observed), strict=True))
        for sign, tally in settled.tallies.items() if settled.held is None else ():
            arrays |= {f"{name}{sign:+.0f}": a for name, a in tally._asdict().items()}
        about = {"exact": settled.exact, "df": self._df}
        return Saved(arrays, about, None if settled.held is None else settled.source)

    @classmethod
    def _restore(cls, record: Record, names: Sequence[str], contents: Saved) -> Self:
        arrays, about, source, _ = contents
        tallies = {
            sign: Tally(*(arrays[f"{name}{sign:+.0f}"] for name in Tally._fields))
            for sign in (() if source else SIDES)
        }
        observed = ObservedTests(*(arrays[name] for name in _OBSERVED))
        count, held = record.n_resamples, source and source.read()
        distribution = PermutationDistribution(observed, count, about["exact"], tallies, held)
        return cls(record, names, distribution, about["df"])

    def _statistics(self, null: Any = 0.0, sign: float = 0.0) -> Floats:
        return sided(self.statistic, sign)

    def _maxima(self, sign: float = 0.0) -> tuple[Floats, Floats | None]:
        count, exact = self.n_resamples, self._distribution.exact
        return self._distribution.maxima(sign), np.full(count, 1 / count) if exact else None

    def _law(self, null: Any, sign: float) -> Floats | None:
        return None if self._df is None else t_pvalues(self.statistic, np.array(self._df), sign)

    def _largest_null(self, members: Mask, sign: float) -> Floats | None:
        held = self._distribution.held
        return None if held is None else sided(held[:, members], sign)

    def _tested(self, null: Any) -> str:
        return "for no effect"

    def _checked_null(self, null: Any) -> Any:
        if np.any(super()._checked_null(null)):
            raise InputError(
                "A permutation test has one null, of no effect. Leave out null, and take any "
                "other effect from the response first; or use dh.bootstrap."
            )
        return 0.0

    def _pvalues(self, null: Any, sign: float, familywise: str | None) -> Floats:
        return self._distribution.pvalues(sign, familywise)

    def _group_test(self, positions: Ints) -> float:
        return self._distribution.group_pvalue(np.isin(np.arange(len(self.estimate)), positions))

    def _floor(self) -> tuple[Any, bool]:
        distribution = self._distribution
        return distribution.share(0, distribution.usable), not distribution.exact

    def _brief(self) -> Columns:
        return {"estimate": self.estimate, "statistic": self.statistic}

    def _columns(self, view: View) -> Columns:
        if view.method != "auto":
            raise InputError(f"{NO_INTERVALS} Leave out method.")
        return self._brief() | self._pvalue_columns(view)

    def _legend(self, view: View, columns: Columns, shown: Ints) -> list[str]:
        adjust, k = self._adjust(view), len(self.estimate)
        family = (
            f"The {adjust} p-values hold for all {k:,} at once. A statistic past "
            f"±{self._threshold(view.level):.4g} has a familywise error of {1 - view.level:.3g}."
        )
        return [*super()._legend(view, columns, shown), *[family] * (k > 1), NO_INTERVALS]

    def _plots(self, view: View, chosen: Ints | None) -> dict[str, Callable[[], plots.Plot]]:
        offered = super()._plots(view, chosen)
        return offered if len(self.estimate) > 1 else {"max-null": offered["max-null"]} | offered
