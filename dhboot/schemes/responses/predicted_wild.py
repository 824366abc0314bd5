"""A wild bootstrap for robust and quantile regression that holds when p is a fair share of n.

The residuals of such a fit are crushed towards zero, and no factor restores their shape. The
leave-one-out prediction errors keep it, but carry the fit's own error too. So each row's predicted
error, times √(1 − h), gets a random sign, and one factor for all rows is set by trial refits until
their variance is that of the sandwich which allows for leverage.
"""

from dataclasses import dataclass, replace

import numpy as np

from dhboot.contracts.abilities import RobustLoss
from dhboot.contracts.draws import Draws, MultipliedErrors, stream_key
from dhboot.contracts.passes import Passes
from dhboot.schemes import distributions
from dhboot.schemes.base import Scheme
from dhboot.schemes.independent import Independent


@dataclass(frozen=True)
class PredictedWild(Scheme):
    """The factor is `tuning["error_factor"]`."""

    name = "predicted-wild"
    needs = (RobustLoss,)
    takes_groups = False
    passes = 20

    def prepare(self, data: Passes, fit: RobustLoss, seed: int) -> Draws:
        # Two values that put the quantile of the errors on the fit (Feng, He and Hu 2011).
        level = fit.level
        law = distributions.Discrete([-2 * level, 2 - 2 * level], [level, 1 - level])
        trials = MultipliedErrors(Independent(law, stream_key(seed, "trials")), fit.error_sizes)
        factor = data.solve(_factor, fit, trials, label="Trial refits")
        signs = Independent(law, stream_key(seed, PredictedWild.name))
        return MultipliedErrors(signs, fit.error_sizes, factor, tuning={"error_factor": factor})


@dataclass(frozen=True)
class LeverageWild(PredictedWild):
    """The same replicates, scaled up for each parameter that rows of unusual leverage carry."""

    name = "leverage-wild"
    passes = 21

    def prepare(self, data: Passes, fit: RobustLoss, seed: int) -> Draws:
        scale, df = fit.few_rows_allowance(data)
        return replace(super().prepare(data, fit, seed), scale=scale, df=df)


def _factor(data: Passes, fit: RobustLoss, trials: MultipliedErrors) -> float:
    """The variance grows about as the factor's square."""
    for _ in range(5):
        excess = fit.variance_excess(data, trials)
        if not 0 < excess < np.inf:  # a perfect fit
            break
        trials = replace(trials, factor=float(trials.factor / np.sqrt(excess)))
        if abs(np.log(excess)) < 0.1 or fit.scale_free:
            break
    return trials.factor
