"""Results that test their parameters, one at a time and as a family."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from dhboot.contracts.arguments import flag, number_between, one_of
from dhboot.contracts.arrays import Floats, Ints, Mask, frozen
from dhboot.contracts.targets import in_order, locate
from dhboot.errors import InputError, listing, warn_of_calibration
from dhboot.replicates.quantiles import critical_value, mass_at_least
from dhboot.results import adjustments, plots, scan_plots, tails, text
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
        tail: bool | None = None,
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
        tail : bool, optional
            Whether to go below 1/(B + 1). A p-value that rests on fewer than ten replicates then
            comes from the t law if the test is a t test, and otherwise from a generalised Pareto
            tail fitted to the largest null statistics. By default only Holm, Bonferroni and FDR do
            so, by the t law alone, and where the parameters are too many for B to reach 0.05.

        Returns
        -------
        ndarray of shape (k,)
            NaN for a parameter with no spread, which is no member of the family.

        Examples
        --------
        >>> X = np.random.default_rng(0).normal([0.0, 0.2, 1.0], size=(200, 3))
        >>> result = dh.bootstrap(dh.Mean(), X, scheme="pairs", n_resamples=999, rng=1)
        >>> result.pvalues(adjust="step-down") <= 0.001
        array([False, False,  True])
        >>> bool(result.pvalues({"x2": 1.0})[2] > 0.05)
        True
        """
        sign = SIGNS[one_of("alternative", alternative, SIGNS)]
        return self._tests(View(adjust=adjust, null=null, tail=tail), sign)[1]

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
        return float(self._group_test(positions))

    @abstractmethod
    def _statistics(self, null: Any = 0.0, sign: float = 0.0) -> Floats:
        """The test statistics, large against the null: NaN where there is no test."""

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

    def _below_floor(self, pvalues: Floats, null: Any, sign: float, fit: bool) -> Floats:
        """Unadjusted p-values with their tail: by the test's law or, if `fit`, a fitted one."""
        return pvalues

    def _familywise_below_floor(self, pvalues: Floats, own: Floats, *test: Any) -> Floats:
        return pvalues

    def _goes_below(self, adjust: str | None, tail: bool | None) -> bool:
        floor, sampled = self._floor()
        if tail is not None:
            return flag("tail", tail) and sampled
        return sampled and adjust in PLAIN and len(self.estimate) * np.min(floor) > 0.05

    def _tests(self, view: View, sign: float = 0.0) -> tuple[Floats, Floats]:
        """The p-values, unadjusted and adjusted."""
        null, adjust = self._checked_null(view.null), view.adjust
        if adjust is not None:
            one_of("adjustment", adjust, ADJUSTMENTS)
        own = self._pvalues(null, sign, None)
        if below := self._goes_below(adjust, view.tail):
            own = self._below_floor(own, null, sign, bool(view.tail))
        if adjust is None:
            return own, own
        if adjust not in PLAIN:
            joint = self._pvalues(null, sign, adjust)
            return own, self._familywise_below_floor(joint, own, null, sign) if below else joint
        floor, sampled = self._floor()
        about = (1 - view.level, self.n_resamples, sampled)
        fitted = below and view.tail
        if not fitted and (limit := adjustments.floor_warning(own, floor, adjust, *about)):
            warn_of_calibration(limit)
        return own, adjustments.adjusted(own, adjust)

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

    def _adjust(self, view: View) -> Any:
        return self._adjustment if view.adjust == "auto" else view.adjust

    def _pvalue_columns(self, view: View) -> Columns:
        own, adjusted = self._tests(replace(view, adjust=self._adjust(view)))
        null = self._checked_null(view.null)
        columns = {"pvalue": own, "pvalue_adjusted": adjusted}
        return columns | {"null": null} if np.ndim(null) else columns

    def _weakness(self, view: View, columns: Columns) -> list[Floats]:
        pvalues = [columns[key] for key in ("pvalue", "pvalue_adjusted") if key in columns]
        return [-np.nan_to_num(self._statistics(self._checked_null(view.null)), nan=-1), *pvalues]

    def _about(self, view: View) -> dict[str, Any]:
        null = self._checked_null(view.null)
        about = {"confidence_level": view.level, "adjust": self._adjust(view)}
        return about if np.ndim(null) else about | {"null": null}

    def _tested(self, null: Any) -> str:
        return "against " + ("each one's null" if np.ndim(null) else f"{null:.15g}")

    def _legend(self, view: View, columns: Columns, shown: Ints) -> list[str]:
        k, alpha, null = len(self.estimate), 1 - view.level, self._checked_null(view.null)
        passing = np.count_nonzero(columns["pvalue_adjusted"] <= alpha + 1e-12)
        rest = (
            f"… and {k - len(shown):,} more, weaker than these. Of all {k:,}, {passing:,} have an "
            f"adjusted p-value of {alpha:.3g} or less."
        )
        tested = f"P-values test {self._tested(null)}"
        if (columns["pvalue"] < (floor := self._floor()[0])).any():
            law = "the test's law" + " or a fitted tail" * bool(view.tail)
            tested += f"; those below {text.pvalue(tails.MIN_COUNT * np.min(floor))} follow {law}"
        return [rest] * (len(shown) < k) + [f"{tested}."]

    def _plots(self, view: View, chosen: Ints | None) -> dict[str, Callable[[], plots.Plot]]:
        return {"manhattan": partial(self._manhattan, view), "qq": partial(self._qq, view)}

    def _page_plots(self, view: View) -> list[plots.Plot]:
        k = len(self.estimate)
        spare = {"manhattan": k <= view.top, "qq": k <= view.top, "max-null": k == 1}
        offered = self._plots(view, None)
        spare["forest"] = k == 1 and "distribution" in offered
        kinds = [kind for kind in offered if not spare.get(kind)] or list(offered)[:1]
        return [offered[kind]() for kind in kinds]

    def _manhattan(self, view: View) -> plots.Plot:
        heights = self._statistics(self._checked_null(view.null))
        threshold, places = self._threshold(view.level), self._record.annotations
        return scan_plots.Manhattan(self._names, heights, threshold, view, places)

    def _qq(self, view: View) -> plots.Plot:
        null = self._checked_null(view.null)
        pvalues = self._pvalues(null, 0.0, None)
        if self._goes_below(None, view.tail is not False):
            pvalues = self._below_floor(pvalues, null, 0.0, bool(view.tail))
        return scan_plots.QQ(pvalues, float(np.min(self._floor()[0])), view)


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

    def threshold(self, alpha: float = 0.05) -> float:
        """The absolute statistic that a parameter must pass, with all of them tested at once.

        Parameters
        ----------
        alpha : float
            The familywise error: the chance that any true null passes.

        Returns
        -------
        float
            A quantile of `max_null`. What passes it has a Westfall-Young p-value of `alpha` or
            less.

        Examples
        --------
        >>> X = np.random.default_rng(0).normal([0.0, 0.2, 1.0], size=(200, 3))
        >>> result = dh.bootstrap(dh.Mean(), X, scheme="pairs", n_resamples=999, rng=1)
        >>> round(result.threshold(0.05), 1)
        2.4
        """
        floor, sampled = self._floor()
        if number_between("alpha", alpha, 0, 1) < np.min(floor) * (1 - 1e-9):
            remedy = f"n_resamples to {round(10 / alpha) - 1:,}" if sampled else "alpha"
            warn_of_calibration(
                f"{self.n_resamples:,} replicates do not reach a tail of {alpha:.3g}, so this "
                f"threshold is too low. Raise {remedy}."
            )
        return self._threshold(1 - alpha)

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
    def _maxima(self, sign: float = 0.0) -> tuple[Floats, Floats | None]:
        """Of each null replicate, and their probabilities unless these are equal."""

    def _law(self, null: Any, sign: float) -> Floats | None:
        """The p-values of the t law, if the test is a t test: NaN where it is not."""
        return None

    def _largest_null(self, members: Mask, sign: float) -> Floats | None:
        """A column for each member, with its largest null statistics or all of them."""
        return None

    def _below_floor(self, pvalues: Floats, null: Any, sign: float, fit: bool) -> Floats:
        floors = np.broadcast_to(self._floor()[0], pvalues.shape)
        counts, totals = np.round(pvalues / floors) - 1, 1 / floors - 1
        statistics, found = self._statistics(null, sign), np.full(len(pvalues), np.nan)
        few = (counts < tails.MIN_COUNT) & ~np.isnan(statistics)
        if (law := self._law(null, sign)) is not None:
            passing = mass_at_least(self._maxima(sign)[0], statistics[few])
            k = int(np.count_nonzero(~np.isnan(statistics)))
            found[few] = tails.held_to_maxima(law[few], passing, self.n_resamples, k)
        if fit and (rest := few & np.isnan(found)).any():
            if (largest := self._largest_null(rest, sign)) is not None:
                for j, column in zip(np.flatnonzero(rest), largest.T, strict=True):
                    (found[j],) = tails.fitted(column, statistics[[j]], totals[j])
            if len(stuck := np.flatnonzero(rest & np.isnan(found) & (counts == 0))):
                self._no_tail(listing([self._names[j] for j in stuck.tolist()]))
        sound = ~np.isnan(found) & ~tails.contradicted(found, counts, totals)
        return np.where(sound, np.clip(found, 1e-300, (tails.MIN_COUNT + 1) * floors), pvalues)

    def _familywise_below_floor(self, pvalues: Floats, own: Floats, *test: Any) -> Floats:
        (null, sign), floor = test, 1 / (self.n_resamples + 1)
        statistics = self._statistics(null, sign)
        few = (pvalues < (tails.MIN_COUNT + 0.5) * floor) & ~np.isnan(statistics)
        found = tails.fitted(self._maxima(sign)[0], statistics[few], self.n_resamples)
        if few.any() and np.isnan(found).all():
            self._no_tail("the largest statistic")
            return pvalues
        pvalues = pvalues.copy()
        pvalues[few] = np.minimum(np.maximum(found, own[few]), (tails.MIN_COUNT + 1) * floor)
        return pvalues

    def _no_tail(self, whose: str) -> None:
        warn_of_calibration(
            f"No generalised Pareto tail fits the {self.n_resamples:,} null values of {whose}, "
            "as happens if they are few or tied, so p-values stop at 1/(B + 1) there. Raise "
            "n_resamples to go lower."
        )

    def _about(self, view: View) -> dict[str, Any]:
        many = len(self.estimate) > 1
        return super()._about(view) | ({"threshold": self._threshold(view.level)} if many else {})

    def _threshold(self, level: float) -> float:
        maxima, mass = self._maxima()
        return critical_value(maxima, level, mass)

    def _plots(self, view: View, chosen: Ints | None) -> dict[str, Callable[[], plots.Plot]]:
        return super()._plots(view, chosen) | {"max-null": partial(self._max_null_plot, view)}

    def _max_null_plot(self, view: View) -> plots.Plot:
        observed = self._statistics(self._checked_null(view.null))
        return plots.MaxNull(*self._maxima(), observed, self._threshold(view.level), view)
