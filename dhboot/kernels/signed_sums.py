"""Sums of rows with random signs, faster than a matrix product."""

from itertools import product
from typing import Any

import numpy as np

from dhboot.contracts.arrays import Floats, Ints
from dhboot.kernels.jit import intrinsic, kernel
from dhboot.kernels.streams import U, word

LANES = 8


@intrinsic
def _add_lookups(_: Any, total: Any, tables: Any, bits: Any) -> Any:
    """total[:8] += Σₜ tables[t, nibble t of bits, :8], as vectors, which Numba would not find."""
    from llvmlite import ir
    from numba import types

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector, whole = ir.VectorType(ir.DoubleType(), LANES), ir.IntType(64)
        target, first = (
            builder.bitcast(context.make_array(kind)(context, builder, a).data, vector.as_pointer())
            for kind, a in zip(signature.args[:2], arguments, strict=False)
        )
        parts = []
        for t in range(16):
            nibble = builder.and_(builder.lshr(arguments[2], whole(4 * t)), whole(15))
            entry = builder.gep(first, [builder.add(nibble, whole(16 * t))])
            parts.append(builder.load(entry, align=8))
        while len(parts) > 1:
            parts = [builder.fadd(*parts[i : i + 2]) for i in range(0, len(parts), 2)]
        builder.store(builder.fadd(builder.load(target, align=8), parts[0]), target, align=8)

    return types.void(total, tables, bits), generate


@intrinsic
def _tabulate(_: Any, table: Any, rows: Any, stride: Any) -> Any:
    """The 16 signed sums of four rows of 8 numbers, which lie `stride` apart."""
    from llvmlite import ir
    from numba import types

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer, whole = ir.VectorType(ir.DoubleType(), LANES).as_pointer(), ir.IntType(64)

        def line(array: int, offset: Any) -> Any:
            held = context.make_array(signature.args[array])(context, builder, arguments[array])
            return builder.bitcast(builder.gep(held.data, [offset]), pointer)

        def signed(first: int) -> list[Any]:
            offsets = (builder.mul(arguments[2], whole(i)) for i in (first, first + 1))
            a, b = (builder.load(line(1, offset), align=8) for offset in offsets)
            return [builder.fadd(x, y) for y in (builder.fneg(b), b) for x in (builder.fneg(a), a)]

        for entry, (high, low) in enumerate(product(signed(2), signed(0))):
            builder.store(builder.fadd(low, high), line(0, whole(LANES * entry)), align=8)

    return types.void(table, rows, stride), generate


@kernel
def signed_sums(key: U, batch: Ints, start: int, terms: Floats) -> Floats:
    """`signs @ terms` for the units from `start` on, with a quarter of the product's additions.

    Four rows have 16 signed sums. These are tabulated, and each replicate looks up its own (the
    method of Arlazarov, Dinic, Kronrod and Faradzev 1970). The tables fit in the first cache.
    """
    n, k = terms.shape
    sums = np.zeros((-(-k // LANES), len(batch), LANES))
    space, rows = np.empty(257 * LANES), np.zeros((64, len(sums) * LANES))
    skip = -(space.ctypes.data // 8) % LANES  # to the start of a cache line
    tables = space[skip : skip + 256 * LANES].reshape(256, LANES)
    streams, words = np.empty(len(batch), U), np.empty(len(batch), U)
    for b in range(len(batch)):
        streams[b] = word(key, batch[b])
    for first in range(-(start % 64), n, 64):
        for b in range(len(batch)):
            words[b] = word(streams[b], (start + first) >> 6)
        if first < 0 or first + 64 > n:
            rows[:] = 0.0
        for i in range(max(-first, 0), min(n - first, 64)):
            row, given = rows[i], terms[first + i]
            for j in range(k):
                row[j] = given[j]
        for strip in range(len(sums)):
            for t in range(16):
                four = rows[4 * t, strip * LANES :]
                _tabulate(tables[16 * t], four, rows.shape[1])  # type: ignore[call-arg]
            for b in range(len(batch)):
                _add_lookups(sums[strip, b], tables, words[b])  # type: ignore[call-arg]
    out = np.empty((len(batch), k))
    for b in range(len(batch)):
        for j in range(k):
            out[b, j] = sums[j // LANES, b, j % LANES]
    return out
