"""Results as Zarr stores. docs/formats.md describes the format."""

import json
import zlib
from collections.abc import Mapping, Sequence
from math import isfinite
from typing import Any, NamedTuple
from uuid import uuid4

import numpy as np

from dhboot.data.locations import Location
from dhboot.data.store import arrays as stores
from dhboot.data.store.arrays import StoredSource, damaged
from dhboot.engine.fingerprint import fingerprint
from dhboot.errors import InputError, StoreError
from dhboot.replicates.sources import InStore
from dhboot.results.record import Record

FORMAT = 2
#: The names that the fields of `Replicates` are stored under.
REPLICATES = {"values": "replicates", "errors": "replicate_errors", "null": "null_statistics"}
DEVIATIONS = {"values": "deviations"}


class Saved(NamedTuple):
    """What a result needs to be rebuilt, besides its record and names."""

    #: Of floats, with one or two axes. None is left out.
    arrays: Mapping[str, Any]
    #: Whatever JSON can hold.
    about: Mapping[str, Any]
    #: A `ReplicateSource`, if the result keeps replicates.
    source: Any = None
    stored_as: Mapping[str, str] = REPLICATES


def save(result: Any, root: Location, overwrite: bool) -> None:
    earlier = _pointer(root)
    # A save that was cut off left only folders of ours, and no pointer to them.
    foreign = [name for name in root.names() if not name.startswith("B=")]
    if foreign and earlier is None:
        raise InputError(f"{root} holds something other than a result. Choose another place.")
    if earlier is not None and root.exists("call.json"):
        raise InputError(f"{root} is the out of a run, which can resume. Choose another place.")
    if earlier is not None and not overwrite:
        raise InputError(f"{root} already holds a result. Pass overwrite=True to replace it.")
    name = f"B={result.n_resamples}-{uuid4().hex[:8]}"
    _point(root, _write(result, result._contents(), root / name, name))
    if earlier is not None:
        root.remove(earlier["group"])


def publish(result: Any, root: Location) -> None:
    """Finish a run's `out`. A sound result with as many replicates, or more, stays as it is."""

    def held() -> int:
        return (_pointer(root) or {}).get("n_resamples", -1)

    count = result.n_resamples
    mending = held() == count and not _is_sound(root)
    if held() < count or mending:
        contents = result._contents()
        name = _group_name(count, contents, root, fresh=mending)
        pointer = _write(result, contents, root / name, name)
        if held() < count or mending:
            _point(root, pointer)


def _group_name(count: int, contents: Saved, root: Location, fresh: bool) -> str:
    """Runs share a group, and resume each other's writing, only if their chunks are the same."""
    content = (dict(contents.arrays), contents.source and contents.source.chunks)
    stem = f"B={count}-{fingerprint(content)[:8]}"
    begun = [] if fresh else [name for name in root.names() if name.startswith(stem)]
    # The random end keeps a checkpoint of writing from vouching for a group that was deleted.
    return begun[0] if begun else stem + uuid4().hex[:4]


def _is_sound(root: Location) -> bool:
    try:
        for source in _open(root)[1].values():
            if InStore({"values": source}).is_small:
                source.read()
    except StoreError:
        return False
    return True


def _point(root: Location, pointer: dict[str, Any]) -> None:
    """The last write, and an atomic one: until then the store does not open as this result."""
    stores.create_group(root, {"dhboot_result": {"format": FORMAT, **pointer}})


def _write(result: Any, contents: Saved, group: Location, name: str) -> dict[str, Any]:
    stores.create_group(group, {})
    record, source, shapes = result._record, contents.source, {}
    for key, array in {**contents.arrays, "order": source and source.order}.items():
        if array is not None:
            shapes[key], target = array.shape, stores.create_array(group / key, array.shape, float)
            target.write(slice(None), slice(None), np.asarray(array, np.float64))
    for field in source.write(group, contents.stored_as) if source else ():
        shapes[contents.stored_as[field]] = source.shape
    about = {"kind": result._kind, "record": record.as_dict(), "names": list(result._names)}
    about["annotations"] = {key: plain_list(column) for key, column in record.annotations.items()}
    about |= {"arrays": shapes, **contents.about}
    text = json.dumps(about, default=lambda value: value.tolist()).encode()
    # Named by its checksum, so that two runs that finish together cannot mix theirs up.
    check = zlib.crc32(text)
    group.write(f"result-{check:08x}.json", text, durable=True)
    return {"group": name, "n_resamples": result.n_resamples, "check": check}


def plain_list(column: Any) -> list[Any]:
    """For JSON, which has no NaN and no infinity."""
    values = column.tolist() if isinstance(column, np.ndarray) else column
    return [None if isinstance(v, float) and not isfinite(v) else v for v in values]


def _pointer(root: Location) -> dict[str, Any] | None:
    attributes = (stores.read_metadata(root) or {}).get("attributes", {})
    if (pointer := attributes.get("dhboot_result")) is None:
        return None
    try:
        if pointer["format"] > FORMAT:
            raise StoreError(
                f"{root} is a result of format {pointer['format']}, and this dhboot reads up to "
                f"{FORMAT}. Upgrade dhboot."
            )
        valid = pointer["group"].startswith("B=") and "/" not in pointer["group"]
        if valid and pointer["check"] >= 0 and pointer["n_resamples"] >= 0:
            return pointer
    except (KeyError, TypeError, AttributeError):
        pass
    raise damaged(root / "zarr.json", "does not describe a result")


def _open(root: Location) -> tuple[dict[str, Any], dict[str, StoredSource]]:
    if (pointer := _pointer(root)) is None:
        if root.exists("call.json"):
            raise InputError(f"{root} is an unfinished run. Repeat the call to resume it.")
        found = "is not a finished result of dhboot's" if root.names() else "does not exist"
        raise InputError(f"{root} {found}. Pass a store that out= or result.save wrote.")
    group, name = root / pointer["group"], f"result-{pointer['check']:08x}.json"
    if (text := group.read(name)) is None or zlib.crc32(text) != pointer["check"]:
        raise damaged(group / name, "is missing" if text is None else "fails its checksum")
    about = json.loads(text)
    sources = {key: StoredSource(group / key) for key in about["arrays"]}
    for key, source in sources.items():
        if source.shape != (*about["arrays"][key], 1)[:2] or source.dtype != np.float64:
            raise damaged(group / key / "zarr.json", "has the wrong shape or type")
    return about, sources


def read(root: Location) -> tuple[str, Record, Sequence[str], Saved]:
    """The result's kind, and what its class is restored from."""
    about, sources = _open(root)
    stored_as = DEVIATIONS if "deviations" in sources else REPLICATES
    large = {field: sources.pop(name) for field, name in stored_as.items() if name in sources}
    arrays = {key: array.read().reshape(about["arrays"][key]) for key, array in sources.items()}
    order = arrays.pop("order").astype(np.int64) if "order" in arrays else None
    source = InStore(large, order) if large else None
    contents = Saved(arrays, about, source.loaded() if source and source.is_small else source)
    fields = about["record"] | {key: tuple(about["record"][key]) for key in ("remarks", "warnings")}
    # Format 1 has no annotations, and does not say whether it drew at random.
    fields.setdefault("random", "probabilities" not in arrays and about.get("deleted") != 1)
    columns = about.get("annotations", {}).items()
    annotations = {key: np.array([np.nan if v is None else v for v in c]) for key, c in columns}
    return about["kind"], Record(**fields, annotations=annotations), about["names"], contents
