"""Short names for array types."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]


def frozen(array: Any) -> Floats:
    """A view that cannot be written to."""
    view = np.asarray(array, np.float64).view()
    view.flags.writeable = False
    return view
