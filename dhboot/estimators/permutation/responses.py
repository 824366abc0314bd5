"""Tests of many responses on a small design: it moves, and blocks of responses stream by."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dhboot.contracts.arrays import Array, Floats, Ints, pieces, power_of_two
from dhboot.contracts.passes import Passes
from dhboot.contracts.permutations import Memo
from dhboot.contracts.records import Block
from dhboot.contracts.tiles import Selection
from dhboot.design.nuisance import HeldBasis
from dhboot.estimators.permutation.linear import MAX_BATCH, HeldRows, LinearNull, as_slice


@dataclass(frozen=True, kw_only=True, eq=False)
class ByResponses(LinearNull):
    held: HeldBasis

    @abstractmethod
    def moving(self) -> Floats:
        """The columns whose products with the rearranged residuals are needed."""

    @property
    def still(self) -> int:
        """1 if the basis begins with a constant that no rearrangement changes, else 0."""
        equal = (self.held.roots == self.held.roots[0]).all()
        return int(self.held.intercept and equal and self.moves.keeps_constants)

    def goes_by_blocks(self, n_parameters: int, large: bool) -> bool:
        return True

    def blocks(self, data: Passes, wanted: Ints | None = None) -> Sequence[Block]:
        own = np.arange(self.n_responses) if wanted is None else np.unique(wanted // self.width)
        most = min(data.budget // (48 * data.layout.n_rows), 4096, max(len(own) // 4, 256))
        blocks = []
        for part in pieces(own, power_of_two(most)):
            parameters = (self.width * part[:, None] + np.arange(self.width)).ravel()
            blocks.append(Block(as_slice(parameters), Selection(slice(1), as_slice(part))))
        return blocks

    def batch_size(self, data: Passes) -> int:
        layout, columns = data.layout, self.held.rank + 4 * self.width
        each = np.dtype(self.dtype).itemsize * columns * (2 * layout.n_rows + layout.n_responses)
        return int(np.clip(data.budget // 2 // each, 1, MAX_BATCH))

    def undone(self, batch: Ints, memo: Memo) -> Array:
        """`moving` under each inverse rearrangement, of shape (rows, columns, batch)."""
        if (found := memo.held.get(batch.tobytes())) is None:
            found = self.moves.undo(self.moving().astype(self.dtype), batch)
            memo.keep(batch.tobytes(), found, found.nbytes)
        return found

    def products(self, values: Floats, undone: Array) -> Array:
        """Of shape (columns of `values`, columns that move, batch)."""
        products: Array = values.astype(self.dtype, copy=False).T @ undone.reshape(len(values), -1)
        return products.reshape(len(products), *undone.shape[1:])


def some_responses(data: Passes) -> Floats:
    """A few from the middle, where an image's voxels are least likely to be blank."""
    m = data.layout.n_responses
    count = int(np.clip(2**22 // data.layout.n_rows, 1, min(m, 64)))
    few = data.select(Selection(slice(1), slice((m - count) // 2, (m + count) // 2)))
    y = HeldRows.read(few).y
    assert y is not None
    return y
