"""What a result says of how it was made."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import Any

from dhboot._version import __version__


@cache
def _installed() -> dict[str, str]:
    import platform
    from importlib.metadata import version

    found = {name: version(name) for name in ("numpy", "scipy", "numba", "dask", "zarr")}
    return {"dhboot": __version__, "python": platform.python_version(), **found}


@dataclass(frozen=True)
class Record:
    verb: str
    estimator: str
    n_rows: int
    n_units: int
    scheme: str | None = None
    seed: int | None = None
    n_resamples: int = 0
    n_failed: int = 0
    #: What `method="auto"` stands for.
    method: str = "t"
    #: True if a parameter with no spread is the estimator's verdict, as the lasso's zeros are.
    sparse: bool = False
    #: False if the run drew nothing at random, so that its seed is not worth showing.
    random: bool = True
    tuning: Mapping[str, Any] = field(default_factory=dict)
    remarks: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    versions: Mapping[str, str] = field(default_factory=_installed)
    #: Further columns of the summary, of text or numbers, with a value for each parameter.
    annotations: Mapping[str, Any] = field(default_factory=dict)
    #: For headings: the estimator without its defaults, and what the response, the data and the
    #: clusters are called. A file goes by its name alone, never by its address.
    title: str | None = None
    response: str | None = None
    data: str | None = None
    groups: str | None = None
    #: True if the parameters are relative changes, which share one scale.
    lifts: bool = False
    #: True if the clusters are two-way, and the replicates' correlations are those of one way.
    one_way: bool = False

    def as_dict(self) -> dict[str, Any]:
        """All but the annotations."""
        return {key: value for key, value in vars(self).items() if key != "annotations"}
