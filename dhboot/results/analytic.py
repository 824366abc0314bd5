"""Results that rest on a standard error and Student's t: those of `fit` and `jackknife`."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from dhboot.contracts.arrays import Floats, Ints
from dhboot.contracts.records import Replay
from dhboot.errors import InputError
from dhboot.results.base import Result
from dhboot.results.intervals import Interval, symmetric
from dhboot.results.lazy import Later, LazyMatrix, View, frozen
from dhboot.results.record import Record
from dhboot.results.replaying import Replayer

#: Past this many parameters, a store or a pickle does not compute the covariance to keep it.
MAX_STORED_COVARIANCE = 2048


def t_pvalues(t: Floats, df: Floats, sign: float) -> Floats:
    return 2 * special.stdtr(df, -np.abs(t)) if sign == 0 else special.stdtr(df, -sign * t)


class FitResult(Result):
    _adjustment = "holm"

    def __init__(
        self,
        record: Record,
        names: Sequence[str],
        estimate: Floats,
        errors: Floats,
        df: Floats | float,
        covariance: Later,
    ) -> None:
        super().__init__(record, names, estimate)
        self._errors, self._later_covariance = frozen(errors), covariance
        self._df = np.broadcast_to(np.asarray(df, np.float64), self.estimate.shape)

    @property
    def standard_error(self) -> Floats:
        return self._errors

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_later_covariance": self._stored_covariance()}

    def _stored_covariance(self) -> Later:
        return self._later_covariance.settled(len(self.estimate) <= MAX_STORED_COVARIANCE)

    def _covariance(self) -> Floats:
        return self._later_covariance.get().copy()

    def _interval(self, level: float, method: str, sign: float, joint: bool) -> Interval:
        if method not in ("auto", "t", "normal"):
            raise InputError(
                f"method={method!r} needs bootstrap replicates. Use 't' or 'normal' here, or "
                "call dh.bootstrap."
            )
        tail, k = 1 - level, max(int(np.count_nonzero(self._errors > 0)), 1)
        if joint:  # Šidák's inequality holds for two sides, and Bonferroni's for one
            tail = tail / k if sign else -float(np.expm1(np.log(level) / k))
        df = None if method == "normal" else self._df
        return symmetric(self.estimate, self._errors, df, tail if sign else tail / 2)

    def _pvalues(self, null: Floats, sign: float) -> Floats:
        t = (self.estimate - null) / np.where(self._errors > 0, self._errors, np.nan)
        return t_pvalues(t, self._df, sign)

    def _familywise(self, null: Floats, sign: float, stepwise: bool) -> Floats:
        raise InputError(
            "Westfall-Young and step-down p-values need bootstrap replicates. Use adjust='holm' "
            "here, or call dh.bootstrap."
        )

    def _group_test(self, positions: Ints) -> float:
        pvalues = self.pvalues()[positions]
        least, count = np.nanmin(pvalues), np.count_nonzero(~np.isnan(pvalues))
        return float(-special.expm1(count * special.log1p(-least)))


class JackknifeResult(FitResult):
    def __init__(
        self,
        *fit: Any,
        bias: Floats,
        deviations: LazyMatrix,
        deleted: int,
        replay: Callable[[int], Replay] | None = None,
    ) -> None:
        super().__init__(*fit)
        self._bias, self._deviations, self._deleted = frozen(bias), deviations, deleted
        self._replay = Replayer(replay, self.n_resamples)

    def __getstate__(self) -> dict[str, Any]:
        self._deviations.check_pickled_size()
        return super().__getstate__()

    @property
    def bias(self) -> Floats:
        return self._bias

    @cached_property
    def replicates(self) -> Any:
        """The estimate without each row or cluster: lazy if large."""
        return View(self._deviations, self.estimate).held_if_small()

    @cached_property
    def pseudovalues(self) -> Any:
        """nθ̂ − (n − 1)θ₍ᵢ₎, and its like for delete-d: lazy if large."""
        factor = 1 - self._record.n_units / self._deleted
        return View(self._deviations, self.estimate, factor).held_if_small()

    def replay(self, b: int) -> Replay:
        """The response and weights that give replicate b."""
        return self._replay(b)
