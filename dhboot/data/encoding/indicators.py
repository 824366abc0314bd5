"""The numbers that codes stand for: indicators in the design, or the values of a response."""

from collections.abc import Sequence

import numpy as np

from dhboot.contracts.arrays import Array, Ints
from dhboot.data.chunks import overlaps
from dhboot.data.matrix import Matrix, Source

#: In place of a code, marks a column that is no indicator.
NUMERIC = -2


class Decoded(Source):
    """Columns of codes, through a table for each column in each of the table's parts."""

    finite = True

    def __init__(self, codes: Matrix, edges: Ints, tables: Sequence[Sequence[Array]]) -> None:
        """`edges` are the parts' first rows, and the end."""
        self.codes, self.edges, self.tables = codes, edges, tables
        self.shape, self.dtype = codes.shape, tables[0][0].dtype
        self.addressable = codes.source.addressable

    def read(self, rows: slice, columns: slice) -> Array:
        down, codes = range(self.shape[0])[rows], self.codes.part(rows, columns).read()
        block = np.empty(codes.shape, self.dtype)
        for part, own, _ in overlaps(down, self.edges):
            for j, table in enumerate(self.tables[part][columns]):
                block[own, j] = table[codes[own, j]]
        return block


class Indicators(Source):
    """A design made of numeric columns and of indicators of codes."""

    def __init__(self, numbers: Matrix, codes: Matrix, origins: Sequence[tuple[int, int]]) -> None:
        """An origin is a column of `numbers` and NUMERIC, or a column of `codes` and a code."""
        self.numbers, self.codes = numbers, codes
        self.origins: Ints = np.array(origins)
        self.shape, self.dtype = (codes.shape[0], len(origins)), np.dtype(np.float64)
        self.finite = numbers.source.finite
        self.stand_for(numbers.source)

    def read(self, rows: slice, columns: slice) -> Array:
        column, code = self.origins[columns].T
        block = np.empty((len(self.codes.rows[rows]), len(column)), self.dtype)
        # Each run of numeric columns, or of one column's indicators, is filled at once.
        runs = np.flatnonzero(np.diff(np.where(code == NUMERIC, -1, column), prepend=-2))
        numeric = column[code == NUMERIC]
        left, right = (numeric[0], numeric[-1] + 1) if len(numeric) else (0, 0)
        numbers = self.numbers.part(rows, slice(left, right)).read()
        codes = self.codes.part(rows).read()
        for start, stop in zip(runs, [*runs[1:], len(column)], strict=True):
            if code[start] == NUMERIC:
                block[:, start:stop] = numbers[:, column[start] - left :][:, : stop - start]
            else:
                block[:, start:stop] = codes[:, column[start], None] == code[start:stop]
        return block
