"""Exact quantiles under any weights, from the rows near the data's own and a few sums.

A replicate's weight below the data's quantile is a sum over the units, like a mean. From there it
walks along the sorted rows until it has the weight that it wants. One that walks out of the window
gets a wider one.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import special

from dhboot.contracts.arrays import Array, Floats, Ints, Mask
from dhboot.contracts.draws import Draws
from dhboot.contracts.passes import Passes
from dhboot.contracts.records import LIMIT_SCORES
from dhboot.contracts.tiles import Tile
from dhboot.kernels.selection import walk_to_quantiles
from dhboot.solvers.windows import Sought, Window, find_windows, rank_error

#: A window reaches at least this many standard errors to each side.
REACH = 5.0
#: More equal values than this are summed, and not walked through.
MAX_TIES = 16
_NONE = np.empty(0, np.int64)


@dataclass(frozen=True)
class Marks:
    """Which rows lie at or below some bounds. Unlike the windows, it is small."""

    sought: Sought
    #: Of shape (1 or 4, quantiles, arms): see `walk_to_quantiles`.
    bounds: Floats

    @property
    def count(self) -> int:
        return self.bounds[..., 0].size

    @property
    def width(self) -> int:
        return self.sought.n_arms * (self.count + 1)

    def of(self, tile: Tile, arms: Ints) -> Mask:
        """A line for each mark, by the bounds of each row's own arm."""
        bounds = self.bounds if self.sought.n_arms == 1 else self.bounds.take(arms, axis=2)
        return (self.sought.values(tile) <= bounds).reshape(-1, len(tile))

    def lines(self, tile: Tile) -> Mask:
        """Arm by arm: its marks, and then all its rows."""
        arms = self.sought.arms(tile)
        lines = np.vstack([self.of(tile, arms), np.ones(len(tile), bool)])
        if self.sought.n_arms == 1:
            return lines
        return np.vstack([lines & (arms == a) for a in range(self.sought.n_arms)])

    def terms(self, tile: Tile) -> Floats:
        terms = np.ascontiguousarray(self.lines(tile).T, np.float64)
        return terms if tile.weights is None else terms * tile.weights[:, None]


def rank(data: Passes, sought: Sought, reach: float | None = None) -> "Ranking":
    reach = reach or REACH
    ranking = Ranking(sought, reach, *find_windows(data, sought, reach))
    return ranking if ranking.holds(ranking.n_rows) else ranking.widened(data)


@dataclass(frozen=True)
class Ranking:
    """Its arrays have the shape (arms, quantiles), after any axis of replicates."""

    sought: Sought
    reach: float
    windows: list[Window]
    #: True if the sample weights are whole, so that quantiles are interpolated as NumPy's are.
    linear: bool
    #: How many independent rows each quantile is worth, once that is known.
    effective: Floats | None = None

    def _each(self, values: Any) -> Array:
        return np.reshape(values, (self.sought.n_arms, len(self.sought.q), *np.shape(values)[1:]))

    @property
    def _levels(self) -> list[tuple[Window, float]]:
        return list(zip(self.windows, np.tile(self.sought.q, self.sought.n_arms), strict=True))

    @cached_property
    def n_rows(self) -> Floats:
        return self._each([max(window.n_rows, 1.0) for window in self.windows])

    @cached_property
    def _found(self) -> Floats:
        """Each quantile; the value at or just below it; and the weight up to that and below it."""
        found = np.full((len(self.windows), 4), np.nan)
        for row, (window, q) in zip(found, self._levels, strict=True):
            if window.total > 0:
                place = q * (window.total - 1) if self.linear else 0.0
                wanted = np.floor(place) + 0.5 if self.linear else max(q, 1e-12) * window.total
                low, high = window.at([wanted * (1 - 1e-13), wanted + (place % 1 > 0) * 1.0])
                ties = [np.searchsorted(window.values, low, side) for side in ("right", "left")]
                row[:] = low + place % 1 * (high - low), low, *window.reached[ties]
        return self._each(found)

    @property
    def values(self) -> Floats:
        return self._found[..., 0]

    @property
    def tied_share(self) -> Floats:
        """The share of the weight that has each quantile's own value."""
        return (self._found[..., 2] - self._found[..., 3]) / self.totals[:, -1:]

    @cached_property
    def tied(self) -> bool:
        masses = self._each([np.diff(w.reached[[0, 1, -2, -1]])[::2].max() for w in self.windows])
        masses = np.fmax(masses, self._found[..., 2] - self._found[..., 3])
        return bool(
            (masses * self.n_rows > MAX_TIES * self._each([w.total for w in self.windows])).any()
        )

    @cached_property
    def _landmarks(self) -> Floats:
        low, high = np.array([window.values[[0, -1]] for window in self.windows]).T
        return np.column_stack([low, self._found[..., 1].ravel(), high])

    @cached_property
    def marks(self) -> Marks:
        low, own, high = self._each(self._landmarks).T
        under = np.nextafter([own, low], -np.inf)
        return Marks(self.sought, np.array([own, *under, high] if self.tied else [own]))

    @cached_property
    def totals(self) -> Floats:
        """The data's own sums of `marks.terms`, an arm a row."""
        ends = self._each([[w.reached[0], w.reached[-1], w.total] for w in self.windows])
        sums = [self._found[..., 2], self._found[..., 3], ends[..., 0], ends[..., 1]]
        return np.nan_to_num(np.hstack([*sums[: 4 if self.tied else 1], ends[:, :1, 2]]))

    def holds(self, effective: Floats) -> bool:
        """Whether the windows are wide enough for quantiles that are worth so many rows."""
        halves = REACH * rank_error(self.sought.q, effective).ravel()
        return all(
            not window.total or window.holds(q - half, q + half, self.tied)
            for (window, q), half in zip(self._levels, halves, strict=True)
        )

    def widened(self, data: Passes) -> "Ranking":
        return replace(rank(data, self.sought, 3 * self.reach), effective=self.effective)

    def worth(self, variances: Floats, units: Any) -> Floats:
        """The independent rows whose share below a quantile has this variance (Kish 1965)."""
        with np.errstate(divide="ignore", invalid="ignore"):
            below = self.totals[:, : len(self.sought.q)] / self.totals[:, -1:]
            rows = np.where(variances > 1e-24, below * (1 - below) / variances, units)
        return np.clip(rows, 1, self.n_rows)

    @cached_property
    def slopes(self) -> Floats:
        """Of the quantile function, over about a 95% interval (Woodruff 1952)."""
        slopes = []
        for window, q in self._levels:
            half = min(2 * rank_error(q, max(window.n_rows, 1)), 0.5)
            levels = np.clip([q - half, q + half], 0, 1)
            low, high = window.at(levels * window.total)
            slopes.append((high - low) / (levels[1] - levels[0]) if window.total else np.nan)
        return self._each(slopes)

    def limits(self, effective: Floats) -> Floats:
        """The confidence limits of `LIMIT_SCORES`, from fractional order statistics (Hutson 1999).

        With clusters or weights the ranks are those of so many rows (Korn and Graubard 1998).
        """
        limits = []
        for (window, q), n in zip(self._levels, effective.ravel(), strict=True):
            ranks, scores = _rank_scores(n, q)
            rows = np.interp(LIMIT_SCORES, scores, ranks) * (window.n_rows + 1) / (n + 1)
            low, high = window.at(
                (np.add.outer([-0.5, 0.5], np.floor(rows))) * window.total / window.n_rows
            )
            beyond = [scores[0] > LIMIT_SCORES, scores[-1] < LIMIT_SCORES]
            limits.append(np.select(beyond, [-np.inf, np.inf], low + rows % 1 * (high - low)))
        return np.array(limits).T

    # Replicates.

    @cached_property
    def _rows(self) -> tuple[Ints, Floats, Floats, Ints]:
        """All windows' inner rows end to end: each window's places; values, weights and units."""
        places, first = [], 0
        for window, own in zip(self.windows, self._landmarks[:, 1], strict=True):
            inner, sides = window.values[1:-1], ("left" if self.tied else "right", "right")
            ties = (first + np.searchsorted(inner, own, side) for side in sides)  # type: ignore[call-overload]
            places.append([first, *ties, first + len(inner)])
            first += len(inner)
        columns = zip(*((w.values[1:-1], w.weights, w.units) for w in self.windows), strict=True)
        return np.array(places), *map(np.concatenate, columns)  # type: ignore[return-value]

    def _walk(self, sums: Floats, linear: bool, places: Ints, *rows: Array) -> Floats:
        landmarks, (whole, values, _, _) = self._landmarks.copy(), self._rows
        landmarks[:, ::2][places[:, ::3] != whole[:, ::3]] = np.nan
        sums = np.array(sums, order="C").reshape(len(sums), *self.totals.shape)
        arrays = (
            np.require(a, requirements=["C", "W"]) for a in (places, landmarks, values, *rows)
        )
        found = walk_to_quantiles(np.array(self.sought.q), linear, sums, *arrays)
        return found.reshape(len(sums), *self.values.shape)

    def without(self, units: Ints, sums: Floats) -> Floats:
        """The quantiles without each of these units, whose sums of `marks.terms` those are."""
        places, _, weights, slots = self._rows
        rest = self.totals - sums.reshape(-1, *self.totals.shape)
        rest[rest[..., -1] <= 1e-12 * self.totals[:, -1]] = 0
        return self._walk(rest, self.linear, places, weights, slots, np.empty((0, 0)), units)

    def replicate(self, data: Passes, draws: Draws, batch: Ints, sums: Any = None) -> Floats:
        """`sums` are the replicates' sums of `marks.terms`, if the caller has them."""
        layout, (whole, _, weights, units) = data.layout, self._rows
        # Otherwise the rows' weights are noted in the pass that draws all of them.
        looks_up = not layout.two_way and (
            draws.pointwise or layout.clustered or layout.strata is not None
        )
        if looks_up and sums is None:
            sums = draws.sum_over(data, batch, self.marks.terms, self.marks.width)
        weights = weights if looks_up else np.ones(len(weights))
        error = rank_error(self.sought.q, self.n_rows if self.effective is None else self.effective)
        radii = np.ceil((2 if looks_up else 4.5) * error * self.n_rows).astype(np.int64).ravel()
        found, todo = np.empty((len(batch), *self.values.shape)), np.arange(len(batch))
        places = whole * 0 - 1
        while len(todo) and (places != whole).any():
            places, radii = whole.copy(), 2 * (near := radii)
            places[:, 0] = np.maximum(whole[:, 0], whole[:, 1] - near)
            places[:, 3] = np.minimum(whole[:, 3], whole[:, 2] + near)
            rows = np.concatenate([np.arange(*span) for span in places.reshape(-1, 2)])
            wanted, slots = np.unique(np.append(units[rows], 0)), np.zeros_like(units)
            slots[rows] = np.searchsorted(wanted, units[rows])
            room = min(data.budget // 32, 2**21) if looks_up else data.budget // 32
            outside = []
            for part in np.array_split(todo, min(-(-len(todo) * len(wanted) // room), len(todo))):
                if looks_up:
                    tile = Tile(0, np.empty((len(wanted), 0)), units=wanted)
                    own, drawn = sums[part], draws.draw(tile, batch[part])
                else:
                    args = (self.marks, wanted, draws, batch[part])
                    own, pieces = data.reduce(_weigh, *args, label="Ranking")
                    drawn = np.hstack(pieces)
                linear = self.linear and draws.whole
                found[part] = self._walk(own, linear, places, weights, slots, drawn, _NONE)
                has_weight = own.reshape(len(part), len(self.totals), -1)[..., -1:] > 0
                outside.append(part[(np.isnan(found[part]) & has_weight).any(axis=(1, 2))])
            todo = np.concatenate(outside)
        if len(todo) and np.isfinite(self._landmarks[:, ::2]).any():
            found[todo] = self.widened(data).replicate(data, draws, batch[todo])
        return found

    def at_ranks(self, data: Passes, ranks: Ints) -> Floats:
        """Order statistics of unweighted rows: `ranks[..., j]`, from 1, lie near quantile j."""
        pairs = list(zip(self.windows, np.moveaxis(ranks, -1, 0), strict=True))
        if any(own.min() <= w.reached[0] or own.max() > w.reached[-1] for w, own in pairs):
            return self.widened(data).at_ranks(data, ranks)
        return np.stack([window.at(own - 0.5) for window, own in pairs], axis=-1)


@lru_cache(64)
def _rank_scores(n: float, q: float) -> tuple[Floats, Floats]:
    """Ranks among n values, and the normal score of the chance that each lies above quantile q."""
    first, last = np.clip(n * (q + np.array([-6, 6]) * rank_error(q, n)), 1, n)
    ranks = np.linspace(first, last, 400)
    return ranks, np.clip(-special.ndtri(special.betainc(ranks, n + 1 - ranks, q)), -40, 40)


def _weigh(tile: Tile, marks: Marks, rows: Ints, draws: Draws, batch: Ints) -> Any:
    own = rows[slice(*rows.searchsorted([tile.start, tile.rows.stop]))] - tile.start
    sums, drawn = draws.marked_weights(tile, batch, marks.lines(tile), own)
    return sums, [drawn]
