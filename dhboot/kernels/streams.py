"""Streams of random words, and the numbers that one word gives.

Each replicate is a SplitMix64 stream (Steele, Lea and Flood 2014) with a hashed start, and unit i
reads its i-th word. This fixes what a seed means, so it never changes: which is why other kernels
may call it, although Numba's cache would miss a change.
"""

import math

import numpy as np

from dhboot.contracts.arrays import Floats
from dhboot.kernels.jit import kernel

U = np.uint64
GOLDEN = U(0x9E3779B97F4A7C15)


@kernel
def word(stream: U, counter: int) -> U:
    z = stream + (U(counter) + U(1)) * GOLDEN
    z = (z ^ (z >> U(30))) * U(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> U(27))) * U(0x94D049BB133111EB)
    return z ^ (z >> U(31))


@kernel
def fraction(bits: U) -> float:
    """Uniform, and never 0 or 1."""
    return (np.int64(bits >> U(12)) + 0.5) * 2.0**-52


def _ziggurat_edges() -> Floats:
    """The edges of 256 layers of equal area under the normal density (Marsaglia and Tsang 2000)."""
    tail = 3.6541528853610088
    density = math.exp(-(tail**2) / 2)
    area = tail * density + math.sqrt(math.pi / 2) * math.erfc(tail / math.sqrt(2))
    edges = [area / density, tail]
    for _ in range(254):
        edges.append(math.sqrt(-2 * math.log(area / edges[-1] + math.exp(-(edges[-1] ** 2) / 2))))
    return np.array([*edges, 0.0])


EDGES = _ziggurat_edges()
HEIGHTS = np.exp(-(EDGES**2) / 2)


@kernel
def normal(bits: U) -> float:
    """The few rejections go on in a stream that starts from `bits`."""
    stream, used = bits, 0
    while True:
        layer = np.int64(bits & U(255))
        x = (2.0 * fraction(bits) - 1.0) * EDGES[layer]
        if abs(x) < EDGES[layer + 1]:
            return x
        while layer == 0:
            beyond = -math.log(fraction(word(stream, used))) / EDGES[1]
            if -2.0 * math.log(fraction(word(stream, used + 1))) > beyond * beyond:
                return math.copysign(EDGES[1] + beyond, x)
            used += 2
        rise = fraction(word(stream, used)) * (HEIGHTS[layer + 1] - HEIGHTS[layer])
        if HEIGHTS[layer] + rise < math.exp(-0.5 * x * x):
            return x
        bits = word(stream, used + 1)
        used += 2
