"""Resampling inference at very large n and p, on Zarr and Dask."""

from lazy_loader import attach_stub as _attach_stub

from dhboot._version import __version__ as __version__

# The names of __init__.pyi load on first use, which keeps `import dhboot` and `--help` quick.
__getattr__, __dir__, __all__ = _attach_stub(__name__, __file__)
