"""What a scheme that draws new responses needs to know of a fitted regression."""

from typing import NamedTuple

from dhboot.contracts.arrays import Floats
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
