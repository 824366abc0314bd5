"""Labels as keys of 128 bits, which are equal when the labels' names are.

Among 10⁹ labels, two share a key with a probability near 10⁻²¹.
"""

from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np

from dhboot.contracts.arrays import Array, Mask
from dhboot.data.readers.base import Labels
from dhboot.data.readers.cells import label

KEY = np.dtype((np.uint64, 2))
#: Plain texts that `label` changes.
_RESPELT = ("TRUE", "true", "FALSE", "false")


def keys_of_labels(labels: Labels, marks: Collection[str]) -> tuple[Labels, Array]:
    """The labels as `named` gives them, with names for the missing only, and each row's key."""
    codes, values = labels
    if isinstance(values, list) or not len(values):
        codes, names = named((codes, list(values)), marks)
        return (codes, names), _keys_of_names([*names, ""]).take(np.maximum(codes, 0), axis=0)
    texts: Any = values
    keys, doubtful = _keys_of_texts(texts, [*marks, *_RESPELT])
    names = []
    if len(doubtful):
        from dhboot.data.readers import buffers

        own, distinct = buffers.labels(texts.take(buffers.positions(doubtful)))
        marked, names = named((own, distinct), marks)
        keys[doubtful] = _keys_of_names([*names, ""])[own]
        table = np.append(np.arange(len(keys)), -1)
        table[doubtful] = np.where(marked < 0, marked, doubtful)
        codes = table[codes]
    return (codes, names), keys.take(np.maximum(codes, 0), axis=0)


def named(labels: Labels, marks: Collection[str]) -> tuple[Array, list[str]]:
    """A null or an empty label gets the code -1, and any other mark -2 less its own code."""
    codes, values = labels
    names = [label(value) for value in values]
    if any(name in marks for name in names):
        table = [k if n not in marks else -2 - k if n else -1 for k, n in enumerate(names)]
        codes = np.array([*table, -1])[codes]
    return codes, names


def keys_of_numbers(columns: Sequence[Array]) -> Array:
    """A key for each row's combination of values."""
    words = np.empty((len(columns[0]), len(columns)), np.int64)
    for j, column in enumerate(columns):
        whole = column.dtype.kind != "f"
        words[:, j] = column if whole else (column.astype(np.float64) + 0.0).view(np.int64)
    ends = np.arange(len(words) + 1) * words.strides[0]
    return _hashed(words.reshape(-1).view(np.uint8), ends)[0]


def _keys_of_texts(texts: Any, special: Sequence[str]) -> tuple[Array, Array]:
    """Of an Arrow array of text, and the positions of those that may not be their own names."""
    from dhboot.data.readers import buffers

    data, ends = buffers.characters(texts)
    keys, plain = _hashed(data, ends)
    short = np.flatnonzero(np.diff(ends) <= max(len(text.encode()) for text in special))
    plain[short] &= ~np.isin(keys[short, 0], _keys_of_names(special)[:, 0])
    return keys, np.flatnonzero(~plain)


def _keys_of_names(names: Iterable[str]) -> Array:
    texts = [name.encode(errors="surrogatepass") for name in names]
    return _hashed(np.frombuffer(b"".join(texts), np.uint8), np.cumsum([0, *map(len, texts)]))[0]


def _hashed(data: Array, ends: Array) -> tuple[Array, Mask]:
    from dhboot.kernels.labels import hash_texts

    keys, plain = np.empty(len(ends) - 1, KEY), np.empty(len(ends) - 1, bool)
    data.flags.writeable = False  # as Arrow's may be, and each type would be compiled
    hash_texts(data, ends.astype(np.int64), keys, plain)
    return keys, plain
