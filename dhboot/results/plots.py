"""Plots, each of plain arrays, drawn with Matplotlib."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from dhboot.contracts.arrays import Floats, Ints, Mask
from dhboot.errors import InputError
from dhboot.results.options import View
from dhboot.results.text import number, percent, shortened, width

INK, PALE, ACCENT, GREY = "#1f4e79", "#a9c4de", "#c2410c", "#6b7280"
#: The kinds that need replicates, and those that cannot pick parameters.
OF_REPLICATES, OF_ALL = ("distribution", "max-null"), ("max-null", "manhattan", "qq")
#: Keeps a name with $ or _ in it from being read as mathematics.
LITERAL = {"parse_math": False, "usetex": False}
#: Parameters whose standard errors differ by more than this do not share a scale.
MAX_UNEVEN = 10


class Plot(ABC):
    caption: ClassVar[str]

    @property
    def size(self) -> tuple[float, float]:
        return 7.5, 3.6

    @abstractmethod
    def draw(self, ax: Any) -> None: ...


def draw(plot: Plot, ax: Any = None) -> Any:
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError:
            raise InputError("Plots need Matplotlib. Run `pip install matplotlib`.") from None
        ax = pyplot.subplots(figsize=plot.size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    plot.draw(ax)
    above = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "borderaxespad": 0.2}
    ax.legend(ncols=3, frameon=False, fontsize=9, columnspacing=1.2, **above)
    return ax


def rows_size(*columns: Sequence[str]) -> tuple[float, float]:
    """Of a plot with a row for each parameter, which leaves room for these columns of text."""
    letters = sum(max(map(width, column), default=0) for column in columns)
    return max(7.5, 5.2 + 0.085 * letters), 1.3 + 0.28 * len(columns[0])


def label_rows(ax: Any, names: Sequence[str]) -> None:
    ax.set_yticks(range(len(names)), names, **LITERAL)
    ax.set_ylim(len(names) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)


@dataclass
class Forest(Plot):
    names: Sequence[str]
    shown: Ints
    estimate: Floats
    errors: Floats
    null: Floats
    own: tuple[Floats, Floats]
    joint: tuple[Floats, Floats]
    view: View
    lifts: bool = False
    caption = "Intervals"

    @property
    def size(self) -> tuple[float, float]:
        return rows_size(self._labels(), self._numbers())

    def _labels(self) -> list[str]:
        return [shortened(self.names[j]) for j in self.shown]

    def _numbers(self) -> list[str]:
        three = zip(*(a[self.shown] for a in (self.estimate, *self.own, self.errors)), strict=True)
        written = percent if self.lifts else number
        return ["{} ({}, {})".format(*(written(v, e) for v in row)) for *row, e in three]

    def draw(self, ax: Any) -> None:
        shown, k, level = self.shown, len(self.names), self.view.percent
        rows, errors, null = np.arange(len(shown)), self.errors[shown], self.null[shown]
        # An intercept has units of its own, and its size says little: it does not set the scale.
        judged = np.array([self.names[j] != "intercept" or len(shown) == 1 for j in shown])
        sizes = errors[judged & (errors > 0)]
        origin, unit, label = np.zeros(1), np.ones(1), "estimate"
        if self.lifts and not np.ptp(null):
            label = "lift over the baseline"
            ax.xaxis.set_major_formatter(lambda value, _: f"{100 * value:.6g}%")
        elif len(sizes) and (sizes.max() > MAX_UNEVEN * sizes.min() or np.ptp(null)):
            origin, unit = null, np.where(errors > 0, errors, np.nan)
            label, null = "standard errors from the null", np.zeros(1)
        values = (self.estimate, *self.own, *self.joint)
        estimate, *ends = ((a[shown] - origin) / unit for a in values)
        left, right = _limits(np.vstack([estimate, *ends]), judged, null[0])
        ends = [np.clip(end, left, right) for end in ends]
        ax.axvline(null[0], color=GREY, linewidth=0.8)
        if k > 1:
            ax.hlines(rows, *ends[2:], PALE, linewidth=6, label=f"{level} simultaneous")
        ax.hlines(rows, *ends[:2], INK, linewidth=1.8, label=f"{level} individual")
        ax.plot(estimate, rows, "o", color=INK, markersize=4.5, label="estimate")
        for edge, marker, off in (left, "<", estimate < left), (right, ">", estimate > right):
            if off.any():
                ax.plot(np.full(off.sum(), edge), rows[off], marker, color=GREY, clip_on=False)
        beside = {"transform": ax.get_yaxis_transform(), "va": "center", "fontsize": 9}
        for row, numbers in enumerate(self._numbers()):
            ax.text(1.03, row, numbers, **beside)
        label_rows(ax, self._labels())
        ax.set_xlim(left, right)
        ax.set_xlabel(label + f" ({len(shown):,} of {k:,} parameters)" * (len(shown) < k))


def _limits(values: Floats, judged: Mask, null: float) -> tuple[float, float]:
    """Room for the null and all values, or for those judged if the rest would squeeze them."""
    every, some = (np.append(v[np.isfinite(v)], null) for v in (values, values[:, judged]))
    kept = some if np.ptp(every) > 3 * np.ptp(some) > 0 else every
    margin = 0.05 * np.ptp(kept) or 1.0
    return kept.min() - margin, kept.max() + margin


def _histogram(ax: Any, values: Floats, mass: Floats | None, label: str) -> None:
    usable = np.isfinite(values)
    weights = (np.full(len(values), 1 / len(values)) if mass is None else mass / mass.sum())[usable]
    values, bins = values[usable], int(np.clip(usable.sum() ** 0.5, 5, 60))
    spread, centre = (np.ptp(values), values.mean()) if usable.any() else (0, 0.0)
    margin = max(abs(centre) * 1e-3, 1e-3)
    span = None if spread > 1e-12 * abs(centre) else (centre - margin, centre + margin)
    heights, edges = np.histogram(values, bins, span, weights=weights)
    ax.stairs(heights, edges, fill=True, color=PALE, label=label)
    ax.set_ylabel("share of replicates")


@dataclass
class Distribution(Plot):
    name: str
    values: Floats
    mass: Floats | None
    rescaled: bool
    #: The estimate, and the ends of its interval.
    marks: tuple[float, float, float]
    view: View
    caption = "The bootstrap distribution"

    def draw(self, ax: Any) -> None:
        label = "replicates, scaled about the estimate" if self.rescaled else "replicates"
        _histogram(ax, self.values, self.mass, label)
        estimate, low, high = self.marks
        ax.axvline(estimate, color=INK, label="estimate")
        ax.axvline(low, color=ACCENT, linestyle="--", label=f"{self.view.percent} interval")
        ax.axvline(high, color=ACCENT, linestyle="--")
        ax.set_xlabel(shortened(self.name), **LITERAL)


@dataclass
class MaxNull(Plot):
    maxima: Floats
    mass: Floats | None
    observed: Floats
    threshold: float
    view: View
    caption = "The largest statistic under the null"

    def draw(self, ax: Any) -> None:
        _histogram(ax, self.maxima, self.mass, "null replicates")
        label, observed = f"{self.view.percent} threshold, {self.threshold:.2f}", self.observed
        ax.axvline(self.threshold, color=ACCENT, linestyle="--", label=label)
        left, right = ax.get_xlim()
        right += 0.25 * (right - left)
        near, beyond = observed[(observed >= left) & (observed <= right)], (observed > right).sum()
        label = f"observed ({beyond:,} more off scale)" if beyond else "observed"
        foot = {"transform": ax.get_xaxis_transform(), "markersize": 12, "color": INK}
        ax.plot(near, np.full(len(near), 0.03), "|", label=label, **foot)
        ax.set_xlim(left, right)
        ax.set_xlabel("largest absolute studentized statistic")
