"""Regression data that are made as they are read, the same in any order and on any machine."""

from typing import Any

import numpy as np

from dhboot.contracts.arrays import Array, Floats
from dhboot.data.chunks import VECTOR_CHUNK, Chunked, choose_chunks, overlaps
from dhboot.data.store.arrays import StoredSource
from dhboot.errors import InputError


def _generator(seed: int, *key: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


class SimulatedDesign(Chunked):
    """Made in blocks that depend on the shape alone, each from a stream of its own."""

    finite = addressable = True

    def __init__(self, n: int, p: int, correlation: float, seed: int) -> None:
        self.shape, self.dtype = (n, p), np.dtype(np.float64)
        self.cuts = self.chunk_shape = choose_chunks(n, p, 8)
        self.correlation, self.seed = correlation, seed

    def read_chunk(self, i: int, j: int, rows: slice, columns: slice) -> Array:
        (height, width), rho = self.chunk_shape, self.correlation
        generator = _generator(self.seed, 0, i, j)
        if rho == 0:
            return generator.standard_normal((height, width))[rows, columns]
        # The autoregression is drawn at the blocks' edges first, then bridged between them.
        edges = _generator(self.seed, 1, i).standard_normal((j + 2, height))
        _autoregress(edges, rho**width)
        path = generator.standard_normal((width + 1, height))
        path[0] = edges[j]
        _autoregress(path, rho)
        steps = np.arange(width + 1)
        pull = rho ** (width - steps) * (1 - rho ** (2 * steps)) / (1 - rho ** (2 * width))
        path += np.outer(pull, edges[j + 1] - path[-1])
        return path[1:].T[rows, columns]


def _autoregress(draws: Floats, rho: float) -> None:
    draws[1:] *= np.sqrt(1 - rho**2)
    for step in range(1, len(draws)):
        draws[step] += rho * draws[step - 1]


class SimulatedResponse(Chunked):
    addressable, cuts = True, (VECTOR_CHUNK, 1)

    def __init__(self, X: StoredSource, settings: dict[str, Any]) -> None:
        self.X, self.settings = X, settings
        self.shape, self.dtype = (X.shape[0], 1), np.dtype(np.float64)

    def read_chunk(self, i: int, j: int, rows: slice, columns: slice) -> Array:
        return self._block(i)[rows, None]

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
