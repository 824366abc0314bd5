"""What an estimator wants read of the data, beyond what the caller's arguments say."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Reads:
    #: The only columns of X, besides any that the caller names. None for all.
    columns: tuple[str, ...] | None = None
    #: Columns of a table that become indicators whatever they hold. Arrays stay as they are.
    categorical: tuple[str, ...] = ()
    #: Side columns of codes 0, 1, ... in order of first appearance. Each is given as a column's
    #: name, a tuple of names whose combinations are the labels, or an array of labels.
    labels: Mapping[str, Any] = field(default_factory=dict)
    #: Side columns by name, for data whose samples have tables of their own. Others ignore it.
    of_samples: Mapping[str, Any] = field(default_factory=dict)
    #: Whether y may have several columns, or be a list of names.
    many_responses: bool = False
