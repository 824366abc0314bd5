"""Plots of very many tests."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from dhboot.contracts.arrays import Floats, Ints
from dhboot.results.options import View
from dhboot.results.plots import ACCENT, GREY, INK, LITERAL, PALE, Plot
from dhboot.results.text import shortened

_DOTS = {"linestyle": "none", "marker": ".", "rasterized": True}


def _visible(x: Floats, y: Floats) -> Ints:
    """Of the points that would land on one pixel, one is enough."""
    drawn = np.flatnonzero(np.isfinite(x) & np.isfinite(y))
    if not len(drawn):
        return drawn
    across, up = (((v - v.min()) / (np.ptp(v) or 1) * 1500) // 1 for v in (x[drawn], y[drawn]))
    return drawn[np.unique(across * 2000 + up, return_index=True)[1]]


def _natural(name: str) -> list[Any]:
    """2 before 10, and both before X."""
    return [(0, int(p), "") if p.isdecimal() else (1, 0, p) for p in re.findall(r"\d+|\D+", name)]


def _along_the_genome(chromosomes: Any, positions: Any) -> tuple[Floats, Ints, dict[str, float]]:
    """Each variant's place and its chromosome's rank, and the middle of each chromosome."""
    names, codes = np.unique(np.asarray(chromosomes).astype(str), return_inverse=True)
    order = sorted(range(len(names)), key=lambda i: _natural(names[i]))
    ranks, positions = np.argsort(order)[codes], np.nan_to_num(np.asarray(positions, float))
    if not np.ptp(positions):  # a file that does not know them has zeros
        positions = np.arange(len(positions), dtype=float)
    first, last = np.full(len(names), np.inf), np.full(len(names), -np.inf)
    np.minimum.at(first, ranks, positions)
    np.maximum.at(last, ranks, positions)
    lengths = last - first + max((last - first).sum(), 1) * 0.1 / len(names)
    starts = np.cumsum(lengths) - lengths
    middles = dict(zip(names[order].tolist(), starts + (last - first) / 2, strict=True))
    return positions + (starts - first)[ranks] * (len(names) > 1), ranks, middles


@dataclass
class Manhattan(Plot):
    """Of statistics, since resampled p-values stop at 1/(B + 1)."""

    names: Sequence[str]
    heights: Floats
    threshold: float
    view: View
    annotations: Mapping[str, Any]
    caption = "All parameters"

    size = 9.0, 3.6

    def draw(self, ax: Any) -> None:
        heights, threshold, k = self.heights, self.threshold, len(self.names)
        x, ranks = self._places(ax)
        drawn, size = _visible(x, heights), 2.5 if k > 500 else 6
        for colour, odd in ((INK, 0), (PALE, 1))[: 1 + ranks.any()]:
            own = drawn[ranks[drawn] % 2 == odd]
            ax.plot(x[own], heights[own], color=colour, markersize=size, **_DOTS)
        label = f"{self.view.percent} familywise threshold, {threshold:.2f}"
        ax.axhline(threshold, color=ACCENT, linestyle="--", linewidth=1, label=label)
        passing = np.flatnonzero(heights > threshold)
        label = f"{len(passing):,} of {k:,} above it"
        ax.plot(x[passing], heights[passing], color=ACCENT, label=label, **_DOTS)
        top = np.max(heights, initial=np.fmax(threshold, 1e-9), where=np.isfinite(heights))
        ax.set_ylim(0, 1.1 * top)
        ax.set_ylabel("absolute statistic")
        self._name_peaks(ax, x, passing[np.argsort(-heights[passing])], top)

    def _places(self, ax: Any) -> tuple[Floats, Ints]:
        k, annotations = len(self.names), self.annotations
        ax.margins(x=0.01)
        if not {"chromosome", "position"} <= annotations.keys():
            ax.set_xlabel("position of the parameter")
            ax.locator_params(axis="x", integer=True, min_n_ticks=1)
            ax.xaxis.set_major_formatter("{x:,.0f}")
            return np.arange(k, dtype=float), np.zeros(k, np.int64)
        x, ranks, middles = _along_the_genome(annotations["chromosome"], annotations["position"])
        if len(middles) == 1:
            ax.set_xlabel(f"position on chromosome {shortened(*middles)}", **LITERAL)
            ax.locator_params(axis="x", nbins=6)
            ax.xaxis.set_major_formatter("{x:,.0f}")
            return x, ranks
        ticks, reached, letter = {}, -np.inf, np.ptp(x) / 130
        for name, middle in middles.items():  # as many as do not overlap
            label = shortened(name.removeprefix("chr"))
            if middle - letter * len(label) / 2 > reached:
                ticks[middle], reached = label, middle + letter * (len(label) / 2 + 0.3)
        ax.set_xticks(list(ticks), list(ticks.values()), fontsize=8, **LITERAL)
        ax.set_xlabel("chromosome")
        return x, ranks

    def _name_peaks(self, ax: Any, x: Floats, peaks: Ints, top: float) -> None:
        heights, share, named = self.heights, (x - x.min()) / (np.ptp(x) or 1), list[int]()
        while len(peaks) and len(named) < 8:
            named.append(j := peaks[0])
            side, shift = ("left", 4) if share[j] < 0.8 else ("right", -4)
            where = {"xytext": (shift, 2), "textcoords": "offset points", "ha": side}
            name = shortened(self.names[j])
            ax.annotate(name, (x[j], heights[j]), fontsize=8, **where, **LITERAL)
            # Not the rest of its peak, nor what its name would run into.
            apart, level = np.abs(share[peaks] - share[j]), heights[j] - heights[peaks] < 0.06 * top
            peaks = peaks[apart > np.where(level, 0.02 * len(name) + 0.02, 0.01)]


@dataclass
class QQ(Plot):
    pvalues: Floats
    #: The least p-value that the replicates can show, or less than zero.
    floor: float
    view: View
    caption = "P-values against those of true nulls"

    size = 6.0, 4.8

    def draw(self, ax: Any) -> None:
        pvalues = np.sort(self.pvalues[~np.isnan(self.pvalues)])
        k, tail = len(pvalues), (1 - self.view.level) / 2
        x = -np.log10(np.arange(1, k + 1) / (k + 1))
        y = -np.log10(np.maximum(pvalues, 1e-300))
        ranks = np.unique(np.geomspace(1, k, 200).round().astype(np.int64)) if k else np.arange(0)
        band = (-np.log10(special.betaincinv(ranks, k + 1 - ranks, q)) for q in (tail, 1 - tail))
        label = f"{self.view.percent} band if independent"
        ax.fill_between(x[ranks - 1], *band, color=PALE, alpha=0.6, linewidth=0, label=label)
        ax.plot([0, x.max(initial=0)], [0, x.max(initial=0)], color=GREY, linewidth=0.8)
        # Devlin and Roeder's (1999) genomic control: the median χ² over that of a true null.
        inflation = special.chdtri(1, np.median(pvalues) if k else np.nan) / special.chdtri(1, 0.5)
        drawn, label = _visible(x, y), f"{k:,} tests, λ = {inflation:.2f}"
        ax.plot(x[drawn], y[drawn], color=INK, markersize=5, label=label, **_DOTS)
        if k and np.isclose(pvalues[0], self.floor, atol=0):
            ax.axhline(-np.log10(self.floor), color=ACCENT, linestyle=":", label="1/(B + 1)")
        ax.set_xlabel("expected −log₁₀ p")
        ax.set_ylabel("observed −log₁₀ p")
