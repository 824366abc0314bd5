"""New data from a model: the fitted one, or the caller's sampler."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dhboot.contracts.abilities import FittedDistribution, NewResponse, offers
from dhboot.contracts.arrays import Array, Floats, Ints
from dhboot.contracts.draws import DrawnForAllRows, Draws, Errors, stream_key
from dhboot.contracts.passes import Passes, stack
from dhboot.contracts.request import Request
from dhboot.contracts.returned import as_floats, is_shuffled
from dhboot.contracts.tiles import Layout, Tile
from dhboot.errors import InputError, users_fault
from dhboot.schemes.base import Scheme

#: A sampler is called for all rows at once.
MAX_SAMPLED_ROWS = 2**20


@dataclass(frozen=True)
class Simulated(Errors):
    fit: FittedDistribution
    key: np.uint64

    def draw(self, tile: Tile, batch: Ints) -> Array:
        return self.fit.simulate(tile, self.key, batch)


@dataclass(frozen=True)
class Sampled(Errors, DrawnForAllRows):
    sampler: Callable[..., Any]
    key: np.uint64
    #: None for a function, which hands the sampler its own arguments.
    fitted: Floats | None

    def sample(self, b: int, replaced: Any, *arguments: Any) -> Any:
        """New data in the place of `replaced`, and with its rows and columns in their order."""
        with users_fault("The sampler", b):
            new = self.sampler(np.random.default_rng([int(self.key), int(b)]), *arguments)
        return _aligned(new, replaced) if hasattr(new, "iloc") else new

    def draw(self, tile: Tile, batch: Ints) -> Array:
        assert self.fitted is not None
        errors = np.empty((len(batch), len(tile)))
        for row, b in zip(errors, batch, strict=True):
            y = as_floats(self.sample(b, self.fitted, self.fitted.copy()))
            if y.shape != self.fitted.shape or not np.isfinite(y).all():
                raise InputError(
                    f"The sampler must return {len(self.fitted):,} finite responses, one for each "
                    f"fitted value, and in replicate {b} it did not."
                )
            row[:] = (y[tile.rows] - self.fitted[tile.rows]) * tile.root_weights
        return errors


def _aligned(new: Any, old: Any) -> Any:
    """An index that is fresh, or whose labels are not those of the old rows, says nothing."""
    if not hasattr(old, "iloc"):
        if is_shuffled(new.index, np.arange(len(new))):
            raise InputError(
                "The sampler returned rows with a shuffled index, for data that have no index. "
                "End it with .sort_index() to match rows by label, or .to_numpy() by position."
            )
        return new
    if new.ndim == old.ndim == 2 and is_shuffled(new.columns, old.columns):
        new = new[old.columns]
    if len(new) != len(old) or new.index.equals(old.index):
        return new
    if type(new.index).__name__ == "RangeIndex" and new.index.is_monotonic_increasing:
        return new.set_axis(old.index)
    if not old.index.is_unique and new.index.isin(old.index).all():
        raise InputError(
            "The sampler reordered rows whose index has repeated labels, so they cannot be "
            "matched. Pass the data with .reset_index(drop=True)."
        )
    # The old values in a new order are a permutation, which matching by label would undo.
    if is_shuffled(new.index, old.index) and not new.loc[old.index].equals(old):
        return new.loc[old.index]
    return new.set_axis(old.index)


@dataclass(frozen=True)
class Parametric(Scheme):
    """New responses from the fitted model's own distribution, or from `sampler`.

    Parameters
    ----------
    sampler : callable, optional
        For a regression, ``sampler(rng, fitted)`` returns a new y. For a function ``f(X)`` or
        ``f(X, y)``, ``sampler(rng, X)`` returns a new X and ``sampler(rng, X, y)`` a new y. `rng`
        is a NumPy Generator that is the replicate's own. Rows that come back in another order are
        matched by their index.

    Examples
    --------
    >>> import numpy as np
    >>> import dhboot as dh
    >>> x = np.arange(100.0)
    >>> y = 1 + 2 * x + np.tile([1, -1, -1, 1], 25)
    >>> laplace = dh.Parametric(lambda rng, fitted: rng.laplace(fitted, 0.7))
    >>> dh.bootstrap(dh.OLS(), x, y, scheme=laplace, n_resamples=99, rng=1).replicates.shape
    (99, 2)
    """

    sampler: Callable[..., Any] | None = None
    name = "parametric"
    takes_responses = False
    needs = (FittedDistribution,)
    takes_groups = False
    takes_bca = False

    def __post_init__(self) -> None:
        if self.sampler is not None and not callable(self.sampler):
            raise InputError(f"sampler must be a function, not {self.sampler!r}.")

    def check(self, layout: Layout, request: Request) -> None:
        if self.sampler is not None and layout.n_rows > MAX_SAMPLED_ROWS:
            raise InputError(
                f"A sampler draws all rows at once, and {MAX_SAMPLED_ROWS:,} is the most. Use "
                "scheme='parametric' without one, or 'wild'."
            )

    def prepare(self, data: Passes, fit: FittedDistribution, seed: int) -> Draws:
        key = stream_key(seed, self.name)
        if self.sampler is None:
            return Simulated(fit, key)
        if not offers(fit, NewResponse):
            return Sampled(self.sampler, key, None)
        return Sampled(self.sampler, key, data.reduce(fit.fitted, merge=stack))
