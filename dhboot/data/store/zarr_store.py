"""A `Location` for `zarr` to read through, which so gets its retries, errors and archives."""

import asyncio
from collections.abc import AsyncIterator
from typing import Any

from zarr.abc.store import RangeByteRequest, Store, SuffixByteRequest

from dhboot.data.locations import Location
from dhboot.data.store_errors import Denied

_METADATA = ("zarr.json", ".zarray", ".zgroup", ".zattrs", ".zmetadata")


class LocationStore(Store):
    supports_writes = supports_deletes = False
    supports_listing = True

    def __init__(self, location: Location) -> None:
        super().__init__(read_only=True)
        self.location = location

    def __eq__(self, other: object) -> bool:
        return isinstance(other, LocationStore) and other.location == self.location

    def __repr__(self) -> str:
        return str(self.location)

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        span = None
        if isinstance(byte_range, RangeByteRequest):
            span = slice(byte_range.start, byte_range.end)
        elif isinstance(byte_range, SuffixByteRequest):
            span = slice(-byte_range.suffix, None)
        try:
            data = await asyncio.to_thread(self.location.read, key, span)
        except Denied:
            # zarr tries every kind of metadata. A chunk must never pass for the fill value.
            if not key.endswith(_METADATA):
                raise
            return None
        skipped = getattr(byte_range, "offset", 0)
        return None if data is None else prototype.buffer.from_bytes(data[skipped:])

    async def get_partial_values(self, prototype: Any, key_ranges: Any) -> list[Any]:
        return [await self.get(key, prototype, span) for key, span in key_ranges]

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread(self.location.exists, key)

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        for name in await asyncio.to_thread(self.location.names, prefix):
            yield name

    def _unsupported(self, *arguments: Any) -> Any:
        raise NotImplementedError(f"{self.location} is open only to read arrays.")

    set = delete = list = list_prefix = _unsupported  # type: ignore[assignment]
