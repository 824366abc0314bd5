"""Results of the restricted wild bootstrap: tests with the null imposed, and their inversion."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np

from dhboot.contracts.arrays import Floats, Ints, Mask, frozen, sided
from dhboot.contracts.records import Replay, RestrictedTests
from dhboot.errors import InputError, listing, warn_of_calibration
from dhboot.kernels.restricted import statistics
from dhboot.replicates.intervals import Ends
from dhboot.replicates.quantiles import critical_value
from dhboot.results.adjustments import adjusted, without_dependence
from dhboot.results.bootstrap import BootstrapResult
from dhboot.results.intervals import Interval
from dhboot.results.joint import Hypothesis, JointTest
from dhboot.results.record import Record
from dhboot.results.storage import Saved

#: A replicate within this share of the data's statistic ties with it, and counts as further out.
TIE = 1e-7
_STEPS = 2.0 ** np.r_[14:4:-2, 4:-2:-0.5]
#: The values of t that are tried in turn for the end of an interval, from the outside in.
_GRID = np.r_[_STEPS, 0, -_STEPS[::-1]]


def _reaching(null: Floats, observed: float) -> int:
    return int(np.count_nonzero(null >= observed - TIE * abs(observed) - 1e-12))


def _outermost(accepts: Callable[[float], bool]) -> float:
    """The largest t that is accepted."""
    high = np.inf
    for low in _GRID:
        if accepts(low):
            break
        high = low
    while high < np.inf and high - low > 1e-9 * max(abs(high), 1):
        middle = (low + high) / 2
        low, high = (middle, high) if accepts(middle) else (low, middle)
    return float(low if high < np.inf else high)


class RestrictedResult(BootstrapResult):
    """What `dh.bootstrap` returns for the scheme "restricted-wild".

    Each p-value is from replicates that have its own null imposed, and an interval spans the nulls
    that are not rejected. `replicates` and `standard_error` are of the same multipliers with no
    null imposed.

    Examples
    --------
    >>> x, firm = np.random.default_rng(0).normal(size=(2, 200)), np.arange(200) % 25
    >>> result = dh.bootstrap(dh.OLS(), *x, groups=firm, scheme="restricted-wild", rng=1)
    >>> result.pvalues(result.confidence_interval().high).round(2)
    array([0.05, 0.05])
    """

    _kind = "restricted"

    def __init__(self, *args: Any, tests: RestrictedTests, **more: Any) -> None:
        super().__init__(*args, **more)
        self._tests_of_nulls = tests

    def __getstate__(self) -> dict[str, Any]:
        own = RestrictedTests(self._tests_of_nulls.terms)
        return super().__getstate__() | {"_tests_of_nulls": own}

    def _contents(self) -> Saved:
        saved, terms = super()._contents(), self._tests_of_nulls.terms
        return saved._replace(arrays={**saved.arrays, "terms": terms.reshape(-1, terms.shape[2])})

    @classmethod
    def _restore(cls, record: Record, names: Sequence[str], contents: Saved, **_: Any) -> Self:
        terms = contents.arrays["terms"].reshape(len(names), -1, record.n_resamples)
        return super()._restore(record, names, contents, tests=RestrictedTests(terms))

    def replay(self, b: int, null: Mapping[str, float] | None = None) -> Replay:
        """The response and the weights that give a replicate, for any library to fit to X.

        Parameters
        ----------
        b : int
            The replicate's number.
        null : dict, optional
            The parameters to restrict, and their values. The refit's statistic against them is then
            the replicate's in `pvalues`, or with several in `joint_test`.

        Returns
        -------
        y, weights : ndarray of shape (n,)

        Examples
        --------
        >>> (x, y), firm = np.random.default_rng(0).normal(size=(2, 200)), np.arange(200) % 25
        >>> options = {"groups": firm, "targets": "x0"}
        >>> result = dh.bootstrap(dh.OLS(), x, y, scheme="restricted-wild", rng=1, **options)
        >>> refit = dh.fit(dh.OLS(), x, result.replay(7, {"x0": 0}).y, **options)
        >>> np.allclose(abs(refit.estimate / refit.standard_error), result.max_null[7])
        True
        """
        if null is None or self._replay is None:
            return super().replay(b)
        if (replay := self._tests_of_nulls.replay) is None:
            raise InputError("A null is replayed for one response. Repeat the call with that one.")
        if not isinstance(null, Mapping):
            raise InputError(f"null names what it restricts, as in {{{self._names[0]!r}: 0}}.")
        b = self._number(b)
        hypothesis = Hypothesis.of(list(null), null, self._names, self.estimate)
        return replay(b, self._of_all(hypothesis), hypothesis.gaps)

    def _of_all(self, hypothesis: Hypothesis) -> Floats:
        contrasts = np.zeros((len(hypothesis.gaps), len(self.estimate)))
        contrasts[:, hypothesis.positions] = hypothesis.contrasts
        return contrasts

    def _t(self, null: Any) -> Floats:
        errors: Any = self._reference.errors
        return (self.estimate - null) / np.where(errors > 0, errors, np.nan)

    def _null(self, j: int, t: float, sign: float) -> Floats:
        """Parameter j's replicates under the null that gives the data this t."""
        return sided(statistics(frozen(self._tests_of_nulls.terms[j]), t), sign)

    def _nulls(self, null: Any, sign: float) -> Floats:
        """A row for each parameter: −inf where there is no test."""
        found = np.full((len(self.estimate), self.n_resamples), -np.inf)
        for j in np.flatnonzero(~np.isnan(t := self._t(null))).tolist():
            found[j] = self._null(j, t[j], sign)
        return found

    def _share(self, count: int, sign: float) -> float:
        if self._reference.mass is None:
            return (1 + count) / (1 + self.n_resamples)
        return max(count, 1 if sign else 2) / self.n_resamples

    def _statistics(self, null: Any = 0.0, sign: float = 0.0) -> Floats:
        return sided(self._t(null), sign)

    def _maxima(self, sign: float = 0.0) -> tuple[Floats, Floats | None]:
        return self._nulls(0.0, sign).max(axis=0), self._reference.mass

    def _threshold(self, level: float) -> float:
        maxima, mass = self._maxima()
        return critical_value(maxima, level, mass) if np.isfinite(maxima).any() else 0.0

    def _law(self, null: Any, sign: float) -> None:
        return None

    def _largest_null(self, members: Mask, sign: float) -> Floats:
        return self._nulls(0.0, sign)[members].T

    def _spread_pvalues(self, null: Any, sign: float, familywise: str | None) -> Floats:
        observed, nulls = self._statistics(null, sign), self._nulls(null, sign)
        # The weakest first, so that each meets the largest of itself and those before it.
        order = np.argsort(observed)[: np.count_nonzero(~np.isnan(observed))]
        nulls = nulls[order]
        if familywise:
            nulls = np.maximum.accumulate(nulls)
            nulls[:] = nulls if familywise == "step-down" else nulls[-1:]
        counts = np.array(list(map(_reaching, nulls, observed[order])))
        counts = np.maximum.accumulate(counts[::-1])[::-1] if familywise else counts
        pvalues = np.full(len(observed), np.nan)
        pvalues[order] = [self._share(count, sign) for count in counts]
        if familywise and self._record.one_way:
            own = self._spread_pvalues(null, sign, None)
            return np.maximum(pvalues, without_dependence(own, familywise))
        return pvalues

    def _group_test(self, positions: Ints) -> float:
        if self._record.one_way:
            return float(np.nanmin(adjusted(self.pvalues()[positions], "bonferroni")))
        maxima = self._nulls(0.0, 0.0)[positions].max(axis=0)
        return self._share(_reaching(maxima, np.nanmax(self._statistics()[positions])), 0.0)

    def _joint_test(self, hypothesis: Hypothesis) -> JointTest:
        if (wald := self._tests_of_nulls.wald) is None:
            warn_of_calibration(
                "Imposing a joint null needs the data of one response, which a stored result "
                "or one of several responses lacks, so this is the more cautious F test. For "
                "the restricted test, repeat the call with one response and rng=result.seed."
            )
            return super()._joint_test(hypothesis)
        covariance, replicates = wald(self._of_all(hypothesis), hypothesis.gaps)
        statistic = hypothesis.wald(covariance)
        count = _reaching(np.sqrt(replicates()), statistic**0.5)
        return JointTest(statistic, self._share(count, 0.0))

    def _method(self, method: str) -> str:
        return "inverted" if method in ("auto", "inverted") else super()._method(method)

    def _inverted(self, alpha: float, sign: float, joint: bool = False) -> Interval:
        """With `joint`, each replicate is at least the largest of the other parameters'."""
        errors: Any = self._reference.errors
        ends = np.zeros((2, len(errors)))
        if joint:  # those are taken at their estimates
            nulls = self._nulls(self.estimate, sign)
            second, first = np.partition(nulls, -2, axis=0)[-2:]
        for j in np.flatnonzero(errors > 0).tolist():
            others = np.where(nulls[j] == first, second, first) if joint else None
            for side in [sign] if sign else [1.0, -1.0]:

                def accepts(t: float, j: int = j, side: float = side, others: Any = others) -> bool:
                    null = self._null(j, side * t, sign)
                    null = null if others is None else np.maximum(null, others)
                    count = _reaching(null, sided(side * t, sign))
                    return self._share(count, sign) > alpha + 1e-12

                ends[int(side < 0), j] = -side * _outermost(accepts)
        return Interval(*(self.estimate + errors * ends))

    def _interval(self, level: float, method: str, sign: float, joint: bool) -> Interval:
        if self._method(method) != "inverted":
            return super()._interval(level, method, sign, joint)
        count = len(self.estimate) if joint else 1
        if self._record.one_way:  # Bonferroni's bound needs no correlations
            found = self._inverted((1 - level) / count, sign, False)
        else:
            found = self._inverted(1 - level, sign, count > 1)
        if (unbounded := np.flatnonzero(np.isinf(found).any(axis=0))).size:
            few = self._reference.mass is None and self._share(0, sign) > 1 - level
            remedy = "Raise n_resamples" if few else "Too few clusters bear on it: lower the level"
            kind = "simultaneous interval" if joint else "interval"
            names = listing([self._names[j] for j in unbounded.tolist()])
            warn_of_calibration(
                f"The test rejects no null, however far out, so the {level:.1%} {kind} of "
                f"{names} is unbounded. {remedy}."
            )
        return found

    def _ends(self, method: str, tail: float) -> Ends:
        if method != "inverted":
            return super()._ends(method, tail)
        alpha, errors = 2 * tail, 0 * np.array([self.estimate] * 2)
        if self._reference.mass is None:
            # An end's error is that of its p-value, times the slope of the end against the level.
            step = 1.5 * (alpha * (1 - alpha) / self.n_resamples) ** 0.5
            wide, narrow = (np.array(self._inverted(alpha + s, 0.0)) for s in (-step, step))
            errors = np.abs(np.where(np.isfinite(wide), wide, np.nan) - narrow) / 3
        return Ends(*self._inverted(alpha, 0.0), *errors)
