"""What the regressions that fit all columns at once, with no penalty, have in common."""

from collections.abc import Iterator, Mapping, Sequence
from typing import ClassVar

from dhboot.contracts.arguments import flag, one_of
from dhboot.contracts.records import Note
from dhboot.contracts.request import Request
from dhboot.contracts.tiles import Layout
from dhboot.design.factorization import Collinear, check_shape, parameter_names
from dhboot.errors import CalibrationWarning
from dhboot.estimators.base import Estimator
from dhboot.estimators.shared.calibration import SLACK, at_kappa, wrong_variance
from dhboot.inference.corrections import suited_corrections
from dhboot.schemes.base import Choice, Distortion

SINGULAR = "lost every row that sets some coefficient apart, as when a rare dummy vanishes"


class Regression(Estimator):
    fit_intercept: bool
    collinear: Collinear

    uses_response = True
    studentizes = True
    two_way_errors = True
    #: `Distortion.at`'s ratios for its loss, on Gaussian designs.
    _measured: ClassVar[Mapping[str, tuple[float, float, float]]] = {}

    def __post_init__(self) -> None:
        flag("fit_intercept", self.fit_intercept)
        one_of("collinear", self.collinear, ("error", "drop"))

    def names(self, columns: Sequence[str]) -> Sequence[str]:
        return parameter_names(columns, self.fit_intercept)

    def check(self, layout: Layout, request: Request) -> int:
        check_shape(layout, request.columns, self.fit_intercept)
        return super().check(layout, request)

    def rows_needed(self, n_columns: int) -> int:
        return n_columns + 1

    def too_few_units(self, layout: Layout) -> float:
        """Its degrees of freedom allow for the rows that carry a coefficient."""
        return 0.0

    def warnings(self, layout: Layout, choice: Choice | None = None) -> Iterator[Note]:
        yield from super().warnings(layout, choice)
        if choice is None or not 0.01 < layout.kappa < 1:
            return
        scheme, better = choice.scheme, self.automatic(layout).scheme
        ratio = scheme.variance_ratio(layout.kappa, Distortion.at(layout.kappa, **self._measured))
        remedy = f"Use scheme='auto', which is {better.name!r} here."
        if better == scheme:
            remedy = "No scheme that takes these groups or strata does better: use fewer columns."
        if not 1 / SLACK < ratio < SLACK:
            yield wrong_variance(f"the scheme {scheme.name!r}", layout, ratio, remedy)
        elif caveat := scheme.caveat(layout.kappa, self.fit_type):
            yield CalibrationWarning(f"At {at_kappa(layout)} {caveat} {remedy}")

    def jackknife_warnings(
        self, layout: Layout, delete: int, correction: str | None
    ) -> Iterator[Note]:
        kappa = layout.kappa
        if kappa >= 1 or correction not in (None, "dimension"):
            return
        ratio = max(Distortion.at(kappa, **self._measured).jackknife, 1 / (1 - kappa))
        if (ratio := ratio * (1 - kappa if correction else 1)) >= SLACK:
            best = suited_corrections(self.fit_type)[-1]
            takes = delete == 1 and not layout.clustered and best != correction
            remedy = f"Use correction={best!r}, or dh.bootstrap." if takes else "Use dh.bootstrap."
            yield wrong_variance("the jackknife", layout, ratio, remedy)
