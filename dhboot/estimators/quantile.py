"""A quantile of each column.

A replicate's quantile lies near the data's own, so only a window of values around that is kept,
and of the other rows only the weight on either side. One that falls outside gets a wider window.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from numbers import Real

import numpy as np

from dhboot.contracts.arrays import Array, Floats, Ints
from dhboot.contracts.draws import Draws
from dhboot.contracts.passes import Cost, Passes, stack
from dhboot.contracts.records import Estimate, Note, Replicates
from dhboot.contracts.request import Request
from dhboot.contracts.targets import Targets
from dhboot.contracts.tiles import Layout, Tile
from dhboot.errors import InputError
from dhboot.estimators.base import Fit
from dhboot.estimators.shared.calibration import inconsistent_jackknife
from dhboot.estimators.shared.columns import ColumnStatistic
from dhboot.inference.sandwich import Influence, Sandwich
from dhboot.kernels import draws as random
from dhboot.schemes.base import Choice, Scheme
from dhboot.schemes.weights.pairs import Pairs
from dhboot.solvers.quantiles import Steps, gather

#: A window reaches this many standard errors to each side.
REACH = 4.5


@dataclass(frozen=True, repr=False)
class Quantile(ColumnStatistic):
    """The q-th quantile of each column.

    With whole weights it is NumPy's default on the repeated rows, and with others the inverted cdf.

    Parameters
    ----------
    q : float, default 0.5
        The share of the rows below it, from 0 to 1.
    columns : list of str, optional
        The only columns that are read. By default all.

    Examples
    --------
    >>> import dhboot as dh
    >>> dh.bootstrap(dh.Quantile(0.9), range(101), rng=1).estimate
    array([90.])
    """

    q: float = 0.5

    weights_are_counts = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.q, bool) or not isinstance(self.q, Real) or not 0 <= self.q <= 1:
            raise InputError(f"q must be one number from 0 to 1, not {self.q!r}.")

    @property
    def fit_type(self) -> type[Fit]:
        return QuantileFit

    def automatic(self, layout: Layout) -> Choice:
        return Choice(Pairs(), "its percentile interval for a quantile is nearly the exact one")

    def jackknife_warnings(
        self, layout: Layout, delete: int, correction: str | None
    ) -> Iterator[Note]:
        return iter([inconsistent_jackknife(layout)] if delete == 1 else [])

    def cost(self, layout: Layout, scheme: Scheme, studentize: bool) -> Cost:
        inside = min(layout.n_rows, int(REACH * layout.n_rows**0.5)) * layout.n_columns
        return Cost(layout.n_rows * (40.0 + 8 * layout.n_columns), 8 * inside + 64, fit_passes=3)

    def fit(self, data: Passes, request: Request) -> tuple[Estimate, Fit]:
        targets, n = request.choose(request.columns), data.layout.n_rows
        share = min(4 * n ** (-1 / 3), 1.0) if n > 4096 else 1.0
        sample, fractional = data.reduce(_sample, share, merge=stack, label="Sampling")
        sample.sort(axis=0)
        spread = _rank_error(self.q, max(len(sample), 1))
        ladder = [_bounds(sample, self.q, REACH * spread * 4**rung) for rung in range(4)]
        ladder.append(np.outer([-np.inf, np.inf], np.ones(sample.shape[1])))
        for bounds in ladder:
            windows = gather(data, bounds, _Ones(), np.zeros(1, np.int64))
            if not windows[0].edges[0, -1]:
                raise InputError("Every sample_weight is zero. Give some rows a positive weight.")
            raw = np.array([w.quantiles(self.q, not fractional.any())[0] for w in windows])
            if not np.isnan(raw).any():
                break
        steps = [window.steps() for window in windows]
        reach = REACH * _rank_error(self.q, n) * np.array([-1, 1])
        tight = np.array([step.at(np.clip(self.q + reach, 0, 1) * step.total) for step in steps]).T
        fit = QuantileFit(
            self.q,
            targets,
            raw,
            not fractional.any(),
            [tight, *ladder],
            steps,
        )
        errors = np.sqrt(fit.spread(data, whole=False))
        return Estimate(targets.names(request.columns), targets.apply(raw), errors), fit


def _rank_error(q: float, n: int) -> float:
    return (q * (1 - q) / n) ** 0.5 + 3 / n


def _sample(tile: Tile, share: float) -> tuple[Array, Array]:
    rows = np.arange(tile.start, tile.rows.stop)
    chosen = random.uniforms(np.uint64(0), np.zeros(1, np.int64), rows)[0] < share
    fractional = tile.weights is not None and bool((tile.weights % 1).any())
    return tile.X[chosen].astype(np.float64), np.array([fractional])


def _bounds(sample: Floats, q: float, reach: float) -> Floats:
    low, high = int(np.floor((q - reach) * len(sample))), int(np.ceil((q + reach) * len(sample)))
    beyond = np.full(sample.shape[1], np.inf)
    return np.array(
        [sample[low] if low > 0 else -beyond, sample[high] if high < len(sample) else beyond]
    )


class _Ones(Draws):
    whole = True

    def draw(self, tile: Tile, batch: Ints) -> Array:
        return np.ones((len(batch), len(tile)))


@dataclass(frozen=True)
class QuantileFit(Fit):
    q: float
    targets: Targets
    #: Every column's quantile.
    raw: Floats
    linear: bool
    #: Ever wider windows, each the low and the high end for every column.
    ladder: list[Floats]
    steps: list[Steps]

    def refit_weights(
        self, data: Passes, batch: Ints, draws: Draws, studentize: bool
    ) -> Replicates:
        values, n = np.full((len(batch), len(self.raw)), np.nan), data.layout.n_rows
        for rung, bounds in enumerate(self.ladder):
            todo = np.flatnonzero(np.isnan(values).any(axis=1))
            inside = min(n, REACH * n ** (2 / 3 if rung else 1 / 2) * 4 ** max(rung - 1, 0))
            inside = n if np.isinf(bounds).all() else inside
            room = max(int(data.budget / (24 * len(self.raw) * inside)), 1)
            for part in (todo[i : i + room] for i in range(0, len(todo), room)):
                windows = gather(data, bounds, draws, batch[part])
                found = np.array(
                    [w.quantiles(self.q, self.linear and draws.whole) for w in windows]
                ).T
                values[part] = np.where(np.isnan(values[part]), found, values[part])
        failures = {"gave every row a weight of zero": batch[np.isnan(values).any(axis=1)]}
        return Replicates(self.targets.apply(values), failures=failures)

    def leave_rows_out(self, tile: Tile) -> Floats:
        gone = np.ones(1) if tile.weights is None else tile.weights
        moved = np.empty(tile.X.shape)
        for j, steps in enumerate(self.steps):

            def at(weight: Floats, x: Array = tile.X[:, j], steps: Steps = steps) -> Floats:
                before = steps.at(weight)
                return np.where(before < x, before, steps.at(weight + gone))

            if self.linear:
                place = self.q * (steps.total - gone - 1)
                low = at(np.floor(place) + 0.5)
                moved[:, j] = low + place % 1 * (at(np.ceil(place) + 0.5) - low)
            else:
                moved[:, j] = at(max(self.q * (1 - 1e-13), 1e-12) * (steps.total - gone))
        return self.targets.apply(moved - self.raw)

    def spread(self, data: Passes, whole: bool) -> Floats:
        """Woodruff's (1952) variances, or `whole` covariance: the cdf's, through its slope."""
        half = min(2 * _rank_error(self.q, data.layout.n_rows), 0.5)
        levels = np.clip([self.q - half, self.q + half], 0, 1)
        slopes = np.array([np.diff(s.at(levels * s.total))[0] / s.total for s in self.steps])
        slopes /= np.diff(levels)
        meat = Sandwich(partial(self._influence, slopes), len(self.targets)).meat(data, whole)
        return meat.squares * (meat.correction() if data.layout.clustered else 1)

    def covariance(self, data: Passes) -> Floats:
        return self.spread(data, whole=True)

    def _influence(self, slopes: Floats, tile: Tile) -> Influence:
        scores = self.targets.apply(((self.raw >= tile.X) - self.q) * slopes)
        return Influence(scores if tile.weights is None else scores * tile.weights[:, None])
