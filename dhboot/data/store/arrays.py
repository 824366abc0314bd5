"""dhboot's own arrays: plain Zarr 3, each chunk little-endian numbers and a CRC-32C.

Chunks are read and written here, not through `zarr`, which takes a lost chunk for zeros, copies
each chunk twice and puts all threads' reads through one event loop.
"""

import json
import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from hashlib import blake2b
from typing import Any

import google_crc32c
import numpy as np

from dhboot.contracts.arrays import Array
from dhboot.data.chunks import choose_chunks, overlaps
from dhboot.data.locations import Location
from dhboot.data.matrix import Source
from dhboot.errors import StoreError

COMPRESSIONS = ("zstd",)


def _codecs(axes: int, compression: str | None) -> list[dict[str, Any]]:
    """Column by column, the repeats in one column are not broken up by the noise in the next."""
    transpose = {"name": "transpose", "configuration": {"order": [1, 0]}}
    zstd = {"name": "zstd", "configuration": {"level": 1, "checksum": False}}
    raw = {"name": "bytes", "configuration": {"endian": "little"}}
    return [*([transpose] * (axes - 1) + [raw, zstd] if compression else [raw]), {"name": "crc32c"}]


def _zstd() -> Any:
    import pyarrow

    return pyarrow.Codec("zstd", compression_level=1)


def write_json(location: Location, name: str, document: Any) -> None:
    location.write(name, json.dumps(document, indent=1).encode(), durable=True)


def read_metadata(location: Location) -> dict[str, Any] | None:
    """The zarr.json of an array or group, or None if it has none."""
    if (text := location.read("zarr.json")) is None:
        return None
    with suppress(ValueError):
        if isinstance(document := json.loads(text), dict):
            return document
    raise damaged(location / "zarr.json", "is not valid metadata")


def create_group(location: Location, attributes: Mapping[str, Any]) -> None:
    document = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    write_json(location, "zarr.json", document)


class NotOurs(StoreError):
    """An array that is not laid out as we write them."""


def damaged(place: Location, fault: str, kind: type[StoreError] = StoreError) -> StoreError:
    return kind(
        f"{place} {fault}, so the store is damaged. Restore it from a copy, or make it again."
    )


def checksum(data: Array) -> bytes:
    return int(google_crc32c.value(data.reshape(-1).view(np.uint8))).to_bytes(4, "little")


def _share(key: str, check: bytes) -> int:
    return int.from_bytes(blake2b(key.encode() + check, digest_size=16).digest())


def is_ours(document: Mapping[str, Any]) -> bool:
    """Whether an array is laid out as we write them. A copy may keep only the attributes."""
    codecs = [(c["name"], c.get("configuration", {}).get("endian")) for c in document["codecs"]]
    keys = document["chunk_key_encoding"]
    raw = codecs in ([("bytes", order), ("crc32c", None)] for order in ("little", None))
    plain_keys = keys.get("configuration", {}).get("separator", "/") == "/"
    packed = document["codecs"] == _codecs(len(document["shape"]), "zstd")
    return (raw or packed) and keys["name"] == "default" and plain_keys


@dataclass(frozen=True)
class ChunkGrid:
    """How an array is cut into chunks. A vector counts as one column, but keeps its own keys."""

    location: Location
    chunks: tuple[int, ...]
    dtype: np.dtype[Any]
    compression: str | None = None

    @property
    def chunk_shape(self) -> tuple[int, int]:
        return self.chunks[0], self.chunks[1] if len(self.chunks) == 2 else 1

    def key(self, i: int, j: int) -> str:
        return f"c/{i}/{j}" if len(self.chunks) == 2 else f"c/{i}"

    def write(self, row: int, column: int, block: Array) -> int:
        """Write a block that starts on a chunk's corner. Chunks it leaves short are padded.

        Returns the block's share of the array's digest. Shares add up in any order.
        """
        (height, width), share = self.chunk_shape, 0
        for top in range(0, block.shape[0], height):
            for left in range(0, block.shape[1], width):
                piece = block[top : top + height, left : left + width]
                if piece.shape != (height, width):
                    piece = np.pad(piece, [(0, height - len(piece)), (0, width - piece.shape[1])])
                piece = piece.T if self.compression else piece
                chunk = np.ascontiguousarray(piece, self.dtype.newbyteorder("<"))
                if self.compression:
                    chunk = np.frombuffer(_zstd().compress(chunk), np.uint8)
                key = self.key((row + top) // height, (column + left) // width)
                check = checksum(chunk)
                self.location.write(key, chunk.reshape(-1).view(np.uint8).data, check)
                share += _share(key, check)
        return share

    def shares(self, numbers: range, across: int) -> int:
        """What `write` returned for these chunks, numbered by rows, from their checksums alone."""
        size, total = math.prod(self.chunks) * self.dtype.itemsize, 0
        end = slice(-4, None) if self.compression else slice(size, size + 4)
        for key in (self.key(*divmod(number, across)) for number in numbers):
            total += _share(key, self.location.read(key, end) or b"")
        return total

    def form(self, shape: tuple[int, ...]) -> dict[str, Any]:
        """An array's digest is that of its form and the sum of its shares."""
        shape = shape[: len(self.chunks)]
        return {"shape": list(shape), "chunks": list(self.chunks), "dtype": self.dtype.name}

    def read_into(self, i: int, j: int, chunk: Array) -> None:
        """Fill a contiguous array of one chunk's shape, or say what is wrong with the chunk."""
        place, raw = self.location / self.key(i, j), chunk.reshape(-1).view(np.uint8)
        body = None
        if place.local and not self.compression:
            with place.guard("read", FileNotFoundError), open(place.url, "rb") as file:
                body, tail = raw[: file.readinto(raw.data)], file.read(5)
        elif (data := place.read("")) is not None:
            body, tail = np.frombuffer(data, np.uint8)[:-4], data[-4:]
        if body is None:
            raise damaged(place, "is missing")
        if not self.compression and (excess := len(body) + len(tail) - len(raw) - 4):
            raise damaged(place, "is truncated" if excess < 0 else "is too long")
        if checksum(body) != tail:
            raise damaged(place, "fails its checksum")
        if self.compression:
            try:
                numbers = np.frombuffer(_zstd().decompress(body, chunk.nbytes), chunk.dtype)
            except OSError:
                raise damaged(place, "does not unpack to one chunk") from None
            chunk[...] = numbers.reshape(chunk.shape[::-1]).T
        elif not place.local:
            raw[:] = body

    def describe(self, shape: tuple[int, ...]) -> None:
        document = {
            "zarr_format": 3,
            "node_type": "array",
            "shape": [int(size) for size in shape],
            "data_type": self.dtype.name,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": self.chunks}},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
            "fill_value": {"f": "NaN", "b": False}.get(self.dtype.kind, 0),
            "codecs": _codecs(len(shape), self.compression),
            "attributes": {"dhboot_array": 1},
        }
        write_json(self.location, "zarr.json", document)


class StoredSource(Source):
    """One of our arrays, of one or two axes. A lost or damaged chunk is an error, never zeros."""

    addressable = True

    def __init__(self, location: Location, *, digest: str | None = None) -> None:
        """`digest` is what the array had when it was written. `zarr` may have edited it since."""
        if (document := read_metadata(location)) is None:
            raise damaged(location / "zarr.json", "is missing")
        try:
            shape = [int(size) for size in document["shape"]]
            chunks = tuple(document["chunk_grid"]["configuration"]["chunk_shape"])
            packed = "zstd" if len(document["codecs"]) > 2 else None
            self.grid = ChunkGrid(location, chunks, np.dtype(document["data_type"]), packed)
            ours = is_ours(document)
        except (AttributeError, KeyError, TypeError, ValueError):
            ours = False
        if not ours:
            raise damaged(location / "zarr.json", "does not describe an array of dhboot's", NotOurs)
        self.location, self.digest = location, digest
        self.shape = (shape[0], shape[1] if len(shape) == 2 else 1)
        self.dtype, self.chunk_shape = self.grid.dtype, self.grid.chunk_shape

    def read(self, rows: slice = slice(None), columns: slice = slice(None)) -> Array:
        down, across = self.window(rows, columns)
        block = np.empty((len(down), len(across)), self.dtype.newbyteorder("<"))
        spare = None
        for i, target_rows, chunk_rows in overlaps(down, self.chunk_shape[0]):
            for j, target_columns, chunk_columns in overlaps(across, self.chunk_shape[1]):
                target = block[target_rows, target_columns]
                if target.shape == self.chunk_shape and target.flags.c_contiguous:
                    self.grid.read_into(i, j, target)
                    continue
                spare = np.empty(self.chunk_shape, block.dtype) if spare is None else spare
                self.grid.read_into(i, j, spare)
                target[...] = spare[chunk_rows, chunk_columns]
        return block.astype(self.dtype, copy=False)

    def write(self, rows: slice, columns: slice, block: Array) -> None:
        """Write whole chunks. Writers then share none, and to write one twice does no harm."""
        down, across = self.window(rows, columns)
        for span, size, step in zip((down, across), self.shape, self.chunk_shape, strict=True):
            if span.start % step or (span.stop % step and span.stop != size):
                raise ValueError(f"{span} does not cover whole chunks of {step} in {self.location}")
        block = block[:, None] if block.ndim == 1 else block
        if block.shape != (len(down), len(across)):
            raise ValueError(f"A block of shape {block.shape} does not fill {down} by {across}")
        self.grid.write(down.start, across.start, block)


def create_array(
    location: Location, shape: tuple[int, ...], dtype: Any, chunks: tuple[int, ...] | None = None
) -> StoredSource:
    """Describe an array of one or two axes. Its chunks are missing until they are written."""
    dtype = np.dtype(dtype)
    if chunks is None:
        width = max(shape[1], 1) if len(shape) == 2 else 1
        chunks = choose_chunks(shape[0], width, dtype.itemsize)[: len(shape)]
    sizes = tuple(max(int(size), 1) for size in chunks)
    ChunkGrid(location, sizes, dtype).describe(shape)
    return StoredSource(location)
