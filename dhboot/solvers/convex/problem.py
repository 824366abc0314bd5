"""Sums over the rows for a batch of refits, whether the rows are held or streamed."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dhboot.contracts.arrays import Floats, Ints
from dhboot.contracts.draws import Draws
from dhboot.contracts.passes import Passes, add
from dhboot.contracts.tiles import Layout, Tile
from dhboot.design.factorization import Design
from dhboot.solvers.convex.losses import Loss

#: Up to this many rows, a batch's draws are made once and held for all its iterations.
MAX_HELD_ROWS = 2**14
#: From this many rows on a pass is dear, and the solvers trade idle digits for fewer of them.
MANY_ROWS = 100_000
_HELD_DRAWS = 2**17


class RefitRows(NamedTuple):
    """Some rows as the refits see them. `y` and `weights` have a line a refit, or one for all."""

    tile: Tile
    basis: Floats
    #: The linear predictor that the refits' deviations are measured from.
    eta: Floats
    y: Floats
    weights: Floats

    def of(self, which: Ints | slice) -> "RefitRows":
        y, weights = (a if len(a) == 1 else a[which] for a in (self.y, self.weights))
        return self._replace(y=y, weights=weights)

    def moved(self, deviations: Floats) -> Floats:
        return self.eta + deviations @ self.basis.T


@dataclass(frozen=True)
class Problem:
    """A loss on a design, about the point γ."""

    design: Design
    loss: Loss
    gamma: Floats
    mean_weight: float = 1.0

    def moved(self, deviation: Floats) -> "Problem":
        return replace(self, gamma=self.gamma + deviation)

    def rows(self, tile: Tile) -> RefitRows:
        basis, y = self.design.basis(tile), tile.response - self.design.response_shift
        weights = np.ones(len(tile)) if tile.weights is None else np.array(tile.weights)
        return RefitRows(tile, basis, basis @ self.gamma, y[None], weights[None])

    def residuals(self, tile: Tile) -> Floats:
        design = self.design
        eta = design.shifted(tile) @ (design.whitener @ self.gamma)
        return tile.response - design.response_shift - eta

    def redrawn(self, rows: RefitRows, draws: Draws, drawn: Floats) -> RefitRows:
        weighted = rows.tile.weights is not None
        if draws.reweights:
            weights = drawn * rows.weights if weighted else drawn
            return rows._replace(weights=np.ascontiguousarray(weights))
        if weighted:
            drawn = drawn / np.sqrt(np.where(rows.weights > 0, rows.weights, 1))
        return rows._replace(y=self.loss.mean(rows.eta) + drawn)

    def blocks(
        self, tile: Tile, draws: Draws | None, batch: Ints, narrow: bool = False
    ) -> Iterator[tuple[slice, RefitRows]]:
        """(part of the batch, some of the tile's rows). If `narrow`, counts come as bytes."""
        if draws is None:
            yield from ((slice(None), self.rows(block)) for block in tile.strips())
            return
        whole = self.rows(tile)
        dtype = np.uint8 if narrow and draws.in_bytes else np.float64
        for part, span, drawn in draws.blocks(tile, batch, dtype):
            rows = RefitRows(
                tile.cut(span.start, span.stop),
                whole.basis[span],
                whole.eta[span],
                whole.y[:, span],
                whole.weights[:, span],
            )
            yield part, self.redrawn(rows, draws, drawn)


#: step(loss, rows, *arrays) gives arrays that have a line a refit, as its own `arrays` do.
Step = Callable[..., tuple[Any, ...]]


def holds_rows(data: Passes) -> bool:
    return data.fits_in_task and data.layout.n_rows <= MAX_HELD_ROWS


def held_batch_size(layout: Layout) -> int:
    return max(_HELD_DRAWS // layout.n_rows, 32)


class RefitBatch:
    """The refits of one batch. Without draws there is one, to the data as they are."""

    def __init__(
        self, data: Passes, problem: Problem, draws: Draws | None = None, batch: Ints | None = None
    ) -> None:
        self.data, self.problem, self.draws = data, problem, draws
        self.batch = np.zeros(1, np.int64) if batch is None else batch

    @cached_property
    def held(self) -> RefitRows:
        rows = self.problem.rows(self.data.load())
        if self.draws is None:
            return rows
        drawn = self.draws.draw(rows.tile, self.batch).astype(np.float64, copy=False)
        return self.problem.redrawn(rows, self.draws, drawn)

    def total(
        self, step: Step, which: Ints, *arrays: Any, label: str = "Refitting", narrow: bool = False
    ) -> Any:
        """The sums of `step` over all rows, for these places in the batch. Lists are joined."""
        if holds_rows(self.data):
            rows = self.held if len(which) == len(self.batch) else self.held.of(which)
            return step(self.problem.loss, rows, *arrays)
        label = "Fitting" if self.draws is None else label
        arguments = (self.problem, self.draws, self.batch[which], step, arrays, narrow)
        return self.data.reduce(_over_tile, *arguments, merge=_add_lines, label=label)


def _over_tile(
    tile: Tile,
    problem: Problem,
    draws: Draws | None,
    batch: Ints,
    step: Step,
    arrays: Any,
    narrow: bool,
) -> tuple[Any, ...]:
    parts: dict[int, tuple[Any, ...]] = {}
    for part, rows in problem.blocks(tile, draws, batch, narrow):
        sums = step(problem.loss, rows, *(a[part] for a in arrays))
        parts[part.start] = _add_lines(parts[part.start], sums) if part.start in parts else sums
    return tuple(
        [line for part in same for line in part]
        if isinstance(same[0], list)
        else np.concatenate(same)
        for same in zip(*parts.values(), strict=True)
    )


def _add_lines(a: tuple[Any, ...], b: tuple[Any, ...]) -> tuple[Any, ...]:
    """Arrays are added. In a list each refit has a list of its own, and those are joined."""
    return tuple(
        list(map(add, x, y)) if isinstance(x, list) else x + y for x, y in zip(a, b, strict=True)
    )
