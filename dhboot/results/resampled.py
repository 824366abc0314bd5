"""Results that rest on a distribution of replicates."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from dhboot.contracts.arguments import number_between, one_of
from dhboot.contracts.arrays import Floats, Ints
from dhboot.contracts.passes import stack
from dhboot.contracts.records import Replay, Replicates
from dhboot.errors import CalibrationWarning, InputError, warn
from dhboot.results import adjustments, intervals, slabs
from dhboot.results.analytic import t_pvalues
from dhboot.results.base import Result
from dhboot.results.intervals import Ends, Interval
from dhboot.results.lazy import Later, frozen
from dhboot.results.quantiles import critical_value
from dhboot.results.record import Record
from dhboot.results.reducer import Reducer
from dhboot.results.replaying import Replayer
from dhboot.results.sheets import Reduction


class Region(NamedTuple):
    """A ball in the space of the reported parameters."""

    center: Floats
    radius: float


class BootstrapResult(Result):
    _adjustment = "step-down"

    def __init__(
        self,
        record: Record,
        names: Sequence[str],
        reducer: Reducer,
        acceleration: Later,
        replay: Callable[[int], Replay] | None = None,
    ) -> None:
        self._reducer, self._frame = reducer, reducer.sheet.frame
        super().__init__(record, names, self._frame.estimate)
        self._acceleration, self._replay = acceleration, Replayer(replay, record.n_resamples)

    @property
    def standard_error(self) -> Floats:
        return frozen(self._reducer.moments.standard_error)

    @property
    def bias(self) -> Floats:
        return frozen(self._reducer.moments.bias)

    @cached_property
    def replicates(self) -> Any:
        """The refitted estimates as they are, of shape (B, k): lazy if large."""
        return self._reducer.sheet.held_if_small()

    @property
    def probabilities(self) -> Floats:
        """Each replicate's probability: 1/B, except in the exhaustive bootstrap."""
        mass, count = self._frame.mass, self.n_resamples
        return frozen(np.full(count, 1 / count) if mass is None else mass)

    @property
    def max_null(self) -> Floats:
        """The largest absolute studentized statistic of each null replicate."""
        maxima = self._reducer.maxima("null", 0.0)
        if not (self.standard_error > 0).any():
            return np.zeros(len(maxima))
        return np.where(np.isfinite(maxima), maxima, np.nan)

    def replay(self, b: int) -> Replay:
        """A named tuple (y, weights): fitting to X with these gives `replicates[b]`."""
        return self._replay(b)

    def effective_tests(self, alpha: float = 0.05) -> float:
        """How many independent tests the Westfall-Young threshold is worth."""
        alpha = number_between("alpha", alpha, 0, 1)
        threshold = critical_value(self.max_null, 1 - alpha, self._frame.mass)
        return float(alpha / max(2 * special.ndtr(-threshold), 1e-300))

    def confidence_region(self, confidence_level: float = 0.95) -> Region:
        """A named tuple (center, radius): the Euclidean ball that covers all parameters at once."""
        level = number_between("confidence_level", confidence_level, 0, 1)
        squares = self._reducer.get("lengths", Reduction(slabs.squared_lengths, (), np.add))
        return Region(self.estimate, critical_value(squares, level, self._frame.mass) ** 0.5)

    def monte_carlo_error(
        self, confidence_level: float = 0.95, *, method: str = "auto"
    ) -> Interval:
        """How far each end of a two-sided interval would vary between seeds, as a standard error.

        It halves with four times the replicates.
        """
        level = number_between("confidence_level", confidence_level, 0, 1)
        one_of("method", method, ("auto", *intervals.METHODS))
        ends = self._ends(self._method(method), (1 - level) / 2)
        return Interval(ends.low_error.copy(), ends.high_error.copy())

    def _covariance(self) -> Floats:
        sheet = self._reducer.sheet
        slab = slabs.Slab(self._frame, slice(0, sheet.shape[1]), Replicates(sheet[:]))
        centred = np.nan_to_num(slab.deviations() - self.bias) * np.sqrt(slab.mass)[:, None]
        # Scaled column by column, so that it stays positive where some replicates are missing.
        centred *= self.standard_error / np.maximum(np.linalg.norm(centred, axis=0), 1e-150)
        return centred.T @ centred

    def _method(self, method: str) -> str:
        if method == "studentized" and not self._reducer.sheet.studentized:
            raise InputError(
                "Studentized intervals need each replicate's own standard error. Call "
                "dh.bootstrap with studentize=True."
            )
        return self._record.method if method == "auto" else method

    def _ends(self, method: str, tail: float) -> Ends:
        acceleration = self._acceleration.get() if method == "bca" else None
        reduction = Reduction(intervals.ends, (method, tail, acceleration), stack)
        return self._reducer.get(("ends", method, tail), reduction)

    def _interval(self, level: float, method: str, sign: float, joint: bool) -> Interval:
        resolved, tail = self._method(method), (1 - level) / (1 if sign else 2)
        if joint and method in ("bc", "bca"):
            raise InputError(f"method={method!r} has no simultaneous form. Leave method out.")
        if resolved in ("normal", "t"):
            df = self._frame.df if resolved == "t" else None
            own = intervals.symmetric(self.estimate, self.standard_error, df, tail)
        else:
            own = Interval(*self._ends(resolved, tail)[:2])
        if joint or resolved not in ("normal", "t"):
            self._warn_if_too_few(tail)
        if not joint or np.count_nonzero(self.standard_error > 0) < 2:
            return own
        low, high = self._joint(level, method, sign)
        return Interval(np.fmin(low, own.low), np.fmax(high, own.high))

    def _joint(self, level: float, method: str, sign: float) -> Interval:
        resolved = self._method(method)
        studentized = resolved == "studentized"
        unit = self._reducer.moments.unit if studentized else self.standard_error

        def threshold(side: float, level: float) -> float:
            maxima = self._reducer.maxima("pivots" if studentized else "standardized", side)
            return critical_value(maxima, level, self._frame.mass)

        if method in ("percentile", "basic") or sign:
            each = level if sign else (1 + level) / 2
            down, up = threshold(1.0, each), threshold(-1.0, each)
            if method == "percentile":
                down, up = up, down
        else:
            down = up = threshold(0.0, level)
        if resolved == "t" and (df := self._frame.df) is not None:
            down, up = (-special.stdtrit(df, special.ndtr(-z)) for z in (down, up))
        return Interval(self.estimate - down * unit, self.estimate + up * unit)

    def _warn_if_too_few(self, tail: float) -> None:
        if self._frame.mass is None and (self.n_resamples + 1) * tail < 1 - 1e-9:
            warn(
                CalibrationWarning(
                    f"{self.n_resamples:,} replicates do not reach a tail of {tail:.3g}, so these "
                    f"intervals are too narrow. Raise n_resamples to {round(10 / tail) - 1:,}."
                )
            )

    @property
    def _least_pvalue(self) -> float:
        mass = self._frame.mass
        return 1 / (self.n_resamples + 1) if mass is None else float(mass.min())

    def _floor_warning(self, pvalues: Floats, adjust: str, alpha: float) -> str | None:
        at_floor = pvalues <= self._share(0, self._reducer.moments.usable)
        kept_out = np.count_nonzero(adjustments.adjusted(pvalues, adjust)[at_floor] > alpha + 1e-12)
        if not kept_out:
            return None
        count, floor = int(np.count_nonzero(~np.isnan(pvalues))), pvalues[at_floor].max()
        remedy = "Use adjust='step-down', which has no such limit"
        if self._frame.mass is None:
            needed = adjustments.resamples_needed(count, at_floor.sum(), floor, adjust, alpha)
            # Replicates that fail do not lower the floor.
            needed = round(needed * floor * (self.n_resamples + 1))
            remedy += f", or raise n_resamples to {needed:,}"
        return (
            f"{self.n_resamples:,} replicates give no p-value below {floor:.2g}. That holds back "
            f"{kept_out:,} of the {count:,}, which adjust={adjust!r} cannot bring down to "
            f"{alpha:.3g} however strong the evidence. {remedy}."
        )

    def _share(self, count: Any, total: Any) -> Floats:
        if self._frame.mass is None:
            return (1 + count) / (1 + total)
        return np.clip(count / np.maximum(total, 1e-300), self._least_pvalue, 1)

    def _observed(self, null: Floats, sign: float) -> Floats:
        df = self._frame.df if self._frame.student else None
        return slabs.observed(self.estimate, null, self._reducer.moments.unit, df, sign)

    def _pvalues(self, null: Floats, sign: float) -> Floats:
        moments = self._reducer.moments
        if self._frame.student and self._frame.df is not None:
            # The test that goes with the t interval, rounded up to what B replicates can show.
            exact = t_pvalues((self.estimate - null) / moments.unit, self._frame.df, sign)
            return np.maximum(np.ceil(exact * (moments.usable + 1)), 1) / (moments.usable + 1)
        pvalues = self._share(self._reducer.exceedances(null, sign), moments.usable)
        return np.where(moments.unit > 0, pvalues, np.nan)

    def _mass_at_least(self, values: Floats, replicates: Any, bounds: Floats) -> Floats:
        order, mass = np.argsort(values), self._frame.mass
        first = np.searchsorted(values[order], bounds)
        if mass is None:
            return (len(values) - first).astype(np.float64)
        return np.append(np.cumsum(mass[replicates][order][::-1])[::-1], 0)[first]

    def _tail_of(self, maxima: Floats, observed: Floats) -> tuple[Floats, Floats]:
        usable = np.flatnonzero(np.isfinite(maxima))
        counts = self._mass_at_least(maxima[usable], usable, np.append(observed, -np.inf))
        return counts[:-1], counts[-1]

    def _familywise(self, null: Floats, sign: float, stepwise: bool) -> Floats:
        observed = self._observed(null, sign)
        counts, total = self._tail_of(self._reducer.maxima("null", sign), observed)
        if stepwise:
            numbers, low, high = self._reducer.reaches(null, sign).T
            numbers = numbers.astype(np.int64)
            counts = self._mass_at_least(high, numbers, observed)
            counts -= self._mass_at_least(low, numbers, np.nextafter(observed, np.inf))
            order = np.argsort(-observed)
            counts[order] = np.maximum.accumulate(counts[order])
        return np.maximum(self._share(counts, total), self._pvalues(null, sign))

    def _group_test(self, positions: Ints) -> float:
        null = np.zeros(len(self.estimate))
        reduction = Reduction(slabs.group_maxima, (positions,), np.maximum)
        (maxima,) = self._reducer.sheet.reduce([reduction], only=positions)
        largest = np.nanmax(self._observed(null, 0.0)[positions])
        pvalue = self._share(*self._tail_of(maxima, np.array([largest])))[0]
        if self._frame.student:
            pvalue = max(pvalue, np.nanmin(self._pvalues(null, 0.0)[positions]))
        return float(pvalue)
