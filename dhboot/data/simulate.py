"""Regression data with known coefficients, of any size, written straight to a store."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from dhboot.contracts.arguments import flag, number_between, one_of, whole_number
from dhboot.contracts.arrays import Array, Floats
from dhboot.data.dataset import Dataset, open_dataset
from dhboot.data.drafts import drafting
from dhboot.data.limits import MAX_COLUMNS
from dhboot.data.locations import Location
from dhboot.data.matrix import Matrix, Source
from dhboot.data.stores import StoredSource, choose_chunks, overlaps
from dhboot.data.writing import VECTOR_CHUNK, check_chunks, check_dtype, copy_array
from dhboot.errors import InputError

ERRORS = ("normal", "laplace", "t", "heteroskedastic")
FAMILIES = ("linear", "logistic", "poisson")


def simulate(
    store: Any,
    *,
    rows: int,
    columns: int,
    signals: int | None = None,
    effect: float = 1.0,
    intercept: float = 0.0,
    correlation: float = 0.0,
    noise: float = 1.0,
    errors: str = "normal",
    family: str = "linear",
    rng: Any = None,
    dtype: Any = "float64",
    chunks: Any = None,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> Dataset:
    """Write y = intercept + Xβ + noise·ε, and return the dataset, whose `coefficients` are β.

    The columns are standard normal, and columns j and k have correlation `correlation`^|j − k|.
    The first `signals` slopes (default: 5, or all if fewer) equal `effect`; the rest are zero.
    The errors ε have variance 1 and are "normal", "laplace", "t" (5 degrees of freedom) or
    "heteroskedastic" (normal times |x0|). With `family` "logistic" or "poisson", y is drawn from
    that model instead. One seed gives the same data for any chunks and any number of cores.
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
    dtype, chunks = check_dtype(dtype, "f"), check_chunks(chunks)
    location = Location.of(store, storage_options)
    slopes = np.where(np.arange(p) < settings["signals"], settings["effect"], 0.0)
    with drafting(location, flag("overwrite", overwrite)) as draft:
        design = _Design(n, p, settings["correlation"], settings["seed"])
        copy_array(draft, "X", Matrix.of(design), dtype, chunks)
        # The response is made from X as stored, so that rounding leaves the model true.
        response = _Response(StoredSource(draft.folder / "X"), settings)
        copy_array(draft, "y", Matrix.of(response), np.float64)
        copy_array(draft, "coefficients", Matrix.of(slopes), np.float64)
        draft.commit(names=None, roles={"y": "y"}, levels={}, notes=[], simulation=settings)
    return open_dataset(location)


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
