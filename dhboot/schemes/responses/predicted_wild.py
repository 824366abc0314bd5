"""A wild bootstrap for robust and quantile regression that holds when p is a fair share of n.

The residuals of such a fit are crushed towards zero, and no factor restores their shape. The
leave-one-out prediction errors keep it, but carry the fit's own error too. So each row's predicted
error, times √(1 − h), gets a random sign, and one factor for all rows is set by trial refits until
their variance is that of the sandwich which allows for leverage.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, cast

import numpy as np

from dhboot.contracts.arrays import Array, Floats, Ints
from dhboot.contracts.draws import Draws, stream_key
from dhboot.contracts.model import Model
from dhboot.contracts.passes import Passes
from dhboot.contracts.tiles import Tile
from dhboot.schemes import distributions
from dhboot.schemes.base import Scheme
from dhboot.schemes.weights.independent import Independent


class Robust(Protocol):
    @property
    def level(self) -> float:
        """The share of the errors that lie below the fit, as the loss sees them."""

    @property
    def scale_free(self) -> bool:
        """True if a multiple of the errors moves the fit by the same multiple."""

    def error_sizes(self, tile: Tile) -> Floats:
        """|predicted error|·√(1 − h)."""

    def variance_excess(self, data: Passes, draws: Draws) -> float:
        """The variance of some refits over the sandwich's, on average over the coefficients."""


@dataclass(frozen=True)
class SignedSizes(Draws):
    signs: Draws
    sizes: Callable[[Tile], Floats]
    factor: float = 1.0
    tuning: Mapping[str, Any] = field(default_factory=dict)
    kind = "response"

    def draw(self, tile: Tile, batch: Ints) -> Array:
        return self.signs.draw(tile, batch) * (self.factor * self.sizes(tile))

    def blocks(
        self, tile: Tile, batch: Ints, dtype: type = np.float64
    ) -> Iterator[tuple[slice, slice, Array]]:
        sizes = self.factor * self.sizes(tile)
        for part, rows, block in self.signs.blocks(tile, batch, dtype):
            yield part, rows, np.multiply(block, sizes[rows], out=block)

    def sums(self, tile: Tile, batch: Ints, terms: Floats) -> Floats:
        return self.signs.sums(tile, batch, terms * (self.factor * self.sizes(tile))[:, None])


@dataclass(frozen=True)
class PredictedWild(Scheme):
    """The factor is `tuning["error_factor"]`."""

    name = "predicted-wild"
    kind = "response"
    takes_groups = False
    families = ("huber", "quantile-regression")
    passes = 20

    def prepare(self, data: Passes, model: Model, seed: int) -> Draws:
        robust = cast(Robust, model)
        # Two values that put the quantile of the errors on the fit (Feng, He and Hu 2011).
        law = distributions.Discrete(
            [-2 * robust.level, 2 - 2 * robust.level], [robust.level, 1 - robust.level]
        )
        trials = SignedSizes(Independent(law, stream_key(seed, "trials")), robust.error_sizes)
        factor = data.solve(_factor, robust, trials, label="Trial refits")
        signs = Independent(law, stream_key(seed, self.name))
        return SignedSizes(signs, robust.error_sizes, factor, {"error_factor": factor})


def _factor(data: Passes, model: Robust, trials: SignedSizes) -> float:
    """The variance grows about as the factor's square."""
    for _ in range(5):
        excess = model.variance_excess(data, trials)
        if not 0 < excess < np.inf:  # a perfect fit
            break
        trials = replace(trials, factor=float(trials.factor / np.sqrt(excess)))
        if abs(np.log(excess)) < 0.1 or model.scale_free:
            break
    return trials.factor
