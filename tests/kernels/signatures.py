"""Writes dhboot/kernels/signatures.txt from Numba's cache. `make signatures` fills that first."""

from numba import types

from dhboot.kernels.ahead_of_time import SIGNATURES, kernels


def entry_points():
    """The kernels that Python may call. Each one's code includes that of the kernels it calls."""
    found = kernels()
    called = {name for kernel in found.values() for name in kernel.py_func.__code__.co_names}
    return {
        name: kernel
        for name, kernel in found.items()
        if not (kernel.__name__ in called and kernel.__name__.startswith("_"))
    }


def text(kind):
    if isinstance(kind, types.Array):
        if kind.mutable and kind.ndim:
            steps = ["::1" if kind.layout == "F" else ":", *[":"] * (kind.ndim - 1)]
            steps[-1] = "::1" if kind.layout == "C" else steps[-1]
            return f"{kind.dtype}[{', '.join(steps)}]"
        return f"Array({kind.dtype}, {kind.ndim}, {kind.layout!r}, readonly={not kind.mutable})"
    if isinstance(kind, types.Tuple | types.UniTuple):
        return f"Tuple([{', '.join(map(text, kind))}])"
    return repr(kind)


def cached_lines():
    for name, kernel in entry_points().items():
        for signature, *_ in kernel.compiled._cache._cache_file._load_index():
            if not any(isinstance(kind, types.Literal) for kind in signature):
                yield f"{name} {', '.join(map(text, signature))}"


if __name__ == "__main__":
    head = "# What `dhboot compile` compiles: all that the tests call. `make signatures` writes it."
    SIGNATURES.write_text("\n".join([head, *sorted(set(cached_lines())), ""]))
