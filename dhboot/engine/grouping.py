"""Gathering rows by key inside one task."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from dhboot.contracts.arrays import Floats, Ints
from dhboot.contracts.groups import Finish, Grouping, Keyed, key_order
from dhboot.contracts.tiles import Layout
from dhboot.data.matrix import Matrix, Source
from dhboot.data.table import Table
from dhboot.kernels.groups import add_rows


def gather(
    grouping: Grouping, pieces: Iterable[Keyed], keys: range, n_rows: int, room: int
) -> Keyed:
    """The condensed rows of all pieces, whose keys are among `keys`. There are about `n_rows`."""
    if grouping.condense is None and len(keys) <= min(4 * n_rows, room // (8 * grouping.width)):
        sums, seen = np.zeros((len(keys), grouping.width)), np.zeros(len(keys), bool)
        for piece in pieces:
            add_rows(*_plain(*piece), keys.start, sums, seen)
        present = np.flatnonzero(seen)
        return keys.start + present, sums if len(present) == len(keys) else sums.take(present, 0)
    held: list[Keyed] = [(np.empty(0, np.int64), np.empty((0, grouping.width)))]
    size = 0
    for piece in pieces:
        if size > room:
            held = [_condensed(grouping, held)]
            size = held[0][1].nbytes
            room = max(room, 2 * size)
        held.append(piece)
        size += piece[1].nbytes
    return _condensed(grouping, held)


def _condensed(grouping: Grouping, pieces: list[Keyed]) -> Keyed:
    keys = np.concatenate([keys for keys, _ in pieces]).astype(np.int64, copy=False)
    if grouping.condense is not None:
        rows = np.concatenate([rows for _, rows in pieces])
        pieces.clear()
        return grouping.condense(*_plain(keys, rows))
    order, slots = key_order(keys), np.empty(len(keys), np.int64)
    keys = keys[order]
    first = np.diff(keys, prepend=-1) > 0
    slots[order] = np.cumsum(first) - 1
    keys = keys[first]
    sums, seen = np.zeros((len(keys), grouping.width)), np.zeros(len(keys), bool)
    for _, rows in pieces:
        add_rows(*_plain(slots[: len(rows)], rows), 0, sums, seen)
        slots = slots[len(rows) :]
    return keys, sums


def _plain(keys: Ints, rows: Floats) -> Keyed:
    """One type for the kernels, so that each is compiled once."""
    return np.require(keys, np.int64, ["C", "W"]), np.require(rows, np.float64, ["C", "W"])


def placed(keys: Ints, rows: Floats, span: range, finish: Finish | None) -> Floats:
    """A row for each key of the span."""
    if finish is not None:
        keys, rows = finish.step(keys, rows)
    if len(keys) == len(span):
        return rows
    whole = np.zeros((len(span), rows.shape[1]))
    whole[keys - span.start] = rows
    return whole


def derived_table(source: Source | Floats, strata: Ints | None) -> Table:
    matrix = Matrix.of(source)
    n, width = matrix.shape
    return replace(Table.of(Layout(n, width, n, strata=strata), {"X": matrix}), checked=True)
