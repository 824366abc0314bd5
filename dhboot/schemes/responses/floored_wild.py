"""Each column's wild bootstrap, studentized by the larger of its sandwich and pooled errors.

Where few rows carry a column, as a rare allele, and y is skewed or binary, those rows are often all
alike. The sandwich is then far too small, and random signs cannot imitate that. The floor removes
such statistics, and the replicates, floored alike, give back the power that it would cost.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dhboot.contracts.abilities import FlooredScores, offers
from dhboot.contracts.arrays import Ints
from dhboot.contracts.draws import Draws, stream_key
from dhboot.contracts.passes import Passes
from dhboot.contracts.records import Estimate, Replicates
from dhboot.schemes import distributions
from dhboot.schemes.base import Scheme
from dhboot.schemes.independent import Signs
from dhboot.schemes.responses.wild import MultipliedResiduals, ResidualSizes


class Floored(Draws):
    def adjust(self, estimate: Estimate) -> Estimate:
        assert estimate.errors is not None and estimate.pooled_errors is not None
        return replace(estimate, errors=np.maximum(estimate.errors, estimate.pooled_errors))


class _FlooredSigns(Floored, Signs):
    def refit(self, fit: Any, data: Passes, batch: Ints, studentize: bool) -> Replicates:
        return fit.multiply_floored(data, batch, self, studentize)


class _FlooredErrors(Floored, MultipliedResiduals):
    """For a fit that is not linear in y, and so must be refitted."""


@dataclass(frozen=True)
class FlooredWild(Scheme):
    name = "floored-wild"
    takes_two_way = True
    needs = (FlooredScores,)

    def prepare(self, data: Passes, fit: Any, seed: int) -> Draws:
        signs = _FlooredSigns(distributions.rademacher, stream_key(seed, self.name))
        if offers(fit, FlooredScores):
            return signs
        return _FlooredErrors(signs, ResidualSizes(fit, leverage=True))
