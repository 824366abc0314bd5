"""The lasso, and the bootstraps that are consistent for it (Das and Lahiri 2019)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from dhboot.contracts.abilities import AdditiveErrors, Residuals
from dhboot.contracts.arguments import flag
from dhboot.contracts.arrays import Floats, Ints
from dhboot.contracts.draws import Draws
from dhboot.contracts.passes import Cost, Passes
from dhboot.contracts.records import Block, Estimate, Note, ParameterBlocks, Replay, Replicates
from dhboot.contracts.request import Request
from dhboot.contracts.targets import Targets
from dhboot.contracts.tiles import Layout, Tile
from dhboot.design.coefficients import SparseRows
from dhboot.design.scaling import measure
from dhboot.design.standardized import StandardizedDesign, StandardizedRows, each, parts
from dhboot.errors import CalibrationWarning, DataWarning, InputError, listing
from dhboot.estimators.base import STRATIFIED, Fit, Job
from dhboot.estimators.shared.penalized import Penalized
from dhboot.schemes.base import Choice, Scheme
from dhboot.schemes.responses.perturbation import Perturbation
from dhboot.schemes.responses.residual import Residual
from dhboot.schemes.responses.wild import Wild
from dhboot.schemes.weights.pairs import Pairs
from dhboot.solvers.lasso import batching, model, tuning
from dhboot.solvers.lasso.model import LassoModel, LassoRefits, Resampled

#: The automatic threshold is this times log n · log log n/√n, as the coverage study settles it.
THRESHOLD_CONSTANT = 1 / 8
#: A pairs replicate is replayed through a p × p system.
MAX_REPLAYED_COLUMNS = 2048


@dataclass(frozen=True)
class Lasso(Penalized):
    """The slopes that minimise ‖y − Xβ‖²/2n + alpha‖β‖₁.

    Parameters
    ----------
    alpha : float or "cv", default "cv"
        The penalty. "cv" chooses that of least ten-fold error.
    threshold : float or "auto", default "auto"
        Replicates are drawn about the fit with its small slopes set to zero: those for which a
        standard deviation of the column moves y by no more than this many standard deviations of
        the errors.
    standardize : bool, default True
        Whether the penalty applies to columns of unit variance. Slopes keep the units of X.
    fit_intercept : bool, default True
        Whether to fit an intercept, which has no penalty and is not reported.

    Examples
    --------
    >>> import numpy as np
    >>> import dhboot as dh
    >>> rng = np.random.default_rng(1)
    >>> X = rng.normal(size=(100, 10))
    >>> y = 3 * X[:, 0] + rng.normal(size=100)
    >>> np.flatnonzero(dh.fit(dh.Lasso(alpha=1.0), X, y).estimate)
    array([0])
    """

    alpha: float | Literal["cv"] = "cv"
    threshold: float | Literal["auto"] = "auto"
    standardize: bool = True
    fit_intercept: bool = True

    _schemes = (Perturbation, Residual, Wild, Pairs)

    def __post_init__(self) -> None:
        model.check_constant("alpha", self.alpha, "cv")
        model.check_constant("threshold", self.threshold, "auto", zero=True)
        for name in ("standardize", "fit_intercept"):
            flag(name, getattr(self, name))

    @property
    def fit_type(self) -> type[Fit]:
        return LassoFit

    def automatic(self, layout: Layout) -> Choice:
        if layout.strata is not None:
            return Choice(Pairs(), STRATIFIED, "basic")
        reason = "it covers zero and non-zero coefficients, with unequal variances too"
        return Choice(Perturbation(), reason, "basic")

    def named(self, scheme: Scheme) -> Choice:
        return Choice(scheme, method="basic")

    def check(self, layout: Layout, request: Request) -> int:
        if self.alpha == "cv":
            tuning.require_folds(layout, "alpha")
        return super().check(layout, request)

    def cost(self, layout: Layout, scheme: Scheme, studentize: bool) -> Cost:
        return batching.cost(layout, fits=1, fit_passes=30)

    def fit(self, data: Passes, request: Request) -> tuple[Estimate, Fit]:
        targets = request.choose(request.columns)
        scaling = measure(data, self.fit_intercept, self.standardize)
        found = data.solve(model.lasso_of_response, scaling, self.alpha, False, label="Lasso")
        fitted = LassoModel.of(data, scaling, found.coefficients, centre=False)
        n = max(scaling.count, 4)
        automatic = THRESHOLD_CONSTANT * np.log(n) * np.log(np.log(n)) / np.sqrt(n)
        threshold = float(automatic if self.threshold == "auto" else self.threshold)
        noise = np.sqrt(fitted.squares / max(fitted.degrees_of_freedom, 1))
        _, columns, values = found.coefficients
        large = np.abs(values) > threshold * noise
        kept = SparseRows(np.array([large.sum()]), columns[large], values[large])
        world = fitted if large.all() else LassoModel.of(data, scaling, kept, centre=False)
        notes = model.notes_on(found, scaling, request.columns) + _cautions(world, found.alpha)
        notes += _ties(data, fitted, found.alpha, request.columns)
        estimate = Estimate(
            targets.names(request.columns),
            targets.apply(fitted.slopes),
            centre=targets.apply(world.slopes),
            tuning={"alpha": found.alpha, "threshold": threshold},
            notes=notes,
            sparse=True,
        )
        return estimate, LassoFit(world, found.alpha, *batching.columns_for(targets))


def _ties(data: Passes, fitted: LassoModel, alpha: float, names: Sequence[str]) -> list[Note]:
    """Columns left out although their score equals the penalty: the solution is then not unique."""
    tied = np.abs(np.abs(fitted.scores(data)) * fitted.scaling.units / alpha - 1) < 1e-9
    tied[fitted.coefficients.columns] = False
    if not (tied.any() and len(fitted.coefficients.columns)):
        return []
    repeats = listing([names[j] for j in np.flatnonzero(tied).tolist()])
    told = f"Selected columns repeat {repeats}, so the data cannot tell their slopes apart"
    return [DataWarning(f"{told}, and the first gets their joint effect. Keep one of each.")]


def _cautions(world: LassoModel, alpha: float) -> list[Note]:
    n, p = world.scaling.count, np.count_nonzero(world.scaling.factors)
    remedy = "Use DebiasedLasso for intervals and tests that hold whatever is selected."
    if not len(world.coefficients.columns):
        told = f"At alpha={alpha:.3g} the lasso selects nothing above the threshold"
        effect = "so its intervals hold only if every slope is zero"
        return [CalibrationWarning(f"{told}, {effect}. {remedy}")]
    if p >= n:
        told = f"The lasso's bootstrap needs far fewer columns than rows, but has {p:,} and {n:,}"
        return [CalibrationWarning(f"{told}: it misses the slopes that are not selected. {remedy}")]
    return []


@dataclass(frozen=True)
class LassoFit(Fit, AdditiveErrors):
    world: LassoModel
    alpha: float
    columns: Ints
    #: From the columns to the reported parameters.
    targets: Targets
    #: X′e/n, which a pairs replicate takes from its own score (Camponovo 2015).
    score: Floats | None = None

    def residuals(self, tile: Tile) -> Residuals:
        return self.world.residuals(tile)

    def thresholded(self) -> AdditiveErrors:
        return self

    def resample(self, data: Passes, job: Job) -> Replicates | ParameterBlocks:
        fit = self._ready_for(data, job.draws)
        spans = batching.spans(len(self.columns), data, job.count)
        if not spans or self.targets.contrasts is not None:
            return Fit.resample(fit, data, job)
        batches = parts(job.count, batching.batch_size(data, job.cost))
        refits = model.join_refits(each(data, fit._refit, batches, job.draws, label="Replicates"))
        blocks = [Block(span, slice(0, 1)) for span in spans]
        return ParameterBlocks(partial(self._of_block, refits), blocks)

    def _of_block(self, refits: LassoRefits, _: Passes, block: Block) -> Replicates:
        return self.report(refits, np.arange(len(refits.coefficients.sizes)), block.parameters)

    def refit_response(
        self, data: Passes, batch: Ints, draws: Draws, studentize: bool
    ) -> Replicates:
        refits = self._ready_for(data, draws)._refit(data, batch, draws)
        replicates = self.report(refits, batch, slice(None))
        return replace(replicates, values=self.targets.apply(replicates.values))

    refit_weights = refit_response

    def report(self, refits: LassoRefits, batch: Ints, chosen: slice) -> Replicates:
        values = self.world.in_units(refits.coefficients, self.columns[chosen])
        values[np.isin(batch, refits.unbounded)] = np.nan
        failures = {"drew too few distinct rows for a minimum to exist": refits.unbounded}
        return Replicates(values, failures=failures, unconverged=refits.short)

    def _ready_for(self, data: Passes, draws: Draws) -> "LassoFit":
        if not draws.reweights or self.score is not None:
            return self
        return replace(self, score=self.world.scores(data))

    def _refit(self, data: Passes, batch: Ints, draws: Draws) -> LassoRefits:
        design = StandardizedDesign(data, self.world.scaling)
        responses = Resampled(self.world, draws, score=self.score)
        return model.refit(design, responses, batch, self.alpha)

    def replay(self, data: Passes, draws: Draws, b: int) -> Replay:
        """For pairs, y is moved along the columns by just what recentres the score."""
        plain = super().replay(data, draws, b)
        if not draws.reweights:
            return plain
        scaling = self.world.scaling
        if scaling.intercept < min(MAX_REPLAYED_COLUMNS, int(np.count_nonzero(plain.weights))):
            gram, weight = data.reduce(self._gram, draws, b, label="Replaying")
            wanted = weight * np.append(self.world.scores(data), [0, 0])
            moves = np.linalg.lstsq(gram, wanted)[0]
            if np.linalg.norm(gram @ moves - wanted) <= 1e-8 * np.linalg.norm(wanted):
                shifts = np.concatenate(data.reduce(self._shifts, moves, label="Replaying"))
                return Replay(np.asarray(plain.y) - shifts, plain.weights)
        raise InputError(
            "A pairs replicate of the lasso recentres its score, and with this many columns no "
            "response does the same, so it cannot be replayed. Use scheme='perturbation'."
        )

    def _gram(self, tile: Tile, draws: Draws, b: int) -> tuple[Floats, float]:
        rows = StandardizedRows(tile, self.world.scaling)
        weights = draws.draw(tile, np.array([b]))[0]
        return rows.matrix * weights @ rows.matrix.T, weights @ rows.roots**2

    def _shifts(self, tile: Tile, moves: Floats) -> list[Floats]:
        rows = StandardizedRows(tile, self.world.scaling)
        return [moves @ rows.matrix / np.where(rows.roots > 0, rows.roots, 1)]
