"""Imported by the process that the farm's workers are forked from. It must start no thread."""

import dask.config

from dhboot.engine.cache import clear_cache
from tests.engine.calls import CALLS

with dask.config.set(scheduler="sync"):
    for name in ("bootstrap", "subsample", "debiased-lasso"):
        CALLS[name]()
clear_cache()
