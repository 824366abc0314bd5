"""Stored results, back as results."""

from collections.abc import Mapping
from os import PathLike
from typing import Any

from dhboot.data.locations import Location
from dhboot.results import storage
from dhboot.results.analytic import FitResult, JackknifeResult
from dhboot.results.base import Result
from dhboot.results.bootstrap import BootstrapResult
from dhboot.results.permutation import PermutationResult
from dhboot.results.restricted import RestrictedResult
from dhboot.results.stability import StabilityResult

CLASSES: tuple[type[Result], ...] = (
    FitResult,
    JackknifeResult,
    BootstrapResult,
    RestrictedResult,
    PermutationResult,
    StabilityResult,
)


def open_result(
    store: str | PathLike[str], *, storage_options: Mapping[str, Any] | None = None
) -> BootstrapResult | Any:
    """Read back what `result.save(store)` or `out=store` wrote.

    Parameters
    ----------
    store : str or path
        A folder or a URL.
    storage_options : mapping, optional
        For fsspec, where `store` is on an object store.

    Returns
    -------
    Result
        Of the class that was saved, with all its members but `replay`.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = dh.fit(dh.Mean(), range(101), out=folder)
    ...     dh.open_result(folder).estimate
    array([50.])
    """
    classes = {kind._kind: kind for kind in CLASSES}
    kind, record, names, contents = storage.read(Location.of(store, storage_options))
    return classes[kind]._restore(record, names, contents)
