"""Results that rest on a standard error and Student's t: those of `fit` and `jackknife`."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import special

from dhboot.contracts.arrays import Floats, Ints, frozen, sided
from dhboot.contracts.records import Replay
from dhboot.errors import InputError
from dhboot.replicates.matrix import as_matrix
from dhboot.replicates.sources import ReplicateSource
from dhboot.results.base import ResultWithReplay
from dhboot.results.deferred import Deferred
from dhboot.results.intervals import Interval, ResultWithIntervals, symmetric, t_pvalues
from dhboot.results.joint import Hypothesis, JointTest
from dhboot.results.record import Record
from dhboot.results.storage import DEVIATIONS, Saved

#: Past this many parameters, a store or a pickle does not compute the covariance to keep it.
MAX_STORED_COVARIANCE = 2048


class FitResult(ResultWithIntervals):
    """What `dh.fit` returns: t intervals and tests, adjusted by Šidák's and Holm's methods.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal([0.0, 0.2, 1.0], size=(200, 3))
    >>> result = dh.fit(dh.Mean(), X)
    >>> result.confidence_interval().low > 0.5
    array([False, False,  True])
    """

    _kind, _adjustment = "fit", "holm"

    def __init__(
        self,
        record: Record,
        names: Sequence[str],
        estimate: Floats,
        errors: Floats,
        df: Floats | float,
        covariance: Deferred,
    ) -> None:
        super().__init__(record, names, estimate)
        self._errors, self._deferred = frozen(errors), covariance
        self._df = np.broadcast_to(np.asarray(df, np.float64), self.estimate.shape)

    @property
    def degrees_of_freedom(self) -> Floats:
        """Those of each parameter's t interval and test.

        Returns
        -------
        ndarray of shape (k,)

        Examples
        --------
        >>> dh.fit(dh.Mean(), [1.0, 2.0, 3.0, 6.0]).degrees_of_freedom
        array([3.])
        """
        return self._df

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_deferred": self._settled()}

    def _settled(self) -> Deferred:
        return self._deferred.settled(len(self.estimate) <= MAX_STORED_COVARIANCE)

    def _contents(self) -> Saved:
        covariance = self._settled()
        arrays = {"estimate": self.estimate, "standard_error": self._errors, "df": self._df}
        return Saved({**arrays, "covariance": covariance.value}, {"absent": covariance.absent})

    @classmethod
    def _restore(cls, record: Record, names: Sequence[str], contents: Saved, **own: Any) -> Self:
        covariance = Deferred(None, contents.about["absent"], contents.arrays.get("covariance"))
        estimate, errors, df = (contents.arrays[k] for k in ("estimate", "standard_error", "df"))
        return cls(record, names, estimate, errors, df, covariance, **own)

    def _covariance(self) -> Floats:
        return self._deferred.get().copy()

    def _interval(self, level: float, method: str, sign: float, joint: bool) -> Interval:
        if method not in ("auto", "t", "normal"):
            raise InputError(
                f"method={method!r} needs bootstrap replicates. Use 't' or 'normal' here, or "
                "call dh.bootstrap."
            )
        tail = self._joint_tail(level, sign) if joint else 1 - level
        df = None if method == "normal" else self._df
        return symmetric(self.estimate, self._errors, df, tail if sign else tail / 2)

    def _joint_tail(self, level: float, sign: float) -> float:
        """Šidák's inequality holds for two sides, and Bonferroni's for one."""
        k = max(int(np.count_nonzero(self._errors > 0)), 1)
        return (1 - level) / k if sign else -float(np.expm1(np.log(level) / k))

    def _t(self, null: Any) -> Floats:
        return (self.estimate - null) / np.where(self._errors > 0, self._errors, np.nan)

    def _statistics(self, null: Any = 0.0, sign: float = 0.0) -> Floats:
        return sided(self._t(null), sign)

    def _threshold(self, level: float) -> float:
        return float(-special.stdtrit(np.nanmedian(self._df), self._joint_tail(level, 0) / 2))

    def _spread_pvalues(self, null: Any, sign: float, familywise: str | None) -> Floats:
        if familywise:
            raise InputError(
                "Westfall-Young and step-down p-values need bootstrap replicates. Use "
                "adjust='holm' here, or call dh.bootstrap."
            )
        return t_pvalues(self._t(null), self._df, sign)

    def _joint_test(self, hypothesis: Hypothesis) -> JointTest:
        positions, contrasts, _ = hypothesis
        own = self.covariance()[np.ix_(positions, positions)]
        statistic = hypothesis.wald(contrasts @ own @ contrasts.T)
        # The textbook's covariances keep the textbook's F test.
        hotelling = self._record.tuning.get("covariance") in (None, "cr2", "cr3")
        return JointTest(statistic, hypothesis.f_pvalue(statistic, self._df, hotelling))

    def _group_test(self, positions: Ints) -> float:
        pvalues = self.pvalues()[positions]
        least, count = np.nanmin(pvalues), np.count_nonzero(~np.isnan(pvalues))
        return float(-special.expm1(count * special.log1p(-least)))


class JackknifeResult(FitResult, ResultWithReplay):
    """What `dh.jackknife` returns: a `FitResult` with the leave-out estimates and their bias.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal([0.0, 0.2, 1.0], size=(200, 3))
    >>> result = dh.jackknife(dh.Mean(), X)
    >>> result.n_resamples
    200
    """

    _kind = "jackknife"

    def __init__(
        self,
        *fit: Any,
        bias: Floats,
        deviations: ReplicateSource,
        deleted: int,
        replay: Callable[[int], Replay] | None = None,
    ) -> None:
        super().__init__(*fit)
        self._bias, self._deviations, self._deleted = frozen(bias), deviations, deleted
        self._replay = replay

    @property
    def bias(self) -> Floats:
        """(n − 1)(θ₍.₎ − θ̂), where θ₍.₎ is the mean of the leave-out estimates.

        Returns
        -------
        ndarray of shape (k,)

        Examples
        --------
        >>> X = np.random.default_rng(0).normal([0.0, 0.2, 1.0], size=(200, 3))
        >>> result = dh.jackknife(dh.Mean(), X)
        >>> np.allclose(result.bias, 0)
        True
        """
        return self._bias

    @cached_property
    def replicates(self) -> Any:
        """The estimate without each row or cluster. If large it is lazy: index it.

        Returns
        -------
        array of shape (B, k)

        Examples
        --------
        >>> X = np.random.default_rng(0).normal([0.0, 0.2, 1.0], size=(200, 3))
        >>> result = dh.jackknife(dh.Mean(), X)
        >>> np.allclose(result.replicates[0], X[1:].mean(axis=0))
        True
        """
        return as_matrix(self._deviations, self.estimate)

    @cached_property
    def pseudovalues(self) -> Any:
        """nθ̂ − (n − 1)θ₍ᵢ₎, and its like for delete-d. If large it is lazy: index it.

        Returns
        -------
        array of shape (B, k)

        Examples
        --------
        >>> X = np.random.default_rng(0).normal([0.0, 0.2, 1.0], size=(200, 3))
        >>> result = dh.jackknife(dh.Mean(), X)
        >>> np.allclose(result.pseudovalues, X)
        True
        """
        return as_matrix(self._deviations, self.estimate, 1 - self._record.n_units / self._deleted)

    def _contents(self) -> Saved:
        arrays, about, *_ = super()._contents()
        about = {**about, "deleted": self._deleted}
        return Saved({**arrays, "bias": self.bias}, about, self._deviations, DEVIATIONS)

    @classmethod
    def _restore(cls, record: Record, names: Sequence[str], contents: Saved, **_: Any) -> Self:
        own = {"bias": contents.arrays["bias"], "deleted": contents.about["deleted"]}
        return super()._restore(record, names, contents, deviations=contents.source, **own)
