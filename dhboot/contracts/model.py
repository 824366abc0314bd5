"""What a scheme that draws new responses needs to know of a fitted regression."""

from typing import NamedTuple

import numpy as np

from dhboot.contracts.arrays import Floats, Ints
from dhboot.contracts.tiles import Tile


class Residuals(NamedTuple):
    """A tile's residuals. With sample weights w they are those of √w·y, as drawn errors are."""

    #: In the units of y, whatever the weights.
    fitted: Floats
    values: Floats
    #: Enlarged to the size of the errors: e/√(1−h) for least squares.
    adjusted: Floats
    leverage: Floats


class Model:
    def residuals(self, tile: Tile) -> Residuals:
        raise NotImplementedError(f"{type(self).__name__} has no residuals")

    def simulate(self, tile: Tile, key: np.uint64, batch: Ints) -> Floats:
        """Errors from the fitted model's own law, of shape (replicates, rows)."""
        raise NotImplementedError(f"{type(self).__name__} has no law of errors")
