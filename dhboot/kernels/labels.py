"""Labels as keys of two words, and the distinct ones among many keys."""

import numpy as np

from dhboot.contracts.arrays import Array
from dhboot.kernels.jit import kernel

U = np.uint64
C1, C2 = U(0x87C37B91114253D5), U(0x4CF5AD432745937F)
#: Keys are sorted into cells by this many leading bits.
CELL_BITS = 12
CELLS = 2**CELL_BITS


@kernel
def _rotated(word: U, bits: U) -> U:
    return (word << bits) | (word >> (U(64) - bits))


@kernel
def _mixed(word: U) -> U:
    word = (word ^ (word >> U(33))) * U(0xFF51AFD7ED558CCD)
    word = (word ^ (word >> U(33))) * U(0xC4CEB9FE1A85EC53)
    return word ^ (word >> U(33))


@kernel
def hash_texts(data: Array, ends: Array, keys: Array, plain: Array) -> None:
    """MurmurHash3 (x64, 128 bits; Appleby 2011) of each `data[ends[i]:ends[i + 1]]`.

    A text is `plain` if it is printable ASCII with single spaces between words, and does not end
    as a whole number in a float or a time does.
    """
    for i in range(len(keys)):
        at, end = U(ends[i]), U(ends[i + 1])
        size, h1, h2, unusual = end - at, U(0), U(0), False
        while at < end:
            count, k1, k2 = min(end - at, U(16)), U(0), U(0)
            for b in range(min(count, U(8))):
                k1 |= U(data[at + U(b)]) << U(8) * U(b)
            for b in range(U(8), count):
                k2 |= U(data[at + U(b)]) << U(8) * U(b) - U(64)
            ones = U(0x0101010101010101)
            # A byte below 33 or above 127 sets its top bit. So does the padding, which is masked.
            low, high = (k1 - U(33) * ones) | k1, (k2 - U(33) * ones) | k2
            if count <= 8:
                low, high = low << (U(64) - U(8) * count), U(0)
            else:
                high <<= U(128) - U(8) * count
            unusual |= (low | high) & (U(128) * ones) != 0
            h1 ^= _rotated(k1 * C1, U(31)) * C2
            if count == 16:
                h1 = (_rotated(h1, U(27)) + h2) * U(5) + U(0x52DCE729)
            h2 ^= _rotated(k2 * C2, U(33)) * C1
            if count == 16:
                h2 = (_rotated(h2, U(31)) + h1) * U(5) + U(0x38495AB5)
            at += count
        h1, h2 = h1 ^ size, h2 ^ size
        h1 += h2
        h1, h2 = _mixed(h1), _mixed(h2 + h1)
        keys[i, 0], keys[i, 1] = h1 + h2, h1 + h2 + h2
        fine = True
        if unusual:
            before = 32
            for byte in data[ends[i] : ends[i + 1]]:
                fine &= 32 <= byte < 128 and not (byte == 32 and before == 32)
                before = byte
            fine &= before != 32
        if size > 2:
            last, second, third = data[end - U(1)], data[end - U(2)], data[end - U(3)]
            fine &= not ((last == 48) & ((second == 46) | ((second == 48) & (third == 58))))
        plain[i] = fine


@kernel
def distinct_keys(keys: Array) -> tuple[Array, Array, Array, Array]:
    """The distinct keys by cell, the cells' bounds, each row's key, and each key's first row.

    Sorting by cell first keeps each hash table in the cache.
    """
    n, shift = len(keys), U(64 - CELL_BITS)
    starts = np.zeros(CELLS + 1, np.int64)
    for i in range(n):
        starts[(keys[i, 0] >> shift) + U(1)] += 1
    largest = starts.max()
    for cell in range(CELLS):
        starts[cell + 1] += starts[cell]
    found, rows, places = np.empty((n, 2), np.uint64), np.empty(n, np.int32), starts.copy()
    for i in range(n):
        cell = keys[i, 0] >> shift
        k = U(places[cell])
        found[k, 0], found[k, 1], rows[k] = keys[i, 0], keys[i, 1], i
        places[cell] += 1
    table, count = np.empty(8 * largest + 1, np.int32), 0
    numbers, bounds = np.empty(n, np.int32), np.zeros(CELLS + 1, np.int64)
    for cell in range(CELLS):
        size = 1
        while size < 4 * (starts[cell + 1] - starts[cell]):
            size *= 2
        table[:size], mask = -1, U(size - 1)
        for j in range(starts[cell], starts[cell + 1]):
            a, b, row = found[j, 0], found[j, 1], rows[j]
            slot = b & mask
            held = table[slot]
            while held >= 0 and (found[held, 0] != a or found[held, 1] != b):
                slot = (slot + U(1)) & mask
                held = table[slot]
            if held < 0:
                table[slot] = count
                found[count, 0], found[count, 1], rows[count] = a, b, row
                count += 1
            numbers[row] = table[slot]
        bounds[cell + 1] = count
    return found[:count], bounds, numbers, rows[:count]
