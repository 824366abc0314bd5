"""What every result has: names, notes, a table, plots, a page and a store."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from os import PathLike
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from dhboot.contracts.arguments import number_between, one_of, whole_number
from dhboot.contracts.arrays import Array, Floats, Ints
from dhboot.contracts.records import Replay
from dhboot.contracts.targets import locate
from dhboot.data.locations import Location
from dhboot.errors import InputError, ResultWarning, unknown
from dhboot.results import page, plots, storage, text
from dhboot.results.options import Method, View
from dhboot.results.record import Record
from dhboot.results.storage import Saved

if TYPE_CHECKING:
    import pandas as pd

Columns = dict[str, Array]


def _view(
    confidence_level: float = 0.95, method: str = "auto", top: int = 40, **options: Any
) -> View:
    for name in options.keys() - (known := {"adjust", "null", "tail", "expected_false"}):
        choices = ["confidence_level", "method", "top", *sorted(known)]
        raise TypeError(str(unknown("option", name, choices)))
    level = number_between("confidence_level", confidence_level, 0, 1)
    return View(level, method, top=whole_number("top", top), **options)


class Result(ABC):
    """What every verb returns: an immutable account of k named parameters.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal([0.0, 0.2, 1.0], size=(200, 3))
    >>> result = dh.fit(dh.Mean(), X)
    >>> isinstance(result, dh.Result)
    True
    """

    #: What a store knows the class by.
    _kind: ClassVar[str]
    #: The fields of a `View` that mean nothing for it.
    _lacks: ClassVar[tuple[str, ...]] = ("expected_false",)

    def __init__(self, record: Record, names: Sequence[str]) -> None:
        self._record, self._names = record, names

    def __setattr__(self, name: str, value: Any) -> None:
        if not name.startswith("_"):
            raise AttributeError(f"A result is immutable, so {name} cannot be set.")
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        """Without what the public properties have cached, or the way back to the data."""
        return {k: v for k, v in vars(self).items() if k.startswith("_") and k != "_replay"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        for array in state.values():
            if isinstance(array, np.ndarray):
                array.flags.writeable = False

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The parameters' names, in the order of every array.

        Returns
        -------
        tuple of str

        Examples
        --------
        >>> X = np.random.default_rng(0).normal([0.0, 0.2, 1.0], size=(200, 3))
        >>> result = dh.fit(dh.Mean(), X)
        >>> result.names
        ('x0', 'x1', 'x2')
        """
        return tuple(self._names)

    @property
    def scheme(self) -> str | None:
        """The name of the resampling scheme, or None if nothing was resampled.

        Returns
        -------
        str or None

        Examples
        --------
        >>> X = np.random.default_rng(0).normal([0.0, 0.2, 1.0], size=(200, 3))
        >>> result = dh.bootstrap(dh.Mean(), X, scheme="pairs", n_resamples=999, rng=1)
        >>> result.scheme
        'pairs'
        """
        return self._record.scheme

    @property
    def seed(self) -> int | None:
        """The seed in use. Pass it as `rng` to repeat the run.

        Returns
        -------
        int or None

        Examples
        --------
        >>> X = np.random.default_rng(0).normal([0.0, 0.2, 1.0], size=(200, 3))
        >>> result = dh.bootstrap(dh.Mean(), X, scheme="pairs", n_resamples=999, rng=1)
        >>> result.seed
        1
        """
        return self._record.seed

    @property
    def n_resamples(self) -> int:
        """The number of replicates, B.

        Returns
        -------
        int

        Examples
        --------
        >>> X = np.random.default_rng(0).normal([0.0, 0.2, 1.0], size=(200, 3))
        >>> result = dh.bootstrap(dh.Mean(), X, scheme="pairs", n_resamples=999, rng=1)
        >>> result.n_resamples
        999
        """
        return self._record.n_resamples

    @property
    def n_failed(self) -> int:
        """How many replicates lack some parameter. Each parameter uses all that have it.

        Returns
        -------
        int

        Examples
        --------
        >>> X = np.random.default_rng(0).normal([0.0, 0.2, 1.0], size=(200, 3))
        >>> result = dh.bootstrap(dh.Mean(), X, scheme="pairs", n_resamples=999, rng=1)
        >>> result.n_failed
        0
        """
        return self._record.n_failed

    @property
    def tuning(self) -> Mapping[str, Any]:
        """What the run chose from the data, such as a penalty or the size of the subsets.

        Returns
        -------
        mapping

        Examples
        --------
        >>> dh.subsample(dh.Mean(), range(200), size=20, n_resamples=99, rng=1).tuning["size"]
        20
        """
        return MappingProxyType(dict(self._record.tuning))

    @property
    def notes(self) -> tuple[str, ...]:
        """What changed the model, the reason for each automatic choice, and every warning.

        Returns
        -------
        tuple of str

        Examples
        --------
        >>> X = np.random.default_rng(0).normal([0.0, 0.2, 1.0], size=(200, 3))
        >>> result = dh.fit(dh.Mean(), X)
        >>> result.notes
        ()
        """
        return self._record.remarks + self._record.warnings

    def plot(self, kind: str = "auto", *, parameter: Any = None, **options: Any) -> Any:
        """Draw the result with Matplotlib.

        Parameters
        ----------
        kind : {"auto", "forest", "distribution", "max-null", "manhattan", "qq"}
            "auto" is the distribution of one parameter, a forest plot of a few, and a Manhattan
            plot of many. Stability selection has "frequency" and "paths".
        parameter : str, int or sequence, optional
            The parameters to show, by name, position or mask.
        **options
            `confidence_level` and `method` of the intervals, `top` (the most rows in a forest
            plot), `null` and `tail` as for `pvalues`, `expected_false` for stability selection, and
            `ax` to draw on.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> X = np.random.default_rng(0).normal([0.0, 0.2, 1.0], size=(200, 3))
        >>> result = dh.bootstrap(dh.Mean(), X, scheme="pairs", n_resamples=999, rng=1)
        >>> result.plot(parameter="x1").get_xlabel()
        'x1'
        """
        return self._plot(kind, parameter, **options)

    def to_html(
        self, confidence_level: float = 0.95, *, method: Method = "auto", **options: Any
    ) -> str:
        """One self-contained page with the table, plots, method, seed, versions and warnings.

        Parameters
        ----------
        confidence_level : float
            Of the intervals and thresholds.
        method : str
            As for `confidence_interval`.
        **options
            The other arguments of `summary`, such as `null` and `adjust`.

        Returns
        -------
        str

        Examples
        --------
        >>> X = np.random.default_rng(0).normal([0.0, 0.2, 1.0], size=(200, 3))
        >>> result = dh.fit(dh.Mean(), X)
        >>> result.to_html()[:15]
        '<!doctype html>'
        """
        return self._page(_view(confidence_level, method, **options))

    def save(
        self,
        store: str | PathLike[str],
        *,
        overwrite: bool = False,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Write a Zarr store that `dh.open_result` reads back.

        Parameters
        ----------
        store : str or path
            A folder or a URL.
        overwrite : bool
            Whether to replace a result that is there. Nothing else is ever replaced.
        storage_options : mapping, optional
            For fsspec, where `store` is on an object store.

        Examples
        --------
        >>> X = np.random.default_rng(0).normal([0.0, 0.2, 1.0], size=(200, 3))
        >>> result = dh.fit(dh.Mean(), X)
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     result.save(folder)
        ...     dh.open_result(folder).names
        ('x0', 'x1', 'x2')
        """
        storage.save(self, Location.of(store, storage_options), overwrite)

    def __repr__(self) -> str:
        shown = self._strongest(View(top=10, in_order=True))
        hidden = len(self._names) - len(shown)
        rest = [f"… and {hidden:,} more, weaker than these."] if hidden else []
        table = text.table(self._record, self._names, self._brief(), shown, rest)
        after = [*(f"Warning: {w}" for w in table.warnings), "summary() gives the whole table."]
        return text.plain(table, after, spaced=False)

    def _repr_html_(self) -> str:
        return page.notebook_view(self._table(View(top=page.NOTEBOOK_ROWS, in_order=True)))

    @abstractmethod
    def _columns(self, view: View) -> Columns:
        """The summary, less the names and the annotations."""

    @abstractmethod
    def _brief(self) -> Columns:
        """The columns of `repr`, which take no pass over the data or the replicates."""

    @abstractmethod
    def _legend(self, view: View, columns: Columns, shown: Ints) -> list[str]:
        """The sentences below a table of the parameters `shown`."""

    @abstractmethod
    def _weakness(self, view: View, columns: Columns) -> list[Floats]:
        """Keys for `np.lexsort` that put the strongest parameter first. `columns` may be empty."""

    @abstractmethod
    def _about(self, view: View) -> dict[str, Any]:
        """What a program must know to read the summary, such as its level."""

    @abstractmethod
    def _plots(self, view: View, chosen: Ints | None) -> dict[str, Callable[[], plots.Plot]]:
        """Each kind of plot. The first is "auto"."""

    @abstractmethod
    def _contents(self) -> Saved:
        """What a store keeps, besides the record and the names."""

    @classmethod
    @abstractmethod
    def _restore(cls, record: Record, names: Sequence[str], contents: Saved) -> Self: ...

    def _frame(self, view: View) -> "pd.DataFrame":
        import pandas as pd

        columns = {"name": self.names, **self._record.annotations, **self._columns(view)}
        frame = pd.DataFrame(columns)
        frame.attrs.update(self._about(view).items())
        return frame

    def _strongest(self, view: View, columns: Columns | None = None) -> Ints:
        """All parameters in their order if the view has room, else the strongest."""
        if len(self._names) <= view.top:
            return np.arange(len(self._names))
        shown = np.lexsort(self._weakness(view, columns or {}))[: view.top]
        return np.sort(shown) if view.in_order else shown

    def _check(self, view: View) -> View:
        for name in self._lacks:
            if not np.array_equal(getattr(view, name), getattr(View, name)):
                raise InputError(
                    f"{'confidence_level' if name == 'level' else name} does not apply to the "
                    f"result of {self._record.verb}. Leave it out."
                )
        return view

    def _cautioned(self, view: View) -> tuple[Columns, list[str]]:
        """The columns, and the warnings that they raise, for a view that shows them itself."""
        self._check(view)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ResultWarning)
            columns = self._columns(view)
        ours = (str(w.message) for w in caught if issubclass(w.category, ResultWarning))
        return columns, list(dict.fromkeys(ours))

    def _table(self, view: View) -> text.TextTable:
        columns, cautions = self._cautioned(view)
        shown = self._strongest(view, columns)
        legend = self._legend(view, columns, shown)
        return text.table(self._record, self._names, columns, shown, legend, cautions)

    def _plot(self, kind: str, parameter: Any, ax: Any = None, **options: Any) -> Any:
        chosen = None if parameter is None else locate(parameter, self._names, "parameter")
        offered = self._plots(self._check(_view(**options)), chosen)
        if kind in plots.OF_REPLICATES and kind not in offered and "forest" in offered:
            raise InputError(f"A {kind} plot needs bootstrap replicates. Call dh.bootstrap.")
        if one_of("kind of plot", kind, ("auto", *offered)) == "auto":
            kind = next(iter(offered))
        if chosen is not None and kind in plots.OF_ALL:
            raise InputError(f"A {kind} plot shows all parameters. Leave out parameter.")
        return plots.draw(offered[kind](), ax)

    def _page_plots(self, view: View) -> list[plots.Plot]:
        return [make() for make in self._plots(view, None).values()]

    def _page(self, view: View) -> str:
        table = self._table(replace(view, top=page.MAX_ROWS))
        with warnings.catch_warnings(action="ignore", category=ResultWarning):  # the table has them
            figures = self._page_plots(replace(view, top=page.FEW_ROWS))
        return page.page(table, figures)


class ResultWithReplay(Result):
    """A result whose replicates can be audited."""

    _replay: Callable[[int], Replay] | None = None

    def replay(self, b: int) -> Replay:
        """The response and the weights that give a replicate, for any library to fit to X.

        Parameters
        ----------
        b : int
            The replicate's number.

        Returns
        -------
        y : ndarray or None
            Of shape (n,), if the estimator has a response.
        weights : ndarray
            Of shape (n,).

        Examples
        --------
        >>> X = np.random.default_rng(0).normal([0.0, 0.2, 1.0], size=(200, 3))
        >>> result = dh.bootstrap(dh.Mean(), X, scheme="pairs", n_resamples=999, rng=1)
        >>> weights = result.replay(7).weights
        >>> np.allclose(np.average(X, axis=0, weights=weights), result.replicates[7])
        True
        """
        b = self._number(b)
        if self._replay is None:
            raise InputError(
                "replay needs the data, and a stored result holds none. Repeat the call with "
                "rng=result.seed: with the same out, it takes up the finished work."
            )
        return self._replay(b)

    def _number(self, b: int) -> int:
        count = self.n_resamples
        return whole_number("The replicate's number", b, -count, count - 1) % count
