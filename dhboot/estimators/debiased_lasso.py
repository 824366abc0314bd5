"""The de-sparsified lasso and its bootstraps (Dezeure, Bühlmann and Zhang 2017)."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from dhboot.contracts.abilities import AdditiveErrors, Residuals, Scores
from dhboot.contracts.arguments import flag, one_of
from dhboot.contracts.arrays import Floats, Ints
from dhboot.contracts.draws import Draws, Multipliers
from dhboot.contracts.passes import Cost, Passes
from dhboot.contracts.records import Block, Estimate, Note, ParameterBlocks, Replicates
from dhboot.contracts.request import Request
from dhboot.contracts.tiles import Layout, Tile
from dhboot.design.scaling import measure
from dhboot.design.standardized import ResidualProjection, StandardizedDesign, each, parts
from dhboot.errors import CalibrationWarning, ConvergenceWarning, DataWarning, InputError, listing
from dhboot.estimators.base import Fit, Job
from dhboot.estimators.shared.penalized import Penalized
from dhboot.inference.debiasing import Correction
from dhboot.schemes.base import Choice, Scheme
from dhboot.schemes.responses.floored_wild import Floored, FlooredWild
from dhboot.schemes.responses.residual import Residual
from dhboot.schemes.responses.wild import Multiplier, Wild
from dhboot.schemes.weights.xyz_pairs import XyzPairs
from dhboot.solvers.lasso import batching, model, tuning
from dhboot.solvers.lasso.model import LassoModel, LassoRefits, Resampled
from dhboot.solvers.lasso.nodewise import Nodewise, nodewise
from dhboot.solvers.lasso.problems import Problems


@dataclass(frozen=True)
class DebiasedLasso(Penalized):
    """The lasso with a one-step correction of each slope, for intervals and tests at p above n.

    Parameters
    ----------
    alpha : float or "cv", default "cv"
        The penalty of ‖y − Xβ‖²/2n + alpha‖β‖₁. "cv" cross-validates.
    nodewise_alpha : float or "cv", default "cv"
        The penalty of each column's lasso on the others.
    robust : bool, default True
        Whether standard errors allow for unequal error variances.
    retune : bool, default False
        Whether each replicate repeats the cross-validation of `alpha`.
    standardize : bool, default True
        Whether the penalty applies to columns of unit variance. Slopes keep the units of X.
    fit_intercept : bool, default True
        Whether to fit an intercept, which has no penalty and is not reported.
    null : {"auto", "guarded", "complete"}, default "auto"
        Adjusted p-values and group tests refer to replicates under the complete null, in which y is
        the errors alone. That leaves out the bias which true slopes lend their neighbours, so
        "guarded" takes the larger of each such statistic and the replicate's own pivot. "auto"
        guards with `robust` errors.
    nodewise_store : path or URL, optional
        The nodewise fits depend on X alone. The last few are remembered for other responses, and
        this folder keeps them for other runs.

    Examples
    --------
    >>> import numpy as np
    >>> import dhboot as dh
    >>> rng = np.random.default_rng(1)
    >>> X = rng.normal(size=(100, 120))
    >>> y = 3 * X[:, 0] + rng.normal(size=100)
    >>> dh.fit(dh.DebiasedLasso(0.3, 0.3), X, y, targets=[0]).estimate.round()
    array([3.])
    """

    alpha: float | Literal["cv"] = "cv"
    nodewise_alpha: float | Literal["cv"] = "cv"
    robust: bool = True
    retune: bool = False
    standardize: bool = True
    fit_intercept: bool = True
    null: Literal["auto", "guarded", "complete"] = "auto"
    nodewise_store: Any = field(default=None, repr=False, compare=False)  # may hold a secret

    studentizes = True
    _schemes = (Wild, Residual, XyzPairs, Multiplier)

    def __post_init__(self) -> None:
        for name in ("alpha", "nodewise_alpha"):
            model.check_constant(name, getattr(self, name), "cv")
        for name in ("robust", "retune", "standardize", "fit_intercept"):
            flag(name, getattr(self, name))
        one_of("null", self.null, ("auto", "guarded", "complete"))
        if self.retune and self.alpha != "cv":
            raise InputError(
                "retune=True repeats the cross-validation, but alpha is a fixed number. "
                "Use alpha='cv', or leave retune out."
            )

    @property
    def fit_type(self) -> type[Fit]:
        return DebiasedFit

    def accepts(self, scheme: Scheme) -> bool:
        """Multipliers refit nothing, and so cannot retune."""
        plain = super().accepts(scheme) and not (self.retune and Scores in scheme.needs)
        return plain or isinstance(scheme, FlooredWild)

    def automatic(self, layout: Layout) -> Choice:
        reason = "it keeps simultaneous inference valid with unequal variances"
        # The replicates' bias is that of the columns that the lasso chose, which may be wrong.
        return Choice(FlooredWild() if self.robust else Wild(), reason, "guarded", True)

    def named(self, scheme: Scheme) -> Choice:
        return Choice(scheme, method="studentized", studentize=True)

    def warnings(self, layout: Layout, choice: Choice | None = None) -> Iterator[Note]:
        if choice is not None and not choice.studentize:
            raise InputError("DebiasedLasso is always studentized. Leave out studentize.")
        return super().warnings(layout, choice)

    def check(self, layout: Layout, request: Request) -> int:
        if layout.clustered:
            raise InputError(
                "DebiasedLasso has no standard errors for clustered rows. Leave out groups, or "
                "use Lasso or Marginal, which take them."
            )
        for name in ("alpha", "nodewise_alpha"):
            if getattr(self, name) == "cv":
                tuning.require_folds(layout, name)
        return super().check(layout, request)

    def cost(self, layout: Layout, scheme: Scheme, studentize: bool) -> Cost:
        fits = 0 if Scores in scheme.needs else 2 * (100 if self.retune else 1)
        return batching.cost(layout, fits, fit_passes=60)

    def fit(self, data: Passes, request: Request) -> tuple[Estimate, Fit]:
        targets = request.choose(request.columns)
        scaling = measure(data, self.fit_intercept, self.standardize)
        found = data.solve(model.lasso_of_response, scaling, self.alpha, True, label="Lasso")
        world = LassoModel.of(data, scaling, found.coefficients, centre=True)
        notes = model.notes_on(found, scaling, request.columns) + _saturation(world, found.alpha)
        columns, combination = batching.columns_for(targets)
        nodes = nodewise(data, scaling, columns, self.nodewise_alpha, self.nodewise_store)
        notes += _nodewise_notes(nodes, [request.columns[j] for j in columns])
        guarded = self.robust if self.null == "auto" else self.null == "guarded"
        correction = Correction(world, self.robust, guarded, columns, nodes.influences, combination)
        blocks = [correction.part(s) for s in _spans(correction, data, 1)] or [correction]
        estimates = each(data, _estimate, blocks, label="Correcting")
        values, errors, plain = np.hstack(estimates)
        centre = correction.slopes(world.coefficients)[0]
        constants = {"alpha": found.alpha, "nodewise_alpha": nodes.alpha}
        names = targets.names(request.columns)
        estimate = Estimate(names, values, errors, np.inf, centre, constants, notes, plain)
        return estimate, DebiasedFit(correction, None if self.retune else found.alpha)


def _saturation(world: LassoModel, alpha: float) -> list[Note]:
    n, selected = world.scaling.count, len(world.coefficients.columns)
    told = f"At alpha={alpha:.3g} the lasso selects {selected:,} columns for {n:,} rows"
    if world.degrees_of_freedom < 1:
        raise InputError(
            f"{told}, which leaves no degree of freedom for standard errors. Use a larger alpha."
        )
    if selected <= 0.75 * n:
        return []
    remedy = "so its residuals, and the standard errors, are too small. Use a larger alpha."
    return [CalibrationWarning(f"{told}. It nearly interpolates, {remedy}")]


def _nodewise_notes(nodes: Nodewise, names: list[str]) -> list[Note]:
    short, repeated = ([names[j] for j in np.flatnonzero(m)] for m in (nodes.short, nodes.repeated))
    notes: list[Note] = []
    if short:
        text = f"The nodewise fits of {listing(short)} stopped short. Use a larger nodewise_alpha."
        notes.append(ConvergenceWarning(text))
    if repeated:
        text = (
            f"Other columns repeat {listing(repeated)}, so the data cannot tell their slopes "
            "apart, and the lasso gives their joint effect to the first. Keep one of each."
        )
        notes.append(DataWarning(text))
    return notes


def _spans(correction: Correction, data: Passes, replicates: int) -> list[slice]:
    """Blocks of the reported parameters, or none if they go together."""
    if correction.targets.contrasts is not None:
        return []
    return batching.spans(len(correction.columns), data, replicates)


def _estimate(data: Passes, correction: Correction) -> Floats:
    return correction.of_data(StandardizedDesign(data, correction.world.scaling, light=True))


class _Lassos(NamedTuple):
    """A batch's fits, in the resampled world and under the complete null."""

    signal: LassoRefits
    null: LassoRefits


@dataclass(frozen=True)
class DebiasedFit(Fit, AdditiveErrors):
    correction: Correction
    #: None if each replicate chooses its own.
    alpha: float | None
    projection: ResidualProjection | None = None

    def residuals(self, tile: Tile) -> Residuals:
        return self.correction.world.residuals(tile)

    def resample(self, data: Passes, job: Job) -> Replicates | ParameterBlocks:
        fit, draws = self.orthogonalized(data) if job.draws.reweights else self, job.draws
        spans = _spans(self.correction, data, job.count)
        if not spans:
            return Fit.resample(fit, data, job)
        lassos = None
        if not isinstance(draws, Multipliers):
            batches = parts(job.count, batching.batch_size(data, job.cost))
            made = each(data, fit._lassos_of, batches, draws, label="Replicates")
            lassos = _Lassos(*map(model.join_refits, zip(*made, strict=True)))
        blocks = [Block(span, slice(None), self.correction.part(span)) for span in spans]
        return ParameterBlocks(partial(_of_block, fit.projection, job, lassos), blocks)

    def refit_response(
        self, data: Passes, batch: Ints, draws: Draws, studentize: bool
    ) -> Replicates:
        design = StandardizedDesign(data, self.correction.world.scaling, self.projection)
        lassos = self._lassos(design, batch, draws)
        return _replicates(design, self.correction, batch, draws, lassos)

    def refit_weights(
        self, data: Passes, batch: Ints, draws: Draws, studentize: bool
    ) -> Replicates:
        return self.orthogonalized(data).refit_response(data, batch, draws, studentize)

    def multiply_scores(
        self, data: Passes, batch: Ints, draws: Draws, studentize: bool
    ) -> Replicates:
        design = StandardizedDesign(data, self.correction.world.scaling)
        return _replicates(design, self.correction, batch, draws, None)

    def orthogonalized(self, data: Passes) -> Self:
        if self.projection is not None:
            return self
        world = self.correction.world
        variance = world.squares / world.scaling.count - world.offset**2
        scores = world.scores(data)
        if np.abs(scores).max() > 0.9 * np.sqrt(variance):
            raise InputError(
                "The lasso's residuals nearly repeat a column, which xyz-pairs would project away. "
                "Use scheme='wild', or a smaller alpha."
            )
        return replace(self, projection=ResidualProjection(world.errors, scores / variance))

    def _lassos_of(self, data: Passes, batch: Ints, draws: Draws) -> _Lassos:
        design = StandardizedDesign(data, self.correction.world.scaling, self.projection)
        return self._lassos(design, batch, draws)

    def _lassos(self, design: StandardizedDesign, batch: Ints, draws: Draws) -> _Lassos:
        worlds = (Resampled(self.correction.world, draws, signal) for signal in (True, False))
        return _Lassos(*(model.refit(design, world, batch, self.alpha) for world in worlds))

    def covariance(self, data: Passes) -> Floats:
        return data.solve(_covariance, self.correction, label="Covariance")


def _covariance(data: Passes, correction: Correction) -> Floats:
    world, needs = correction.world, [correction.influences.columns]
    design = StandardizedDesign(data, world.scaling, light=True)
    products, sums = design.sum(correction.products, needs=needs, label="Covariance")
    if correction.robust:
        products = world.scaling.count * products - np.outer(sums, sums)
    else:
        products = world.squares * products
    missing = 0 * correction.slopes(world.coefficients)
    return products / world.degrees_of_freedom + missing + missing.T


def _replicates(
    design: StandardizedDesign,
    correction: Correction,
    batch: Ints,
    draws: Draws,
    lassos: _Lassos | None,
) -> Replicates:
    world, correction = correction.world, replace(correction, floored=isinstance(draws, Floored))
    if lassos is None:
        deviations = correction.linear_terms(design, draws, batch)
        errors = np.tile(correction.of_data(design)[1], (len(batch), 1))
        return Replicates(correction.slopes(world.coefficients) + deviations, errors)
    signal, noise = (Problems(Resampled(world, draws, own), batch) for own in (True, False))
    values, errors = correction.apply(design, signal, lassos.signal.coefficients)
    null, null_errors = correction.apply(design, noise, lassos.null.coefficients)
    null /= np.where(null_errors > 0, null_errors, np.nan)
    if correction.guarded:
        deviations = values - correction.slopes(world.coefficients)
        pivots = deviations / np.where(errors > 0, errors, np.nan)
        np.copyto(null, pivots, where=np.abs(pivots) > np.abs(null))
    freedom = np.minimum(*(world.freedom(fits.coefficients) for fits in lassos))
    values[freedom < 1] = errors[freedom < 1] = null[freedom < 1] = np.nan
    failures = {"had a lasso that fits every row exactly": batch[freedom < 1]}
    return Replicates(values, errors, null, failures, np.union1d(*(fits.short for fits in lassos)))


def _of_block(
    projection: ResidualProjection | None, job: Job, lassos: Any, data: Passes, block: Block
) -> Replicates:
    design = StandardizedDesign(data, block.payload.world.scaling, projection, light=True)
    return _replicates(design, block.payload, np.arange(job.count), job.draws, lassos)
