"""Warnings for parameters that rest on too few of the clusters."""

from collections.abc import Iterator

import numpy as np

from dhboot.contracts.arrays import Floats
from dhboot.contracts.passes import Passes
from dhboot.contracts.records import Estimate, Note
from dhboot.contracts.tiles import Layout
from dhboot.errors import CalibrationWarning
from dhboot.estimators.base import FEW_CLUSTERS
from dhboot.verbs.diagnosis import named

#: With m of many equal clusters treated, a little over m are effective. Three are too few.
FEW_TREATED = 4.5
#: With fewer effective clusters, CR1 is too small.
FEW_EFFECTIVE = 10


def warnings(data: Passes, estimate: Estimate) -> Iterator[Note]:
    """For every verb."""
    if not data.layout.clustered:
        return
    effective, count = _effective(estimate), data.layout.n_units
    if data.layout.weighted and not (effective >= FEW_CLUSTERS).all():
        count = data.weighted_units()
        if count < FEW_CLUSTERS <= data.layout.n_units:
            yield CalibrationWarning(
                f"Only {count} of the {data.layout.n_units:,} clusters have a positive weight. "
                f"With fewer than {FEW_CLUSTERS}, intervals tend to be too narrow. Drop the rows "
                "of weight zero, so that the method can suit the rest."
            )
    if (few := effective < min(FEW_TREATED, 0.6 * count)).any():
        yield CalibrationWarning(
            f"{named(estimate.names, few)} rests on very few clusters: in effect "
            f"{effective[few].min():.1f} of {count:,}, as when only one or a few clusters are "
            "treated, or one has most of the rows. No scheme or covariance is reliable there "
            "(MacKinnon and Webb 2018): 95% intervals can miss far more often than 5%. Treat "
            "its p-value as a description, or leave it out with targets if it is only a control."
        )


def few_effective(layout: Layout, estimate: Estimate, remedy: str) -> Iterator[Note]:
    """For CR1, where the clusters are many enough in number."""
    effective = _effective(estimate)
    few = (effective >= FEW_TREATED) & (effective < FEW_EFFECTIVE)
    if layout.n_units >= FEW_CLUSTERS and few.any():
        yield CalibrationWarning(
            f"{named(estimate.names, few)} has too few effective clusters: "
            f"{effective[few].min():.1f} of {layout.n_units:,}. The default standard error is "
            f"then too small, and 95% intervals miss up to 10% of the time. {remedy}."
        )


def _effective(estimate: Estimate) -> Floats:
    """NaN for a parameter that has no standard error to doubt."""
    if estimate.effective_clusters is None or estimate.errors is None:
        return np.full(len(estimate.values), np.nan)
    return np.where(np.isnan(estimate.errors), np.nan, estimate.effective_clusters)
