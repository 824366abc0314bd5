"""Results as Matplotlib figures."""

from typing import Any

import numpy as np

from dhboot.contracts.arguments import number_between, one_of, whole_number
from dhboot.contracts.targets import locate
from dhboot.errors import InputError
from dhboot.results import text
from dhboot.results.quantiles import critical_value

INK, PALE, ACCENT, GREY = "#1f4e79", "#a9c4de", "#c2410c", "#6b7280"
KINDS = ("auto", "forest", "distribution", "max-null", "manhattan")
#: Past this many parameters, "auto" is a Manhattan plot.
MAX_IN_FOREST = 40


def plot(
    result: Any,
    kind: str,
    parameter: Any,
    *,
    confidence_level: float = 0.95,
    method: str = "auto",
    top: int = MAX_IN_FOREST,
    ax: Any = None,
) -> Any:
    level, k = number_between("confidence_level", confidence_level, 0, 1), len(result.estimate)
    chosen = None if parameter is None else locate(parameter, result._names, "parameter")
    if one_of("kind of plot", kind, KINDS) == "auto":
        kind = "forest" if k <= whole_number("top", top) else "manhattan"
        if chosen is not None:
            kind = "distribution" if len(chosen) == 1 else "forest"
    if kind in ("distribution", "max-null") and not hasattr(result, "max_null"):
        raise InputError(f"A {kind} plot needs bootstrap replicates. Call dh.bootstrap.")
    if chosen is not None and kind in ("max-null", "manhattan"):
        raise InputError(f"A {kind} plot shows all parameters. Leave out parameter.")
    if kind == "distribution" and (k if chosen is None else len(chosen)) > 1:
        raise InputError("A distribution is of one parameter. Name it, as in parameter='x0'.")
    if chosen is None:
        chosen = text.strongest(result, whole_number("top", top))
    ax = ax or _axes(size(kind, len(chosen)))
    ax.spines[["top", "right"]].set_visible(False)
    if kind == "forest":
        _forest(ax, result, chosen, level, method)
    elif kind == "distribution":
        _distribution(ax, result, int(chosen[0]), level, method)
    else:
        (_max_null if kind == "max-null" else _manhattan)(ax, result, level)
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False, borderaxespad=0.2)
    return ax


def size(kind: str, rows: int) -> tuple[float, float]:
    return 7.5, 1.3 + 0.28 * rows if kind == "forest" else 3.6


def _axes(inches: tuple[float, float]) -> Any:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise InputError("Plots need Matplotlib. Run `pip install matplotlib`.") from None
    return pyplot.subplots(figsize=inches, layout="constrained")[1]


def _percent(level: float) -> str:
    return f"{100 * level:.10g}%"


def _label(result: Any, j: int) -> str:
    return text.shortened(result._names[j])


#: Keeps a name with $ or _ in it from being read as mathematics.
_PLAIN = {"parse_math": False, "usetex": False}


def _forest(ax: Any, result: Any, shown: Any, level: float, method: str) -> None:
    columns, k = result._columns(level, method), len(result.estimate)
    remark = f" ({len(shown):,} of {k:,} parameters)" if len(shown) < k else ""
    reach = np.nan_to_num(np.maximum(-columns["low"], columns["high"]))
    dwarfs = len(shown) == k > 2 and reach[0] > 3 * reach[1:].max()
    if dwarfs and result._names[0] == "intercept":
        shown, remark = shown[shown > 0], " (the intercept is off the scale)"
    rows = np.arange(len(shown))
    ax.axvline(0, color=GREY, linewidth=0.8)
    if k > 1:
        ends = columns["simultaneous_low"][shown], columns["simultaneous_high"][shown]
        ax.hlines(rows, *ends, PALE, linewidth=6, label=f"{_percent(level)} simultaneous")
    ends = columns["low"][shown], columns["high"][shown]
    ax.hlines(rows, *ends, INK, linewidth=1.8, label=f"{_percent(level)} individual")
    ax.plot(result.estimate[shown], rows, "o", color=INK, markersize=4.5, label="estimate")
    ax.set_yticks(rows, [_label(result, j) for j in shown], **_PLAIN)
    ax.set_ylim(len(shown) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    ax.set_xlabel(f"estimate{remark}")


def _histogram(ax: Any, result: Any, values: Any, label: str) -> None:
    usable = np.isfinite(values)
    bins = int(np.clip(usable.sum() ** 0.5, 5, 60))
    spread = np.ptp(values[usable]) if usable.any() else 0
    centre = values[usable].mean() if usable.any() else 0.0
    margin = max(abs(centre) * 1e-3, 1e-3)
    span = None if spread > 1e-12 * abs(centre) else (centre - margin, centre + margin)
    shares, edges = np.histogram(values[usable], bins, span, weights=result.probabilities[usable])
    ax.stairs(shares, edges, fill=True, color=PALE, label=label)
    ax.set_ylabel("share of replicates")


def _distribution(ax: Any, result: Any, j: int, level: float, method: str) -> None:
    frame, values = result._frame, np.asarray(result.replicates[:, j])
    centres = np.repeat(frame.centres[:, j], len(values) // len(frame.centres))
    rescaled = frame.scale[j] != 1 or (centres != result.estimate[j]).any()
    values = result.estimate[j] + frame.scale[j] * (values - centres)
    _histogram(
        ax, result, values, "replicates, scaled about the estimate" if rescaled else "replicates"
    )
    low, high = result.confidence_interval(level, method=method)
    ax.axvline(result.estimate[j], color=INK, label="estimate")
    ax.axvline(low[j], color=ACCENT, linestyle="--", label=f"{_percent(level)} interval")
    ax.axvline(high[j], color=ACCENT, linestyle="--")
    ax.set_xlabel(_label(result, j), **_PLAIN)


def _threshold(result: Any, level: float) -> float:
    return critical_value(result.max_null, level, result._frame.mass)


def _statistics(result: Any) -> Any:
    if hasattr(result, "max_null"):
        return result._observed(np.zeros(len(result.estimate)), 0.0)
    return np.where(result.standard_error > 0, text.strength(result), np.nan)


def _max_null(ax: Any, result: Any, level: float) -> None:
    _histogram(ax, result, result.max_null, "null replicates")
    threshold, observed = _threshold(result, level), _statistics(result)
    label = f"{_percent(level)} threshold, {threshold:.2f}"
    ax.axvline(threshold, color=ACCENT, linestyle="--", label=label)
    left, right = ax.get_xlim()
    right += 0.25 * (right - left)
    near, beyond = observed[(observed >= left) & (observed <= right)], (observed > right).sum()
    label = f"observed ({beyond:,} more off scale)" if beyond else "observed"
    foot = {"transform": ax.get_xaxis_transform(), "markersize": 12, "color": INK}
    ax.plot(near, np.full(len(near), 0.03), "|", label=label, **foot)
    ax.set_xlim(left, right)
    ax.set_xlabel("largest absolute studentized statistic")


def _manhattan(ax: Any, result: Any, level: float) -> None:
    """Of statistics, since resampled p-values stop at 1/(B + 1)."""
    heights, k = _statistics(result), len(result.estimate)
    if hasattr(result, "max_null"):
        threshold = _threshold(result, level)
    else:
        half = result.confidence_interval(level, simultaneous=True).high - result.estimate
        varies = result.standard_error > 0
        threshold = np.median(half[varies] / result.standard_error[varies]) if varies.any() else 0
    # Of the points that would land on one pixel, one is enough.
    drawn, tallest = np.flatnonzero(np.isfinite(heights)), np.nanmax(heights, initial=1e-9)
    pixels = drawn * 1500 // k * 1000 + (heights[drawn] / tallest * 600).astype(np.int64)
    drawn = drawn[np.unique(pixels, return_index=True)[1]]
    ax.plot(drawn, heights[drawn], ".", color=INK, markersize=2.5, rasterized=True)
    passing = np.flatnonzero(heights > threshold)
    label = f"{len(passing):,} of {k:,} above it"
    ax.axhline(
        threshold, color=ACCENT, linestyle="--", label=f"{_percent(level)} familywise threshold"
    )
    ax.plot(passing, heights[passing], ".", color=ACCENT, label=label, rasterized=True)
    placed: list[int] = []
    top = max(tallest, threshold)
    for j in np.argsort(-np.nan_to_num(heights))[:6]:
        if all(abs(j - i) > 0.2 * k or abs(heights[j] - heights[i]) > 0.06 * top for i in placed):
            side, shift = ("left", 4) if j < k / 2 else ("right", -4)
            where = {"xytext": (shift, 2), "textcoords": "offset points", "ha": side}
            ax.annotate(_label(result, j), (j, heights[j]), fontsize=8, **where, **_PLAIN)
            placed.append(j)
    ax.set_ylim(0, 1.1 * top)
    ax.set_xlabel("position of the parameter")
    ax.set_ylabel("absolute studentized statistic")
