"""Results that rest on a bootstrap distribution."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import special

from dhboot.contracts.arguments import number_between, one_of
from dhboot.contracts.arrays import Floats, Ints, Mask, frozen
from dhboot.contracts.records import Replay
from dhboot.errors import InputError, warn_of_calibration
from dhboot.replicates.block import Reference
from dhboot.replicates.distribution import BootstrapDistribution
from dhboot.replicates.exact import distribution_of
from dhboot.replicates.intervals import BIAS_CORRECTED, STUDENTIZED, Ends
from dhboot.replicates.matrix import as_matrix
from dhboot.results import plots, tails
from dhboot.results.adjustments import adjusted, without_dependence
from dhboot.results.base import Columns, ResultWithReplay
from dhboot.results.deferred import Deferred
from dhboot.results.intervals import Interval, ResultWithIntervals, symmetric, t_pvalues
from dhboot.results.joint import Hypothesis, JointTest, lengths
from dhboot.results.limits import TABULATED, limit_at, pvalues_against, scores_against
from dhboot.results.options import METHODS, Method, View
from dhboot.results.pvalues import ResultWithMaxNull
from dhboot.results.record import Record
from dhboot.results.storage import Saved

#: The stored arrays that are the fields of a `Reference`, in its order.
_REFERENCE = ("estimate", "centres", "scale", "analytic_errors", "df", "probabilities")
#: With this many degrees of freedom, a statistic need not be studentized to follow the t law.
MANY_DF = 1000


class Region(NamedTuple):
    """A ball in the space of the reported parameters."""

    center: Floats
    radius: float


class BootstrapResult(ResultWithIntervals, ResultWithMaxNull, ResultWithReplay):
    """What `dh.bootstrap`, `dh.subsample` and `dh.little_bootstraps` return.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal([0.0, 0.2, 1.0], size=(200, 3))
    >>> result = dh.bootstrap(dh.Mean(), X, scheme="pairs", n_resamples=999, rng=1)
    >>> result.confidence_interval(simultaneous=True).low > 0.5
    array([False, False,  True])
    """

    _kind = "bootstrap"

    def __init__(
        self,
        record: Record,
        names: Sequence[str],
        distribution: BootstrapDistribution,
        acceleration: Deferred,
        replay: Callable[[int], Replay] | None = None,
        limits: Mapping[str, Floats] = {},
    ) -> None:
        self._distribution, self._reference = distribution, distribution.reference
        super().__init__(record, names, self._reference.estimate)
        self._errors = frozen(distribution.moments.standard_error)
        self._acceleration, self._replay, self._limits = acceleration, replay, dict(limits)

    @property
    def bias(self) -> Floats:
        """The mean of the replicates less the estimate, on the estimate's scale.

        Returns
        -------
        ndarray of shape (k,)

        Examples
        --------
        >>> X = np.random.default_rng(0).normal([0.0, 0.2, 1.0], size=(200, 3))
        >>> result = dh.bootstrap(dh.Mean(), X, scheme="pairs", n_resamples=999, rng=1)
        >>> np.allclose(result.bias, result.replicates.mean(axis=0) - result.estimate)
        True
        """
        return frozen(self._distribution.moments.bias)

    @cached_property
    def replicates(self) -> Any:
        """The refitted estimates, unscaled. Over 2²⁴ numbers it may be lazy: index it.

        Returns
        -------
        array of shape (B, k)

        Examples
        --------
        >>> X = np.random.default_rng(0).normal([0.0, 0.2, 1.0], size=(200, 3))
        >>> result = dh.bootstrap(dh.Mean(), X, scheme="pairs", n_resamples=999, rng=1)
        >>> result.replicates.shape
        (999, 3)
        """
        return as_matrix(self._distribution.source)

    @property
    def probabilities(self) -> Floats:
        """Each replicate's probability: 1/B, except in the exhaustive bootstrap.

        Returns
        -------
        ndarray of shape (B,)

        Examples
        --------
        >>> import warnings
        >>> with warnings.catch_warnings(action="ignore"):  # that five rows are few
        ...     result = dh.bootstrap(dh.Mean(), [1, 2, 4, 8, 9], scheme="exhaustive")
        >>> round(float(result.probabilities.max()), 4)
        0.0384
        """
        mass, count = self._reference.mass, self.n_resamples
        return frozen(np.full(count, 1 / count) if mass is None else mass)

    def confidence_region(self, confidence_level: float = 0.95) -> Region:
        """The Euclidean ball that covers all parameters at once.

        Parameters
        ----------
        confidence_level : float
            Between 0 and 1.

        Returns
        -------
        center : ndarray of shape (k,)
        radius : float

        Examples
        --------
        >>> X = np.random.default_rng(0).normal([0.0, 0.2, 1.0], size=(200, 3))
        >>> result = dh.bootstrap(dh.Mean(), X, scheme="pairs", n_resamples=999, rng=1)
        >>> round(result.confidence_region().radius, 1)
        0.2
        """
        level = number_between("confidence_level", confidence_level, 0, 1)
        self._check_correlations(len(self.estimate))
        return Region(self.estimate, self._distribution.radius(level))

    def monte_carlo_error(
        self, confidence_level: float = 0.95, *, method: Method = "auto"
    ) -> Interval:
        """How far each end of a two-sided interval varies between seeds, as a standard error.

        It halves with four times the replicates.

        Parameters
        ----------
        confidence_level : float
            Of the interval.
        method : str
            As for `confidence_interval`.

        Returns
        -------
        low, high : ndarray of shape (k,)

        Examples
        --------
        >>> X = np.random.default_rng(0).normal([0.0, 0.2, 1.0], size=(200, 3))
        >>> result = dh.bootstrap(dh.Mean(), X, scheme="pairs", n_resamples=999, rng=1)
        >>> result.monte_carlo_error().low < 0.02
        array([ True,  True,  True])
        """
        level = number_between("confidence_level", confidence_level, 0, 1)
        ends = self._ends(self._method(one_of("method", method, METHODS)), (1 - level) / 2)
        return Interval(ends.low_error.copy(), ends.high_error.copy())

    def _contents(self) -> Saved:
        acceleration = self._acceleration.settled()
        arrays = dict(zip(_REFERENCE, vars(self._reference).values(), strict=False))
        arrays |= {"standard_error": self._errors, "bias": self.bias}
        arrays |= {"acceleration": acceleration.value, **self._limits}
        return Saved(arrays, {"absent": acceleration.absent}, self._distribution.source)

    @classmethod
    def _restore(cls, record: Record, names: Sequence[str], contents: Saved, **own: Any) -> Self:
        arrays, about, source, _ = contents
        fields: Any = map(arrays.get, _REFERENCE)
        distribution = distribution_of(source, Reference(*fields), record.method)
        acceleration = Deferred(None, about["absent"], arrays.get("acceleration"))
        limits = {name: arrays[name] for name in TABULATED if arrays.get(name) is not None}
        return cls(record, names, distribution, acceleration, limits=limits, **own)

    def _check_correlations(self, count: int) -> None:
        if self._record.one_way and count > 1:
            raise InputError(
                f"The replicates of {self.scheme!r} vary by one of the two clusterings, so their "
                "correlations are not the estimates'. Use dh.fit or scheme='pairs', or give each "
                "contrast in targets."
            )

    def _covariance(self) -> Floats:
        self._check_correlations(len(self.estimate))
        products = self._distribution.cross_products()
        # Scaled column by column, so that it stays positive where some replicates are missing.
        scale = self._errors / np.maximum(np.diag(products), 1e-300) ** 0.5
        return products * scale * scale[:, None]

    def _joint_test(self, hypothesis: Hypothesis) -> JointTest:
        reference, distribution = self._reference, self._distribution
        if self._record.sparse:
            raise InputError("A Wald test does not hold for the lasso. Use DebiasedLasso.")
        self._check_correlations(len(hypothesis.positions))
        deviations, mass = distribution.deviations(hypothesis.positions)
        deviations = deviations @ hypothesis.contrasts.T
        centred = deviations - mass @ deviations / mass.sum()
        covariance = centred.T * mass @ centred / max(mass.sum() - (reference.mass is None), 1e-300)
        statistic, pvalue = hypothesis.wald(covariance), distribution.least_pvalue
        if not reference.student:
            # The gaps count in the covariance as a replicate does, or they would stand out.
            rows = np.vstack([deviations, hypothesis.gaps])
            *null, own = lengths(rows, covariance + pvalue * np.outer(rows[-1], rows[-1]))
            reaching = mass @ (np.array(null) >= own * (1 - 1e-9))
            pvalue = float(distribution.share(reaching, mass.sum()))
        if reference.student or distribution.outcome.studentized:
            pvalue = max(pvalue, hypothesis.f_pvalue(statistic, reference.df))
        return JointTest(statistic, pvalue)

    def _method(self, method: str) -> str:
        if method == "inverted":
            raise InputError("Inverted intervals need scheme='restricted-wild'. Leave out method.")
        if method in STUDENTIZED and not self._distribution.outcome.studentized:
            raise InputError(
                "Studentized intervals need each replicate's own standard error. Call "
                "dh.bootstrap with studentize=True."
            )
        if method in TABULATED and method not in self._limits:
            raise InputError(
                f"This result has no {method!r} interval. dh.bootstrap of independent units gives "
                "'order-statistic' for Quantile and 'fieller' for relative lifts, but not for "
                "contrasts of them. Leave out method."
            )
        return self._record.method if method == "auto" else method

    def _ends(self, method: str, tail: float) -> Ends:
        if (table := self._limits.get(method)) is not None:
            score, none = special.ndtri(tail), 0 * self.estimate
            return Ends(limit_at(table, score), limit_at(table, -score), none, none)
        if method not in ("normal", "t"):
            acceleration = self._acceleration.get() if method.endswith("bca") else None
            return self._distribution.ends(method, tail, acceleration)
        moments, df = self._distribution.moments, self._reference.df if method == "t" else None
        low, high = symmetric(self.estimate, self._errors, df, tail)
        count = np.maximum(moments.usable, 1) if self._reference.mass is None else np.inf
        error = (high - low) / 2 * np.sqrt(np.maximum(moments.kurtosis - 1, 0) / (4 * count))
        return Ends(low, high, error, error)

    def _interval(self, level: float, method: str, sign: float, joint: bool) -> Interval:
        resolved, tail = self._method(method), (1 - level) / (1 if sign else 2)
        if joint and method in BIAS_CORRECTED:
            raise InputError(f"method={method!r} has no simultaneous form. Leave method out.")
        own = Interval(*self._ends(resolved, tail)[:2])
        short = self._reference.mass is None and (self.n_resamples + 1) * tail < 1 - 1e-9
        if short and (joint or resolved not in ("normal", "t", *TABULATED)):
            warn_of_calibration(
                f"{self.n_resamples:,} replicates do not reach a tail of {tail:.3g}, so these "
                f"intervals are too narrow. Raise n_resamples to {round(10 / tail) - 1:,}."
            )
        if not joint or (count := np.count_nonzero(self._errors > 0)) < 2:
            return own
        if self._record.one_way:  # Bonferroni's bound needs no correlations
            own = Interval(*self._ends(resolved, tail / count)[:2])
        low, high = self._joint(level, method, sign)
        return Interval(np.fmin(low, own.low), np.fmax(high, own.high))

    def _joint(self, level: float, method: str, sign: float) -> Interval:
        resolved, unit, of = self._method(method), self._errors, "standardized"
        if resolved in STUDENTIZED:
            unit, of = self._distribution.moments.unit, "pivots"
        threshold = partial(self._distribution.critical_value, of)
        if method in ("percentile", "basic") or sign:
            each = level if sign else (1 + level) / 2
            down, up = threshold(1.0, each), threshold(-1.0, each)
            if method == "percentile":
                down, up = up, down
        else:
            down = up = threshold(0.0, level)
        if (table := self._limits.get(resolved)) is not None:
            return Interval(limit_at(table, -down), limit_at(table, up))
        if resolved == "t" and (df := self._reference.df) is not None:
            down, up = (-special.stdtrit(df, special.ndtr(-z)) for z in (down, up))
        return Interval(self.estimate - down * unit, self.estimate + up * unit)

    @property
    def _least_pvalue(self) -> float:
        return self._distribution.least_pvalue

    def _floor(self) -> tuple[Any, bool]:
        distribution = self._distribution
        return distribution.share(0, distribution.moments.usable), self._reference.mass is None

    def _statistics(self, null: Any = 0.0, sign: float = 0.0) -> Floats:
        return self._distribution.observed(null, sign)

    def _maxima(self, sign: float = 0.0) -> tuple[Floats, Floats | None]:
        maxima = self._distribution.maxima("null", sign)
        return maxima if (self._errors > 0).any() else np.zeros(len(maxima)), self._reference.mass

    def _threshold(self, level: float) -> float:
        varies = (self._errors > 0).any()
        return self._distribution.critical_value("null", 0.0, level) if varies else 0.0

    def _law(self, null: Any, sign: float) -> Floats | None:
        reference, distribution = self._reference, self._distribution
        if (table := self._limits.get(self._record.method)) is not None:
            return pvalues_against(table, null, sign)
        if (df := reference.df) is None or (reference.errors is None and not reference.student):
            return None
        pvalues = t_pvalues((self.estimate - null) / distribution.moments.unit, df, sign)
        if reference.student:
            return pvalues
        # Replicates that spread more than the analytic error says, as blocks can, have no t law.
        agree = self._errors < (1.1 + 4 / self.n_resamples**0.5) * reference.errors
        pivotal = distribution.outcome.studentized | (df >= MANY_DF)
        return np.where(agree & pivotal, pvalues, np.nan)

    def _largest_null(self, members: Mask, sign: float) -> Floats | None:
        return self._distribution.largest(members, sign, tails.MAX_FITTED + 1)

    def _spread_pvalues(self, null: Any, sign: float, familywise: str | None) -> Floats:
        distribution = self._distribution
        table = self._limits.get(self._record.method)
        has_law = self._reference.student or table is not None
        if has_law and (exact := self._law(null, sign)) is not None:
            # The test that goes with the interval, rounded up to what B replicates can show.
            steps = distribution.moments.usable + 1
            own = np.maximum(np.ceil(exact * steps), 1) / steps
        else:
            own = distribution.pvalues(null, sign)
        if self._record.method == "guarded" and (df := self._reference.df) is not None:
            t = (self.estimate - null) / distribution.moments.unit
            own = np.maximum(own, t_pvalues(t, df, sign))
        if familywise is None:
            return own
        if self._record.one_way:
            own = without_dependence(own, familywise)
        if table is not None:  # the replicates give only the dependence of these scores
            null = self.estimate - scores_against(table, null) * distribution.moments.unit
        return np.maximum(distribution.familywise(null, sign, familywise == "step-down"), own)

    def _group_test(self, positions: Ints) -> float:
        pvalue = self._distribution.group_pvalue(np.isin(np.arange(len(self.estimate)), positions))
        if self._record.one_way:
            return max(pvalue, np.nanmin(adjusted(self.pvalues()[positions], "bonferroni")))
        if self._reference.student:
            return max(pvalue, np.nanmin(self.pvalues()[positions]))
        return pvalue

    def _legend(self, view: View, columns: Columns, shown: Ints) -> list[str]:
        legend = super()._legend(view, columns, shown)
        ends = np.maximum(*self.monte_carlo_error(view.level, method=view.method))[shown]
        widths = (columns["high"] - columns["low"])[shown]
        if (most := (ends[widths > 0] / widths[widths > 0]).max(initial=0)) > 0:
            error = f"Their ends have a Monte Carlo error of up to {most:.1%} of the width."
            legend.insert(-1, error)
        return legend

    def _plots(self, view: View, chosen: Ints | None) -> dict[str, Callable[[], plots.Plot]]:
        own = {"distribution": partial(self._distribution_plot, view, chosen)}
        others = super()._plots(view, chosen)
        one = len(self.estimate if chosen is None else chosen) == 1
        return own | others if one else others | own

    def _distribution_plot(self, view: View, chosen: Ints | None) -> plots.Plot:
        if chosen is not None and len(chosen) > 1:
            raise InputError("A distribution is of one parameter. Name it, as in parameter='x0'.")
        j = (self._strongest(replace(view, top=1)) if chosen is None else chosen)[0]
        reference, estimate, count = self._reference, self.estimate[j], self.n_resamples
        # A million of them draw the same picture as all.
        some = np.sort(np.random.default_rng(0).integers(count, size=2**20))
        some = some if count > len(some) else np.arange(count)
        values = np.asarray(self.replicates[:, j])[some]
        mass = None if reference.mass is None else reference.mass[some]
        centres = reference.centres[some // (count // len(reference.centres)), j]
        rescaled = reference.scale[j] != 1 or (centres != estimate).any()
        values = estimate + reference.scale[j] * (values - centres)
        low, high = self.confidence_interval(view.level, method=view.method)
        marks = (estimate, low[j], high[j])
        return plots.Distribution(self._names[j], values, mass, rescaled, marks, view)
