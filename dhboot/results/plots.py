"""Plots, each of plain arrays, drawn with Matplotlib."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from dhboot.contracts.arrays import Floats, Ints
from dhboot.errors import InputError
from dhboot.results.options import View
from dhboot.results.text import shortened

INK, PALE, ACCENT, GREY = "#1f4e79", "#a9c4de", "#c2410c", "#6b7280"
#: The kinds that need replicates, and those that cannot pick parameters.
OF_REPLICATES, OF_ALL = ("distribution", "max-null"), ("max-null", "manhattan")
#: Keeps a name with $ or _ in it from being read as mathematics.
LITERAL = {"parse_math": False, "usetex": False}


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
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False, borderaxespad=0.2)
    return ax


@dataclass
class Forest(Plot):
    names: Sequence[str]
    shown: Ints
    estimate: Floats
    own: tuple[Floats, Floats]
    joint: tuple[Floats, Floats]
    view: View
    caption = "Intervals"

    @property
    def size(self) -> tuple[float, float]:
        return 7.5, 1.3 + 0.28 * len(self.shown)

    def draw(self, ax: Any) -> None:
        shown, k, percent = self.shown, len(self.names), self.view.percent
        remark = f" ({len(shown):,} of {k:,} parameters)" if len(shown) < k else ""
        reach = np.nan_to_num(np.maximum(-self.own[0], self.own[1]))
        if len(shown) == k > 2 and reach[0] > 3 * reach[1:].max() and self.names[0] == "intercept":
            shown, remark = shown[shown > 0], " (the intercept is off the scale)"
        rows = np.arange(len(shown))
        ax.axvline(0, color=GREY, linewidth=0.8)
        if k > 1:
            ends = (end[shown] for end in self.joint)
            ax.hlines(rows, *ends, PALE, linewidth=6, label=f"{percent} simultaneous")
        ends = (end[shown] for end in self.own)
        ax.hlines(rows, *ends, INK, linewidth=1.8, label=f"{percent} individual")
        ax.plot(self.estimate[shown], rows, "o", color=INK, markersize=4.5, label="estimate")
        ax.set_yticks(rows, [shortened(self.names[j]) for j in shown], **LITERAL)
        ax.set_ylim(len(shown) - 0.4, -0.6)
        ax.tick_params(axis="y", length=0)
        ax.spines["left"].set_visible(False)
        ax.set_xlabel(f"estimate{remark}")


def _histogram(ax: Any, values: Floats, mass: Floats | None, label: str) -> None:
    usable = np.isfinite(values)
    weights = (np.full(len(values), 1 / len(values)) if mass is None else mass)[usable]
    values, bins = values[usable], int(np.clip(usable.sum() ** 0.5, 5, 60))
    spread, centre = (np.ptp(values), values.mean()) if usable.any() else (0, 0.0)
    margin = max(abs(centre) * 1e-3, 1e-3)
    span = None if spread > 1e-12 * abs(centre) else (centre - margin, centre + margin)
    ax.stairs(
        *np.histogram(values, bins, span, weights=weights), fill=True, color=PALE, label=label
    )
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
    caption = "The replicates of the strongest parameter"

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


@dataclass
class Manhattan(Plot):
    """Of statistics, since resampled p-values stop at 1/(B + 1)."""

    names: Sequence[str]
    heights: Floats
    threshold: float
    view: View
    caption = "All parameters"

    def draw(self, ax: Any) -> None:
        heights, threshold, k = self.heights, self.threshold, len(self.names)
        # Of the points that would land on one pixel, one is enough.
        drawn, tallest = np.flatnonzero(np.isfinite(heights)), np.nanmax(heights, initial=1e-9)
        pixels = drawn * 1500 // k * 1000 + (heights[drawn] / tallest * 600).astype(np.int64)
        drawn = drawn[np.unique(pixels, return_index=True)[1]]
        ax.plot(drawn, heights[drawn], ".", color=INK, markersize=2.5, rasterized=True)
        passing, label = (
            np.flatnonzero(heights > threshold),
            f"{self.view.percent} familywise threshold",
        )
        ax.axhline(threshold, color=ACCENT, linestyle="--", label=label)
        label = f"{len(passing):,} of {k:,} above it"
        ax.plot(passing, heights[passing], ".", color=ACCENT, label=label, rasterized=True)
        placed: list[int] = []
        top = np.fmax(tallest, threshold)
        for j in np.argsort(-np.nan_to_num(heights))[:6]:
            if all(
                abs(j - i) > 0.2 * k or abs(heights[j] - heights[i]) > 0.06 * top for i in placed
            ):
                side, shift = ("left", 4) if j < k / 2 else ("right", -4)
                where = {"xytext": (shift, 2), "textcoords": "offset points", "ha": side}
                ax.annotate(
                    shortened(self.names[j]), (j, heights[j]), fontsize=8, **where, **LITERAL
                )
                placed.append(j)
        ax.set_ylim(0, 1.1 * top)
        ax.set_xlabel("position of the parameter")
        ax.set_ylabel("absolute studentized statistic")
