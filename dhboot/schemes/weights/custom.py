"""Schemes of your own."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dhboot.contracts.abilities import NewWeights
from dhboot.contracts.arrays import Array, Floats, Ints
from dhboot.contracts.draws import Draws, stream_key
from dhboot.contracts.passes import Passes
from dhboot.contracts.returned import as_floats
from dhboot.contracts.tiles import Tile
from dhboot.errors import InputError, users_fault
from dhboot.kernels import draws
from dhboot.schemes.base import Scheme


class WeightScheme(Scheme):
    """A scheme of your own that gives each row a non-negative weight of mean 1.

    Set `name`. Set `scale` to one over the weights' standard deviation if that is not 1, and
    `counts = True` if the weights are whole, so that functions can be given copied rows.

    Examples
    --------
    >>> import numpy as np
    >>> import dhboot as dh
    >>> class Exponential(dh.WeightScheme):
    ...     name = "exponential"
    ...
    ...     def weights(self, uniform, rows):
    ...         return -np.log(uniform(rows))
    >>> dh.bootstrap(dh.Mean(), range(30), scheme=Exponential(), rng=1).scheme
    'exponential'
    """

    name = "custom"
    scale = 1.0
    takes_groups = False
    takes_bca = False

    @abstractmethod
    def weights(self, uniform: Callable[[Any], Floats], rows: Ints) -> Floats:
        """Some rows' weights in a batch of replicates.

        Parameters
        ----------
        uniform : callable
            ``uniform(labels)`` has shape (replicates, labels). Each whole-number label has its own
            uniform draw in each replicate, which is the same in every call and on every worker.
        rows : ndarray of int
            The rows' numbers in the whole data.

        Returns
        -------
        ndarray of shape (replicates, rows)
            Weights of zero or more, with mean 1.

        Examples
        --------
        >>> def weights(self, uniform, rows):  # double or nothing, a week at a time
        ...     return 2 * (uniform(rows // 7) < 0.5)
        """

    def prepare(self, data: Passes, fit: NewWeights, seed: int) -> Draws:
        return _Custom(self, stream_key(seed, self.name), self.counts, scale=self.scale)


@dataclass(frozen=True)
class _Custom(Draws):
    scheme: WeightScheme
    key: np.uint64
    whole: bool = False

    def draw(self, tile: Tile, batch: Ints) -> Array:
        def uniform(labels: Any) -> Floats:
            whole = np.asarray(labels).astype(np.int64, casting="safe")
            return draws.uniforms(self.key, batch, whole)

        who = type(self.scheme).__name__
        with users_fault(who, int(batch[0])):
            rows = np.arange(tile.start, tile.rows.stop)
            weights = np.array(as_floats(self.scheme.weights(uniform, rows)))
        shape = (len(batch), len(tile))
        if weights.shape != shape or not 0 <= weights.min() <= weights.max() < np.inf:
            raise InputError(
                f"{who}.weights must return finite weights of zero or more, of shape "
                f"(replicates, rows): here {shape}."
            )
        return weights
