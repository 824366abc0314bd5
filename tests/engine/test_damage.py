"""A damaged result or checkpoint, a full disk and a newer format: an error that names it."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import dhboot as dh
from dhboot.data import atomic
from dhboot.engine.encoding import decode, encode
from tests.engine.calls import CALLS, assert_same, undisturbed

BOOTSTRAP = CALLS["bootstrap"]


def truncate(file):
    file.write_bytes(file.read_bytes()[:-9])


def flip(file):
    data = bytearray(file.read_bytes())
    data[len(data) // 2] ^= 4
    file.write_bytes(data)


def flip_last_number(file):
    """Of a checkpoint, whose archive's index follows its numbers."""
    data = bytearray(file.read_bytes())
    data[data.index(b"PK\x01\x02") - 1] ^= 4
    file.write_bytes(data)


def read_all(store):
    result = dh.open_result(store)
    return result.summary(), np.asarray(getattr(result, "replicates", 0))


@pytest.mark.parametrize("harm", [Path.unlink, truncate, flip])
@pytest.mark.parametrize("name", ["fit", "jackknife", "pairs", "marginal"])
def test_every_chunk_of_a_result_is_checked(tmp_path, name, harm):
    undisturbed(name).save(tmp_path)
    files = [*tmp_path.glob("B=*/result-*.json"), *tmp_path.glob("B=*/*/c/**/*")]
    files = [file for file in files if file.is_file()]
    assert len(files) >= 5
    for file in files:
        sound = file.read_bytes()
        harm(file)
        with pytest.raises(dh.StoreError, match=re.escape(str(file))):
            read_all(tmp_path)
        file.write_bytes(sound)


@pytest.mark.parametrize("name", ["bootstrap", "jackknife", "marginal"])
@pytest.mark.parametrize("harm", ["a chunk", "the group"])
def test_the_same_call_mends_a_damaged_result(tmp_path, name, harm):
    CALLS[name](out=tmp_path)
    (group,) = tmp_path.glob("B=*")
    if harm == "a chunk":
        flip(next(group.glob("*/c/0/0")))
    else:
        shutil.rmtree(group)
    CALLS[name](out=tmp_path)
    assert_same(dh.open_result(tmp_path), undisturbed(name))


@pytest.mark.parametrize("harm", [truncate, flip_last_number])
@pytest.mark.parametrize("folder", ["passes", "replicates-1"])
def test_a_damaged_checkpoint_is_named_and_can_be_deleted(tmp_path, folder, harm):
    BOOTSTRAP(out=tmp_path)
    file = min((tmp_path / "journal" / folder).iterdir(), key=lambda file: file.stat().st_mtime_ns)
    harm(file)
    with pytest.raises(dh.StoreError, match=re.escape(f"{file} is damaged")):
        BOOTSTRAP(out=tmp_path)
    file.unlink()
    assert_same(BOOTSTRAP(out=tmp_path), undisturbed("bootstrap"))


def test_no_flipped_bit_changes_a_checkpoints_numbers():
    sound = encode({"values": np.arange(3.0), "count": 7})
    for place in range(len(sound)):
        data = bytearray(sound)
        data[place] ^= 1 << place % 8
        try:
            value = decode(bytes(data))
        except ValueError:
            continue
        assert (list(value["values"]), value["count"]) == ([0, 1, 2], 7)


def test_a_damaged_record_of_the_call(tmp_path):
    BOOTSTRAP(out=tmp_path)
    file = tmp_path / "call.json"
    file.write_text(file.read_text().replace('"seed": 1', '"seed": 3'))
    with pytest.raises(dh.StoreError, match=r"call\.json is not valid"):
        BOOTSTRAP(out=tmp_path, rng=None)


def test_newer_formats(tmp_path):
    BOOTSTRAP(out=tmp_path)
    for name in ("call.json", "zarr.json"):
        document = json.loads((tmp_path / name).read_text())
        document.get("attributes", {}).get("dhboot_result", document)["format"] = 9
        (tmp_path / name).write_text(json.dumps(document))
    with pytest.raises(dh.StoreError, match=r"format 9.*Upgrade dhboot"):
        dh.open_result(tmp_path)
    with pytest.raises(dh.StoreError, match=r"format 9.*Upgrade dhboot"):
        BOOTSTRAP(out=tmp_path)


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
@pytest.mark.parametrize(
    "full_at", ["call.json", "passes", "replicates-1", "replicates/c", "result-"]
)
def test_a_full_disk_is_named_and_the_run_resumes(tmp_path, monkeypatch, full_at):
    def opening(path, mode):
        full = mode == "wb" and f"/{full_at}" in path
        return open("/dev/full" if full else path, mode)

    with monkeypatch.context() as patch:
        patch.setattr(atomic, "open", opening, raising=False)
        with pytest.raises(dh.StoreError, match=f"{full_at}.*No space left.*Free some space"):
            BOOTSTRAP(out=tmp_path)
    with pytest.raises(dh.InputError):
        dh.open_result(tmp_path)
    BOOTSTRAP(out=tmp_path)
    assert_same(dh.open_result(tmp_path), undisturbed("bootstrap"))
