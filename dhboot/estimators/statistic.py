"""Statistics that are a function of weighted sums over the rows."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, ClassVar

import numpy as np

from dhboot.contracts.arrays import Floats, Ints
from dhboot.contracts.draws import Draws
from dhboot.contracts.groups import Clustering, Finish, Grouping, Keyed
from dhboot.contracts.passes import Passes
from dhboot.contracts.records import Estimate, Replicates
from dhboot.contracts.request import Request
from dhboot.contracts.returned import LabelError, Labelled, is_shuffled
from dhboot.contracts.targets import Targets
from dhboot.contracts.tiles import Layout, Tile
from dhboot.design.centring import require_weight
from dhboot.errors import InputError, listing, users_fault
from dhboot.estimators.base import Estimator, Fit
from dhboot.inference.sandwich import Meat, fourth_powers
from dhboot.schemes.base import Choice
from dhboot.schemes.weights.halves import MANY_UNITS, smooth_choice


class Statistic(Estimator):
    """A statistic of your own that runs on data larger than memory.

    `terms` gives some numbers for each row. dhboot sums them with each replicate's weights, block
    by block, and `finish` turns the sums into the parameters.

    Examples
    --------
    >>> import numpy as np
    >>> import dhboot as dh
    >>> class GeometricMean(dh.Statistic):
    ...     def terms(self, X, y):
    ...         return np.log(X)
    ...
    ...     def finish(self, sums, weight):
    ...         return np.exp(sums / weight)
    >>> dh.bootstrap(GeometricMean(), [1, 10, 100] * 20, rng=1).estimate.round(2)
    array([10.])
    """

    uses_response: ClassVar[bool | None] = None
    weights_are_counts = True

    @abstractmethod
    def terms(self, X: Floats, y: Floats | None) -> Floats:
        """The numbers that each row adds to the sums.

        Parameters
        ----------
        X : ndarray of shape (rows, p)
            A block of rows. Any rows may come together.
        y : ndarray of shape (rows,) or None
            Their response, if the call has one.

        Returns
        -------
        ndarray of shape (rows, m)
            Or a frame or a dict, whose columns are matched by label.

        Examples
        --------
        >>> import numpy as np
        >>> import dhboot as dh
        >>> def terms(self, X, y):  # for a slope through the origin
        ...     return np.column_stack([X[:, 0] * y, X[:, 0] ** 2])
        """

    @abstractmethod
    def finish(self, sums: Floats, weight: Floats) -> Floats:
        """The parameters of a batch of replicates, from their sums.

        Parameters
        ----------
        sums : ndarray of shape (replicates, m)
            The weighted sums of the terms.
        weight : ndarray of shape (replicates, 1)
            The sums of the weights.

        Returns
        -------
        ndarray of shape (replicates, k)
            NaN, or any missing value, marks a replicate as failed.

        Examples
        --------
        >>> def finish(self, sums, weight):  # for a slope through the origin
        ...     return sums[:, :1] / sums[:, 1:]
        """

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    def names(self, columns: Sequence[str]) -> Sequence[str]:
        """The parameters' names. By default there is one for each column.

        Parameters
        ----------
        columns : sequence of str
            The names of the columns of X.

        Returns
        -------
        sequence of str
            A name for each of the k parameters.

        Examples
        --------
        >>> def names(self, columns):
        ...     return [f"slope on {columns[0]}"]
        """
        return columns

    @property
    def fit_type(self) -> type[Fit]:
        return StatisticFit

    def automatic(self, layout: Layout) -> Choice:
        """Never double-or-nothing: users' code may count on the weights' total."""
        choice = smooth_choice(layout)
        return choice.otherwise or choice

    def check(self, layout: Layout, request: Request) -> int:
        with users_fault(f"{type(self).__name__}.names", None):
            names = self.names(request.columns)
        return len(request.choose(names))

    def fit(self, data: Passes, request: Request) -> tuple[Estimate, "StatisticFit"]:
        return _LabelledStatistic(self).fit(data, request)


def central_squares(first: Floats, second: Floats, weight: Floats) -> Floats:
    """Σ(x − mean)² from Σx and Σx², with what is only rounding error set to zero."""
    squares = second - first**2 / weight
    return np.where(squares <= 1e-13 * second, 0, squares)


@dataclass(frozen=True)
class _LabelledStatistic(Estimator):
    """A statistic, held to the labels that its terms and its parameters had at first."""

    statistic: Statistic
    term_labels: Sequence[str] | None = None
    labels: Sequence[str] | None = None
    weights_are_counts = True

    @property
    def fit_type(self) -> type[Fit]:
        return StatisticFit

    def fit(self, data: Passes, request: Request) -> tuple[Estimate, "StatisticFit"]:
        with users_fault(self.who("names"), None):
            names = self.statistic.names(request.columns)
        targets = request.choose(names)
        totals, term_labels = data.reduce(self._totals, merge=self._add, label="Summing")
        require_weight(totals[-1])
        labels = self.labels or self.finish(totals[None]).labels
        labels = names if labels and set(labels) <= set(names) else labels
        checked = replace(self, term_labels=term_labels, labels=labels)
        fit = StatisticFit(checked, targets, totals, np.zeros(0))
        values = fit.finish(totals[None])[0]
        return Estimate(targets.names(names), values), replace(fit, values=values)

    def who(self, method: str) -> str:
        return f"{type(self.statistic).__name__}.{method}"

    def _call(self, method: str, b: int | None, *arguments: Any) -> Labelled:
        """With a row for each row of the first argument."""
        with users_fault(self.who(method), b):
            returned = getattr(self.statistic, method)(*arguments)
        rows = len(arguments[0])
        if hasattr(returned, "iloc"):
            if is_shuffled(returned.index, np.arange(rows)):
                returned = returned.sort_index()
            if returned.ndim == 1 and len(returned) == rows:
                returned = returned.to_numpy()
        try:
            values, labels = Labelled.of(returned)
            if values.ndim < 2 or rows in (len(values), values.size):
                return Labelled(values.reshape(rows, -1), labels)
            found = f"shape {values.shape}"
        except (TypeError, ValueError):
            found = type(returned).__name__
        raise InputError(
            f"{self.who(method)} returned {found}. It must return numbers, with a row for each "
            f"row that it is given: here {rows:,}."
        )

    def finish(self, totals: Floats, b: int | None = None) -> Labelled:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self._call("finish", b, totals[:, :-1].copy(), totals[:, -1:].copy())

    def terms(self, tile: Tile) -> Labelled:
        """The terms, and a last column of ones, times the sample weights."""
        found = self._call("terms", None, tile.X.astype(np.float64), tile.y)
        terms = np.column_stack([self._in_order(found, self.term_labels), np.ones(len(tile))])
        terms = terms if tile.weights is None else terms * tile.weights[:, None]
        return Labelled(terms, self.term_labels or found.labels)

    def _in_order(self, terms: Labelled, labels: Sequence[str] | None) -> Floats:
        if labels and terms.labels and set(labels) != set(terms.labels):
            raise LabelError(
                f"{self.who('terms')} gave {listing(labels)} for some rows, and "
                f"{listing(terms.labels)} for others. Make it give the same columns for any rows."
            )
        return terms.ordered(labels, self.who("terms"), "for some rows")

    def _totals(self, tile: Tile) -> Labelled:
        each = map(self.terms, tile.strips())
        return reduce(self._add, (Labelled(terms.sum(axis=0), labels) for terms, labels in each))

    def _add(self, a: Labelled, b: Labelled) -> Labelled:
        sums = self._in_order(Labelled(b.values[:-1], b.labels), a.labels)
        return Labelled(a.values + np.append(sums, b.values[-1]), a.labels)


@dataclass(frozen=True)
class StatisticFit(Fit):
    checked: _LabelledStatistic
    targets: Targets
    totals: Floats
    values: Floats

    def settled(self, estimator: Estimator, estimate: Estimate) -> Estimator:
        """Users' code is held to the labels that it gave for the whole data."""
        return self.checked if estimator is self.checked.statistic else estimator

    def finish(self, totals: Floats, b: int | None = None) -> Floats:
        who, found = self.checked.who("finish"), self.checked.finish(totals, b)
        values = found.ordered(self.checked.labels, who, "for some replicates")
        if values.shape[1] != self.targets.total:
            raise InputError(
                f"{who} gives {values.shape[1]} parameters, and names gives "
                f"{self.targets.total}. Define names(columns) to match."
            )
        return self.targets.apply(np.where(np.isfinite(values), values, np.nan))

    def refit_weights(
        self, data: Passes, batch: Ints, draws: Draws, studentize: bool
    ) -> Replicates:
        totals = draws.sum_over(data, batch, self.terms, len(self.totals))
        return Replicates(self.finish(totals, int(batch[0])))

    def terms(self, tile: Tile) -> Floats:
        return self.checked.terms(tile).values

    def leave_clusters_out(self, clusters: Clustering) -> tuple[Grouping, Finish]:
        grouping = clusters.grouping(self.terms, len(self.totals))
        return grouping, Finish(self._without, len(self.values))

    def _without(self, keys: Ints, sums: Floats) -> Keyed:
        if not len(keys):
            return keys, np.empty((0, len(self.values)))
        return keys, self.finish(self.totals - sums, int(keys[0])) - self.values

    def effective_units(self, data: Passes) -> Floats:
        """By the jackknife. Many rows are left out in runs, which shows a dominant one as well."""
        layout, width = data.layout, len(self.totals)
        if layout.clustered or (run := layout.n_rows // MANY_UNITS) < 2:
            meat = data.over_units(self.terms, width, self._meat_of_units, label="Leaving out")
        else:
            grouping = Grouping(partial(self._runs, run), -(-layout.n_rows // run), width)
            meat = data.reduce_by(grouping, self._meat, label="Leaving out")
        return meat.carrying_units

    def _runs(self, run: int, tile: Tile) -> Keyed:
        keys, sums = [], []
        for block in tile.blocks(run * max(512 // run, 1)):  # which stay in cache
            starts = np.flatnonzero(np.diff(block.unit_numbers() // run, prepend=-1))
            keys.append((block.start + starts) // run)
            sums.append(np.add.reduceat(self.terms(block), starts, axis=0))
        return np.concatenate(keys), np.concatenate(sums)

    def _meat_of_units(self, tile: Tile) -> Meat:
        return self._meat(tile.unit_numbers(), tile.X)

    def _meat(self, keys: Ints, sums: Floats) -> Meat:
        moves = np.nan_to_num(self._without(keys, sums)[1])
        return Meat((moves**2).sum(axis=0), len(keys), None, None, fourths=fourth_powers(moves))

    def leave_rows_out(self, tile: Tile) -> Floats:
        return self.finish(self.totals - self.terms(tile), tile.start) - self.values


class Smooth(Estimator):
    """One of our own that is fitted as a `Statistic`."""

    fit_type = StatisticFit

    def automatic(self, layout: Layout) -> Choice:
        return smooth_choice(layout)
