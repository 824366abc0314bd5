"""The factors that a regression absorbs: their singletons, and their nesting (Correia 2017)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dhboot.contracts.arrays import Array, Floats, Ints, Mask
from dhboot.contracts.groups import Clustering, Grouping, Keyed
from dhboot.contracts.passes import Passes
from dhboot.contracts.tiles import Tile
from dhboot.errors import InputError

#: Clusters' numbers are cut into digits of this many bits, whose squares add up exactly.
_BITS = 12


def as_factors(given: Any) -> tuple[Any, ...]:
    """A caller's `absorb`, as names, tuples of names, and arrays of labels."""
    if given is None or isinstance(given, str):
        return () if given is None else (given,)
    if hasattr(given, "columns"):
        return tuple(given[name] for name in given.columns)
    if hasattr(given, "shape") and not (hasattr(given, "get_loc") and len(given) < 20):
        return tuple(np.asarray(given).T) if len(given.shape) == 2 else (given,)
    if not np.iterable(given) or not all(map(np.iterable, given := list(given))):
        raise InputError(
            "absorb takes columns' names or arrays of labels, as in absorb=['state', 'year']. Put "
            "one list of labels in a list of its own."
        )
    named = [factor for factor in given if isinstance(factor, str | tuple)]
    if len(set(named)) < len(named):
        raise InputError("absorb names a factor twice. For labels, pass an array.")
    return tuple(given)


def title(factor: Any, position: int) -> str:
    if isinstance(factor, tuple) and all(isinstance(name, str) for name in factor):
        return "^".join(factor)
    name = getattr(factor, "name", factor)
    return name if isinstance(name, str) else f"factor {position}"


@dataclass(frozen=True)
class Factor:
    name: str
    #: The side column of its codes, which are below `size`.
    side: str
    size: int
    #: In a subset of the rows, the codes that occur. Their positions then stand for them.
    present: Ints | None = None
    #: A bit for each level, set if its one row is left out. It travels with every graph.
    singletons: Array | None = None
    #: How many levels have rows in the fit.
    levels: int = 0
    #: Whether each level lies within one cluster, for each way of clustering. The units are first.
    within: tuple[bool, ...] = (False,)

    @classmethod
    def of(cls, data: Passes, name: str, side: str) -> "Factor":
        if side in data.layout.levels:
            return cls(name, side, data.layout.levels[side])
        present = np.unique(data.load().side[side]).astype(np.int64)
        return cls(name, side, len(present), present)

    @property
    def nested(self) -> bool:
        return self.within[0]

    def codes(self, tile: Tile) -> Ints:
        codes = np.require(tile.side[self.side][:, 0], np.int64, ["C", "W"])
        return codes if self.present is None else np.searchsorted(self.present, codes)

    def is_singleton(self, tile: Tile) -> Mask:
        assert self.singletons is not None
        codes = self.codes(tile)
        return self.singletons[codes >> 3] >> (codes.astype(np.uint8) & 7) & 1 > 0

    def with_singletons(self, levels: Ints) -> "Factor":
        known = self.singletons
        bits = np.zeros(-(-self.size // 8), np.uint8) if known is None else known.copy()
        np.bitwise_or.at(bits, levels >> 3, (1 << (levels & 7)).astype(np.uint8))
        return replace(self, singletons=bits)


@dataclass(frozen=True)
class WeightsInFit:
    """The sample weights, with zero for the singletons of these factors."""

    factors: Sequence[Factor] = ()

    def __call__(self, tile: Tile) -> Floats | None:
        alone = [f.is_singleton(tile) for f in self.factors if f.singletons is not None]
        return tile.row_weights * ~np.any(alone, axis=0) if alone else tile.weights


class Survey(NamedTuple):
    #: Those with the most levels first.
    factors: tuple[Factor, ...]
    #: Rows in the fit, and those left out as singletons.
    n_rows: int
    n_singletons: int


def survey(data: Passes, factors: list[Factor], clusterings: Sequence[Clustering]) -> Survey:
    """A pass for each factor, and more while leaving out a row makes a singleton of another."""
    settled = turn = n_singletons = n_rows = 0
    digits = -(-max((way.count for way in clusterings), default=0).bit_length() // _BITS)
    while settled < len(factors):
        factor = factors[turn]
        step = partial(_tallies, tuple(factors), factor, clusterings, digits)
        grouping = Grouping(step, factor.size, 1 + len(clusterings) * (digits + 1))
        parts, levels, n_rows, crossing = data.reduce_by(grouping, _counts, digits, label="Levels")
        factor = replace(factor, levels=levels, within=tuple((crossing == 0).tolist()) or (False,))
        settled += 1
        if len(alone := np.concatenate(parts)):
            factor, settled = factor.with_singletons(alone), 1
        factors[turn], turn = factor, (turn + 1) % len(factors)
        n_singletons += len(alone)
    return Survey(tuple(sorted(factors, key=lambda f: -f.levels)), n_rows, n_singletons)


def _tallies(
    factors: Sequence[Factor], factor: Factor, ways: Sequence[Clustering], digits: int, tile: Tile
) -> Keyed:
    """1, and for each clustering the cluster's digits and the sum of their squares."""
    columns: list[Any] = [np.ones(len(tile))]
    for way in ways:
        clusters = way.keys(tile)
        parts = [clusters >> _BITS * place & (1 << _BITS) - 1 for place in range(digits)]
        columns += [*parts, sum(part * part for part in parts)]
    weights = WeightsInFit(factors)(tile)
    rows = slice(None) if weights is None else weights > 0
    return factor.codes(tile)[rows], np.column_stack(columns)[rows]


def _counts(levels: Ints, sums: Floats, digits: int) -> tuple[list[Ints], int, int, Ints]:
    counts, ways = sums[:, 0], (sums.shape[1] - 1) // (digits + 1)
    sums = sums[:, 1:].reshape(len(sums), ways, digits + 1)
    spread = sums[..., -1] - (sums[..., :-1] / counts[:, None, None] * sums[..., :-1]).sum(axis=2)
    shared = counts[counts > 1]
    return [levels[counts == 1]], len(shared), int(shared.sum()), (spread > 0.25).sum(axis=0)
