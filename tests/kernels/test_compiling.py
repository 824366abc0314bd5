"""`dhboot compile` leaves nothing for a run to compile. If these fail, run `make signatures`."""

import inspect
import runpy
import subprocess
import sys
import types
from pathlib import Path

import numba

import dhboot
from dhboot.cli import output
from dhboot.kernels import jit
from dhboot.kernels.ahead_of_time import kernels, signatures
from tests.engine.calls import CALLS, SMALL


def test_every_kernel_is_listed():
    found, listed = kernels(), signatures()
    inner = {name for kernel in found.values() for name in kernel.py_func.__code__.co_names}
    wanted = {name for name, kernel in found.items() if kernel.__name__ not in inner}
    assert wanted <= {name for name, _ in listed} <= set(found)
    for name, kinds in listed:
        inspect.signature(found[name]).bind(*kinds)
    package = Path(dhboot.__file__).parent
    outside = [file for file in package.rglob("*.py") if file.parent.name != "kernels"]
    assert not [file for file in outside if "@kernel" in file.read_text()]


def test_the_verbs_call_kernels_with_the_listed_types(monkeypatch, small_tasks):
    def noting(kernel, *args):
        met.add((names[kernel], tuple(map(numba.typeof, args))))
        return kernel.compiled(*args)

    met, names = set(), {kernel: name for name, kernel in kernels().items()}
    monkeypatch.setattr(jit.Kernel, "__call__", noting)
    for call in CALLS.values():
        call()
    with small_tasks(SMALL):
        CALLS["bootstrap"]()
    assert len(met) > 10
    assert met - set(signatures()) == set()


def test_an_installed_cache_is_read_and_compiling_is_announced_once(tmp_path, monkeypatch, capsys):
    def double(value):
        """As in a new process."""
        kernel = jit.kernel(module.double)
        assert kernel(value) == 2 * value
        return "loaded" if kernel.compiled.stats.cache_hits else "compiled"

    (file := tmp_path / "doubling.py").write_text("def double(x):\n    return 2 * x\n")
    monkeypatch.setitem(sys.modules, "doubling", module := types.ModuleType("doubling"))
    vars(module).update(runpy.run_path(str(file), run_name="doubling"))
    monkeypatch.setattr(numba.config, "CACHE_LOCATOR_CLASSES", "", raising=False)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    output.announce_compiling.cache_clear()
    jit.before_compiling.clear()
    output.announce_compiling()
    assert double(1) == "compiled"
    # Numba turns to another folder when it cannot write beside the source.
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "writable"))
    output.announce_compiling()
    assert [double(1), double(1.0), double(1.0)] == ["loaded", "compiled", "loaded"]
    assert capsys.readouterr().err.count("compiling kernels") == 1


def test_a_small_fit_imports_only_what_it_uses(tmp_path):
    (table := tmp_path / "five.csv").write_text("x,y\n1,2\n2,3.5\n3,3\n4,6\n5,5\n")
    command = [sys.executable, "-X", "importtime", "-m", "dhboot", "fit", table, "--response=y"]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    imported = {line.rpartition("|")[2].strip() for line in log.splitlines()}
    heavy = "distributed formulaic fsspec matplotlib numba pandas pyarrow scipy.stats sklearn zarr"
    assert "numpy" in imported
    assert not imported & set(heavy.split())
