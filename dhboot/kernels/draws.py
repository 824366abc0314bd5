"""Independent draws, as pure functions of (key, replicate, unit)."""

import numpy as np

from dhboot.contracts.arrays import Array, Floats, Ints
from dhboot.kernels.jit import kernel
from dhboot.kernels.streams import U, fraction, normal, word


@kernel
def uniforms(key: U, batch: Ints, units: Ints) -> Floats:
    out = np.empty((len(batch), len(units)))
    for b in range(len(batch)):
        stream = word(key, batch[b])
        for i in range(len(units)):
            out[b, i] = fraction(word(stream, units[i]))
    return out


@kernel
def picks(key: U, batch: Ints, units: Ints, size: int) -> Ints:
    """Uniform on 0 to size − 1."""
    out = np.empty((len(batch), len(units)), np.int64)
    for b in range(len(batch)):
        stream = word(key, batch[b])
        for i in range(len(units)):
            out[b, i] = np.int64(fraction(word(stream, units[i])) * size)
    return out


@kernel
def discrete(key: U, batch: Ints, units: Ints, cdf: Floats, values: Floats, guide: Ints) -> Floats:
    """By inversion. guide[g] is the first place where the cdf exceeds g/4096."""
    out = np.empty((len(batch), len(units)))
    for b in range(len(batch)):
        stream = word(key, batch[b])
        for i in range(len(units)):
            bits = word(stream, units[i])
            place = guide[bits >> U(52)]
            while cdf[place] < fraction(bits):
                place += 1
            out[b, i] = values[place]
    return out


@kernel
def signs(key: U, batch: Ints, units: Ints) -> Floats:
    """±1: bit i mod 64 of word i div 64."""
    out = np.empty((len(batch), len(units)))
    for b in range(len(batch)):
        stream, held, bits = word(key, batch[b]), -1, U(0)
        for i in range(len(units)):
            if units[i] >> 6 != held:
                held = units[i] >> 6
                bits = word(stream, held)
            out[b, i] = 2.0 * np.int64((bits >> U(units[i] & 63)) & U(1)) - 1.0
    return out


@kernel
def normals(key: U, batch: Ints, units: Ints) -> Floats:
    out = np.empty((len(batch), len(units)))
    for b in range(len(batch)):
        stream = word(key, batch[b])
        for i in range(len(units)):
            out[b, i] = normal(word(stream, units[i]))
    return out


@kernel
def checksum(values: Floats, first_row: int, columns: Ints) -> Array:
    """A hash of each value with its place. Tiles' checksums add, so chunking changes nothing."""
    total = np.zeros(1, U)
    bits = values.view(U)
    for i in range(values.shape[0]):
        row, part = word(U(0), first_row + i), U(0)
        for j in range(values.shape[1]):
            part += word(word(row, columns[j]) ^ bits[i, j], 0)
        total[0] += part
    return total
