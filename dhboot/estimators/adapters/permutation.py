"""Permutation tests of the caller's own function, whose value is the statistic."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dhboot.contracts.arrays import Array, Floats, Ints, pieces
from dhboot.contracts.passes import Cost, Passes
from dhboot.contracts.permutations import Null, ObservedTests, Permutations
from dhboot.contracts.records import Replay, Replicates
from dhboot.contracts.tiles import Tile
from dhboot.errors import Error, InputError
from dhboot.estimators.adapters.containers import column_names, copy, take
from dhboot.schemes.permutations import MAX_LABELLED, Flips, Rearrangement, Shuffles


class Called(NamedTuple):
    """A function as it was called on the data themselves."""

    #: From a tile to its X and y.
    arguments: Callable[[Tile], tuple[Any, Any]]
    #: From X, y, the weights and the replicate's number to the reported values.
    evaluate: Callable[[Any, Any, Floats | None, int], Floats]
    values: Floats


def function_null(data: Passes, wanted: Permutations, called: Called, cost: Cost) -> Null:
    (moves,) = data.solve(_rearrangement, wanted, called, label="Reading")
    count, exact, notes = moves.count, moves.exact, moves.notes
    return _FunctionNull(moves, called, count=count, exact=exact, cost=cost, notes=notes)


def _rearrangement(data: Passes, wanted: Permutations, called: Called) -> list[Rearrangement]:
    tile, layout, (arguments, evaluate, values) = data.load(), data.layout, called
    if wanted.flips:
        return [Flips.of(layout, wanted, tile.units)]
    X, y = arguments(tile)
    weights = [] if tile.weights is None else [tile.weights]
    known = (layout, wanted, tile.units, tile.weights, _codes(y, weights))
    moves = Shuffles.of(*known)
    if moves.exact or len(tile) > MAX_LABELLED or (fixed := _codes(X, weights)) is None:
        return [moves]
    # Equal rows of X can swap with no effect, unless the function goes by the order of the rows.
    with suppress(Error):
        if (fewer := Shuffles.of(*known, fixed)).exact:
            order = np.random.default_rng(0).permutation(len(tile))
            again = evaluate(take(X, order), take(y, order), take(tile.weights, order), 0)
            if np.allclose(again, values, rtol=1e-9, atol=1e-12, equal_nan=True):
                return [fewer]
    return [moves]


def _codes(values: Any, further: list[Floats]) -> Array | None:
    """Rows of numbers that are equal where those of `values` are, if it has few columns."""
    import pandas as pd

    with suppress(TypeError, ValueError):
        if (names := column_names(values)) is not None:
            columns = [np.asarray(values[name]) for name in names]
        else:
            columns = list(np.asarray(values).reshape(len(values), -1).T)
        if len(columns) <= 64:
            return np.column_stack([pd.factorize(column)[0] for column in columns + further])
    return None


def _moved(values: Any, sources: Ints) -> Any:
    """The labels of a series stay in place, or aligning it with X would undo the move."""
    moved = take(values, sources)
    return moved.set_axis(values.index) if hasattr(values, "iloc") else moved


def _flipped(values: Any, signs: Floats) -> Any:
    if isinstance(values, dict):
        return {name: _flipped(column, signs) for name, column in values.items()}
    try:
        if hasattr(values, "iloc"):
            if all(dtype.kind in "iuf" for dtype in np.atleast_1d(values.dtypes)):
                return values.mul(signs, axis=0)
        elif column_names(values) is None:
            return (np.asarray(values, np.float64).T * signs).T
    except (TypeError, ValueError):
        pass
    raise InputError(
        "Signs are flipped in y, or in X if there is no y, which must be an array or a pandas "
        "table of numbers alone. Pass any labels apart from it, as in groups=labels."
    )


@dataclass(frozen=True, eq=False)
class _FunctionNull(Null):
    moves: Any
    called: Called

    def observe(self, data: Passes) -> ObservedTests:
        return ObservedTests(self.called.values, self.called.values)

    def _rearranged(self, values: Any, n: int, batch: Ints) -> Any:
        for part in pieces(batch, max(min(2**22 // n, 64), 1)):
            if isinstance(self.moves, Flips):
                yield from (_flipped(values, s) for s in self.moves.signs(slice(0, n), part).T)
            else:
                yield from (_moved(values, s) for s in self.moves.sources(slice(0, n), part).T)

    def replicate(self, data: Passes, batch: Ints) -> Replicates:
        tile = data.load()
        (X, y), found = self.called.arguments(tile), []
        rearranged = self._rearranged(X if y is None else y, len(tile), batch)
        for b, new in zip(batch.tolist(), rearranged, strict=True):
            own, response = (new, None) if y is None else (copy(X), new)
            found.append(self.called.evaluate(own, response, copy(tile.weights), b))
        return Replicates(np.array(found))

    def replay(self, data: Passes, b: int) -> Replay:
        """With no response, y is each row's sign."""
        tile = data.load()
        y = self.called.arguments(tile)[1]
        (new,) = self._rearranged(np.ones(len(tile)) if y is None else y, len(tile), np.array([b]))
        return Replay(np.asarray(new), tile.row_weights.copy())
