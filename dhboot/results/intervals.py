"""Results that have standard errors and confidence intervals."""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
from scipy import special

from dhboot.contracts.arguments import flag, number_between, one_of
from dhboot.contracts.arrays import Floats, Ints, sided
from dhboot.errors import InputError
from dhboot.replicates.intervals import BIAS_CORRECTED
from dhboot.results import plots
from dhboot.results.base import Columns
from dhboot.results.joint import Hypothesis, JointTest
from dhboot.results.options import METHODS, SIGNS, Adjustment, Alternative, Method, View
from dhboot.results.pvalues import Null, ResultWithTests

if TYPE_CHECKING:
    import pandas as pd

#: Past this many parameters a covariance matrix is refused.
MAX_COVARIED = 10_000
_METHOD_NAMES = {
    "bca": "BCa",
    "expanded-bca": "expanded BCa",
    "guarded": "guarded studentized",
    "bc": "bias-corrected",
    "fieller": "Fieller",
}


class Interval(NamedTuple):
    """The ends of each parameter's interval, of shape (k,)."""

    low: Floats
    high: Floats


def symmetric(estimate: Floats, error: Floats, df: Floats | None, tail: float) -> Interval:
    half = -error * (special.ndtri(tail) if df is None else special.stdtrit(df, tail))
    return Interval(estimate - half, estimate + half)


def t_pvalues(t: Floats, df: Floats, sign: float) -> Floats:
    return 2 * special.stdtr(df, -np.abs(t)) if sign == 0 else special.stdtr(df, -sign * t)


class ResultWithIntervals(ResultWithTests):
    _errors: Floats

    @property
    def standard_error(self) -> Floats:
        """Each estimate's standard error: analytic for `fit`, else from the replicates.

        Returns
        -------
        ndarray of shape (k,)

        Examples
        --------
        >>> X = np.random.default_rng(0).normal([0.0, 0.2, 1.0], size=(200, 3))
        >>> result = dh.fit(dh.Mean(), X)
        >>> np.allclose(result.standard_error, X.std(axis=0, ddof=1) / 200**0.5)
        True
        """
        return self._errors

    def covariance(self) -> Floats:
        """The covariance of the estimates, for up to 10,000 parameters.

        Returns
        -------
        ndarray of shape (k, k)

        Examples
        --------
        >>> X = np.random.default_rng(0).normal([0.0, 0.2, 1.0], size=(200, 3))
        >>> result = dh.fit(dh.Mean(), X)
        >>> np.allclose(result.covariance(), np.cov(X.T) / 200)
        True
        """
        if (k := len(self.estimate)) > MAX_COVARIED:
            raise InputError(
                f"The covariance of {k:,} parameters is too large: {MAX_COVARIED:,} is the most. "
                "Choose fewer with targets."
            )
        return self._covariance()

    def confidence_interval(
        self,
        confidence_level: float = 0.95,
        *,
        method: Method = "auto",
        alternative: Alternative = "two-sided",
        simultaneous: bool = False,
    ) -> Interval:
        """A confidence interval for each parameter.

        Parameters
        ----------
        confidence_level : float
            Between 0 and 1.
        method : str
            "percentile", "basic", "normal", "t", "bc", "bca", "expanded-bca" (with Student's
            quantiles), "studentized", "guarded" (the same, widened to hold the t interval) or, for
            "restricted-wild", "inverted": the nulls that its test does not reject.
            "auto" is the one that suits the scheme. `fit` and `jackknife` have "t" and "normal".
        alternative : {"two-sided", "greater", "less"}
            With "less" low is −inf, and with "greater" high is inf.
        simultaneous : bool
            Whether the intervals are to cover all reported parameters at once.

        Returns
        -------
        low, high : ndarray of shape (k,)

        Examples
        --------
        >>> X = np.random.default_rng(0).normal([0.0, 0.2, 1.0], size=(200, 3))
        >>> result = dh.bootstrap(dh.Mean(), X, scheme="pairs", n_resamples=999, rng=1)
        >>> low, high = result.confidence_interval(0.9)
        >>> np.allclose(low, np.quantile(result.replicates, 0.05, axis=0))
        True
        """
        level = number_between("confidence_level", confidence_level, 0, 1)
        one_of("method", method, METHODS)
        sign = SIGNS[one_of("alternative", alternative, SIGNS)]
        low, high = self._interval(level, method, sign, flag("simultaneous", simultaneous))
        open_end = np.where(np.isnan(self.estimate), np.nan, np.inf)
        low, high = -open_end if sign < 0 else low.copy(), open_end if sign > 0 else high.copy()
        return Interval(low, high)

    def summary(
        self,
        confidence_level: float = 0.95,
        *,
        method: Method = "auto",
        adjust: Adjustment | Literal["auto"] = "auto",
        null: Null = 0.0,
        tail: bool | None = None,
    ) -> "pd.DataFrame":
        """A table with a row for each parameter.

        Parameters
        ----------
        confidence_level : float
            Of the individual and the simultaneous intervals.
        method : str
            As for `confidence_interval`.
        adjust : str
            As for `pvalues`. "auto" is step-down for a bootstrap, and otherwise Holm's.
        null, tail
            As for `pvalues`. For a ratio, `null=1` is the usual test.

        Returns
        -------
        pandas.DataFrame
            The columns are name, estimate, standard_error, low, high, pvalue, pvalue_adjusted,
            simultaneous_low and simultaneous_high. What else describes a parameter, such as a
            variant's position, follows its name. `attrs` has the level, the method, the adjustment
            and the null, which is a column if it differs among the parameters.

        Examples
        --------
        >>> X = np.random.default_rng(0).normal([0.0, 0.2, 1.0], size=(200, 3))
        >>> result = dh.fit(dh.Mean(), X)
        >>> result.summary().query("pvalue_adjusted < 0.001")["name"].tolist()
        ['x2']
        """
        return self._frame(View(confidence_level, method, adjust, null=null, tail=tail))

    def joint_test(self, members: Any, null: Null = 0.0) -> JointTest:
        """A Wald test that some parameters, or contrasts of them, all equal `null`.

        The statistic is held against the replicates, with the null imposed under
        "restricted-wild". Where intervals are t intervals, it is held against the F law.

        Parameters
        ----------
        members : str, sequence, mask, dict or array
            Names or positions, or contrasts as for `targets`. A text column's name stands for its
            indicators.
        null : float, array or dict
            One number, or one for each member.

        Returns
        -------
        statistic : float
            About χ² with a degree of freedom for each member.
        pvalue : float

        Examples
        --------
        >>> X = np.random.default_rng(0).normal([0.0, 0.2, 1.0], size=(200, 3))
        >>> result = dh.fit(dh.Mean(), X)
        >>> result.joint_test(["x0", "x2"], null=[0, 1]).pvalue > 0.05
        True
        >>> result.joint_test({"x1": 1, "x2": -1}).pvalue < 0.001
        True
        """
        return self._joint_test(Hypothesis.of(members, null, self._names, self.estimate))

    @abstractmethod
    def _joint_test(self, hypothesis: Hypothesis) -> JointTest: ...

    @abstractmethod
    def _covariance(self) -> Floats: ...

    @abstractmethod
    def _interval(self, level: float, method: str, sign: float, joint: bool) -> Interval: ...

    @abstractmethod
    def _spread_pvalues(self, null: Any, sign: float, familywise: str | None) -> Floats:
        """`_pvalues`, for the parameters that vary."""

    def _pvalues(self, null: Any, sign: float, familywise: str | None) -> Floats:
        errors, gap = self.standard_error, self.estimate - null
        # What does not vary is known for certain, in a perfect fit or as one of a lasso's zeros.
        rounding = 1e-11 * np.fmax.reduce(np.abs(self.estimate))
        apart = sided(gap, sign) > rounding
        certain = np.where(np.isnan(gap + errors), np.nan, np.where(apart, self._least_pvalue, 1))
        if not (errors > 0).any():
            return certain
        pvalues = self._spread_pvalues(null, sign, familywise)
        return np.where(errors == 0, certain, pvalues) if self._record.sparse else pvalues

    @property
    def _least_pvalue(self) -> float:
        return 0.0

    def _brief(self) -> Columns:
        return {"estimate": self.estimate, "standard_error": self.standard_error}

    def _interval_columns(self, view: View) -> tuple[Interval, Interval]:
        # Bias corrections have no simultaneous form.
        joint: Method = "auto" if view.method in BIAS_CORRECTED else view.method
        own = self.confidence_interval(view.level, method=view.method)
        return own, self.confidence_interval(view.level, method=joint, simultaneous=True)

    def _columns(self, view: View) -> Columns:
        own, joint = self._interval_columns(view)
        ends = {"simultaneous_low": joint.low, "simultaneous_high": joint.high}
        return self._brief() | own._asdict() | self._pvalue_columns(view) | ends

    def _about(self, view: View) -> dict[str, Any]:
        method = self._record.method if view.method == "auto" else view.method
        return super()._about(view) | {"method": method}

    def _legend(self, view: View, columns: Columns, shown: Ints) -> list[str]:
        method = self._record.method if view.method == "auto" else view.method
        legend = f"{view.percent} {_METHOD_NAMES.get(method, method)} intervals"
        if (k := len(self.estimate)) > 1:
            joint = f"the simultaneous ones and the {self._adjust(view)} p-values"
            legend += f"; {joint} hold for all {k:,} at once"
        *hidden, tested = super()._legend(view, columns, shown)
        return [*hidden, f"{legend}.", tested]

    def _plots(self, view: View, chosen: Ints | None) -> dict[str, Callable[[], plots.Plot]]:
        forest = {"forest": partial(self._forest, view, chosen)}
        others = super()._plots(view, chosen)
        many = chosen is None and len(self.estimate) > view.top
        return others | forest if many else forest | others

    def _forest(self, view: View, chosen: Ints | None) -> plots.Plot:
        shown = self._strongest(view) if chosen is None else chosen
        null = np.broadcast_to(self._checked_null(view.null), self.estimate.shape)
        numbers = (self.estimate, self._errors, null, *self._interval_columns(view))
        return plots.Forest(self._names, shown, *numbers, view, self._record.lifts)
