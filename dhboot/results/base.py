"""What every result has."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from dhboot.contracts.arguments import number_between, one_of
from dhboot.contracts.arrays import Floats, Ints
from dhboot.contracts.targets import in_order, locate
from dhboot.data.locations import Location
from dhboot.errors import CalibrationWarning, InputError, warn
from dhboot.results import adjustments
from dhboot.results.intervals import METHODS, Interval
from dhboot.results.lazy import frozen
from dhboot.results.record import Record
from dhboot.results.slabs import SIGNS

if TYPE_CHECKING:
    import pandas as pd

#: Past this many parameters a covariance matrix is refused.
MAX_COVARIED = 10_000


class Result(ABC):
    """Estimates of k parameters, with their intervals and tests. Immutable."""

    #: The adjustment that `summary` shows.
    _adjustment: ClassVar[str]

    def __init__(self, record: Record, names: Sequence[str], estimate: Floats) -> None:
        self._record, self._names, self._estimate = record, names, frozen(estimate)

    def __setattr__(self, name: str, value: Any) -> None:
        if not name.startswith("_"):
            raise AttributeError(f"A result is immutable, so {name} cannot be set.")
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        """Without what the public properties have cached."""
        return {name: value for name, value in vars(self).items() if name.startswith("_")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            setattr(self, name, frozen(value) if isinstance(value, np.ndarray) else value)

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(self._names)

    @property
    def estimate(self) -> Floats:
        return self._estimate

    @property
    @abstractmethod
    def standard_error(self) -> Floats: ...

    @property
    def scheme(self) -> str | None:
        return self._record.scheme

    @property
    def seed(self) -> int | None:
        """Pass it as `rng` to repeat the run."""
        return self._record.seed

    @property
    def n_resamples(self) -> int:
        return self._record.n_resamples

    @property
    def n_failed(self) -> int:
        """Replicates that lack some parameter. Each parameter uses all those that have it."""
        return self._record.n_failed

    @property
    def tuning(self) -> Mapping[str, Any]:
        return MappingProxyType(dict(self._record.tuning))

    @property
    def notes(self) -> tuple[str, ...]:
        """What changed the model, the reason for each automatic choice, and every warning."""
        return self._record.remarks + self._record.warnings

    def covariance(self) -> Floats:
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
        method: str = "auto",
        alternative: str = "two-sided",
        simultaneous: bool = False,
    ) -> Interval:
        """A named tuple (low, high).

        `method` is "percentile", "basic", "normal", "t", "bc", "bca" or "studentized"; "auto" is
        the one that suits the scheme. With `alternative="less"` low is −inf, and with "greater"
        high is inf. Simultaneous intervals cover all reported parameters at once.
        """
        level = number_between("confidence_level", confidence_level, 0, 1)
        one_of("method", method, ("auto", *METHODS))
        sign = SIGNS[one_of("alternative", alternative, SIGNS)]
        if not isinstance(simultaneous, bool | np.bool_):
            raise InputError(f"simultaneous must be True or False, not {simultaneous!r}.")
        low, high = self._interval(level, method, sign, bool(simultaneous))
        open_end = np.where(np.isnan(self.estimate), np.nan, np.inf)
        return Interval(
            -open_end if sign < 0 else low.copy(), open_end if sign > 0 else high.copy()
        )

    def pvalues(
        self, null: Any = 0.0, *, adjust: str | None = None, alternative: str = "two-sided"
    ) -> Floats:
        """Tests that each parameter equals `null`, a number or one for each.

        A dict or Series goes by its labels, and tests the parameters that it leaves out against 0.
        `adjust` is "westfall-young", "step-down", "holm", "bonferroni" or "fdr". A parameter with
        no spread gets NaN, and is no member of the family.
        """
        return self._tests(null, adjust, SIGNS[one_of("alternative", alternative, SIGNS)], 0.05)

    def group_test(self, members: Any) -> float:
        """The max-type p-value for "all of these parameters are zero".

        `members` are names, positions or a mask. A text column's name stands for its indicators.
        """
        positions = locate(members, self._names, "members")
        if not (self.standard_error[positions] > 0).any():
            return float(np.fmin.reduce(self.pvalues()[positions]))
        return self._group_test(positions)

    def summary(
        self, confidence_level: float = 0.95, *, method: str = "auto", adjust: str = "auto"
    ) -> "pd.DataFrame":
        """A row a parameter. The adjustment is step-down for a bootstrap, and otherwise Holm's."""
        import pandas as pd

        return pd.DataFrame({"name": self.names, **self._columns(confidence_level, method, adjust)})

    def plot(self, kind: str = "auto", *, parameter: Any = None, **options: Any) -> Any:
        """Draws on Matplotlib axes, and returns them.

        `kind` is "forest", "distribution" (of one `parameter`), "max-null" or "manhattan"; "auto"
        is the distribution if one parameter is named, else a forest, or Manhattan for many. The
        options are `confidence_level`, `top` (the most rows in a forest) and `ax`.
        """
        from dhboot.results.plots import plot

        return plot(self, kind, parameter, **options)

    def to_html(self, confidence_level: float = 0.95, *, method: str = "auto") -> str:
        """One self-contained page with the table, plots, method, seed, versions and warnings."""
        from dhboot.results.page import page

        return page(self, confidence_level, method)

    def save(self, store: Any, *, overwrite: bool = False, storage_options: Any = None) -> None:
        """Write a Zarr store that `dh.open_result` reads back."""
        from dhboot.results.storage import save

        save(self, Location.of(store, storage_options), overwrite)

    def __repr__(self) -> str:
        from dhboot.results.text import brief

        return brief(self)

    def _repr_html_(self) -> str:
        from dhboot.results.page import notebook_view

        return notebook_view(self)

    def _columns(self, level: float, method: str, adjust: str = "auto") -> dict[str, Floats]:
        low, high = self.confidence_interval(level, method=method)
        # Bias corrections have no simultaneous form.
        joint_method = "auto" if method in ("bc", "bca") else method
        joint = self.confidence_interval(level, method=joint_method, simultaneous=True)
        return {
            "estimate": self.estimate,
            "standard_error": self.standard_error,
            "low": low,
            "high": high,
            "pvalue": self.pvalues(),
            "pvalue_adjusted": self._tests(
                0.0, self._adjustment if adjust == "auto" else adjust, 0.0, 1 - level
            ),
            "simultaneous_low": joint.low,
            "simultaneous_high": joint.high,
        }

    def _tests(self, null: Any, adjust: str | None, sign: float, alpha: float) -> Floats:
        if adjust is not None:
            one_of("adjustment", adjust, adjustments.RESAMPLED + adjustments.PLAIN)
        null = self._checked_null(null)
        if not (self.standard_error > 0).any():
            return self._certain(null, sign)
        if adjust in adjustments.RESAMPLED:
            pvalues = self._familywise(null, sign, stepwise=adjust == "step-down")
        else:
            pvalues = self._pvalues(null, sign)
        if self._record.sparse:
            pvalues = np.where(self.standard_error == 0, self._certain(null, sign), pvalues)
        if adjust not in adjustments.PLAIN:
            return pvalues
        if limit := self._floor_warning(pvalues, adjust, alpha):
            warn(CalibrationWarning(limit))
        return adjustments.adjusted(pvalues, adjust)

    def _cautions(self, adjust: str, alpha: float) -> tuple[str, ...]:
        """What a table with this adjustment warns of."""
        limit = adjust in adjustments.PLAIN and self._floor_warning(self.pvalues(), adjust, alpha)
        return (limit,) if limit else ()

    def _floor_warning(self, pvalues: Floats, adjust: str, alpha: float) -> str | None:
        """Says so if too few replicates are what keeps some adjusted p-values above `alpha`."""
        return None

    def _checked_null(self, null: Any) -> Floats:
        null = in_order(null, self._names, "null")
        try:
            values = np.broadcast_to(np.asarray(null, np.float64), self.estimate.shape)
            if np.isfinite(values).all():
                return values
        except (TypeError, ValueError):
            pass
        raise InputError(
            f"null must be one finite number, or {len(self.estimate):,}: one for each parameter."
        )

    def _certain(self, null: Floats, sign: float) -> Floats:
        """P-values when nothing varies, as in a perfect fit."""
        gap = self.estimate - null
        rounding = 1e-11 * np.fmax.reduce(np.abs(self.estimate))
        apart = (np.abs(gap) if sign == 0 else sign * gap) > rounding
        pvalues = np.where(apart, self._least_pvalue, 1.0)
        return np.where(np.isnan(gap + self.standard_error), np.nan, pvalues)

    @property
    def _least_pvalue(self) -> float:
        return 0.0

    @abstractmethod
    def _covariance(self) -> Floats: ...

    @abstractmethod
    def _interval(self, level: float, method: str, sign: float, joint: bool) -> Interval: ...

    @abstractmethod
    def _pvalues(self, null: Floats, sign: float) -> Floats: ...

    @abstractmethod
    def _familywise(self, null: Floats, sign: float, stepwise: bool) -> Floats: ...

    @abstractmethod
    def _group_test(self, positions: Ints) -> float: ...
