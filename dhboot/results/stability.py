"""The result of stability selection."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from dhboot.contracts.arguments import number_between
from dhboot.contracts.arrays import Floats, Ints, Mask, frozen
from dhboot.contracts.records import Replay
from dhboot.errors import warn_of_calibration
from dhboot.results.base import Columns, ResultWithReplay
from dhboot.results.options import View
from dhboot.results.plots import ACCENT, GREY, INK, LITERAL, PALE, Plot, label_rows, rows_size
from dhboot.results.record import Record
from dhboot.results.storage import Saved
from dhboot.results.text import shortened

if TYPE_CHECKING:
    import pandas as pd


class StabilityResult(ResultWithReplay):
    """What `dh.stability_selection` returns: how often each column was selected.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(60, 21))
    >>> result = dh.stability_selection(dh.Lasso(), X[:, :20], 2 * X[:, 3] + X[:, 20], rng=1)
    >>> result.tuning["n_selected"]
    4
    """

    _kind, _lacks = "stability", ("level", "method", "adjust", "null", "tail")

    def __init__(
        self,
        record: Record,
        names: Sequence[str],
        entered: Floats,
        candidates: int,
        replay: Callable[[int], Replay] | None = None,
    ) -> None:
        """`entered` has a row for each half: the parameters' positions as they entered, or NaN."""
        super().__init__(record, names)
        self._entered, self._candidates, self._replay = frozen(entered), candidates, replay
        counts = np.bincount(entered[~np.isnan(entered)].astype(np.int64), minlength=len(names))
        self._frequency = frozen(counts / len(entered))

    @property
    def frequency(self) -> Floats:
        """The share of the halves in which each column was among the first to enter the path.

        Returns
        -------
        ndarray of shape (k,)

        Examples
        --------
        >>> X = np.random.default_rng(0).normal(size=(60, 21))
        >>> result = dh.stability_selection(dh.Lasso(), X[:, :20], 2 * X[:, 3] + X[:, 20], rng=1)
        >>> float(result.frequency[3])
        1.0
        """
        return self._frequency

    def selected(self, expected_false: float = 1.0) -> tuple[str, ...]:
        """The columns that are selected so often that few of them can be false.

        Parameters
        ----------
        expected_false : float
            The bound on the expected number of false selections. At 0.05 it also holds the
            familywise error at 5%, which takes a smaller `n_selected`.

        Returns
        -------
        tuple of str
            Their names, in the order of `names`.

        Examples
        --------
        >>> X = np.random.default_rng(0).normal(size=(60, 21))
        >>> result = dh.stability_selection(dh.Lasso(), X[:, :20], 2 * X[:, 3] + X[:, 20], rng=1)
        >>> result.selected()
        ('x3',)
        """
        passing = self._columns(View(expected_false=expected_false))["selected"]
        return tuple(self._names[j] for j in np.flatnonzero(passing).tolist())

    def summary(self, expected_false: float = 1.0) -> "pd.DataFrame":
        """A table with a row for each column.

        Parameters
        ----------
        expected_false : float
            As for `selected`.

        Returns
        -------
        pandas.DataFrame
            The columns are name, frequency, expected_false and selected. expected_false is the
            bound if this column and all as frequent are selected: inf at a frequency of ½ or less.
            `attrs["threshold"]` is the least frequency that is selected.

        Examples
        --------
        >>> X = np.random.default_rng(0).normal(size=(60, 21))
        >>> result = dh.stability_selection(dh.Lasso(), X[:, :20], 2 * X[:, 3] + X[:, 20], rng=1)
        >>> result.summary().query("selected")
          name  frequency  expected_false  selected
        3   x3        1.0             0.8      True
        """
        return self._frame(View(expected_false=expected_false))

    @property
    def _least_false(self) -> float:
        """q²/p, the bound at a frequency of 1."""
        return self._entered.shape[1] ** 2 / self._candidates

    def _threshold(self, view: View) -> float:
        return (1 + self._least_false / number_between("expected_false", view.expected_false)) / 2

    def _passing(self, view: View) -> Mask:
        return self._frequency >= self._threshold(view) * (1 - 1e-12)

    def _brief(self) -> Columns:
        with np.errstate(divide="ignore"):
            bound = self._least_false / np.maximum(2 * self._frequency - 1, 0)
        return {"frequency": self._frequency, "expected_false": bound}

    def _columns(self, view: View) -> Columns:
        if self._threshold(view) > 1 + 1e-12:
            q = int((view.expected_false * self._candidates) ** 0.5)
            least = np.ceil(100 * self._least_false - 1e-9) / 100
            warn_of_calibration(
                f"With n_selected={self._entered.shape[1]:,} of {self._candidates:,} columns, "
                f"no frequency holds false selections to {view.expected_false:g}, so nothing "
                f"is selected. Allow for expected_false={least:g}"
                + (f", or run again with n_selected={q:,} or fewer." if q else ".")
            )
        return self._brief() | {"selected": self._passing(view)}

    def _about(self, view: View) -> dict[str, Any]:
        return {"expected_false": view.expected_false, "threshold": self._threshold(view)}

    def _legend(self, view: View, columns: Columns, shown: Ints) -> list[str]:
        hidden, q = len(self._names) - len(shown), self._entered.shape[1]
        return [f"… and {hidden:,} more, no more frequent than these."] * bool(hidden) + [
            f"Each lasso selected {q:,} of {self._candidates:,} columns. At a frequency of "
            f"{self._threshold(view):.3g} or more, {columns['selected'].sum():,} are selected, and "
            f"at most {view.expected_false:g} is expected to be false."
        ]

    def _weakness(self, view: View, columns: Columns) -> list[Floats]:
        return [-self._frequency]

    def _contents(self) -> Saved:
        arrays = {"entered": self._entered, "frequency": self._frequency}
        return Saved(arrays, {"candidates": self._candidates})

    @classmethod
    def _restore(cls, record: Record, names: Sequence[str], contents: Saved) -> Self:
        return cls(record, names, contents.arrays["entered"], contents.about["candidates"])

    def _plots(self, view: View, chosen: Ints | None) -> dict[str, Callable[[], Plot]]:
        shown = np.argsort(-self._frequency, kind="stable")[: view.top]
        shown = shown if chosen is None else chosen
        names = [shortened(self._names[j]) for j in shown]
        paths = np.array([(self._entered == j).mean(axis=0).cumsum() for j in shown])
        about = (names, self._passing(view)[shown], self._threshold(view), view, paths)
        return {"frequency": partial(Frequencies, *about), "paths": partial(StabilityPaths, *about)}


@dataclass
class Frequencies(Plot):
    names: Sequence[str]
    passing: Mask
    threshold: float
    view: View
    #: Each column's frequency among the first 1, 2, ... to enter.
    paths: Floats
    caption = "The columns most often selected"

    @property
    def size(self) -> tuple[float, float]:
        return rows_size(self.names)

    @property
    def _line(self) -> dict[str, Any]:
        label = f"{self.threshold:.3g}: at most {self.view.expected_false:g} expected false"
        return {"color": GREY, "linestyle": "--", "linewidth": 1, "label": label}

    def draw(self, ax: Any) -> None:
        for own, colour, label in (self.passing, ACCENT, "selected"), (~self.passing, PALE, None):
            if own.any():
                ax.barh(np.flatnonzero(own), self.paths[own, -1], 0.6, color=colour, label=label)
        ax.axvline(self.threshold, **self._line)
        label_rows(ax, self.names)
        ax.set_xlim(0, 1.02)
        ax.set_xlabel("share of the halves")


class StabilityPaths(Frequencies):
    caption = "Frequencies along the lasso's path"

    @property
    def size(self) -> tuple[float, float]:
        return rows_size(self.names)[0], 4.2

    def draw(self, ax: Any) -> None:
        q, height = self.paths.shape[1], 1.05
        for j in np.argsort(-self.paths[:, -1], kind="stable"):
            style = {"color": INK, "zorder": 3} if self.passing[j] else {"color": PALE}
            ax.plot(np.append(0, self.paths[j]), linewidth=1.2, **style)
            if self.passing[j] and height > 0.1:
                height = min(height - 0.045, self.paths[j, -1])
                ax.text(1.01 * q, height, self.names[j], fontsize=8, va="center", **LITERAL)
        ax.axhline(self.threshold, **self._line)
        ax.set(xlim=(0, q), ylim=(0, 1.03), ylabel="share of the halves")
        ax.locator_params(axis="x", integer=True)
        ax.set_xlabel("columns that have entered the path")
