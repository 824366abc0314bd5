"""What a scheme that draws new responses needs to know of a fitted regression."""

from typing import NamedTuple

import numpy as np

from dhboot.contracts.arrays import Floats, Ints
from dhboot.contracts.passes import Passes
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
    """The defaults are those of least squares."""

    def residuals(self, tile: Tile) -> Residuals:
        raise NotImplementedError(f"{type(self).__name__} has no residuals")

    def simulate(self, tile: Tile, key: np.uint64, batch: Ints) -> Floats:
        """Errors from the fitted model's own law, of shape (replicates, rows)."""
        raise NotImplementedError(f"{type(self).__name__} has no law of errors")

    def centre(self, errors: Floats) -> float:
        """The constant that the model's loss would fit to these errors."""
        return float(errors.mean())

    def predicted_errors(self, tile: Tile) -> Floats:
        """Each row's residual from the fit to all other rows. Zero if those cannot predict it."""
        residuals = self.residuals(tile)
        spare = 1 - residuals.leverage
        return residuals.values / np.where(spare > 1e-9, spare, np.inf)

    def least_squares_scale(self, data: Passes) -> float:
        """√(Σe²/(n − p)) of the least-squares residuals."""
        squares, spare = data.reduce(self._squares_and_spare_rows, label="Residuals")
        return float(np.sqrt(squares / spare))

    def _squares_and_spare_rows(self, tile: Tile) -> tuple[float, float]:
        residuals = self.residuals(tile)
        spare = np.count_nonzero(tile.root_weights) - residuals.leverage.sum()
        return float(residuals.values @ residuals.values), float(spare)
