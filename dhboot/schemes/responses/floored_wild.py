"""Each column's wild bootstrap, studentized by the larger of its sandwich and pooled errors.

Where few rows carry a column, as a rare allele, and y is skewed or binary, those rows are often all
alike. The sandwich is then far too small, and random signs cannot imitate that. The floor removes
such statistics, and the replicates, floored alike, give back the power that it would cost.
"""

from dataclasses import dataclass

from dhboot.contracts.draws import Draws, stream_key
from dhboot.contracts.model import Model
from dhboot.contracts.passes import Passes
from dhboot.schemes import distributions
from dhboot.schemes.base import Scheme
from dhboot.schemes.responses.wild import Signs


class _FlooredSigns(Signs):
    floored = True


@dataclass(frozen=True)
class FlooredWild(Scheme):
    name = "floored-wild"
    kind = "score"
    families = ("marginal",)

    def prepare(self, data: Passes, model: Model, seed: int) -> Draws:
        signs = distributions.MULTIPLIERS["rademacher"]
        return _FlooredSigns(signs, stream_key(seed, self.name), kind="score")
