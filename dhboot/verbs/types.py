"""The types of the verbs' arguments."""

from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from dhboot.data.locations import PathOrURL
from dhboot.data.store.dataset import Dataset
from dhboot.estimators.base import Estimator


class Trainable(Protocol):
    """A scikit-learn estimator."""

    def fit(self, X: Any, y: Any, /) -> object: ...


class Shaped(Protocol):
    """An array or a table of another library: Zarr, Dask, SciPy, pandas, Polars or Arrow."""

    @property
    def shape(self) -> object: ...


class LazyFrame(Protocol):
    @property
    def columns(self) -> object: ...


class Scheduled(Protocol):
    """A `distributed.Client`, or a cluster."""

    @property
    def dashboard_link(self) -> object: ...


EstimatorLike: TypeAlias = Estimator | Trainable | Callable[..., object]
Values: TypeAlias = ArrayLike | Shaped
DataLike: TypeAlias = (
    Dataset | PathOrURL | Sequence[PathOrURL] | Values | LazyFrame | Mapping[str, Values]
)
#: A value for each row, or the name of a column of X.
ColumnLike: TypeAlias = str | PathLike[str] | Values | None
TargetsLike: TypeAlias = (
    str | slice | Values | Mapping[str, float] | Sequence[str | int | Mapping[str, float]] | None
)
SeedLike: TypeAlias = (
    int
    | np.integer[Any]
    | np.random.SeedSequence
    | np.random.Generator
    | np.random.BitGenerator
    | np.random.RandomState
    | None
)
ClientLike: TypeAlias = Scheduled | str | None
