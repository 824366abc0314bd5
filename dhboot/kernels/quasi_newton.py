"""The direction of limited-memory BFGS (Nocedal 1980), for many problems at once."""

import numpy as np

from dhboot.contracts.arrays import Floats, Ints
from dhboot.kernels.jit import summing_kernel


@summing_kernel
def directions(scores: Floats, which: Ints, steps: Floats, falls: Floats, counts: Ints) -> Floats:
    """Problem which[a] has taken counts[which[a]] steps.

    `steps` and `falls`, the fall in the score over each, hold the latest in rings.
    """
    memory, size = steps.shape[1:]
    out, shares, curves = scores.copy(), np.empty(memory), np.empty(memory)
    for a, b in enumerate(which):
        direction, count = out[a], counts[b]
        held, stretch = min(count, memory), 1.0
        for back in range(held):
            slot = (count - 1 - back) % memory
            step, fall = steps[b, slot], falls[b, slot]
            curve = along = length = 0.0
            for j in range(size):
                curve += step[j] * fall[j]
                along += step[j] * direction[j]
                length += fall[j] * fall[j]
            if back == 0:
                stretch = curve / length
            share = along / curve
            shares[slot], curves[slot] = share, curve
            for j in range(size):
                direction[j] -= share * fall[j]
        for j in range(size):
            direction[j] *= stretch
        for back in range(held - 1, -1, -1):
            slot = (count - 1 - back) % memory
            step, fall = steps[b, slot], falls[b, slot]
            along = 0.0
            for j in range(size):
                along += fall[j] * direction[j]
            share = shares[slot] - along / curves[slot]
            for j in range(size):
                direction[j] += share * step[j]
    return out
