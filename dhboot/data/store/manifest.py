"""What a dataset says of itself, under the key "dhboot" in the attributes of its Zarr group."""

import json
from hashlib import blake2b
from typing import Any

from dhboot.data.locations import Location
from dhboot.data.store.arrays import create_group, damaged, read_metadata
from dhboot.errors import InputError, StoreError

FORMAT = 1
Manifest = dict[str, Any]


def digest_of(value: Any) -> str:
    return blake2b(json.dumps(value, sort_keys=True).encode(), digest_size=16).hexdigest()


def write_manifest(location: Location, **entries: Any) -> None:
    manifest = {"kind": "dataset", "format": FORMAT, **entries}
    create_group(location, {"dhboot": {**manifest, "digest": digest_of(manifest)}})


def read_manifest(location: Location) -> Manifest | None:
    """The manifest, finished or not, or None where dhboot has written nothing."""
    attributes = (read_metadata(location) or {}).get("attributes")
    if not isinstance(attributes, dict) or not (keys := [k for k in attributes if "dhboot" in k]):
        return None
    if keys == ["dhboot_array"]:
        return None
    manifest = attributes.get("dhboot")
    if not isinstance(manifest, dict) or manifest.get("kind") != "dataset":
        raise InputError(
            f"{location} holds a result, not a dataset. Read it with dh.open_result (dhboot show)."
        )
    if isinstance(version := manifest.get("format"), int) and version > FORMAT:
        raise StoreError(
            f"{location} is in format {version}, which is newer than the format {FORMAT} that "
            "this dhboot reads. Upgrade dhboot."
        )
    if manifest.get("digest") != digest_of({k: v for k, v in manifest.items() if k != "digest"}):
        raise damaged(location / "zarr.json", "fails its checksum")
    return manifest
