"""Results as Zarr stores. docs/formats.md describes the format."""

import json
import zlib
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any
from uuid import uuid4

import numpy as np

from dhboot.contracts.arrays import Floats
from dhboot.data.locations import Location
from dhboot.data.store import arrays as stores
from dhboot.data.store.arrays import StoredSource, damaged
from dhboot.engine.fingerprint import fingerprint
from dhboot.errors import InputError, StoreError
from dhboot.results.analytic import FitResult, JackknifeResult
from dhboot.results.base import Result
from dhboot.results.lazy import MAX_HELD, Later, View
from dhboot.results.record import Record
from dhboot.results.reducer import Reducer
from dhboot.results.resampled import BootstrapResult
from dhboot.results.sheets import ARRAYS, HeldSheet, Sheet, StoredSheet
from dhboot.results.slabs import Frame

FORMAT = 1


def save(result: Result, root: Location, overwrite: bool) -> None:
    earlier = _pointer(root)
    # A save that was cut off left only folders of ours, and no pointer to them.
    foreign = [name for name in root.names() if not name.startswith("B=")]
    if foreign and earlier is None:
        raise InputError(f"{root} holds something other than a result. Choose another place.")
    if earlier is not None and root.exists("call.json"):
        raise InputError(f"{root} is the out of a run, which can resume. Choose another place.")
    if earlier is not None and not overwrite:
        raise InputError(f"{root} already holds a result. Pass overwrite=True to replace it.")
    _point(root, _write(result, root, f"B={result.n_resamples}-{uuid4().hex[:8]}"))
    if earlier is not None:
        root.remove(earlier["group"])


def publish(result: Result, root: Location) -> None:
    """Finish a run's `out`. A sound result with as many replicates, or more, stays as it is."""

    def held() -> int:
        return (_pointer(root) or {}).get("n_resamples", -1)

    count = result.n_resamples
    mending = held() == count and not _is_sound(root)
    if held() < count or mending:
        pointer = _write(result, root, _group_name(result, root, fresh=mending))
        if held() < count or mending:
            _point(root, pointer)


def _group_name(result: Any, root: Location, fresh: bool) -> str:
    """Runs share a group, and resume each other's writing, only if their chunks are the same."""
    blocks = (
        getattr(result._reducer.sheet, "_blocks", None) if hasattr(result, "_reducer") else None
    )
    content = (result.estimate, result.standard_error, blocks and len(blocks.blocks))
    stem = f"B={result.n_resamples}-{fingerprint(content)[:8]}"
    begun = [] if fresh else [name for name in root.names() if name.startswith(stem)]
    # The random end keeps a checkpoint of writing from vouching for a group that was deleted.
    return begun[0] if begun else stem + uuid4().hex[:4]


def _is_sound(root: Location) -> bool:
    try:
        for source in _open(root)[1].values():
            if source.shape[0] * source.shape[1] <= MAX_HELD:
                source.read()
    except StoreError:
        return False
    return True


def _point(root: Location, pointer: dict[str, Any]) -> None:
    """The last write, and an atomic one: until then the store does not open as this result."""
    stores.create_group(root, {"dhboot_result": {"format": FORMAT, **pointer}})


def _write(result: Any, root: Location, name: str) -> dict[str, Any]:
    group = root / name
    stores.create_group(group, {})
    arrays: dict[str, Floats | None] = {"estimate": result.estimate}
    about: dict[str, Any] = {"record": asdict(result._record), "names": list(result._names)}
    if isinstance(result, BootstrapResult):
        frame, later = result._frame, result._acceleration
        arrays |= {"centres": frame.centres, "analytic_errors": frame.errors, "df": frame.df}
        arrays |= {"probabilities": frame.mass, "scale": frame.scale}
        arrays["acceleration"] = later.get() if later.possible else None
        large = result._reducer.sheet.store(group)
        about["kind"] = "bootstrap"
    else:
        later, large = result._stored_covariance(), []
        arrays |= {"df": result._df, "covariance": later.get() if later.possible else None}
        about["kind"] = "fit"
    if isinstance(result, JackknifeResult):
        deviations, large = result._deviations, ["deviations"]
        deviations.write(stores.create_array(group / "deviations", deviations.shape, np.float64))
        about |= {"kind": "jackknife", "deleted": result._deleted}
    arrays |= {"standard_error": result.standard_error, "bias": getattr(result, "bias", None)}
    for key, array in arrays.items():
        if array is not None:
            target = stores.create_array(group / key, array.shape, np.float64)
            target.write(slice(None), slice(None), array)
    about["arrays"] = {key: array.shape for key, array in arrays.items() if array is not None}
    about["arrays"] |= dict.fromkeys(large, (result.n_resamples, len(result.estimate)))
    about["absent"] = later.absent
    text = json.dumps(about, default=lambda value: value.tolist()).encode()
    # Named by its checksum, so that two runs that finish together cannot mix theirs up.
    check = zlib.crc32(text)
    group.write(f"result-{check:08x}.json", text, durable=True)
    return {"group": name, "n_resamples": result.n_resamples, "check": check}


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


def open_result(store: Any, *, storage_options: Mapping[str, Any] | None = None) -> Result:
    """Read back what `result.save(store)` or `out=store` wrote."""
    return _rebuild(*_open(Location.of(store, storage_options)))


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


def _rebuild(about: dict[str, Any], sources: dict[str, StoredSource]) -> Result:
    def array(key: str) -> Any:
        return sources[key].read().reshape(about["arrays"][key]) if key in sources else None

    fields = about["record"]
    record = Record(**fields | {key: tuple(fields[key]) for key in ("remarks", "warnings")})
    estimate, error, df = map(array, ("estimate", "standard_error", "df"))
    bias = array("bias")
    if about["kind"] == "bootstrap":
        analytic, mass = array("analytic_errors"), array("probabilities")
        frame = Frame(estimate, array("centres"), array("scale"), analytic, df, mass)
        stored = StoredSheet(frame, {k: sources[k] for k in ARRAYS.values() if k in sources})
        small = stored.shape[0] * stored.shape[1] <= MAX_HELD
        sheet: Sheet = HeldSheet(frame, stored.replicates(slice(None))) if small else stored
        acceleration = Later(None, about["absent"], array("acceleration"))
        return BootstrapResult(record, about["names"], Reducer(sheet, record.method), acceleration)
    covariance = Later(None, about["absent"], array("covariance"))
    fit = (record, about["names"], estimate, error, df, covariance)
    if about["kind"] == "fit":
        return FitResult(*fit)
    deviations = View(View(sources["deviations"]).held_if_small())
    return JackknifeResult(*fit, bias=bias, deviations=deviations, deleted=about["deleted"])
