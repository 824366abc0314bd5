"""Each unit counts twice or not at all. Sums of such weights are the quickest to draw."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dhboot.contracts.abilities import Allowance, NewWeights, Scores, offers
from dhboot.contracts.arrays import Array, Floats, Ints
from dhboot.contracts.draws import Draws, stream_key
from dhboot.contracts.passes import Passes
from dhboot.contracts.records import Replicates
from dhboot.contracts.tiles import Layout, Tile
from dhboot.schemes.base import Choice, Distortion, Scheme
from dhboot.schemes.independent import multipliers
from dhboot.schemes.weights.inflation import Counting, weights_ratio
from dhboot.schemes.weights.pairs import Pairs

#: With this many effective units, skew moves neither side's 2.5% by more than 0.4.
ENOUGH = 500
#: With fewer units than this, any scheme is quick.
MANY_UNITS = 20_000


@dataclass(frozen=True)
class Doubled(Draws):
    multipliers: Draws
    whole = True
    pointwise = True

    def draw(self, tile: Tile, batch: Ints) -> Array:
        return 1.0 + self.multipliers.draw(tile, batch)

    def sums(self, tile: Tile, batch: Ints, terms: Floats) -> Floats:
        total = np.ones(len(terms)) @ terms
        sums = total + self.multipliers.sums(tile, batch, terms)
        # A column whose few rows all got nothing must come to zero, not to a rounding error.
        return np.where(np.abs(sums) <= 1e-14 * np.abs(total), 0, sums)


class _FirstStep(Doubled):
    def refit(self, fit: Any, data: Passes, batch: Ints, studentize: bool) -> Replicates:
        return fit.multiply_scores(data, batch, self.multipliers, studentize)


@dataclass(frozen=True)
class DoubleOrNothing(Counting):
    """Weights of 0 or 2 (Owen and Eckles 2012)."""

    name = "double-or-nothing"
    takes_two_way = True

    def prepare(self, data: Passes, fit: NewWeights, seed: int) -> Draws:
        return Doubled(multipliers("rademacher", stream_key(seed, self.name)))

    def variance_ratio(self, kappa: float, loss: Distortion) -> float:
        return max(weights_ratio(kappa, np.array([0.0, 2.0]), np.full(2, 0.5)), loss.pairs)


@dataclass(frozen=True)
class OneStep(Scheme):
    """The first Newton step of each double-or-nothing refit (Kline and Santos 2012)."""

    name = "one-step"
    needs = (Scores, NewWeights)

    def prepare(self, data: Passes, fit: Any, seed: int) -> Draws:
        signs = multipliers("rademacher", stream_key(seed, DoubleOrNothing.name))
        scale, df = fit.few_rows_allowance(data) if offers(fit, Allowance) else (1.0, None)
        return _FirstStep(signs, scale=scale, df=df)


def _exchangeable(layout: Layout) -> bool:
    return layout.strata is None and not layout.two_way


def pairs_or_quicker(layout: Layout) -> Scheme:
    """For replicates that are to give standard errors and dependence, and not the skew."""
    return DoubleOrNothing() if _exchangeable(layout) and layout.n_units >= MANY_UNITS else Pairs()


def if_linear(layout: Layout, scheme: Scheme, otherwise: Choice, needed: float = 0) -> Choice:
    """One of these quick schemes, where the estimate proves to be a sum of many small parts."""
    if not _exchangeable(layout) or layout.n_units < max(MANY_UNITS, 2 * needed):
        return otherwise
    needed = max(needed, ENOUGH)
    reason = "with this many units it is as accurate as pairs, and several times quicker"
    return Choice(scheme, reason, "t", effective_units=needed, otherwise=otherwise)


def smooth_choice(layout: Layout) -> Choice:
    """For a smooth function of sums."""
    method = "expanded-bca" if _exchangeable(layout) else "bca"
    pairs = Choice(Pairs(), "it assumes no model, and BCa corrects for bias and skew", method)
    return if_linear(layout, DoubleOrNothing(), pairs)
