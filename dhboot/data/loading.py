"""Frames, table files and stores as contents."""

from typing import Any

import numpy as np

from dhboot.data.contents import Contents
from dhboot.data.matrix import Matrix
from dhboot.data.sources import as_source


def load(source: Any, named: dict[str, str], storage_options: Any) -> Contents:
    frame = source.to_frame() if len(source.shape) == 1 else source
    return Contents(Matrix.of(as_source(frame.to_numpy(), "X")), [str(c) for c in frame.columns])


def load_vector(value: Any, role: str) -> Matrix:
    return Matrix.of(as_source(np.asarray(value), role))
