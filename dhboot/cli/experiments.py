"""The options of `dhboot compare`, and the estimator that they describe."""

from dataclasses import dataclass
from typing import Annotated as A
from typing import Any

import dhboot as dh
from dhboot.cli.arguments import names
from dhboot.cli.options import Names, Text, option
from dhboot.errors import InputError


def _metric(text: str, value: str) -> Any:
    return option("Experiment", f"{text} Repeat it, or separate them by commas.", value=value)


@dataclass
class Experiment:
    by: A[str, option("Experiment", "The column of the arms.", value="NAME")]
    groups: A[
        Names, option("Experiment", "The column of randomized units, such as users.", value="NAME")
    ] = None
    mean: A[Names, _metric("A column's mean over the rows.", "NAMES")] = None
    ratio: A[Names, _metric("A ratio of sums, such as revenue/visits.", "A/B")] = None
    quantile: A[Names, _metric("A quantile, such as latency@0.95.", "NAME@Q")] = None
    baseline: A[Text, option("Experiment", "The control arm. Default: the first level.")] = None
    relative: A[bool, option("Experiment", "Lifts in place of differences.")] = False
    covariates: A[Names, _metric("From before the experiment, for CUPED.", "NAMES")] = None

    def estimator(self) -> Any:
        metrics: list[Any] = [dh.Mean(columns=[name]) for name in names(self.mean) or ()]
        metrics += map(_ratio, names(self.ratio) or ())
        metrics += map(_quantile, names(self.quantile) or ())
        if not metrics:
            raise InputError("Name a metric with --mean, --ratio or --quantile.")
        return dh.Compare(metrics, self.by, self.baseline, self.relative, names(self.covariates))


def _ratio(text: str) -> Any:
    parts = [part.replace("\0", "/").strip() for part in text.replace("\\/", "\0").split("/")]
    if len(parts) != 2 or not all(parts):
        raise InputError(
            f"--ratio takes two columns, as in revenue/visits, not {text!r}. Write \\/ for a slash "
            "within a name."
        )
    return dh.Ratio(*parts)


def _quantile(text: str) -> Any:
    column, _, level = text.rpartition("@")
    try:
        return dh.Quantile([float(level if column else "")], columns=[column.strip()])
    except ValueError:
        raise InputError(
            f"--quantile takes a column and a share from 0 to 1, as in latency@0.95, not {text!r}."
        ) from None
