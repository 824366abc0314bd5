"""Block bootstraps for series (Künsch 1989; Politis and Romano 1992 and 1994)."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from dhboot.contracts.abilities import Influences
from dhboot.contracts.arguments import one_of, whole_number
from dhboot.contracts.arrays import Array, Ints
from dhboot.contracts.draws import DrawnForAllRows, Draws, stream_key
from dhboot.contracts.passes import Passes
from dhboot.contracts.request import Request
from dhboot.contracts.tiles import Layout, Tile
from dhboot.errors import CalibrationWarning, InputError
from dhboot.inference.serial import block_length
from dhboot.kernels import permutations
from dhboot.schemes.weights.inflation import Counting

KINDS = ("circular", "moving", "stationary")
#: Blocks that keep less of the variance than this leave too much to the correction.
MIN_KEPT = 0.8


@dataclass(frozen=True)
class Runs(DrawnForAllRows):
    key: np.uint64
    n: int
    length: int
    style: int
    whole = True
    balanced = True

    def _runs(self, b: int) -> Ints:
        return permutations.runs(self.key, b, self.n, self.length, self.style)

    def draw(self, tile: Tile, batch: Ints) -> Array:
        counts = np.empty((len(batch), len(tile)))
        for row, b in zip(counts, batch, strict=True):
            permutations.run_counts(self._runs(b), self.n, tile.start, row)
        return counts

    def rows(self, tile: Tile, b: int) -> Ints:
        starts, lengths = self._runs(b).T
        shifts = np.repeat(starts - np.cumsum(lengths) + lengths, lengths)
        return (np.arange(self.n) + shifts) % self.n


@dataclass(frozen=True, repr=False)
class Blocks(Counting):
    """Runs of consecutive rows, for a series.

    Parameters
    ----------
    length : int or "auto", default "auto"
        The rows in a run. "auto" follows Politis and White (2004), and enlarges the deviations by
        the variance that runs of that length lose. It is ``tuning["block_length"]``.
    kind : {"circular", "moving", "stationary"}, default "circular"
        Circular runs wrap round the end, and moving ones do not. Stationary runs have geometric
        lengths, with mean `length`.

    Examples
    --------
    >>> import numpy as np
    >>> import dhboot as dh
    >>> series = np.sin(np.arange(500) / 3)
    >>> dh.bootstrap(dh.Mean(), series, scheme=dh.Blocks(8), rng=1).scheme
    'blocks'
    """

    length: int | Literal["auto"] = "auto"
    kind: Literal["circular", "moving", "stationary"] = "circular"
    name = "blocks"
    takes_groups = False
    takes_bca = False

    def __post_init__(self) -> None:
        if self.length != "auto":
            object.__setattr__(self, "length", whole_number("length, unless 'auto',", self.length))
        one_of("kind of block", self.kind, KINDS)

    def __repr__(self) -> str:
        return f"Blocks({self.length!r}, kind={self.kind!r})"

    def check(self, layout: Layout, request: Request) -> None:
        if self.length != "auto" and self.length >= layout.n_rows:
            raise InputError(
                f"Blocks of {self.length:,} leave nothing to resample in {layout.n_rows:,} rows. "
                f"Try dh.Blocks(), or a length near n^⅓: {max(round(layout.n_rows ** (1 / 3)), 1)}."
            )

    def prepare(self, data: Passes, fit: Influences, seed: int) -> Draws:
        key, n, style = stream_key(seed, self.name), data.layout.n_rows, KINDS.index(self.kind)
        if self.length != "auto":
            return Runs(key, n, self.length, style)
        influence, own = fit.first_influences(data, 2**16)
        length, kept = block_length(influence, n, self.kind == "stationary")
        scale = (kept if own else kept.mean() if len(kept) else 1.0) ** -0.5
        short = CalibrationWarning(
            f"{n:,} rows are few for so strong a dependence, so intervals are too narrow: with 100 "
            "rows and a correlation of 0.7, 95% intervals miss about 13% of the time. Gather a "
            "longer series, or raise confidence_level."
        )
        notes, tuning = [short] * bool((kept < MIN_KEPT).any()), {"block_length": length}
        return Runs(key, n, length, style, scale=scale, tuning=tuning, notes=notes)
