"""Products with columns that hold little but 0, 1 and 2, as genotypes do.

Four rows of such a column take one of 81 patterns. Each pattern's sum is tabulated once for all the
columns, so that one look-up stands for four multiplications and additions.
"""

from typing import Any

import numpy as np

from dhboot.contracts.arrays import Array, Floats
from dhboot.kernels.jit import intrinsic, kernel

#: The replicates in an entry, and the tables in use at once: the quickest of those tried with AVX2.
LANES, TABLES, PATTERNS = 32, 8, 81
ROWS = 4 * TABLES


@intrinsic
def _add_entries(_: Any, totals: Any, j: Any, tables: Any, codes: Any) -> Any:
    """totals[j] += Σₜ tables[t, byte t of codes], as vectors, which Numba would not find."""
    from llvmlite import ir
    from numba import types

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector, whole = ir.VectorType(ir.FloatType(), LANES), ir.IntType(64)
        sums, first = (
            builder.bitcast(
                context.make_array(signature.args[i])(context, builder, arguments[i]).data,
                vector.as_pointer(),
            )
            for i in (0, 2)
        )
        target, bits = builder.gep(sums, [arguments[1]]), arguments[3]
        total = builder.load(target, align=4)
        for t in range(TABLES):
            code = builder.and_(builder.lshr(bits, whole(8 * t)), whole(255))
            entry = builder.gep(builder.gep(first, [whole(PATTERNS * t)]), [code])
            total = builder.fadd(total, builder.load(entry, align=4))
        builder.store(total, target, align=4)

    return types.void(totals, j, tables, codes), generate


@kernel
def pack(columns: Array) -> tuple[Array, Array]:
    """The patterns of `columns`, one a row, and how many of each one's values are not 0, 1 or 2.

    Those count as 0. A word of the patterns holds `ROWS` values of one column.
    """
    width, n = columns.shape
    words = -(-n // ROWS)
    codes, others = np.empty((words, width), np.uint64), np.zeros(width, np.int64)
    digits, packed = np.zeros(words * ROWS, np.uint8), np.empty(words * TABLES, np.uint8)
    fours, whole = digits.view(np.uint32), packed.view(np.uint64)
    for j in range(width):
        column, count = columns[j], np.int32(0)
        for i in range(n):
            one, two = column[i] == 1, column[i] == 2
            digits[i] = np.uint8(one) + 2 * np.uint8(two)
            count = np.int32(count + np.int32(not (one | two | (column[i] == 0))))
        for i in range(len(packed)):  # the top byte of this product is the number in base 3
            packed[i] = np.uint32(fours[i] * np.uint32(0x0103091B)) >> 24
        for i in range(words):
            codes[i, j] = whole[i]
        others[j] = count
    return codes, others


@kernel
def _aligned(rows: int) -> Array:
    space = np.empty((rows + 1) * LANES, np.float32)
    skip = -(space.ctypes.data // 4) % LANES
    return space[skip : skip + rows * LANES].reshape(rows, LANES)


@kernel
def pattern_products(codes: Array, shifts: Floats, vectors: Array) -> Array:
    """(columns − shifts) @ vectors in single precision, from the columns' patterns."""
    width, (n, count) = codes.shape[1], vectors.shape
    out = np.empty((width, count), np.float32)
    totals, tables, rows = _aligned(width), _aligned(TABLES * PATTERNS), _aligned(ROWS * len(codes))
    sums = np.empty(LANES, np.float32)
    rows[:], tables[:] = 0, 0
    for first in range(0, count, LANES):
        lanes = min(LANES, count - first)
        sums[:], totals[:] = 0, 0
        for i in range(n):
            given, row = vectors[i, first:], rows[i]
            for lane in range(lanes):
                row[lane] = given[lane]
                sums[lane] += given[lane]
        for w in range(len(codes)):
            for t in range(TABLES):
                zero, done = t * PATTERNS, 1
                for i in range(ROWS * w + 4 * t, ROWS * w + 4 * t + 4):
                    for entry in range(zero + done, zero + 3 * done):
                        _extend(tables, entry, entry - done, rows, i)  # type: ignore[call-arg]
                    done *= 3
            words = codes[w]
            for j in range(width):
                _add_entries(totals, j, tables, words[j])  # type: ignore[call-arg]
        for j in range(width):
            target, total, shift = out[j, first:], totals[j], np.float32(shifts[j])
            for lane in range(lanes):
                target[lane] = total[lane] - shift * sums[lane]
    return out


@intrinsic
def _extend(_: Any, table: Any, entry: Any, earlier: Any, rows: Any, row: Any) -> Any:
    """table[entry] = table[earlier] + rows[row]."""
    from llvmlite import ir
    from numba import types

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer = ir.VectorType(ir.FloatType(), LANES).as_pointer()

        def line(array: int, index: int) -> Any:
            held = context.make_array(signature.args[array])(context, builder, arguments[array])
            return builder.gep(builder.bitcast(held.data, pointer), [arguments[index]])

        total = builder.fadd(builder.load(line(0, 2), align=4), builder.load(line(3, 4), align=4))
        builder.store(total, line(0, 1), align=4)

    return types.void(table, entry, earlier, rows, row), generate


@kernel
def add_others(columns: Array, others: Array, vectors: Array, out: Array) -> None:
    """Adds what `pack` left out, such as the means that stand for missing calls."""
    for j in range(len(columns)):
        column, total, left, i = columns[j], out[j], others[j], 0
        while left:
            value = column[i]
            if not ((value == 0) | (value == 1) | (value == 2)):
                left, factor, row = left - 1, np.float32(value), vectors[i]
                for b in range(len(row)):
                    total[b] += factor * row[b]
            i += 1
