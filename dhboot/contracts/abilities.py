"""What a fit can offer. Schemes and verbs ask for these, and suit any fit that has the methods."""

from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from dhboot.contracts.arrays import Floats, Ints
from dhboot.contracts.draws import Draws
from dhboot.contracts.groups import Clustering, Finish, Grouping, RowTerms
from dhboot.contracts.passes import Passes
from dhboot.contracts.records import Replicates
from dhboot.contracts.tiles import Tile


def offers(fit: object, *abilities: type) -> bool:
    """Whether this fit, or class of fits, has every member of each ability."""
    members = (name for ability in abilities for name in dir(ability))
    return all(hasattr(fit, name) for name in members if not name.startswith("_"))


class NewWeights(Protocol):
    def refit_weights(
        self, data: Passes, batch: Ints, draws: Draws, studentize: bool
    ) -> Replicates:
        """Refit with each replicate's drawn weights."""


class NewResponse(Protocol):
    def fitted(self, tile: Tile) -> Floats:
        """In the units of y, whatever the weights."""

    def refit_response(
        self, data: Passes, batch: Ints, draws: Draws, studentize: bool
    ) -> Replicates:
        """Refit to the fitted values plus each replicate's drawn errors."""


class Scores(Protocol):
    def multiply_scores(
        self, data: Passes, batch: Ints, draws: Draws, studentize: bool
    ) -> Replicates:
        """The estimate plus each unit's influence times its drawn multiplier, with no refit."""


class FlooredScores(Protocol):
    def multiply_floored(
        self, data: Passes, batch: Ints, draws: Draws, studentize: bool
    ) -> Replicates:
        """As `multiply_scores`, with no standard error below the one for equal variances."""


class Residuals(NamedTuple):
    """A tile's residuals. With sample weights w they are those of √w·y, as drawn errors are."""

    #: In the units of y, whatever the weights.
    fitted: Floats
    values: Floats
    #: Enlarged to the size of the errors: e/√(1−h) for least squares.
    adjusted: Floats
    leverage: Floats


class AdditiveErrors(NewResponse, Protocol):
    """y is a fitted value plus an error. Inherit from it for the defaults of least squares."""

    def residuals(self, tile: Tile) -> Residuals: ...

    def fitted(self, tile: Tile) -> Floats:
        return self.residuals(tile).fitted

    def centre(self, errors: Floats) -> float:
        """The constant that the model's loss would fit to these errors."""
        return float(errors.mean())

    def refit_wild(self, data: Passes, batch: Ints, draws: Draws, studentize: bool) -> Replicates:
        """For errors that are the fit's own residuals times multipliers, which may be quicker."""
        return self.refit_response(data, batch, draws, studentize)


class Prediction(AdditiveErrors, Protocol):
    def predicted_errors(self, tile: Tile) -> Floats:
        """Each row's residual from the fit to all other rows. Zero if those cannot predict it."""

    def least_squares_scale(self, data: Passes) -> float:
        """√(Σe²/(n − p)) of the least-squares residuals."""


class FittedDistribution(NewResponse, Protocol):
    def simulate(self, tile: Tile, key: np.uint64, batch: Ints) -> Floats:
        """Errors from the fitted model's own distribution, of shape (replicates, rows)."""


class Projection(Prediction, Protocol):
    """A least-squares fit, as the projection of y on an orthonormal basis."""

    @property
    def loadings(self) -> Floats:
        """From coordinates in the basis to the reported parameters."""

    def rows(self, tile: Tile) -> tuple[Floats, Residuals]:
        """The tile's rows of the basis, and their residuals."""

    def predicted_by_cluster(self, data: Passes) -> RowTerms:
        """Each row's residual from the fit to the other clusters."""


class Restrictable(Projection, Protocol):
    """One with a `model`, `values` and a `sandwich`, on which a null can be imposed."""

    @property
    def crossed(self) -> Any:
        """Its absorbed factors if one of them crosses the units, else None."""

    def cluster_grams(self, data: Passes, leverage: bool) -> Any:
        """Each cluster's Gram matrix and score, or None if they are too many to hold."""


class Allowance(Protocol):
    def few_rows_allowance(self, data: Passes) -> tuple[Floats, Floats]:
        """Factors on the standard errors that a few rows carry, and their degrees of freedom."""


class RobustLoss(Allowance, Protocol):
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


class Unpenalized(Protocol):
    @property
    def rank(self) -> tuple[int, bool]:
        """The number of slopes that are fitted together, and whether an intercept is."""


class Curvature(Protocol):
    def curvature(self, data: Passes) -> Floats:
        """Σψ′(e)xx′ over the slopes' centred columns."""


class Thresholding(Protocol):
    def thresholded(self) -> AdditiveErrors:
        """The fit with its small slopes set to zero."""


class OrthogonalColumns(Protocol):
    def orthogonalized(self, data: Passes) -> Self:
        """The fit with its residuals projected out of the columns."""


class ClusterDeletion(Protocol):
    def leave_clusters_out(self, clusters: Clustering) -> tuple[Grouping, Finish]:
        """What to gather of each cluster, and how θ₍g₎ − θ̂ follows from that in closed form."""


class WorkingModel(NamedTuple):
    """A fit as least squares, on a basis that its Hessian makes orthonormal."""

    #: A tile's rows of the basis, with their residuals as a last column.
    rows: RowTerms
    #: From coordinates in the basis to the reported parameters.
    loadings: Floats
    #: The rows of positive weight, and the parameters that use up their degrees of freedom.
    n_rows: int
    size: int
    #: The errors' standard deviation, if the model is right.
    sigma: float


class Covariances(Protocol):
    def working_model(self, leverage: bool) -> WorkingModel:
        """With `leverage`, a fit whose basis does not give the rows' whole leverage refuses."""


class OrderStatistics(Protocol):
    def ranks(self) -> Ints:
        """The ranks, from 1, of the values in one column that give the estimate."""

    def from_ranks(self, data: Passes, ranks: Ints) -> Floats:
        """The estimates from the values at other ranks, with a first axis of replicates."""


class RowDeletion(Protocol):
    def leave_rows_out(self, tile: Tile) -> Floats:
        """θ₍ᵢ₎ − θ̂ for each row of the tile, in closed form. It is not asked with clusters."""


class Influences(Protocol):
    def first_influences(self, data: Passes, rows: int) -> tuple[Floats, bool]:
        """Up to this many rows' influence values, and whether they have a column a parameter."""
