"""Regression data with known coefficients, of any size, written straight to a store."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, Literal

import numpy as np
from numpy.typing import DTypeLike

from dhboot.contracts.arguments import flag, number_between, one_of, whole_number
from dhboot.contracts.arrays import Array, Floats
from dhboot.data.chunks import VECTOR_CHUNK, choose_chunks, overlaps
from dhboot.data.limits import MAX_COLUMNS
from dhboot.data.locations import Location, PathOrURL
from dhboot.data.matrix import Matrix, Source
from dhboot.data.store.arrays import StoredSource
from dhboot.data.store.dataset import Dataset, open_store
from dhboot.data.store.staging import staging_in
from dhboot.data.store.writing import check_chunks, check_dtype, copy_array
from dhboot.errors import InputError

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
    dtype, chunks, overwrite, storage_options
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
    dtype, sizes = check_dtype(dtype, "f"), check_chunks(chunks)
    location = Location.of(store, storage_options)
    slopes = np.where(np.arange(p) < settings["signals"], settings["effect"], 0.0)
    with staging_in(location, flag("overwrite", overwrite)) as staging:
        design = _Design(n, p, settings["correlation"], settings["seed"])
        copy_array(staging, "X", Matrix.of(design), dtype, sizes)
        # The response is made from X as stored, so that rounding leaves the model true.
        response = _Response(StoredSource(staging.folder / "X"), settings)
        copy_array(staging, "y", Matrix.of(response), np.float64)
        copy_array(staging, "coefficients", Matrix.of(slopes), np.float64)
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


def _generator(seed: int, *key: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


class _Design(Source):
    """Made in blocks that depend on the shape alone, each from a stream of its own."""

    finite = True

    def __init__(self, n: int, p: int, correlation: float, seed: int) -> None:
        self.shape, self.dtype = (n, p), np.dtype(np.float64)
        self.chunk_shape = choose_chunks(n, p, 8)
        self.correlation, self.seed = correlation, seed

    def read(self, rows: slice, columns: slice) -> Array:
        down, across = range(self.shape[0])[rows], range(self.shape[1])[columns]
        block = np.empty((len(down), len(across)))
        for i, target_rows, own_rows in overlaps(down, self.chunk_shape[0]):
            for j, target_columns, own_columns in overlaps(across, self.chunk_shape[1]):
                block[target_rows, target_columns] = self._block(i, j)[own_rows, own_columns]
        return block

    def _block(self, i: int, j: int) -> Floats:
        (height, width), rho = self.chunk_shape, self.correlation
        generator = _generator(self.seed, 0, i, j)
        if rho == 0:
            return generator.standard_normal((height, width))
        # The autoregression is drawn at the blocks' edges first, then bridged between them.
        edges = _generator(self.seed, 1, i).standard_normal((j + 2, height))
        _autoregress(edges, rho**width)
        path = generator.standard_normal((width + 1, height))
        path[0] = edges[j]
        _autoregress(path, rho)
        steps = np.arange(width + 1)
        pull = rho ** (width - steps) * (1 - rho ** (2 * steps)) / (1 - rho ** (2 * width))
        path += np.outer(pull, edges[j + 1] - path[-1])
        return path[1:].T


def _autoregress(draws: Floats, rho: float) -> None:
    draws[1:] *= np.sqrt(1 - rho**2)
    for step in range(1, len(draws)):
        draws[step] += rho * draws[step - 1]


class _Response(Source):
    def __init__(self, X: StoredSource, settings: dict[str, Any]) -> None:
        self.X, self.settings = X, settings
        self.shape, self.dtype = (X.shape[0], 1), np.dtype(np.float64)

    def read(self, rows: slice, columns: slice) -> Array:
        down = range(self.shape[0])[rows]
        parts = [self._block(i)[own] for i, _, own in overlaps(down, VECTOR_CHUNK)]
        return np.concatenate(parts)[:, None]

    def _block(self, i: int) -> Array:
        settings, signals = self.settings, self.settings["signals"]
        span = range(self.shape[0])[i * VECTOR_CHUNK : (i + 1) * VECTOR_CHUNK]
        total, first = np.zeros(len(span)), np.empty(len(span))
        height, width = self.X.chunk_shape
        for _, own, _ in overlaps(span, height):
            rows = slice(span.start + own.start, span.start + own.stop)
            for left in range(0, max(signals, 1), width):
                block = self.X.read(rows, slice(left, left + width))
                total[own] += block[:, : signals - left].sum(axis=1, dtype=np.float64)
                if left == 0:
                    first[own] = block[:, 0]
        mean = settings["intercept"] + settings["effect"] * total
        generator, size = _generator(settings["seed"], 2, i), len(span)
        if settings["family"] == "logistic":
            return (generator.logistic(size=size) < mean).astype(np.float64)
        if settings["family"] == "poisson":
            if mean.max() > 36:
                raise InputError(
                    "The Poisson means pass 10^15. Lower effect, signals or intercept."
                )
            return generator.poisson(np.exp(mean)).astype(np.float64)
        if settings["errors"] == "laplace":
            errors = generator.laplace(scale=np.sqrt(1 / 2), size=size)
        elif settings["errors"] == "t":
            errors = generator.standard_t(5, size) * np.sqrt(3 / 5)
        else:
            errors = generator.standard_normal(size)
        if settings["errors"] == "heteroskedastic":
            errors *= np.abs(first)
        return mean + settings["noise"] * errors
