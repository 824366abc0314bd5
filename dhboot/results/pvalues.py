"""Results that test their parameters, one at a time and as a family."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from dhboot.contracts.arguments import number_between, one_of
from dhboot.contracts.arrays import Floats, Ints, frozen
from dhboot.contracts.targets import in_order, locate
from dhboot.errors import CalibrationWarning, InputError, warn
from dhboot.replicates.quantiles import critical_value
from dhboot.results import adjustments, plots
from dhboot.results.base import Columns, Result
from dhboot.results.options import ADJUSTMENTS, PLAIN, SIGNS, Adjustment, Alternative, View
from dhboot.results.record import Record

Null = ArrayLike | Mapping[str, float]


class ResultWithTests(Result):
    """Inside, a `null` is one number or k, and a `sign` is 1 or −1 for one side and 0 for both."""

    #: The adjustment that `summary` shows.
    _adjustment: ClassVar[str]

    def __init__(self, record: Record, names: Sequence[str], estimate: Floats) -> None:
        super().__init__(record, names)
        self._estimate = frozen(estimate)

    @property
    def estimate(self) -> Floats:
        """The estimate on the data themselves.

        Returns
        -------
        ndarray of shape (k,)

        Examples
        --------
        >>> X = np.random.default_rng(0).normal([0.0, 0.2, 1.0], size=(200, 3))
        >>> result = dh.fit(dh.Mean(), X)
        >>> np.allclose(result.estimate, X.mean(axis=0))
        True
        """
        return self._estimate

    def pvalues(
        self,
        null: Null = 0.0,
        *,
        adjust: Adjustment | None = None,
        alternative: Alternative = "two-sided",
    ) -> Floats:
        """Test that each parameter equals `null`.

        Parameters
        ----------
        null : float, array, dict or Series
            One number, or one for each parameter. A dict or Series goes by its labels, and tests
            the parameters that it leaves out against 0.
        adjust : {None, "step-down", "westfall-young", "holm", "bonferroni", "fdr"}
            For testing all parameters at once. The first two need replicates, and allow for the
            dependence between the parameters.
        alternative : {"two-sided", "greater", "less"}
            Where the parameter lies if it does not equal `null`.

        Returns
        -------
        ndarray of shape (k,)
            NaN for a parameter with no spread, which is no member of the family.

        Examples
        --------
        >>> X = np.random.default_rng(0).normal([0.0, 0.2, 1.0], size=(200, 3))
        >>> result = dh.bootstrap(dh.Mean(), X, scheme="pairs", n_resamples=999, rng=1)
        >>> result.pvalues(adjust="step-down") <= 0.05
        array([False, False,  True])
        >>> bool(result.pvalues({"x2": 1.0})[2] > 0.05)
        True
        """
        return self._tests(null, adjust, SIGNS[one_of("alternative", alternative, SIGNS)], 0.05)

    def group_test(self, members: Any) -> float:
        """Test that all of some parameters are zero, by the largest of their statistics.

        Parameters
        ----------
        members : str, sequence or mask
            Names or positions. A text column's name stands for its indicators.

        Returns
        -------
        float
            The p-value.

        Examples
        --------
        >>> X = np.random.default_rng(0).normal([0.0, 0.2, 1.0], size=(200, 3))
        >>> result = dh.bootstrap(dh.Mean(), X, scheme="pairs", n_resamples=999, rng=1)
        >>> result.group_test(["x0", "x2"])
        0.001
        """
        positions = locate(members, self._names, "members")
        if np.isnan(self._statistics()[positions]).all():
            return float(np.fmin.reduce(self.pvalues()[positions]))
        return self._group_test(positions)

    @abstractmethod
    def _statistics(self) -> Floats:
        """The absolute test statistics against zero: NaN where there is no test."""

    @abstractmethod
    def _threshold(self, level: float) -> float:
        """What `_statistics` must pass, with all parameters tested at once."""

    @abstractmethod
    def _pvalues(self, null: Any, sign: float, familywise: str | None) -> Floats:
        """Unadjusted, or by "westfall-young" or "step-down"."""

    @abstractmethod
    def _group_test(self, positions: Ints) -> float: ...

    def _floor(self) -> tuple[Any, bool]:
        """The least p-value of each parameter, and whether more replicates would lower it."""
        return -1.0, False

    def _tests(self, null: Any, adjust: str | None, sign: float, alpha: float) -> Floats:
        if adjust is not None:
            one_of("adjustment", adjust, ADJUSTMENTS)
        pvalues = self._pvalues(self._checked_null(null), sign, None if adjust in PLAIN else adjust)
        if adjust not in PLAIN:
            return pvalues
        floor, sampled = self._floor()
        count = self.n_resamples
        if limit := adjustments.floor_warning(pvalues, floor, adjust, alpha, count, sampled):
            warn(CalibrationWarning(limit))
        return adjustments.adjusted(pvalues, adjust)

    def _checked_null(self, null: Any) -> Any:
        null = in_order(null, self._names, "null")
        try:
            values = np.broadcast_to(np.asarray(null, np.float64), self.estimate.shape)
            if np.isfinite(values).all():
                return float(values[0]) if (values == values[0]).all() else values
        except (TypeError, ValueError):
            pass
        raise InputError(
            f"null must be one finite number, or {len(self.estimate):,}: one for each parameter."
        )

    def _pvalue_columns(self, view: View) -> Columns:
        adjust = self._adjustment if view.adjust == "auto" else view.adjust
        adjusted = self._tests(0.0, adjust, 0.0, 1 - view.level)
        return {"pvalue": self.pvalues(), "pvalue_adjusted": adjusted}

    def _weakness(self, columns: Columns) -> list[Floats]:
        pvalues = [columns[key] for key in ("pvalue", "pvalue_adjusted") if key in columns]
        return [-np.nan_to_num(self._statistics(), nan=-1), *pvalues]

    def _legend(self, view: View, columns: Columns, shown: Ints) -> list[str]:
        k, alpha = len(self.estimate), 1 - view.level
        passing = np.count_nonzero(columns["pvalue_adjusted"] <= alpha + 1e-12)
        rest = (
            f"… and {k - len(shown):,} more, weaker than these. Of all {k:,}, {passing:,} have an "
            f"adjusted p-value of {alpha:.3g} or less."
        )
        return [rest] if len(shown) < k else []

    def _plots(self, view: View, chosen: Ints | None) -> dict[str, Callable[[], plots.Plot]]:
        return {"manhattan": partial(self._manhattan, view)}

    def _manhattan(self, view: View) -> plots.Plot:
        return plots.Manhattan(self._names, self._statistics(), self._threshold(view.level), view)


class ResultWithMaxNull(ResultWithTests):
    """A result that has the null distribution of its largest statistic."""

    _adjustment = "step-down"

    @property
    def max_null(self) -> Floats:
        """The largest absolute studentized statistic of each null replicate.

        Returns
        -------
        ndarray of shape (B,)

        Examples
        --------
        >>> X = np.random.default_rng(0).normal([0.0, 0.2, 1.0], size=(200, 3))
        >>> result = dh.bootstrap(dh.Mean(), X, scheme="pairs", n_resamples=999, rng=1)
        >>> result.max_null.shape
        (999,)
        """
        maxima = self._maxima()[0]
        return np.where(np.isfinite(maxima), maxima, np.nan)

    def effective_tests(self, alpha: float = 0.05) -> float:
        """How many independent normal tests have the same familywise threshold as these.

        Parameters
        ----------
        alpha : float
            The familywise error.

        Returns
        -------
        float

        Examples
        --------
        >>> X = np.random.default_rng(0).normal([0.0, 0.2, 1.0], size=(200, 3))
        >>> result = dh.bootstrap(dh.Mean(), X, scheme="pairs", n_resamples=999, rng=1)
        >>> round(result.effective_tests())
        3
        """
        threshold = self._threshold(1 - number_between("alpha", alpha, 0, 1))
        return float(alpha / max(2 * special.ndtr(-threshold), 1e-300))

    @abstractmethod
    def _maxima(self) -> tuple[Floats, Floats | None]:
        """Of each null replicate, and their probabilities unless these are equal."""

    def _threshold(self, level: float) -> float:
        maxima, mass = self._maxima()
        return critical_value(maxima, level, mass)

    def _plots(self, view: View, chosen: Ints | None) -> dict[str, Callable[[], plots.Plot]]:
        return super()._plots(view, chosen) | {"max-null": partial(self._max_null_plot, view)}

    def _max_null_plot(self, view: View) -> plots.Plot:
        return plots.MaxNull(*self._maxima(), self._statistics(), self._threshold(view.level), view)
