"""Errors from the predicted errors' law, less the normal noise that the fit adds to it.

El Karoui and Purdom (2018), section 2.3 and appendix B. The estimate is the deconvolving kernel
density with Fourier transform (1 − t²)³, at the plug-in bandwidth of Delaigle and Gijbels (2004).
"""

from dataclasses import dataclass, replace
from math import factorial
from typing import Any

import numpy as np

from dhboot.contracts.abilities import Prediction
from dhboot.contracts.arrays import Floats
from dhboot.contracts.draws import Draws
from dhboot.contracts.passes import Passes
from dhboot.contracts.tiles import Tile
from dhboot.errors import CalibrationWarning
from dhboot.schemes.responses.predicted_error import PredictedError, standardized
from dhboot.schemes.responses.residual import pooled

_GRID = 2**13
_POOL = 2**16
#: Errors this many spreads out are outliers: the noise is nothing to them, and they stay.
_FARTHEST = 16
_KERNEL_VARIANCE = 6


@dataclass(frozen=True)
class Deconvolution(PredictedError):
    name = "deconvolution"
    takes_responses = False
    passes = 3

    def prepare(self, data: Passes, fit: Prediction, seed: int) -> Draws:
        draws = pooled(data, fit.predicted_errors, seed, np.mean)
        sigma, pool, notes = fit.least_squares_scale(data), draws.pool, list(draws.notes)
        tuning = {}
        if (noise := pool.var(ddof=1) - sigma**2) > 0 and sigma > 0:
            pool, tuning["bandwidth"] = deconvolve(pool, noise**0.5)
        else:
            notes.append(
                "The predicted errors vary no more than the errors, so nothing is removed from "
                "them and the scheme is 'predicted-error'."
            )
        count, total, squares = data.reduce(_leverage_sums, fit, label="Leverages")
        if total > 0.1 * count and squares * count > 1.1 * total**2:
            notes.append(
                CalibrationWarning(
                    "The rows differ much in leverage, and deconvolution takes the same noise out "
                    "of each. It takes too much from most, so intervals can be far too narrow: "
                    "over 25% miss at p/n = 0.5 (El Karoui and Purdom 2018). Use scheme='auto'."
                )
            )
        return standardized(replace(draws, notes=notes, tuning=tuning), pool, fit, sigma)


def _leverage_sums(tile: Tile, fit: Prediction) -> tuple[int, float, float]:
    leverage = fit.residuals(tile).leverage[tile.root_weights > 0]
    return len(leverage), float(leverage.sum()), float(leverage @ leverage)


def deconvolve(errors: Floats, noise: float) -> tuple[Floats, float]:
    """Even quantiles of the errors' law less a normal of spread `noise`, and the bandwidth."""
    middle = np.median(errors)
    unit = max(float(np.quantile(np.abs(errors - middle), 0.68)), noise)
    values, noise = (errors - middle) / unit, noise / unit
    far = np.abs(values) > _FARTHEST
    edges = np.linspace(-4 * _FARTHEST, 4 * _FARTHEST, _GRID + 1)
    core = values[~far]
    transform = np.fft.rfft(np.histogram(core, edges)[0] / len(core))
    frequencies = 2 * np.pi * np.fft.rfftfreq(_GRID, edges[1] - edges[0])
    bandwidth = _bandwidth(np.abs(transform) ** 2, frequencies, core, noise)
    cdf = np.cumsum(np.fft.irfft(transform * _filter(frequencies, bandwidth, noise)))

    # The estimate ripples. Its tails are cut where they first reach 0.001, and its dips levelled.
    half = int(np.searchsorted(np.maximum.accumulate(cdf), 0.5))
    first = np.flatnonzero(np.append(True, cdf[1:half] <= 0.001))[-1]
    last = half + np.flatnonzero(np.append(cdf[half:-1] >= 0.999, True))[0]
    rising = np.append(0, np.cumsum(np.maximum(np.diff(cdf[first : last + 1]), 0)))
    copies = max(_POOL // len(values), 1)
    levels = (np.arange(copies * len(core)) + 0.5) / (copies * len(core))
    pool = np.interp(levels * rising[-1], rising, edges[first + 1 : last + 2])
    return middle + unit * np.append(pool, np.repeat(values[far], copies)), bandwidth * unit


def _filter(frequencies: Floats, bandwidth: Any, noise: float) -> Floats:
    """The kernel's Fourier transform over the noise's."""
    scaled = np.minimum(frequencies * bandwidth, 1)
    return (1 - scaled**2) ** 3 * np.exp(np.minimum((scaled / bandwidth * noise) ** 2 / 2, 100))


def _bandwidth(power: Floats, frequencies: Floats, values: Floats, noise: float) -> float:
    """Least mean integrated squared error. θᵣ = ∫(f⁽ʳ⁾)² starts from a normal law's, at r = 4."""
    n, spread = len(values), max(values.var() - noise**2, 0.05 * values.var(), 1e-4) ** 0.5
    widths = np.geomspace(0.01, 2, 120)
    kept = frequencies < 1 / widths[0]
    power, frequencies = power[kept], frequencies[kept]
    squared = _filter(frequencies, widths[:, None], noise) ** 2 * (frequencies[1] / np.pi)
    theta = factorial(8) / ((2 * spread) ** 9 * factorial(4) * np.sqrt(np.pi))
    for order in (3, 2):
        slopes = frequencies ** (2 * order)
        bias = squared @ slopes / n - widths**2 * _KERNEL_VARIANCE * theta
        theta = squared[np.abs(bias).argmin()] @ (slopes * power)
    risks = squared.sum(axis=1) / n + widths**4 * _KERNEL_VARIANCE**2 * theta / 4
    return float(widths[risks.argmin()])
