"""Regression data with known coefficients, of any size, written straight to a store."""

from collections.abc import Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import DTypeLike

from dhboot.contracts.arguments import flag, number_between, one_of, whole_number
from dhboot.data.limits import MAX_COLUMNS
from dhboot.data.locations import Location, PathOrURL
from dhboot.data.matrix import Matrix
from dhboot.data.simulation import SimulatedDesign, SimulatedResponse
from dhboot.data.store.arrays import StoredSource
from dhboot.data.store.dataset import Dataset, open_store
from dhboot.data.store.staging import Format, staging_in
from dhboot.data.store.writing import check_chunks, check_dtype, copy_array
from dhboot.engine.workers import open_workers
from dhboot.errors import InputError

if TYPE_CHECKING:
    from dhboot.verbs.types import ClientLike

ERRORS = ("normal", "laplace", "t", "heteroskedastic")
FAMILIES = ("linear", "logistic", "poisson")


def simulate(
    store: PathOrURL,
    *,
    rows: int,
    columns: int,
    signals: int | None = None,
    effect: float = 1.0,
    intercept: float = 0.0,
    correlation: float = 0.0,
    noise: float = 1.0,
    errors: Literal["normal", "laplace", "t", "heteroskedastic"] = "normal",
    family: Literal["linear", "logistic", "poisson"] = "linear",
    rng: int | np.random.Generator | np.random.SeedSequence | None = None,
    dtype: DTypeLike = "float64",
    chunks: int | tuple[int | None, int | None] | None = None,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
    client: "ClientLike" = None,
    progress: bool | None = None,
) -> Dataset:
    """Write regression data with known coefficients, y = intercept + Xβ + noise·ε, to a store.

    The columns of X are standard normal. One seed gives the same data for any chunks and cores.

    Parameters
    ----------
    store : path or URL
        Where the dataset goes.
    rows, columns : int
        n and p.
    signals : int, optional
        How many slopes, from the first, are not zero. Default: 5, or all if there are fewer.
    effect, intercept, noise : float
        The value of those slopes, the intercept, and the errors' standard deviation.
    correlation : float
        Columns j and k have this correlation to the power |j − k|.
    errors : {"normal", "laplace", "t", "heteroskedastic"}
        The distribution of ε, which has variance 1. "t" has 5 degrees of freedom, and
        "heteroskedastic" is normal times |x0|.
    family : {"linear", "logistic", "poisson"}
        The model that y is drawn from.
    rng : int, Generator or SeedSequence, optional
        Default: a fresh seed, which the dataset's `simulation` records.
    dtype, chunks, overwrite, storage_options, client, progress
        As for `ingest`, with floating types only.

    Returns
    -------
    Dataset
        Its `coefficients` are β.

    Examples
    --------
    >>> data = dh.simulate("made.zarr", rows=1000, columns=3, signals=2, rng=1)
    >>> data.coefficients
    array([1., 1., 0.])
    """
    n, p = whole_number("rows", rows), whole_number("columns", columns, most=MAX_COLUMNS)
    settings: dict[str, Any] = {
        "signals": min(p, 5) if signals is None else whole_number("signals", signals, 0, p),
        "effect": _finite("effect", effect),
        "intercept": _finite("intercept", intercept),
        "correlation": number_between("correlation", correlation, -1, 1),
        "noise": 0.0 if noise == 0 else number_between("noise", noise),
        "errors": one_of("errors", errors, ERRORS),
        "family": one_of("family", family, FAMILIES),
        "seed": _seed(rng),
    }
    if family != "linear" and (noise != 1 or errors != "normal"):
        raise InputError(f"The {family} family has no error term. Leave out noise and errors.")
    form = Format(check_dtype(dtype, "f"), check_chunks(chunks))
    location = Location.of(store, storage_options)
    slopes = np.where(np.arange(p) < settings["signals"], settings["effect"], 0.0)
    with (
        open_workers(client, progress, strict=True) as workers,
        staging_in(location, flag("overwrite", overwrite), form) as staging,
    ):
        design = SimulatedDesign(n, p, settings["correlation"], settings["seed"])
        copy_array(staging, "X", Matrix.of(design), workers)
        # The response is made from X as stored, so that rounding leaves the model true.
        response = SimulatedResponse(StoredSource(staging.folder / "X"), settings)
        copy_array(staging, "y", Matrix.of(response), workers)
        copy_array(staging, "coefficients", Matrix.of(slopes), workers)
        staging.commit(names=None, roles={"y": "y"}, levels={}, notes=[], simulation=settings)
    return open_store(location, {})


def _finite(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def _seed(rng: Any) -> int:
    if rng is None or isinstance(rng, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(rng).integers(2**53))
    return whole_number("rng", rng, 0)
